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
from xda.errors import SHAPE_ATTRIBUTE
from xda.observations._ancillary import Flag, ancillary_names, error_of, flags_of
from xda.observations._labels import with_own_times
from xda.observations.readers._refusals import LONGEST_PADDED, check_size, refuse_model
from xda.observations.readers.columns._roles import Parts, assign_columns
from xda.observations.readers.columns._table import Table
from xda.observations.readers.formats._names import OWN_NAME
from xda.observations.readers.formats._validity import within_valid_range

_PLACE = ("station", "longitude", "latitude", "time", "level")  # the roles that tell reports apart
_OF_GEOMETRY = ("node_coordinates", "node_count", "part_node_count", "interior_ring")
_KEPT = ("standard_name", "long_name", "cell_methods", SHAPE_ATTRIBUTE)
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
    texts = {}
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
                    texts[name] = xr.Variable(variable.dimensions, values, variable.__dict__)
    return texts


def _bytes_of(ds: xr.Dataset) -> int:
    """The memory of a Dataset whose numbers are all in double precision."""
    return sum(max(variable.nbytes, 8 * variable.size) for variable in ds.variables.values())


def read_dataset(ds: xr.Dataset, source: str, columns: Mapping[str, str]) -> Table:
    """One row for each combination of position, time and level."""
    ds = _with_period(with_own_times(_unragged(_without_geometry(ds), source)))
    names, roles, variables = _assign_variables(ds, columns, source)
    titles = {role: names[k] for role, k in roles.items()}
    labels = {role: ds.variables[title] for role, title in titles.items()}
    _check_time(labels.get("time"), source)
    rows = _Rows([labels[role] for role in _PLACE if role in labels])
    shape = f"would make {rows.count:,} rows along {rows.sizes}"
    check_size(8 * rows.count * (len(roles) + 1), source, shape, stored=_bytes_of(ds))

    candidates = {name: names[k] for name, k in variables.items()}
    observed = _observed(ds, candidates, rows, set(columns.values()), source)
    labels = {role: variable for role, variable in labels.items() if rows.fit(variable)}
    table = Table(source, names, rows.frame(labels), rows.frame(observed), titles)
    for name, variable in (labels | observed).items():
        units = cf.units_of(variable)
        if units:
            table.units[name] = units
    for name, variable in observed.items():
        table.attrs[name] = _attributes(variable, _KEPT)
        table.originals[name] = candidates[name]
        _add_ancillaries(table, name, ds, rows)
    if "level" in labels:
        table.attrs["level"] = _attributes(labels["level"], ("standard_name", "positive"))
    return table


class _Rows:
    """The dimensions that reports run along, which are those of the labels of their `place`."""

    def __init__(self, place: list[xr.Variable]) -> None:
        self.sizes = {dim: size for variable in place for dim, size in variable.sizes.items()}
        self.count = math.prod(self.sizes.values())

    def fit(self, variable: xr.Variable) -> bool:
        """Whether a variable has just one value for each row."""
        return all(dim in self.sizes or size == 1 for dim, size in variable.sizes.items())

    def flat(self, variable: xr.Variable) -> np.ndarray:
        """A variable's value in each row."""
        spare = [dim for dim in variable.dims if dim not in self.sizes]
        values = variable.to_base_variable().squeeze(spare).set_dims(self.sizes).values.ravel()
        if values.dtype.kind == "S" or (values.size and isinstance(values[0], bytes)):
            return np.char.decode(values.astype(bytes), "utf-8", "replace").astype(object)
        return values

    def frame(self, variables: Mapping[str, xr.Variable]) -> pd.DataFrame:
        """A column for each of the variables."""
        columns = {name: self.flat(variable) for name, variable in variables.items()}
        return pd.DataFrame(columns, range(self.count))


