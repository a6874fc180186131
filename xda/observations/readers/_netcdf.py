"""CF point, time-series, profile and trajectory data, as a table."""

import math
import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations.readers._columns import Table, assign_columns

_PLACE = ("station", "longitude", "latitude", "time", "level")  # the roles that tell reports apart


def read_dataset(ds: xr.Dataset, source: str, columns: Mapping[str, str]) -> Table:
    """One row for each combination of position, time and level."""
    ds = _with_period(_unragged(ds))
    skip = {k for k in cf.descriptive(ds) if ds[k].dtype.kind in "fiu" or str(k).endswith("_bnds")}
    names = [str(k) for k in ds.variables if k not in skip]
    preset = {role: names.index(name) for role, name in _marked(ds).items() if name in names}
    roles, variables = assign_columns([[name] for name in names], columns, source, preset)
    labels = {role: ds.variables[names[k]] for role, k in roles.items()}
    place = [labels[role] for role in _PLACE if role in labels]
    sizes = {dim: size for variable in place for dim, size in variable.sizes.items()}

    def fits(variable: xr.Variable) -> bool:
        return all(dim in sizes or size == 1 for dim, size in variable.sizes.items())

    def flat(variable: xr.Variable) -> np.ndarray:
        variable = variable.to_base_variable().squeeze([d for d in variable.dims if d not in sizes])
        values = variable.set_dims(sizes).values.ravel()
        if values.dtype.kind == "S" or (values.size and isinstance(values[0], bytes)):
            return np.char.decode(values.astype(bytes), "utf-8", "replace").astype(object)
        return values

    observed = {}
    for name, k in variables.items():
        variable = ds.variables[names[k]]
        if name in columns.values() and not fits(variable):
            raise ValueError(
                f"{source}: {names[k]!r} runs along {variable.dims}, but reports run along "
                f"{tuple(sizes)}. Name its vertical coordinate, as in columns={{'pres': 'level'}}"
            )
        numeric = variable.dtype.kind in "fiu" and names[k] not in ds.dims
        if name in columns.values() or (fits(variable) and numeric):
            observed[name] = _within_valid_range(variable)
    labels = {role: variable for role, variable in labels.items() if fits(variable)}
    rows = range(math.prod(sizes.values()))
    frames = [pd.DataFrame({k: flat(v) for k, v in p.items()}, rows) for p in (labels, observed)]
    units = {k: own for k, v in (labels | observed).items() if (own := cf.units_of(v))}
    kept = ("standard_name", "long_name", "cell_methods")
    attrs = {k: {a: v.attrs[a] for a in kept if a in v.attrs} for k, v in observed.items()}
    titles = {role: names[k] for role, k in roles.items()}
    return Table(source, names, frames[0], frames[1], titles, units, attrs)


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
        vertical = attrs.get("axis") == "Z" or "positive" in attrs
        if vertical or (name in ds.coords and cf.plays(name, variable, "vertical")):
            if standard == "air_pressure" or str(attrs.get("units")).endswith("Pa"):
                found["level"] = name
            elif climbs or name in ds.dims:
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


def _unragged(ds: xr.Dataset) -> xr.Dataset:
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
        index = xr.Variable(samples, np.repeat(np.arange(len(counts)), counts))
        dim = ds[name].dims[0]
        ds = ds.drop_vars([name]).isel({samples: slice(index.size)}).isel({dim: index})
    return ds


def _within_valid_range(variable: xr.Variable) -> xr.Variable:
    attrs = variable.attrs
    limits = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    low, high = attrs.get("valid_range", limits)
    if variable.dtype.kind not in "fiu" or isinstance(low, str) or (low, high) == (-np.inf, np.inf):
        return variable
    if np.asarray(low).dtype.kind in "iu" or np.asarray(high).dtype.kind in "iu":  # packed limits
        scale = variable.encoding.get("scale_factor", 1)
        offset = variable.encoding.get("add_offset", 0)
        low, high = sorted(np.array([low, high], float) * scale + offset)
    return variable.copy(data=variable.where((variable >= low) & (variable <= high)).values)
