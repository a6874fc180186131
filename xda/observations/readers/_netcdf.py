"""CF point, time-series, profile and trajectory data, as a table."""

import math
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations._ancillary import Flag, ancillary_names, error_of, flags_of
from xda.observations._labels import with_own_times
from xda.observations.readers._columns import Table, assign_columns
from xda.observations.readers._refusals import LONGEST_PADDED, check_size, refuse_model
from xda.observations.readers.formats._names import OWN_NAME
from xda.observations.readers.formats._validity import within_valid_range

_PLACE = ("station", "longitude", "latitude", "time", "level")  # the roles that tell reports apart
_OF_GEOMETRY = ("node_coordinates", "node_count", "part_node_count", "interior_ring")
_KEPT = ("standard_name", "long_name", "cell_methods")
# Dimensions and variables by which a model's own files are known.
_MODELS = {"west_east": "WRF's output", "xi_rho": "ROMS's output", "nCells": "an MPAS file"}
_MODELS |= {"tmask": "NEMO's mesh"}


def load_netcdf(path: Path, **options: Any) -> xr.Dataset:
    """A whole file, unless it is a model's or too large."""
    texts = _long_texts(path)
    if texts:
        options["drop_variables"] = list(texts)
    with cf.open_dataset(path, **options) as ds:
        for name in set(_MODELS) & {*ds.dims, *ds.variables}:
            refuse_model(str(path), _MODELS[str(name)])
        stored = path.stat().st_size
        check_size(_bytes_of(ds), str(path), f"has the dimensions {dict(ds.sizes)}", stored)
        return cf.loaded(ds, path).assign(texts)


def _long_texts(path: Path) -> dict[str, xr.Variable]:
    """The variables of text that xarray would pad to the length of a very long entry."""
    found = {}
    with (
        suppress(OSError, RuntimeError, UnicodeError, AttributeError),
        cf.netcdf_file(path) as file,
    ):
        for name, variable in file.variables.items():
            if variable.dtype is str and variable.ndim:
                count = math.prod(variable.shape)
                check_size(8 * count, str(path), f"declares {count:,} texts", path.stat().st_size)
                values = variable[...]
                if max(map(len, values.ravel()), default=0) > LONGEST_PADDED:
                    found[name] = xr.Variable(variable.dimensions, values, variable.__dict__)
    return found


def _bytes_of(ds: xr.Dataset) -> int:
    """The memory of a Dataset whose numbers are all in double precision."""
    return sum(max(variable.nbytes, 8 * variable.size) for variable in ds.variables.values())


