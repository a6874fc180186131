"""Looking ahead through a nonlinear step: correct the start, and run the step again.

This is the iterative ensemble Kalman filter of Sakov, Oliver and Bertino (2012), with the local
analyses of Bocquet (2016). It is FA-APF's look-ahead in the limit of no noise.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from xda.bridge import to_tensor
from xda.filters._step import Step
from xda.filters.kalman._nonlinearity import Result, Run, proves_nonlinear
from xda.filters.kalman._transform import undoing_increment
from xda.filters.kalman._update import LocalUpdate
from xda.filters.planning._situation import GIVEN, Choice, Situation
from xda.operators import ObsSpace

# The most by which a run may differ from the last one's linear prediction, as a share of the
# analysis's spread at the reports.
_CONVERGED = 0.25

_MOST_LOOPS = 8
_FAILED = 2  # times the linear update's misfit, beyond which the loops have found no good start
_AS_GOOD = 1.05  # times the least misfit so far, up to which a later run is preferred
_GIVE_UP = 5  # such analyses in a row, after which there are none until the next trial
_LEFT = 0.15  # of the likelihood's power, for a plain update after the last run


def wants_loops(
    given: int | None, run: Run[Result], obs: ObsSpace, step: Step, blends: bool = False
) -> bool:
    """Whether this step takes outer loops: as many as were `given`, or else if they would pay.

    An analysis that `blends` in a static covariance takes none, as that knows nothing of the start.
    """
    if given == 0 or step.window is None:
        return False
    _count(step, 0)
    spans = len(obs.network.frames) > 1
    if spans and given:
        step.warnings.append("no outer loops were taken where the reports span several steps")
    if spans or blends or not step.departures.spread.any():
        return False
    return given is not None or proves_nonlinear(run, obs, step)


def _count(step: Step, loops: int) -> None:
    step.diagnostics["outer_loops"] = loops
    if step.learnt.outer_loops != loops:
        step.learnt = replace(step.learnt, outer_loops=loops)


def outer_loops(
    run: Run[Result], update: LocalUpdate, loops: int | None, needed: int
) -> tuple[Result, Callable[[Tensor], Tensor]] | None:
    """The forecast from a corrected start, and the update that remains for its frames.

    Each loop updates the same start. All that changes is the tangent: the anomalies and innovation
    that the last update would have taken to what the model then gave. It ends after that many
    `loops`, or once the tangent holds. The result is None if no run came near the reports.
    """
    step = update.step
    best = _best_run(run, replace(update, power=update.power * (1 - _LEFT)), loops, needed)
    if best is None:
        failures = step.learnt.failed_loops + 1
        step.learnt = replace(step.learnt, failed_loops=failures, repeatable=failures < _GIVE_UP)
        return None
    step.learnt = replace(step.learnt, failed_loops=0)
    forecast, excess = best
    rest = update.without_inflation(update.power * _LEFT)
    mean = excess.mean(0)
    return forecast, lambda history: rest(history, excess - mean, -mean, needed=needed)


def _best_run(
    run: Run[Result], update: LocalUpdate, loops: int | None, needed: int
) -> tuple[Result, Tensor] | None:
    """The forecast that came nearest to the reports, and its h(x) − y; None if none came near."""
    step = update.step
    constraints = step.workspace.constraints
    assert step.window is not None
    start = step.window.start
    frames = constraints.unwrapped(start.history, step.comm)
    anomalies = step.departures.ensemble.values * math.sqrt(step.comm.members - 1)
    dy = to_tensor(anomalies, frames.device)
    innovation = to_tensor(step.departures.values, frames.device)
    inflation = update.inflated(torch.ones_like(innovation))

    best = None
    best_misfit = math.inf
    linear_misfit = 0.0  # what a single, linear update would leave
    for loop in range(1, (loops or _MOST_LOOPS) + 1):
        moved = update(frames, dy, innovation, needed=needed)
        moved = constraints.bounded(constraints.with_categories_of(frames, moved), step.comm)
        _count(step, loop)
        attempt = replace(step, diagnostics={})
        try:
            forecast, state = run(attempt.replayed(replace(start, history=moved)), attempt)
        except FloatingPointError:
            break
        excess = -step.comm.gather(update.obs.residual(state)).double()
        tangent = inflation * dy, innovation
        predicted = update.at_reports(inflation * dy - innovation, *tangent)
        squares = excess.square(), predicted.square(), (excess - predicted).square(), excess.var(0)
        misfit, expected, gap, variance = torch.stack([part.mean() for part in squares]).tolist()
        linear_misfit = linear_misfit or expected
        if "n_replaced" in attempt.diagnostics or not math.isfinite(misfit):
            break
        if misfit < _AS_GOOD * best_misfit:
            best = forecast, excess
            best_misfit = misfit
        if loop == (loops or _MOST_LOOPS) or (not loops and gap < _CONVERGED**2 * variance):
            break
        before = update.at_reports(excess, *tangent, undoing_increment)
        innovation = -before.mean(0)
        dy = (before + innovation) / inflation
    return best if best_misfit <= _FAILED * linear_misfit else None


def explain_outer_loops(loops: int | None, situation: Situation) -> list[Choice]:
    """That of the outer loops."""
    if situation.model is None:
        if loops:
            raise ValueError("outer_loops cannot apply: there is no model to run again")
        return []
    if loops is not None:
        return [Choice("outer loops", loops, GIVEN)]
    reason = "if a trial of four members finds the step nonlinear, with little noise"
    return [Choice("outer loops", "learnt", reason)]
