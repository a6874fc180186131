"""A run's values as a Dataset labelled like the caller's ensemble, from which a run can go on."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import LabelledEnsemble
from xda.cycling import Chunk, RunConfig, RunLog
from xda.support import EnsembleWarning, __version__, warn

HIDDEN_ATTRIBUTE = "xda_hidden"  # the names of the model's hidden state, as JSON


def as_result(
    values: Any, config: RunConfig, ensemble: LabelledEnsemble, log: RunLog
) -> xr.Dataset:
    """The result, from values (time, member, size) that may be lazy."""
    if config.model is None:
        result, dim = _analysed(ensemble, values)
    else:
        times = np.array([time.end for time in config.steps])
        result, dim = _advanced(ensemble, values, times)
    length = cf.Space(config.layout.template, config.layout.grid).units
    for name, column in log.diagnostics().items():
        label = f"xda_{name}" if name in result.variables or name in result.dims else name
        dims, column = ([dim], column) if dim else ([], column[0])
        units = length if name == "radius" else None
        result.coords[label] = cf.diagnostic(name, dims, column, units)
    attrs = {k: v for k, v in result.attrs.items() if not str(k).startswith("xda_")}
    seed = config.seed if config.seed < 2**63 else str(config.seed)  # NetCDF's largest integer
    attrs.update(xda_version=__version__, xda_seed=seed)
    if config.model is not None:
        attrs["xda_step"] = config.model._dt
        attrs.update({"xda_model": config.model._name} if config.model._name else {})
    attrs.update({HIDDEN_ATTRIBUTE: json.dumps(log.hidden)} if log.hidden else {})
    result.attrs = attrs | log.attributes(length)
    return result


def _analysed(ensemble: LabelledEnsemble, values: Any) -> tuple[xr.Dataset, str | None]:
    """The ensemble with values (time, member, size) at its own times, and their dimension."""
    if ensemble.time is None:
        return _assign(ensemble, ensemble.ds, values[0], [ensemble.member]), None
    ds, dim = ensemble.ds, ensemble.time.dim
    if dim is None:
        dim, coords = _time_coords(ensemble, ensemble.time.values)
        ds = ds.assign_coords(coords)
    return _assign(ensemble, ds, values, [dim, ensemble.member]), dim


def _advanced(ensemble: LabelledEnsemble, values: Any, times: np.ndarray) -> tuple[xr.Dataset, str]:
    """A result with values (time, member, size) at later `times`, and the time dimension."""
    dim, coords = _time_coords(ensemble, times)
    own = {k: v for k, v in ensemble.ds.coords.variables.items() if v.dims == (ensemble.member,)}
    start = ensemble.ds.coords.variables.get("time")
    if dim == cf.find_lead(ensemble.ds) and start is not None and not start.ndim:
        own["time"] = start
    ds = ensemble.layout.template.assign_coords(own | coords)
    return _assign(ensemble, ds, values, [dim, ensemble.member]), dim


def _time_coords(
    ensemble: LabelledEnsemble, times: np.ndarray
) -> tuple[str, dict[Hashable, xr.Variable]]:
    """The time dimension under the caller's name, and its coordinates at new valid `times`."""
    time, coords = ensemble.time, ensemble.ds.coords
    assert time is not None
    twin = "time" in coords and np.array_equal(coords["time"].values.ravel(), time.values)
    dim = time.dim or ("time" if twin else time.name)

    def like(name: str, values: np.ndarray) -> xr.Variable:
        old = coords[name].variable if name in coords else xr.Variable((), 0)
        new = xr.Variable(dim, values, {k: v for k, v in old.attrs.items() if k != "bounds"})
        return new.set_dims({**old.sizes, dim: len(values)})

    out: dict[Hashable, xr.Variable] = {time.name: like(time.name, times)}
    if dim != time.name and dim in coords:  # a start time or a lead time runs along
        last = coords[dim].values.ravel()[ensemble.numbers.argmax()]
        passed, units = cf.to_number(times) - ensemble.numbers.max(), cf.units_of(coords[dim])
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
            variables[name] = variable = variable.astype(like.dtype, copy=False)
        # Packing such as scale_factor suits the old values only, and could clip the new.
        variable.encoding = {k: v for k, v in like.encoding.items() if k == "grid_mapping"}
    data = {
        name: variables[str(name)] if name in variables else variable.copy(deep=True)
        for name, variable in ds.data_vars.variables.items()
    }
    return xr.Dataset(data, ds.coords, dict(ds.attrs))


def restart_coords(last: Chunk, ensemble: LabelledEnsemble, frames: int, end: float) -> Any:
    """Coordinates for a result whose last step, to the time `end`, gave the members `last`.

    A result's earlier times cannot serve as past frames: later steps have resampled or moved them.
    """
    coords: dict[str, xr.Variable] = {}
    lead = [ensemble.member]
    for back in range(1, frames):
        past = ensemble.layout.variables(last.history[:, -1 - back], lead)
        coords |= {f"xda_past{back}_{name}": variable for name, variable in past.items()}
    for name, values in last.hidden.items():
        dims = [f"xda_hidden_{name}_{axis}" for axis in range(1, values.ndim)]
        coords[f"xda_hidden_{name}"] = xr.Variable(lead + dims, values)
    return {name: cf.restart_variable(variable, end) for name, variable in coords.items()}


def continued(
    ds: xr.Dataset, ensemble: LabelledEnsemble, frames: int
) -> tuple[list[xr.Dataset], dict[str, np.ndarray]]:
    """The inverse of `restart_coords`, if `ds` is a result that still has them."""
    end, fields = ensemble.numbers.max(), ensemble.layout.fields
    kept = {k: v for k, v in ds.coords.variables.items() if v.attrs.get("before") == end}
    backs = range(frames - 1, 0, -1) if "xda_method" in ds.attrs else ()
    past = [{name: kept.get(f"xda_past{back}_{name}") for name in fields} for back in backs]
    names = json.loads(ds.attrs.get(HIDDEN_ATTRIBUTE, "[]"))
    shaped = (v is not None and v.ndim > len(fields[k].dims) for p in past for k, v in p.items())
    found = {k: kept[key] for k in names if (key := f"xda_hidden_{k}") in kept}
    if (whole := all(shaped)) and len(found) == len(names):
        hidden = {k: v.transpose(ensemble.member, ...).values for k, v in found.items()}
        return [xr.Dataset(frame) for frame in past], hidden
    warn(
        "this result was cut, stored or stripped of its diagnostics, so its members no longer "
        f"match their own {'hidden state' if whole else 'past frames'}: continue from a whole "
        "result or its store",
        EnsembleWarning,
    )
    return [], {}
