"""Looking ahead through a nonlinear step: correct the start, and run the step again.

This is the iterative ensemble Kalman filter of Sakov, Oliver and Bertino (2012), with the local
analyses of Bocquet (2016). It is FA-APF's look-ahead in the limit of no noise.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from xda.bridge import to_numpy, to_tensor
from xda.filters._communicator import Communicator
from xda.filters._particles import Particles
from xda.filters._step import Step
from xda.filters.kalman._transform import undoing_increment
from xda.filters.kalman._update import LocalUpdate
from xda.filters.learning._departures import Departures
from xda.operators import ObsSpace

Result = TypeVar("Result")
# From the members just before this step to their forecast, and its state (member, size).
Run = Callable[[Particles, Step], tuple[Result, Tensor]]

# These are shares of the analysis's spread at the reports.
NONLINEAR = 0.07  # a step that bends by more is worth a second run
_QUIET = 0.3  # a model whose noise is below this gives much the same when it is run again
_CONVERGED = 0.25  # the most by which a run may differ from the last one's linear prediction

_TRIED = 4  # members of a trial
_TRIAL_EVERY = {True: 20, False: 200}  # analyses, by whether the model repeats itself
_WIDER = 2  # or sooner, once the members' variance has grown by this factor
_MOST_LOOPS = 8
_FAILED = 2  # times the linear update's misfit, beyond which the loops have found no good start
_GIVE_UP = 5  # such analyses in a row, after which there are none until the next trial
_LEFT = 0.15  # of the likelihood's power, for a plain update after the last run


def analysis_variance(departures: Departures) -> float:
    """A rough mean at the reports, in units of their errors'."""
    return float(np.mean(departures.spread / (1 + departures.spread)))


def is_quiet(departures: Departures) -> bool:
    """Whether the model's noise, as far as it is known, is small beside the members' spread."""
    return float(departures.noise_spread.mean()) < _QUIET**2 * analysis_variance(departures)


def wants_loops(
    given: int | None, run: Run[Result], obs: ObsSpace, step: Step, blends: bool = False
) -> bool:
    """Whether this step takes outer loops: as many as were `given`, or else if they would pay.

    An analysis that `blends` in a static covariance takes none, as that knows nothing of the start.
    """
    assert step.departures is not None
    if given == 0 or step.window is None:
        return False
    _count(step, 0)
    spans = len(obs.network.frames) > 1
    if spans and given:
        step.warnings.append("no outer loops were taken where the reports span several steps")
    if spans or blends or not step.departures().spread.any():
        return False
    return given is not None or _proves_nonlinear(run, obs, step)


def _count(step: Step, loops: int) -> None:
    step.diagnostics["outer_loops"] = loops
    if step.learnt.outer_loops != loops:
        step.learnt = replace(step.learnt, outer_loops=loops)