def read_dataset(ds: xr.Dataset, source: str, columns: Mapping[str, str]) -> Table:
    """One row for each combination of position, time and level."""
    ds = _with_period(with_own_times(_unragged(_without_geometry(ds), source)))
    skip = {k for k in cf.descriptive(ds) if ds[k].dtype.kind in "fiu" or str(k).endswith("_bnds")}
    skip |= {k for k, v in ds.variables.items() if _is_sea_floor(v) or "xda_feedback" in v.attrs}
    skip |= ancillary_names(ds)
    stored = {k for k, variable in ds.variables.items() if OWN_NAME in variable.attrs}
    asked = set(columns) - {ds[name].attrs[OWN_NAME] for name in stored}
    names = [str(k) for k in ds.variables if k not in skip or k in asked or k in stored]
    preset = {role: names.index(name) for role, name in _marked(ds).items() if name in names}
    spellings = [[str(ds[name].attrs.get(OWN_NAME, name))] for name in names]
    marked = [k for k, name in enumerate(names) if name in stored]
    preset = {role: k for role, k in preset.items() if k not in marked}
    roles, variables = assign_columns(spellings, columns, source, preset, observed=marked)
    labels = {role: ds.variables[names[k]] for role, k in roles.items()}
    _check_time(labels.get("time"), source)
    place = [labels[role] for role in _PLACE if role in labels]
    sizes = {dim: size for variable in place for dim, size in variable.sizes.items()}
    count = math.prod(sizes.values())
    rows = f"would make {count:,} rows along {sizes}"
    check_size(8 * count * (len(roles) + 1), source, rows, stored=_bytes_of(ds))

    def fits(variable: xr.Variable) -> bool:
        return all(dim in sizes or size == 1 for dim, size in variable.sizes.items())

    def flat(variable: xr.Variable) -> np.ndarray:
        variable = variable.to_base_variable().squeeze([d for d in variable.dims if d not in sizes])
        values = variable.set_dims(sizes).values.ravel()
        if values.dtype.kind == "S" or (values.size and isinstance(values[0], bytes)):
            return np.char.decode(values.astype(bytes), "utf-8", "replace").astype(object)
        return values

    observed, lost = {}, []
    for name, k in variables.items():
        variable = ds.variables[names[k]]
        numeric = variable.dtype.kind in "fiu" and names[k] not in ds.dims
        if name in columns.values() or (fits(variable) and numeric):
            observed[name] = within_valid_range(variable)
        if not fits(variable) and (
            name in observed or (numeric and set(sizes) < set(variable.dims))
        ):
            lost.append(names[k])
    if lost and (not observed or any(not fits(v) for v in observed.values())):
        raise ValueError(
            f"{source}: {lost[0]!r} runs along {ds[lost[0]].dims}, but reports run along "
            f"{tuple(sizes)}. Name its vertical coordinate, as in columns={{'pres': 'level'}}"
        )
    labels = {role: variable for role, variable in labels.items() if fits(variable)}
    frames = [
        pd.DataFrame({k: flat(v) for k, v in part.items()}, range(count))
        for part in (labels, observed)
    ]
    units = {k: own for k, v in (labels | observed).items() if (own := cf.units_of(v))}
    attrs = {k: {a: v.attrs[a] for a in _KEPT if a in v.attrs} for k, v in observed.items()}
    if "level" in labels:
        said = labels["level"].attrs
        attrs["level"] = {a: said[a] for a in ("standard_name", "positive") if a in said}
    titles = {role: names[k] for role, k in roles.items()}
    table = Table(source, names, frames[0], frames[1], titles, units, attrs)
    for name in observed:
        table.originals[name] = own = names[variables[name]]
        for flag in flags_of(ds, own):
            both = (
                a if a is None else flat(xr.Variable(ds[own].dims, a))
                for a in (flag.codes, flag.bad)
            )
            table.flags.setdefault(name, []).append(Flag(flag.title, *both))
        if (error := error_of(ds, own)) is not None:
            table.errors[name] = flat(error)
    return table


def _check_time(time: xr.Variable | None, source: str) -> None:
    units = None if time is None else cf.units_of(time)
    if units and re.search(r"\bsince\b", units):
        raise ValueError(
            f"{source} counts its time in {units!r}, which cannot be turned into dates: open it "
            "with xarray's decode_times=False, assign the dates, and pass the Dataset"
        )


def _is_sea_floor(variable: xr.Variable) -> bool:
    return str(variable.attrs.get("standard_name")).startswith("sea_floor_depth")


def _without_geometry(ds: xr.Dataset) -> xr.Dataset:
    """Without the nodes of CF's lines and polygons, which are no positions of reports."""
    for name in [k for k, v in ds.variables.items() if "geometry_type" in v.attrs]:
        said = ds[name].attrs | ds[name].encoding
        if str(said["geometry_type"]).lower() != "point" or "node_count" in said:
            parts = " ".join(str(said.get(key, "")) for key in _OF_GEOMETRY).split()
            ds = ds.drop_vars([name, *parts], errors="ignore")
    return ds


def _with_period(ds: xr.Dataset) -> xr.Dataset:
    """Time bounds as a period, at whose end each report then lies."""
    bounds, name = cf.time_bounds(ds), cf.find_time_name(ds)
    if bounds is None or "period" in ds.variables or bounds.dtype.kind != "M":
        return ds
    start, end = (bounds.variable[..., k] for k in (0, 1))
    labels = {name: (end.dims, end.values, ds[name].attrs), "period": end - start}
    instant = set(cf.value_names(ds)) - set(cf.bounded_variables(ds))
    marked = {k: ds[k].assign_attrs(cell_methods="time: point") for k in instant}
    return ds.drop_vars([bounds.name]).assign(marked).assign_coords(labels)


