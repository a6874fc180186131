"""Setting up the time loop for a job."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from xda.cycling import _schedule
from xda.cycling._identity import behaviour
from xda.cycling._job import Job
from xda.cycling._limits import check_memory
from xda.cycling._log import Log
from xda.cycling._loop import Engine, cycle
from xda.cycling._memory import Memory
from xda.cycling._prior import Prior
from xda.cycling._reports import Reports
from xda.cycling._result import as_result
from xda.cycling._stepper import Stepper
from xda.cycling._store import Store
from xda.cycling._workers import Workers
from xda.filters._team import Team


@dataclass(frozen=True)
class Options:
    """The arguments of a call that concern this process alone."""

    until: Any
    seeded: bool  # whether the job's seed is the caller's own
    store: str | os.PathLike[str] | None
    client: Any
    progress: bool


def execute(
    job: Job, prior: Prior, reports: Reports | None, steps: int, options: Options
) -> xr.Dataset:
    """Take `steps` steps of a job, here or on workers, into memory or a store."""
    client, progress = options.client, options.progress
    check_memory(job, steps, kept=options.store is None, local=client is None)
    with ExitStack() as stack:
        store = None if options.store is None else stack.enter_context(Store(options.store))
        # A store that is longer than this call stays so, and lends its seed to a call without one.
        done = len(store.entries) if store else 0
        job = replace(job, instants=_schedule.instants(prior.ensemble, job.model, max(steps, done)))
        if store and store.seed is not None and not options.seeded:
            job = replace(job, seed=store.seed)
        if reports is not None:
            _schedule.check_matched(job.match(reports), job.instants, job.model, options.until)
        engine: Engine
        if client is None:
            engine = Stepper(job, Team(job.members), reports)
        else:
            engine = stack.enter_context(Workers(client, job))
        log = Log(job, reports)

        if store is None:
            memory = Memory(job)
            cycle(job, prior, engine, memory, log, progress)
            result = as_result(memory.values, job, prior.ensemble, log)
            if job.method is not None and job.model is not None and job.model.frames > 1:
                past = memory.read(slice(0, job.members))[:, -job.model.frames : -1]
                result.coords.update(prior.past_frames(past, job.instants[-1].number))
        else:
            probe = engine.behaviour if isinstance(engine, Workers) else partial(behaviour, job)
            label = partial(as_result, job=job, ensemble=prior.ensemble, log=log)
            store.open(job, prior, log, label, probe(prior.read(slice(0, 1))))
            cycle(job, prior, engine, store, log, progress)
            result = store.finish(steps)
    log.close()
    return result
