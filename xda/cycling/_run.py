"""`assimilate` and `forecast`: from the caller's arguments to a job, and from a job to a result."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr

from xda._checks import choose_seed, listing, whole
from xda._version import __version__
from xda.bridge._device import choose_device
from xda.bridge._settings import bounds_of
from xda.cf._axes import as_dataset
from xda.cf._space import Space
from xda.cycling import _schedule
from xda.cycling._diagnostics import diagnostic
from xda.cycling._ensemble import Ensemble
from xda.cycling._identity import behaviour
from xda.cycling._job import Job
from xda.cycling._limits import check_memory
from xda.cycling._log import Log
from xda.cycling._loop import Engine, cycle
from xda.cycling._memory import Memory
from xda.cycling._prior import Prior
from xda.cycling._reports import Reports, as_observations
from xda.cycling._stepper import Stepper
from xda.cycling._store import Store
from xda.cycling._workers import Workers
from xda.filters._base import Filter
from xda.filters._choice import named_filter
from xda.filters._team import Team
from xda.models._base import Model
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
    sets = as_observations(obs, ds, error)
    for item in [item for item in sets if item.error is None]:
        raise ValueError(f"the observed {listing(item.variables)} have no error: pass error=")
    if not isinstance(qc, bool | QualityControl | None):
        raise TypeError(f"qc must be True, False or an xda.QualityControl, not {qc!r}")
    model = choose_model(model, ds)
    prior, job = _start(ds, model, seed, device, batch_size, bounds)
    job = replace(
        job,
        method=named_filter(method, model),
        sets=sets,
        qc=QualityControl() if qc is True else qc or None,
    )
    assert job.method is not None
    job.method._check(model, job.members)
    reports = job.reports(choose_device("cpu" if client else device))
    if model is None and (until is not None or job.lag):
        raise ValueError("until= and lag= need a model to step in time: pass a model")
    steps = (
        len(prior.ensemble.numbers)
        if model is None
        else _schedule.count_steps(prior.ensemble, model, reports, until)
    )
    return _execute(job, prior, reports, steps, until, seed, store, client, progress)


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
    return _execute(job, prior, None, whole("steps", steps), None, seed, store, client, progress)


def _start(
    ds: xr.Dataset, model: Model | None, seed: Any, device: Any, batch: int | None, bounds: Any
) -> tuple[Prior, Job]:
    """The ensemble, checked against the model, and a job that has no steps yet."""
    ensemble = Ensemble(ds, model)
    prior = Prior(ensemble, model)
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


def _execute(
    job: Job,
    prior: Prior,
    reports: Reports | None,
    steps: int,
    until: Any,
    seed: int | None,
    path: Any,
    client: Any,
    progress: bool,
) -> xr.Dataset:
    check_memory(
        steps if path is None else 0,
        job.members,
        job.state_bytes,
        min(job.frames, steps + 1),
        client is None,
    )
    with ExitStack() as stack:
        store = None if path is None else stack.enter_context(Store(path))
        # A store that is longer than this call stays so, and lends its seed to a call without one.
        done = len(store.entries) if store else 0
        job = replace(job, instants=_schedule.instants(prior.ensemble, job.model, max(steps, done)))
        if store and store.seed is not None and seed is None:
            job = replace(job, seed=store.seed)
        if reports is not None:
            _schedule.check_matched(job.match(reports), job.instants, job.model, until)
        engine: Engine
        if client is None:
            engine = Stepper(job, Team(job.members), reports)
        else:
            engine = stack.enter_context(Workers(client, job))
        log = Log(job, reports)

        if store is None:
            memory = Memory(job)
            cycle(job, prior, engine, memory, log, progress)
            result = _labelled(memory.values, job, prior.ensemble, log)
            if job.method is not None and job.model is not None and job.model.frames > 1:
                past = memory.read(slice(0, job.members))[:, -job.model.frames : -1]
                result.coords.update(prior.past_frames(past, job.instants[-1].number))
        else:
            probe = engine.behaviour if isinstance(engine, Workers) else partial(behaviour, job)
            label = partial(_labelled, job=job, ensemble=prior.ensemble, log=log)
            store.open(job, prior, log, label, probe(prior.read(slice(0, 1))))
            cycle(job, prior, engine, store, log, progress)
            result = store.finish(steps)
    log.close()
    return result


def _labelled(values: Any, job: Job, ensemble: Ensemble, log: Log) -> xr.Dataset:
    """The result, from values (time, member, size) that may be lazy."""
    if job.model is None:
        result, dim = ensemble.analysed(values)
    else:
        result, dim = ensemble.advanced(
            values, np.array([instant.time for instant in job.instants])
        )
    for name, column in log.diagnostics().items():
        label = f"xda_{name}" if name in result.variables or name in result.dims else name
        result.coords[label] = diagnostic(name, [dim] if dim else [], column if dim else column[0])
    attrs = {k: v for k, v in result.attrs.items() if not str(k).startswith("xda_")}
    attrs.update(xda_version=__version__, xda_seed=job.seed if job.seed < 2**63 else str(job.seed))
    if job.model is not None:
        attrs["xda_step"] = job.model._dt
        attrs.update({"xda_model": job.model._name} if job.model._name else {})
    result.attrs = attrs | log.attributes(Space(job.layout.template, job.layout.grid).units)
    return result
