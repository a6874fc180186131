"""`assimilate` and `forecast`: from the caller's arguments, through the time loop, to a result."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import bounds_of, choose_device
from xda.cluster import Workers
from xda.cycling import Cycle, Executor, MemoryOutput, RunConfig, RunLog, run_cycles
from xda.driver._initial import InitialEnsemble
from xda.driver._planning import check_state, given_plan, make_plan
from xda.driver._result import as_result
from xda.driver._schedule import check_matched, check_memory, count_steps, step_times
from xda.driver._static import carried_patterns
from xda.emulators import choose_model
from xda.files import Paths, opened
from xda.filters import Communicator, Filter, Plan, named_filter
from xda.matching import (
    ObsTable,
    assimilated_keys,
    check_assimilable,
    check_usable,
    observations_of,
)
from xda.models import Model
from xda.observations import Observations, QualityControl
from xda.store import Store
from xda.support import DivergenceError, choose_seed, limited, listing, whole


def assimilate(
    ds: xr.Dataset | Paths,
    obs: Any,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    method: str | Filter | Plan | None = None,
    error: Any = None,
    learn_errors: bool = True,
    qc: bool | QualityControl = True,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    forcings: Any = None,
    until: Any = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
    extrapolate: bool = False,
) -> xr.Dataset:
    """Update an ensemble with observations: draw members from p(state | observations so far).

    With a model, the filter cycles from one step after `ds` to the last observation. A Dataset that
    came from a bundled model names it in `attrs["xda_model"]`, and cycles with it. Any other
    ensemble without a model gets an analysis at each of its own times.

    Args:
        ds: a Dataset with a member dimension, or paths for `open_ensemble`. Variables without
            members are static and pass through.
        obs: `Observations`, a list of them, or a Dataset or DataFrame together with `error`.
        model: a model, or the name or path of a saved one.
        method: a name or an object from `xda.filters`. By default FA-APF where the model has a
            denoiser, and else LETKF. A `Plan` goes on with what an earlier run has learnt, as does
            a `ds` that is such a run's result.
        error: standard deviations, as for `Observations`. They replace those of `obs`.
        learn_errors: scale each variable's errors, once many steps have shown them to be wrong.
        qc: True, False or a `QualityControl`.
        bounds: `(low, high)` by variable, each a number, a string with units, or None. They
            replace those that a variable has by its quantity, such as 0 for rain; `{}` lifts all.
        forcings: a Dataset, or paths, with the variables that the model is given rather than
            predicts, at the start of every step. One without a time is held fixed.
        until: the time to cycle to, in place of the last observation's.
        seed: draws are keyed by seed, time and member. The result records the seed.
        device: by default CUDA if there is one.
        store: a path or a URL that ends in .zarr or .nc. Each step goes there, and the result is
            lazy. The same call resumes an interrupted run, or extends it to later observations.
        client: a `dask.distributed` client, over whose workers the members are spread.
        batch_size: members that go through the model at once; by default what fits in memory.
        progress: show a progress bar on a terminal or in a notebook.
        extrapolate: run a fitted model even from a state that lies far outside its history.

    Returns:
        Equally weighted members with the caller's variables and labels, time and member first.
        Per-step diagnostics are coordinates along time, and `.xda.plan` has the settings.

    Raises:
        DivergenceError: if the ensemble has lost the truth for good.

    Example:
        One report, as uncertain as the ensemble, draws its mean halfway:

        >>> ds = xr.Dataset({"t": ("member", [279.0, 280.0, 281.0], {"units": "K"})})
        >>> posterior = xda.assimilate(ds, xr.Dataset({"t": 282.0}), error="1 K")
        >>> round(float(posterior.t.mean()), 2)
        281.0

        With a model, which the tutorial's ensembles name themselves, it cycles:

        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=3)
        >>> xda.assimilate(ds, obs, seed=0).time.values
        array([0.5, 1. , 1.5])
    """
    given = opened(ds)
    ds = cf.as_dataset(given, "the ensemble")
    initial = InitialEnsemble(ds, choose_model(model, ds), forcings, extrapolate)
    config = _configure(initial, seed, device, batch_size, bounds)
    config = replace(config, observations=_with_errors(obs, ds, error), learn_errors=learn_errors)
    config, earlier = _with_method(config, ds, method, qc)
    model = config.model
    config = replace(config, assimilated=assimilated_keys(ds))
    table = config.obs_table(choose_device("cpu" if client else device))
    observed = {variable.target for variable in table.variables if variable.source}
    config = replace(config, categories=cf.categories(initial.ds, observed))
    if model is None and (until is not None or config.lag):
        raise ValueError("until= and lag= need a model to step in time: pass a model")
    steps = (
        len(initial.numeric_times) if model is None else count_steps(initial, model, table, until)
    )
    options = Options(until, seed is not None, store, client, progress, earlier)
    return cf.laid_out_like(_execute(config, initial, table, steps, options), given)


def plan(
    ds: xr.Dataset | Paths,
    obs: Any,
    model: Model | str | os.PathLike[str] | None = None,
    method: str | Filter | Plan | None = None,
    *,
    error: Any = None,
    learn_errors: bool = True,
    forcings: Any = None,
    device: str | torch.device | None = None,
    batch_size: int | None = None,
    extrapolate: bool = False,
) -> Plan:
    """Measure the model, and say how `assimilate` would filter with these arguments, and why.

    The plan prints as a table. Pass it as the `method` of a run, which then measures nothing again.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
        >>> xda.plan(ds, obs)["sampler"]
        'DPM2M, 9 levels'
    """
    ds = cf.as_dataset(opened(ds), "the ensemble")
    initial = InitialEnsemble(ds, choose_model(model, ds), forcings, extrapolate)
    config = _configure(initial, 0, device, batch_size, None)
    config, earlier = _with_method(replace(config, learn_errors=learn_errors), ds, method, False)
    replace(config, observations=_with_errors(obs, ds, error)).obs_table(choose_device("cpu"))
    config = replace(config, steps=step_times(initial, config.model, 1))
    found = make_plan(config, Cycle(config, Communicator(config.members)), initial.read, earlier)
    assert found is not None
    return found


def forecast(
    ds: xr.Dataset | Paths,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    steps: int,
    seed: int | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    forcings: Any = None,
    device: str | torch.device | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
    extrapolate: bool = False,
) -> xr.Dataset:
    """Run each member forward `steps` steps. The other arguments are as for `assimilate`.

    Example:
        >>> state = xr.Dataset({"t": 8.0}, {"time": 0})
        >>> halving = xda.models.from_function(lambda ds: ds / 2, state, dt=1)
        >>> xda.forecast(xda.ensemble(state, 2), halving, steps=3).t.mean("member").values
        array([4., 2., 1.])
    """
    given = opened(ds)
    ds = cf.as_dataset(given, "the ensemble")
    model = choose_model(model, ds)
    if model is None:
        raise ValueError("a forecast needs a model: pass one")
    initial = InitialEnsemble(ds, model, forcings, extrapolate)
    config = _configure(initial, seed, device, batch_size, bounds)
    options = Options(None, seed is not None, store, client, progress, given_plan(None, ds)[1])
    return cf.laid_out_like(_execute(config, initial, None, whole("steps", steps), options), given)


def _with_errors(obs: Any, ds: xr.Dataset, error: Any) -> list[Observations]:
    sets = observations_of(obs, ds, error)
    for item in sets:
        if item.error is None and item.regressions is None:
            raise ValueError(f"the observed {listing(item.variables)} have no error: pass error=")
    return sets


def _with_method(
    config: RunConfig, ds: xr.Dataset, method: str | Filter | Plan | None, qc: bool | QualityControl
) -> tuple[RunConfig, Plan | None]:
    """The run with its filter and quality control, and any plan that it goes on from."""
    if not isinstance(qc, bool | QualityControl | None):
        raise TypeError(f"qc must be True, False or an xda.QualityControl, not {qc!r}")
    if isinstance(method, Plan):
        check_state(method, config)
    named, earlier = given_plan(method, ds)
    chosen = named_filter(named, config.model)
    chosen.check(config.model, config.members)
    patterns = None if chosen.steers else carried_patterns(ds, config.layout)
    quality = QualityControl() if qc is True else qc or None
    return replace(config, method=chosen, qc=quality, patterns=patterns), earlier


def _configure(
    ensemble: InitialEnsemble, seed: Any, device: Any, batch: int | None, bounds: Any
) -> RunConfig:
    """A run of `ensemble` that has no method and no steps yet."""
    model = ensemble.model
    return RunConfig(
        state=ensemble.described(),
        members=ensemble.count,
        categories=cf.categories(ensemble.ds),
        model=model,
        seed=choose_seed(seed),
        device=device,
        batch=None if batch is None else whole("batch_size", batch),
        bounds=bounds_of(ensemble.layout, bounds) if bounds else None,
        limits=ensemble.limits(bounds, stepped=model is not None),
        spacing=ensemble.spacing if model is None else model.traits.dt,
        labels=ensemble.labels,
        forcings=ensemble.forcings,
    )


@dataclass(frozen=True)
class Options:
    """The arguments of a call that concern this process alone."""

    until: Any
    seeded: bool  # whether the seed is the caller's own
    store: str | os.PathLike[str] | None
    client: Any
    progress: bool
    earlier: Plan | None  # to go on from


def _execute(
    config: RunConfig,
    initial: InitialEnsemble,
    table: ObsTable | None,
    steps: int,
    options: Options,
) -> xr.Dataset:
    """Take `steps` steps, and label the result."""
    limited("steps", steps)
    check_memory(config, steps, kept=options.store is None, local=options.client is None)
    with ExitStack() as stack:
        store = None if options.store is None else stack.enter_context(Store(options.store))
        # A store that is longer than this call stays so, and lends its seed to a call without one.
        done = len(store.entries) if store else 0
        config = replace(config, steps=step_times(initial, config.model, max(steps, done)))
        if config.forcings is not None and config.model is not None:
            config.forcings.check(
                np.array([s.start for s in config.steps]), config.model.traits.masked
            )
        if store and store.seed is not None and not options.seeded:
            config = replace(config, seed=store.seed)
        if table is not None:
            check_matched(config.match(table), config.steps, config.model, options.until)
            check_usable(table)
            check_assimilable(table)
            config = replace(config, frames_back=table.frames_back)
            initial.frames_back = table.frames_back
        executor: Executor
        if options.client is None:
            executor = Cycle(config, Communicator(config.members), table)
        else:
            executor = stack.enter_context(Workers(options.client, config))
        log = RunLog(config, table, make_plan(config, executor, initial.read, options.earlier))
        label = partial(as_result, config=config, ensemble=initial, log=log)

        if store is None:
            memory = MemoryOutput(config)
            try:
                run_cycles(initial.read, executor, memory, log, options.progress)
            except DivergenceError as error:
                error.result = _first(label(memory.values), len(log.steps), initial)
                raise
            result = label(memory.values)
            end = config.steps[-1].numeric_end
            with_past = config.method is not None and initial.restart.frames > 1
            if with_past or log.hidden:
                result.coords.update(initial.restart.after(memory.last(), end, with_past))
        else:
            store.open(config, initial.read, executor, log, label)
            try:
                run_cycles(initial.read, executor, store, log, options.progress)
            except DivergenceError as error:
                error.result = initial.with_forcings(store.finish(len(log.steps)))
                raise
            result = store.finish(steps)
    log.close()
    return initial.with_forcings(result)


def _first(result: xr.Dataset, steps: int, initial: InitialEnsemble) -> xr.Dataset:
    """The first steps of a cycled run."""
    return initial.with_forcings(result.isel({cf.time_dim(result): slice(steps)}))