def _assign_variables(
    ds: xr.Dataset, columns: Mapping[str, str], source: str
) -> tuple[list[str], Parts, Parts]:
    """The names that count as columns, and the positions of the roles and variables among them."""
    skip = {k for k in cf.descriptive(ds) if ds[k].dtype.kind in "fiu" or str(k).endswith("_bnds")}
    skip |= {k for k, v in ds.variables.items() if _is_sea_floor(v) or "xda_feedback" in v.attrs}
    skip |= ancillary_names(ds)
    # Our writer keeps in an attribute any name that NetCDF cannot hold, or that a label has too.
    renamed = {k for k, variable in ds.variables.items() if OWN_NAME in variable.attrs}
    asked = set(columns) - {ds[name].attrs[OWN_NAME] for name in renamed}
    names = [str(k) for k in ds.variables if k not in skip or k in asked or k in renamed]
    spellings = [[str(ds[name].attrs.get(OWN_NAME, name))] for name in names]
    observed = [k for k, name in enumerate(names) if name in renamed]
    preset = {
        role: names.index(name)
        for role, name in _declared_roles(ds).items()
        if name in names and name not in renamed
    }
    roles, variables = assign_columns(spellings, columns, source, preset, observed)
    return names, roles, variables


def _observed(
    ds: xr.Dataset, candidates: Mapping[str, str], rows: _Rows, asked: set[str], source: str
) -> dict[str, xr.Variable]:
    """Of the `candidates`, those that were `asked` for or have a number for each row."""
    observed = {}
    too_long = []
    for name, title in candidates.items():
        variable = ds.variables[title]
        numeric = variable.dtype.kind in "fiu" and title not in ds.dims
        if name in asked or (numeric and rows.fit(variable)):
            observed[name] = within_valid_range(variable)
        has_more_dims = numeric and set(rows.sizes) < set(variable.dims)
        if not rows.fit(variable) and (name in asked or has_more_dims):
            too_long.append(title)
    if too_long and not (observed and all(map(rows.fit, observed.values()))):
        title = too_long[0]
        raise ValueError(
            f"{source}: {title!r} runs along {ds[title].dims}, but reports run along "
            f"{tuple(rows.sizes)}. Name its vertical coordinate, as in columns={{'pres': 'level'}}"
        )
    return observed


def _attributes(variable: xr.Variable, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: variable.attrs[key] for key in keys if key in variable.attrs}


def _add_ancillaries(table: Table, name: str, ds: xr.Dataset, rows: _Rows) -> None:
    """Give a variable of the table its flags and its standard error."""
    title = table.originals[name]
    dims = ds[title].dims
    for flag in flags_of(ds, title):
        codes = rows.flat(xr.Variable(dims, flag.codes))
        bad = None if flag.bad is None else rows.flat(xr.Variable(dims, flag.bad))
        table.flags.setdefault(name, []).append(Flag(flag.title, codes, bad))
    error = error_of(ds, title)
    if error is not None:
        table.errors[name] = rows.flat(error)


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
        attrs = ds[name].attrs | ds[name].encoding
        if str(attrs["geometry_type"]).lower() != "point" or "node_count" in attrs:
            parts = " ".join(str(attrs.get(key, "")) for key in _OF_GEOMETRY).split()
            ds = ds.drop_vars([name, *parts], errors="ignore")
    return ds


def _with_period(ds: xr.Dataset) -> xr.Dataset:
    """Time bounds as a period, at whose end each report then lies."""
    bounds = cf.time_bounds(ds)
    name = cf.find_time_name(ds)
    if bounds is None or "period" in ds.variables or bounds.dtype.kind != "M":
        return ds
    start = bounds.variable[..., 0]
    end = bounds.variable[..., 1]
    labels = {name: (end.dims, end.values, ds[name].attrs), "period": end - start}
    instant = set(cf.value_names(ds)) - set(cf.bounded_variables(ds))
    marked = {k: ds[k].assign_attrs(cell_methods="time: point") for k in instant}
    return ds.drop_vars([bounds.name]).assign(marked).assign_coords(labels)


