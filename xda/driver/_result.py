"""A run's values as a Dataset labelled like the caller's ensemble."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import LabelledEnsemble
from xda.cycling import RunConfig, RunLog
from xda.diffusion import BALANCED_GROUP
from xda.driver._initial import InitialEnsemble
from xda.driver._parameters import PARAMETERS_ATTRIBUTE, encode_parameters
from xda.driver._restart import HIDDEN_ATTRIBUTE
from xda.support import __version__
from xda.verification import BALANCED_ATTRIBUTE

_LIMITS = {"valid_range", "valid_min", "valid_max"}
_PACKING = {"scale_factor", "add_offset", "_Unsigned"}
_STORAGE = _PACKING | {"dtype", "_FillValue", "missing_value"}


def as_result(values: Any, config: RunConfig, ensemble: InitialEnsemble, log: RunLog) -> xr.Dataset:
    """The result, from values (time, member, size) that may be lazy."""
    if config.model is None:
        result, dim = _label_analyses(ensemble, values)
    else:
        times = np.array([time.end for time in config.steps])
        result, dim = _label_cycled(ensemble, values, times)
        result = _with_bounds(result, dim, config)
    for name in config.categories:
        result[name] = _as_category(result.variables[name], ensemble.ds[name].dtype, config)
    _drop_stale_limits(result, ensemble)
    length = cf.Space(config.layout.template, config.layout.grid).units
    for name, column in log.diagnostics().items():
        label = f"xda_{name}" if name in result.variables or name in result.dims else name
        dims, column = ([dim], column) if dim else ([], column[0])
        units = length if name == "radius" else None
        result.coords[label] = cf.diagnostic(name, dims, column, units)

    # These also go on a diagnostic, which stays with a single variable, as attributes do not.
    lasting = _of_members(config, ensemble, log)
    result.variables[label].attrs.update(lasting)
    attrs = {k: v for k, v in result.attrs.items() if not str(k).startswith("xda_")}
    attrs["xda_version"] = __version__
    # NetCDF has no larger integer.
    attrs["xda_seed"] = config.seed if config.seed < 2**63 else str(config.seed)
    if config.model is not None:
        attrs["xda_step"] = config.model.traits.dt
        if config.model.traits.name:
            attrs["xda_model"] = config.model.traits.name
    if config.parameters:
        attrs[PARAMETERS_ATTRIBUTE] = encode_parameters(config.parameters)
    result.attrs = attrs | lasting | log.attributes(length)
    return result


def _of_members(config: RunConfig, ensemble: InitialEnsemble, log: RunLog) -> dict[str, str | int]:
    """Attributes that name the members' hidden state, and say how they depend on each other."""
    attrs: dict[str, str | int] = {}
    if log.hidden:
        attrs[HIDDEN_ATTRIBUTE] = " ".join(log.hidden)
    elif config.model is None and HIDDEN_ATTRIBUTE in ensemble.ds.attrs:
        attrs[HIDDEN_ATTRIBUTE] = ensemble.ds.attrs[HIDDEN_ATTRIBUTE]
    group = BALANCED_GROUP if getattr(config.method, "balanced", False) else ensemble.balanced
    if group:  # the fair CRPS must know of it
        attrs[BALANCED_ATTRIBUTE] = group
    return attrs


def _drop_stale_limits(result: xr.Dataset, ensemble: LabelledEnsemble) -> None:
    """Unpack for good, and remove the limits by which netCDF4 would then mask sound values."""
    for name, variable in result.variables.items():
        old = ensemble.ds.variables.get(name, variable).encoding
        packed = bool(_PACKING & set(old))
        if packed:
            variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _STORAGE}
        if not _LIMITS & set(variable.attrs) or variable.dtype.kind not in "fiu":
            continue
        stale = variable.chunks is not None or packed
        if not stale:
            attrs = variable.attrs
            values = variable.values
            ends = attrs.get(
                "valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
            )
            numeric = np.shape(ends) == (2,) and np.asarray(ends).dtype.kind in "fiu"
            stale = numeric and bool(((values < ends[0]) | (values > ends[1])).any())
        if stale:
            variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _LIMITS}


def _as_category(variable: xr.Variable, dtype: np.dtype[Any], config: RunConfig) -> xr.Variable:
    """In its own integer type, unless a model has made other numbers of it, or might have."""
    whole = config.model is None or (variable.chunks is None and not (variable.values % 1).any())
    return variable.astype(dtype) if whole else variable


