"""Finding out whether a step is nonlinear, and nearly free of noise, by a trial now and then."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from xda.bridge import to_numpy
from xda.filters._communicator import Communicator
from xda.filters._particles import Particles
from xda.filters._step import Step
from xda.filters.learning._departures import Departures
from xda.operators import ObsSpace

Result = TypeVar("Result")
# From the members just before this step to their forecast, and its state (member, size).
Run = Callable[[Particles, Step], tuple[Result, Tensor]]
# These are shares of the analysis's spread at the reports.
NONLINEAR = 0.07  # a step that bends by more is worth a second run
_QUIET = 0.3  # a model whose noise is below this gives much the same when it is run again

_TRIED = 4  # members of a trial
_TRIAL_EVERY = {True: 20, False: 200}  # analyses, by whether the model repeats itself
_WIDER = 2  # or sooner, once the members' variance has grown by this factor


def analysis_variance(departures: Departures) -> float:
    """A rough mean at the reports, in units of their errors'."""
    return float(np.mean(departures.spread / (1 + departures.spread)))


def is_quiet(departures: Departures) -> bool:
    """Whether the model's noise, as far as it is known, is small beside the members' spread."""
    return float(departures.noise_spread.mean()) < _QUIET**2 * analysis_variance(departures)


def proves_nonlinear(run: Run[Result], obs: ObsSpace, step: Step) -> bool:
    """Now and then, a trial of four members finds that out.

    Both members of a pair start from their midpoint. A linear step takes their mean to the mean of
    their forecasts, whatever their noise, and that noise is all that parts them.
    """
    departures = step.departures
    learnt = step.learnt
    if not is_quiet(departures):
        return False
    spread = float(departures.spread.mean())
    overdue = learnt.analyses - learnt.tried_at >= _TRIAL_EVERY[learnt.repeatable]
    wider = learnt.repeatable and spread > _WIDER * learnt.tried_spread
    if learnt.nonlinearity is None or overdue or wider:
        # A model need not repeat itself, so all processes go by the first one's trial.
        trial = torch.tensor(
            [_trial(run, departures, obs, step)], dtype=torch.float64, device=obs.y.device
        )
        bend, noise = step.comm.gather(trial)[0].tolist()
        if learnt.nonlinearity is not None and not wider:
            bend = math.sqrt((bend**2 + 2 * learnt.nonlinearity**2) / 3)
        step.learnt = learnt = replace(
            learnt,
            nonlinearity=bend,
            noise=noise,
            repeatable=noise < _QUIET,
            tried_at=learnt.analyses,
            tried_spread=spread,
        )
    assert learnt.nonlinearity is not None
    # A model that is wrong by more than it bends gains nothing from a second run.
    return learnt.repeatable and learnt.nonlinearity > max(NONLINEAR, learnt.unexplained_loss)


def _trial(
    run: Run[Result], departures: Departures, obs: ObsSpace, step: Step
) -> tuple[float, float]:
    """How far the step bends across the ensemble, and the size of its noise."""
    assert step.window is not None
    comm = step.comm
    start = step.window.start
    workspace = step.workspace
    count = min(_TRIED, comm.members // 2 * 2)

    def of_first_members(values: Tensor) -> Tensor:
        return comm.gather(values[: max(count - comm.local.start, 0)])

    alone = Communicator(count)
    pairs = workspace.constraints.unwrapped(of_first_members(start.history), alone).unflatten(
        0, (-1, 2)
    )
    middles = pairs.mean(1, keepdim=True).expand_as(pairs).flatten(0, 1)
    middles = workspace.constraints.with_categories_of(pairs.flatten(0, 1), middles)
    hidden = {name: of_first_members(values) for name, values in start.hidden.items()}
    noise = replace(step.noise, members=np.arange(count))
    trial = replace(step, comm=alone, noise=noise, diagnostics={})
    try:
        particles = Particles(workspace.constraints.bounded(middles, alone), None, hidden)
        _, state = run(trial.replayed(particles), trial)
    except FloatingPointError:
        return 0.0, math.inf
    from_middles = departures.values - to_numpy(obs.residual(state)).astype(float)
    anomalies = departures.ensemble.values[:count] * math.sqrt(comm.members - 1)
    # A midpoint lies half as far off the tangent as a member does.
    bend = (from_middles - anomalies).reshape(count // 2, 2, -1).sum(1)
    scatter = (from_middles[::2] - from_middles[1::2]) / math.sqrt(2)
    variance = analysis_variance(departures)
    sizes = [math.sqrt(np.mean(part**2) / variance) for part in (bend, scatter)]
    return (sizes[0], sizes[1]) if math.isfinite(sum(sizes)) else (0.0, math.inf)