def _declared_roles(ds: xr.Dataset) -> dict[str, str]:
    """The roles that CF's attributes declare."""
    temperatures = [k for k in ds.data_vars if k in ("t", "T")]
    labelled = ds.set_coords(list(ds.data_vars)).drop_vars(temperatures)
    roles: dict[str, Hashable | None] = {"time": cf.find_time_name(labelled)}
    climbs = re.search("profile|trajectory", str(ds.attrs.get("featureType")).lower())
    for name, variable in ds.variables.items():
        attrs = variable.attrs
        cf_role = attrs.get("cf_role")
        standard = attrs.get("standard_name")
        for role in ("longitude", "latitude"):
            if cf.plays(name, variable, role) and attrs.get("units") != "degrees":
                roles.setdefault(role, name)
        if cf_role in ("timeseries_id", "trajectory_id") or standard == "platform_id":
            roles["station"] = name
        elif cf_role == "profile_id":
            roles.setdefault("station", name)
        if standard == "surface_altitude":
            roles["elevation"] = name
        submerged = standard in ("depth", "sea_water_pressure") or _lies_below(variable)
        vertical = attrs.get("axis") == "Z" or "positive" in attrs or submerged
        if _is_sea_floor(variable) or standard == "surface_altitude":
            continue
        if vertical or (name in ds.coords and cf.plays(name, variable, "vertical")):
            if standard == "air_pressure" or str(attrs.get("units")).endswith("Pa"):
                roles["level"] = name
            elif climbs or submerged or name in ds.dims:
                roles.setdefault("level", name)
    if "period" in ds.coords or ("period" in ds and ds["period"].dtype.kind == "m"):
        roles["period"] = "period"
    position = ds.variables.get(roles.get("longitude"))
    time = ds.variables.get(roles.get("time"))
    if position is not None and position.ndim == 1:
        (dim,) = position.dims
        moves = time is not None and dim in time.dims
        if dim in ds.coords and dim != roles["longitude"] and not moves:
            roles.setdefault("station", dim)
    return {role: str(name) for role, name in roles.items() if name is not None}


def _lies_below(variable: xr.Variable) -> bool:
    """Whether a vertical coordinate is below the sea's surface, whichever way it counts."""
    positive = str(variable.attrs.get("positive")).lower()
    if variable.dtype.kind not in "fiu" or not cf.compatible(cf.units_of(variable), "m"):
        return False
    if positive == "up":
        return bool((variable < 0).any() and not (variable > 0).any())
    return positive == "down"


def _unragged(ds: xr.Dataset, source: str) -> xr.Dataset:
    """Ragged arrays with each instance's values repeated for its samples."""
    for name in [k for k, v in ds.variables.items() if "instance_dimension" in v.attrs]:
        dim = ds[name].attrs["instance_dimension"]
        (samples,) = ds[name].dims
        counted = (v.dims for v in ds.variables.values() if "sample_dimension" in v.attrs)
        if (samples,) in counted:  # profiles of a station, which have samples of their own
            index = ds[name].variable.fillna(0).astype(int)
        else:
            ds = ds.isel({samples: ds[name].notnull().values})  # space that was never filled
            index = ds[name].variable.astype(int)
        ds = ds.drop_vars([name]).isel({dim: xr.Variable(samples, index.values)})
    for name in [k for k, v in ds.variables.items() if "sample_dimension" in v.attrs]:
        samples = ds[name].attrs["sample_dimension"]
        counts = ds[name].fillna(0).values.astype(int)
        if not 0 <= counts.min(initial=0) <= counts.sum(dtype=float) <= ds.sizes.get(samples, 0):
            raise ValueError(f"{source}: {name!r} counts more samples than there are; is it cut?")
        index = xr.Variable(samples, np.repeat(np.arange(len(counts)), counts))
        dim = ds[name].dims[0]
        ds = ds.drop_vars([name]).isel({samples: slice(index.size)}).isel({dim: index})
    return ds
