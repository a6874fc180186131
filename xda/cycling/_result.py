"""A run's values as a Dataset that is labelled like the caller's ensemble."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda._version import __version__
from xda.cf._calendar import shifted, to_number
from xda.cf._space import Space
from xda.cf._time import find_lead
from xda.cf._units import compatible, convert, units_of
from xda.cycling._diagnostics import diagnostic
from xda.cycling._ensemble import Ensemble
from xda.cycling._job import Job
from xda.cycling._log import Log


def as_result(values: Any, job: Job, ensemble: Ensemble, log: Log) -> xr.Dataset:
    """The result, from values (time, member, size) that may be lazy."""
    if job.model is None:
        result, dim = _analysed(ensemble, values)
    else:
        times = np.array([instant.time for instant in job.instants])
        result, dim = _advanced(ensemble, values, times)
    length = Space(job.layout.template, job.layout.grid).units
    for name, column in log.diagnostics().items():
        label = f"xda_{name}" if name in result.variables or name in result.dims else name
        dims, column = ([dim], column) if dim else ([], column[0])
        result.coords[label] = diagnostic(name, dims, column, length if name == "radius" else None)
    attrs = {k: v for k, v in result.attrs.items() if not str(k).startswith("xda_")}
    attrs.update(xda_version=__version__, xda_seed=job.seed if job.seed < 2**63 else str(job.seed))
    if job.model is not None:
        attrs["xda_step"] = job.model._dt
        attrs.update({"xda_model": job.model._name} if job.model._name else {})
    result.attrs = attrs | log.attributes(length)
    return result


def _analysed(ensemble: Ensemble, values: Any) -> tuple[xr.Dataset, str | None]:
    """The ensemble with values (time, member, size) at its own times, and their dimension."""
    if ensemble.time is None:
        return _assign(ensemble, ensemble.ds, values[0], [ensemble.member]), None
    ds, dim = ensemble.ds, ensemble.time.dim
    if dim is None:
        dim, coords = _time_coords(ensemble, ensemble.time.values)
        ds = ds.assign_coords(coords)
    return _assign(ensemble, ds, values, [dim, ensemble.member]), dim


def _advanced(ensemble: Ensemble, values: Any, times: np.ndarray) -> tuple[xr.Dataset, str]:
    """A result with values (time, member, size) at later `times`, and the time dimension."""
    dim, coords = _time_coords(ensemble, times)
    own = {k: v for k, v in ensemble.ds.coords.variables.items() if v.dims == (ensemble.member,)}
    if (
        dim == find_lead(ensemble.ds)
        and "time" in ensemble.ds.coords
        and not ensemble.ds["time"].ndim
    ):
        own["time"] = ensemble.ds["time"].variable  # the forecast's start
    ds = ensemble.layout.template.assign_coords(own | coords)
    return _assign(ensemble, ds, values, [dim, ensemble.member]), dim


def _time_coords(ensemble: Ensemble, times: np.ndarray) -> tuple[str, dict[Hashable, xr.Variable]]:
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
        passed, units = to_number(times) - ensemble.numbers.max(), units_of(coords[dim])
        if twin or coords[dim].dtype.kind in "Mm":
            out[dim] = like(dim, shifted(last, passed))
        elif compatible(units, "s"):
            out[dim] = like(dim, shifted(last, convert(passed, "s", units, dim)))
    return dim, out


def _assign(ensemble: Ensemble, ds: xr.Dataset, values: Any, lead: list[str]) -> xr.Dataset:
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
