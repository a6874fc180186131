"""`assimilate` and `forecast`: from the caller's arguments to a job."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
import xarray as xr

from xda._checks import choose_seed, listing, whole
from xda.bridge._device import choose_device
from xda.bridge._settings import bounds_of
from xda.cf._axes import as_dataset
from xda.cycling import _schedule
from xda.cycling._ensemble import Ensemble
from xda.cycling._execute import Options, execute
from xda.cycling._job import Job
from xda.cycling._prior import Prior
from xda.cycling._tie import observations_of
from xda.filters._base import Filter
from xda.filters._choice import named_filter
from xda.models._base import Model
from xda.models._dynamics import check_familiar
from xda.models._load import choose_model
from xda.observations._quality import QualityControl


def assimilate(
    ds: xr.Dataset,
    obs: Any,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    method: str | Filter | None = None,
    error: Any = None,
    qc: bool | QualityControl = True,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    until: Any = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Update an ensemble with observations: draw members from p(state | observations so far).

    With a model, the filter cycles from one step after `ds` to the last observation. A Dataset that
    came from a bundled model names it in `attrs["xda_model"]`, and cycles with it. Any other
    ensemble without a model gets an analysis at each of its own times.

    Args:
        ds: a Dataset with a member dimension. Variables without one are static and pass through.
        obs: `Observations`, a list of them, or a Dataset or DataFrame together with `error`.
        model: a model, or the name or path of a saved one.
        method: a name or an object from `xda.filters`. By default FA-APF where the model has a
            denoiser, and else LETKF.
        error: standard deviations, as for `Observations`. They replace those of `obs`.
        qc: True, False or a `QualityControl`.
        bounds: `(low, high)` by variable, each a number, a string with units, or None.
        until: the time to cycle to, in place of the last observation's.
        seed: draws are keyed by seed, time and member. The result records the seed.
        device: by default CUDA if there is one.
        store: a path ending in .zarr or .nc. Each step goes there, and the result is lazy. The same
            call resumes an interrupted run, or extends a finished one to later observations.
        client: a `dask.distributed` client, over whose workers the members are spread.
        batch_size: members that go through the model at once; by default what fits in memory.
        progress: show a progress bar on a terminal or in a notebook.

    Returns:
        Equally weighted members with the caller's variables and labels, time and member first.
        Per-step diagnostics are coordinates along time, and the settings are in `attrs`.
    """
    ds = as_dataset(ds, "the ensemble")
    sets = observations_of(obs, ds, error)
    for item in sets:
        if item.error is None:
            raise ValueError(f"the observed {listing(item.variables)} have no error: pass error=")
    if not isinstance(qc, bool | QualityControl | None):
        raise TypeError(f"qc must be True, False or an xda.QualityControl, not {qc!r}")
    model = choose_model(model, ds)
    prior, job = _start(ds, model, seed, device, batch_size, bounds)
    method = named_filter(method, model)
    method._check(model, job.members)
    job = replace(job, method=method, sets=sets, qc=QualityControl() if qc is True else qc or None)
    reports = job.reports(choose_device("cpu" if client else device))
    if model is None and (until is not None or job.lag):
        raise ValueError("until= and lag= need a model to step in time: pass a model")
    steps = len(prior.ensemble.numbers)
    if model is not None:
        steps = _schedule.count_steps(prior.ensemble, model, reports, until)
    options = Options(until, seed is not None, store, client, progress)
    return execute(job, prior, reports, steps, options)


def forecast(
    ds: xr.Dataset,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    steps: int,
    seed: int | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    device: str | torch.device | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run each member forward `steps` steps. The other arguments are as for `assimilate`."""
    model = choose_model(model, ds)
    if model is None:
        raise ValueError("a forecast needs a model: pass one")
    prior, job = _start(ds, model, seed, device, batch_size, bounds)
    options = Options(None, seed is not None, store, client, progress)
    return execute(job, prior, None, whole("steps", steps), options)


def _start(
    ds: xr.Dataset, model: Model | None, seed: Any, device: Any, batch: int | None, bounds: Any
) -> tuple[Prior, Job]:
    """The ensemble, checked against the model, and a job that has no steps yet."""
    ensemble = Ensemble(ds, model)
    prior = Prior(ensemble, model)
    if model is not None:
        check_familiar(model, ensemble.layout)
    return prior, Job(
        layout=ensemble.layout,
        members=ensemble.count,
        model=model,
        seed=choose_seed(seed),
        device=device,
        batch=None if batch is None else whole("batch_size", batch),
        bounds=bounds_of(ensemble.layout, bounds) if bounds else None,
        calendar=ensemble.calendar,
        time=ensemble.last_time,
        spacing=ensemble.spacing if model is None else model._dt,
    )