def _marked(ds: xr.Dataset) -> dict[str, str]:
    """The roles that CF's attributes declare."""
    temperatures = [k for k in ds.data_vars if k in ("t", "T")]
    labelled = ds.set_coords(list(ds.data_vars)).drop_vars(temperatures)
    found: dict[str, Hashable | None] = {"time": cf.find_time_name(labelled)}
    climbs = re.search("profile|trajectory", str(ds.attrs.get("featureType")).lower())
    for name, variable in ds.variables.items():
        attrs = variable.attrs
        part, standard = attrs.get("cf_role"), attrs.get("standard_name")
        for role in ("longitude", "latitude"):
            if cf.plays(name, variable, role) and attrs.get("units") != "degrees":
                found.setdefault(role, name)
        if part in ("timeseries_id", "trajectory_id") or standard == "platform_id":
            found["station"] = name
        elif part == "profile_id":
            found.setdefault("station", name)
        if standard == "surface_altitude":
            found["elevation"] = name
        submerged = standard in ("depth", "sea_water_pressure") or _lies_below(variable)
        vertical = attrs.get("axis") == "Z" or "positive" in attrs or submerged
        if _is_sea_floor(variable) or standard == "surface_altitude":
            continue
        if vertical or (name in ds.coords and cf.plays(name, variable, "vertical")):
            if standard == "air_pressure" or str(attrs.get("units")).endswith("Pa"):
                found["level"] = name
            elif climbs or submerged or name in ds.dims:
                found.setdefault("level", name)
    if "period" in ds.coords or ("period" in ds and ds["period"].dtype.kind == "m"):
        found["period"] = "period"
    position, time = (ds.variables.get(found.get(role)) for role in ("longitude", "time"))
    if position is not None and position.ndim == 1:
        (dim,) = position.dims
        moves = time is not None and dim in time.dims
        if dim in ds.coords and dim != found["longitude"] and not moves:
            found.setdefault("station", dim)
    return {role: str(name) for role, name in found.items() if name is not None}


def _lies_below(variable: xr.Variable) -> bool:
    """Whether a vertical coordinate is below the sea's surface, whichever way it counts."""
    positive = str(variable.attrs.get("positive")).lower()
    if variable.dtype.kind not in "fiu" or not cf.compatible(cf.units_of(variable), "m"):
        return False
    return positive == "down" or (
        positive == "up" and bool((variable < 0).any() & ~(variable > 0).any())
    )


def _unragged(ds: xr.Dataset, source: str) -> xr.Dataset:
    """Ragged arrays with each instance's values repeated for its samples."""
    for name in [k for k, v in ds.variables.items() if "instance_dimension" in v.attrs]:
        dim, (samples,) = ds[name].attrs["instance_dimension"], ds[name].dims
        counted = (v.dims for v in ds.variables.values() if "sample_dimension" in v.attrs)
        if (samples,) in counted:  # profiles of a station, which have samples of their own
            index = ds[name].variable.fillna(0).astype(int)
        else:
            ds = ds.isel({samples: ds[name].notnull().values})  # space that was never filled
            index = ds[name].variable.astype(int)
        ds = ds.drop_vars([name]).isel({dim: xr.Variable(samples, index.values)})
    for name in [k for k, v in ds.variables.items() if "sample_dimension" in v.attrs]:
        samples, counts = ds[name].attrs["sample_dimension"], ds[name].fillna(0).values.astype(int)
        if not 0 <= counts.min(initial=0) <= counts.sum(dtype=float) <= ds.sizes.get(samples, 0):
            raise ValueError(f"{source}: {name!r} counts more samples than there are; is it cut?")
        index = xr.Variable(samples, np.repeat(np.arange(len(counts)), counts))
        dim = ds[name].dims[0]
        ds = ds.drop_vars([name]).isel({samples: slice(index.size)}).isel({dim: index})
    return ds
