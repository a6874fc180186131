"""A described run, through the time loop, to its labelled result."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import choose_device
from xda.cluster import Workers
from xda.cycling import Cycle, Executor, MemoryOutput, RunConfig, RunLog, run_cycles
from xda.driver._initial import InitialEnsemble
from xda.driver._planning import PlanRequest, make_plan
from xda.driver._result import as_result
from xda.driver._schedule import check_matched, check_memory, count_steps, step_times
from xda.filters import Communicator
from xda.matching import ObsTable, check_assimilable, check_usable
from xda.store import Store
from xda.support import DivergenceError, limited, listing

if TYPE_CHECKING:
    from distributed import Client

_PRIORS_PERIOD = (
    ". A prior's period is that of its archive's time bounds, or else the spacing of its times: if "
    "that is wrong, fit it to an archive with bounds"
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of a call that concern this process alone.

    A run takes that many `steps`, or goes on `until` a time, or else to its last report.
    """

    steps: int | None = None
    until: object = None
    seeded: bool  # whether the seed is the caller's own
    store: str | os.PathLike[str] | None
    overwrite: bool
    client: "Client | None"
    progress: bool
    plan: PlanRequest

    def __post_init__(self) -> None:
        if self.overwrite and self.store is None:
            raise ValueError("overwrite=True is for a store: pass store= too")


def execute(config: RunConfig, initial: InitialEnsemble, options: Options) -> xr.Dataset:
    """Take the run's steps, in memory or into a store, and label the result."""
    table = _table(config, options)
    with ExitStack() as stack:
        store = None
        if options.store is not None:
            store = stack.enter_context(Store(options.store, options.overwrite))
            config, table = _with_store(config, table, store, options)
        # A store that is longer than this call stays so.
        done = 0 if store is None else store.length
        steps = limited("steps", _count(config, initial, table, options, done))
        check_memory(config, steps, kept=store is None, local=options.client is None)
        config = replace(config, steps=step_times(initial, config.model, max(steps, done)))
        config = _with_reports(config, initial, table, options, done)

        executor: Executor
        if options.client is None:
            executor = Cycle(config, Communicator(config.members), table)
        else:
            executor = stack.enter_context(Workers(options.client, config))
        request = options.plan._replace(stored=None if store is None else store.plan)
        log = RunLog(config, table, make_plan(config, executor, initial.read, request))
        if store is None:
            result = _in_memory(initial, executor, log, options.progress)
        else:
            result = _into_store(store, steps, initial, executor, log, options.progress)
    log.close()
    return initial.with_forcings(result)


def _table(config: RunConfig, options: Options) -> ObsTable | None:
    if not config.observations:
        return None
    return config.obs_table(choose_device("cpu" if options.client else config.device))


def _with_store(
    config: RunConfig, given: ObsTable | None, store: Store, options: Options
) -> tuple[RunConfig, ObsTable | None]:
    """The run with the store's own recent reports, and with its seed if the call has none."""
    if store.seed is not None and not options.seeded:
        config = replace(config, seed=store.seed)
    if config.method is None:
        return config, None
    config = replace(
        config, observations=store.reports.merged(given), frames_back=store.frames_back
    )
    table = _table(config, options)
    if table is not None:
        store.reports.note_table(table)
    return config, table


def _count(
    config: RunConfig, initial: InitialEnsemble, table: ObsTable | None, options: Options, done: int
) -> int:
    """The steps of the result."""
    if options.steps is not None:
        return options.steps
    if config.model is None:
        return len(initial.numeric_times)
    return count_steps(initial, config.model, table, options.until, done)


def _with_reports(
    config: RunConfig, initial: InitialEnsemble, table: ObsTable | None, options: Options, done: int
) -> RunConfig:
    """Match the reports and the forcings to the steps, and raise if they cannot serve."""
    if config.forcings is not None and config.source is not None:
        starts = np.array([step.start for step in config.steps])
        config.forcings.check(starts, config.source.traits.masked)
    if table is not None:
        config.match(table)
        if not done:
            check_matched(table, config.steps, config.source, options.until)
        check_usable(table, _PRIORS_PERIOD if config.prior and config.prior.period else "")
        if config.prior is not None and table.frames_back:
            raise ValueError(
                "some reports span several of the times, which a prior draws each on its own: "
                "leave those out, or cycle a model with xda.assimilate"
            )
        reported = {name for v in table.variables for name in (v.name, v.target) if name}
        unknown = set(config.biases) - reported
        if unknown and not done:
            raise ValueError(f"biases names {listing(unknown)}; observed are {listing(reported)}")
        check_assimilable(table)
        observed = {variable.target for variable in table.variables if variable.source}
        config = replace(
            config,
            frames_back=max(config.frames_back, table.frames_back),
            categories=cf.categories(initial.ds, observed),
        )
    initial.frames_back = config.frames_back
    return config


def _in_memory(
    initial: InitialEnsemble, executor: Executor, log: RunLog, progress: bool
) -> xr.Dataset:
    config = log.config
    memory = MemoryOutput(config)
    try:
        run_cycles(initial.read, executor, memory, log, progress)
    except DivergenceError as error:
        result = as_result(memory.values, config, initial, log)
        error.result = initial.with_forcings(
            result.isel({cf.time_dim(result): slice(len(log.steps))})
        )
        raise
    result = as_result(memory.values, config, initial, log)
    with_past = config.method is not None and initial.restart.frames > 1
    if with_past or log.hidden:
        end = config.steps[-1].numeric_end
        result.coords.update(initial.restart.after(memory.last(), end, with_past))
    return result


def _into_store(
    store: Store,
    steps: int,
    initial: InitialEnsemble,
    executor: Executor,
    log: RunLog,
    progress: bool,
) -> xr.Dataset:
    label = partial(as_result, config=log.config, ensemble=initial, log=log)
    store.open(log.config, initial.read, executor, log, label)
    try:
        run_cycles(initial.read, executor, store, log, progress)
    except DivergenceError as error:
        error.result = initial.with_forcings(store.finish(len(log.steps)))
        raise
    return store.finish(steps)