def _with_bounds(result: xr.Dataset, dim: str, config: RunConfig) -> xr.Dataset:
    """With time bounds, if the state's sums or means are not simply over each step."""
    time = cf.find_time(result)
    times = np.array([step.numeric_end for step in config.steps])
    if time is None or time.name not in result.coords or cf.find_lead(result):
        return result
    for periods in config.state.periods.values():
        ends = np.stack(periods.at(times, config.spacing), 1) - times[0]
        usual = np.stack([times - config.spacing, times], 1) - times[0]
        if np.isfinite(ends).all() and not np.allclose(ends, usual):
            name = f"{time.name}_bnds"
            bounds = cf.shifted(time.values[0], ends.ravel())
            result[name] = (dim, "bnds"), bounds.reshape(-1, 2)
            result.variables[time.name].attrs["bounds"] = name
            break
    return result


def _label_analyses(ensemble: LabelledEnsemble, values: Any) -> tuple[xr.Dataset, str | None]:
    """The ensemble with values (time, member, size) at its own times, and their dimension."""
    if ensemble.time is None:
        return _assign(ensemble, ensemble.ds, values[0], [ensemble.member]), None
    ds = ensemble.ds
    dim = ensemble.time.dim
    if dim is None:
        dim, coords = _time_coords(ensemble, ensemble.time.values)
        ds = ds.assign_coords(coords)
    return _assign(ensemble, ds, values, [dim, ensemble.member]), dim


def _label_cycled(
    ensemble: LabelledEnsemble, values: Any, times: np.ndarray
) -> tuple[xr.Dataset, str]:
    """A result with values (time, member, size) at later `times`, and the time dimension."""
    dim, coords = _time_coords(ensemble, times)
    kept = {k: v for k, v in ensemble.ds.coords.variables.items() if v.dims == (ensemble.member,)}
    start = ensemble.ds.coords.variables.get("time")
    if dim == cf.find_lead(ensemble.ds) and start is not None and not start.ndim:
        kept["time"] = start
    ds = ensemble.layout.template.assign_coords(kept | coords)
    return _assign(ensemble, ds, values, [dim, ensemble.member]), dim


def _time_coords(
    ensemble: LabelledEnsemble, times: np.ndarray
) -> tuple[str, dict[Hashable, xr.Variable]]:
    """The time dimension under the caller's name, and its coordinates at new valid `times`."""
    time = ensemble.time
    coords = ensemble.ds.coords
    assert time is not None
    twin = "time" in coords and np.array_equal(coords["time"].values.ravel(), time.values)
    dim = time.dim or ("time" if twin else time.name)

    def like(name: str, values: np.ndarray) -> xr.Variable:
        old = coords[name].variable if name in coords else xr.Variable((), 0)
        new = xr.Variable(dim, values, {k: v for k, v in old.attrs.items() if k != "bounds"})
        return new.set_dims({**old.sizes, dim: len(values)})

    out: dict[Hashable, xr.Variable] = {time.name: like(time.name, times)}
    if dim != time.name and dim in coords:  # a start time or a lead time runs along
        last = coords[dim].values.ravel()[ensemble.numeric_times.argmax()]
        passed = cf.to_number(times) - ensemble.numeric_times.max()
        units = cf.units_of(coords[dim])
        if twin or coords[dim].dtype.kind in "Mm":
            out[dim] = like(dim, cf.shifted(last, passed))
        elif cf.compatible(units, "s"):
            out[dim] = like(dim, cf.shifted(last, cf.convert(passed, "s", units, dim)))
    return dim, out


def _assign(ensemble: LabelledEnsemble, ds: xr.Dataset, values: Any, lead: list[str]) -> xr.Dataset:
    variables = ensemble.layout.variables(values, lead)
    for name, variable in variables.items():
        like = ensemble.ds.variables[name]
        if like.dtype.kind == "f":
            variable = variable.astype(like.dtype, copy=False)
            variables[name] = variable
        # Packing such as scale_factor suits the old values only, and could clip the new.
        variable.encoding = {k: v for k, v in like.encoding.items() if k == "grid_mapping"}
    data = {
        name: variables[str(name)] if name in variables else variable.copy(deep=True)
        for name, variable in ds.data_vars.variables.items()
    }
    return xr.Dataset(data, ds.coords, dict(ds.attrs))