def _proves_nonlinear(run: Run[Result], obs: ObsSpace, step: Step) -> bool:
    """Now and then, a trial of four members finds that out.

    Both members of a pair start from their midpoint. A linear step takes their mean to the mean of
    their forecasts, whatever their noise, and that noise is all that parts them.
    """
    assert step.departures is not None
    departures, learnt = step.departures(), step.learnt
    if not is_quiet(departures):
        return False
    spread = float(departures.spread.mean())
    overdue = learnt.analyses - learnt.tried_at >= _TRIAL_EVERY[learnt.repeatable]
    wider = learnt.repeatable and spread > _WIDER * learnt.tried_spread
    if learnt.nonlinearity is None or overdue or wider:
        # A model need not repeat itself, so all processes go by the first one's trial.
        own = torch.tensor([_trial(run, departures, obs, step)], dtype=torch.float64)
        bend, noise = step.comm.gather(own)[0].tolist()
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
    comm, start, workspace = step.comm, step.window.start, step.workspace
    count = min(_TRIED, comm.members // 2 * 2)

    def first(values: Tensor) -> Tensor:
        return comm.gather(values[: max(count - comm.local.start, 0)])

    alone = Communicator(count)
    pairs = workspace.unwrapped(first(start.history), alone).unflatten(0, (-1, 2))
    middles = pairs.mean(1, keepdim=True).expand_as(pairs).flatten(0, 1)
    middles = workspace.with_categories(middles, pairs.flatten(0, 1)[..., workspace.categories])
    hidden = {name: first(values) for name, values in start.hidden.items()}
    noise = replace(step.noise, members=np.arange(count))
    trial = replace(step, comm=alone, noise=noise, diagnostics={})
    try:
        particles = Particles(workspace.bounded(middles, alone), None, hidden)
        _, state = run(trial.replayed(particles), trial)
    except FloatingPointError:
        return 0.0, math.inf
    found = departures.values - to_numpy(obs.residual(state)).astype(float)
    anomalies = departures.ensemble.values[:count] * math.sqrt(comm.members - 1)
    # A midpoint lies half as far off the tangent as a member does.
    bend = (found - anomalies).reshape(count // 2, 2, -1).sum(1)
    scatter = (found[::2] - found[1::2]) / math.sqrt(2)
    variance = analysis_variance(departures)
    sizes = [math.sqrt(np.mean(part**2) / variance) for part in (bend, scatter)]
    return (sizes[0], sizes[1]) if math.isfinite(sum(sizes)) else (0.0, math.inf)


def outer_loops(
    run: Run[Result], update: LocalUpdate, loops: int | None, needed: int
) -> tuple[Result, Callable[[Tensor], Tensor]] | None:
    """The forecast from a corrected start, and the update that remains for its frames.

    Each loop updates the same start. All that changes is the tangent: the anomalies and innovation
    that the last update would have taken to what the model then gave. It ends after that many
    `loops`, or once the tangent holds. The result is None if no run came near the reports.
    """
    step, obs, workspace = update.step, update.obs, update.step.workspace
    assert step.window is not None and step.departures is not None
    start, departures = step.window.start, step.departures()
    frames = workspace.unwrapped(start.history, step.comm)
    device = frames.device
    dy = to_tensor(departures.ensemble.values * math.sqrt(step.comm.members - 1), device)
    innovation = to_tensor(departures.values, device)
    ahead, last = replace(update, power=update.power * (1 - _LEFT)), None
    inflation = ahead.inflated(torch.ones_like(innovation))
    best, least, plain_misfit = None, math.inf, None
    for loop in range(loops or _MOST_LOOPS):
        moved = ahead(frames, dy, innovation, needed=needed)
        moved = workspace.with_categories(moved, frames[..., workspace.categories])
        moved = workspace.bounded(moved, step.comm)
        _count(step, loop + 1)
        attempt = replace(step, diagnostics={})
        try:
            result, state = run(attempt.replayed(replace(start, history=moved)), attempt)
        except FloatingPointError:
            break
        excess = -step.comm.gather(obs.residual(state)).double()  # h(x) − y
        tangent = inflation * dy, innovation
        predicted = ahead.at_reports(inflation * dy - innovation, *tangent)
        sums = [excess.square(), predicted.square(), (excess - predicted).square(), excess.var(0)]
        misfit, expected, gap, variance = torch.stack([own.mean() for own in sums]).tolist()
        plain_misfit = plain_misfit or expected
        if attempt.diagnostics or not math.isfinite(misfit):  # members blew up
            break
        if misfit < 1.05 * least:
            best, least, last = result, misfit, excess
        if loop + 1 == (loops or _MOST_LOOPS) or (not loops and gap < _CONVERGED**2 * variance):
            break
        before = ahead.at_reports(excess, *tangent, undoing_increment)
        innovation = -before.mean(0)
        dy = (before + innovation) / inflation
    if best is None or last is None or plain_misfit is None or least > _FAILED * plain_misfit:
        failures = step.learnt.failed_loops + 1
        step.learnt = replace(step.learnt, failed_loops=failures, repeatable=failures < _GIVE_UP)
        return None
    if step.learnt.failed_loops:
        step.learnt = replace(step.learnt, failed_loops=0)
    rest, mean = update.without_inflation(update.power * _LEFT), last.mean(0)
    return best, lambda history: rest(history, last - mean, -mean, needed=needed)
