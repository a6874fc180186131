"""From one step's evidence on the variances to its inflation, and the next step's factors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xda.filters._step import Step
from xda.filters.learning._departures import MAD_TO_SIGMA, Departures, Weights, worth
from xda.filters.learning._evidence import evidence_of, needed_jump
from xda.filters.learning._learnt import LACK, LOSS, MODEL, Learnt
from xda.filters.learning._persistence import followed
from xda.filters.learning._variances import Belief, Evidence

_MOST_OF_FITTED = 1.2  # inflation of a learnt model's start, which must stay like its history
# Too little spread harms more than too much, so x aims higher by half of μ.
_SMALL_LOSS = 0.04  # the part of μ that is too small to matter
_MARGIN = 0.1  # the most by which it aims higher
_TAILS = 4  # standard deviations at which departures are cut, unless most are as large
_FAR = 5  # the same, beyond which a typical departure means that the truth is lost
_LOST_MISFIT = 4  # times the variance that was expected, which no bad weather explains twice
_STRONG = 4  # standard errors


@dataclass(frozen=True, eq=False)
class Inflation:
    """A step's `factor` on the anomalies: see `Settings`. It has `jumped` if the truth was lost."""

    factor: float
    regional: np.ndarray | None
    most: float
    jumped: bool
    tempering: float


def with_variances(
    step: Step, belief: Belief, weights: Weights, values: np.ndarray, given: float | None
) -> Inflation:
    """Update the belief in `step.learnt` by the departures `values`, and act on it.

    An inflation that is `given` is kept.
    """
    departures = step.departures
    learnt = step.learnt
    situation = step.situation
    errors = believed_errors(belief, learnt, departures) * departures.lesson.variances
    belief, evidence, jump, alarmed = _evidence(step, belief, weights, values, errors)
    stations, persistence = followed(learnt, departures, values, errors)
    belief = belief.updated(_weighted(evidence, belief, len(values)), persistence)

    applied = _wanted(belief, learnt, step.cycled) if given is None else 2 * math.log(given)
    most = math.inf
    if given is None and situation.learns_noise and not jump:
        most = _MOST_OF_FITTED
    belief = belief.at_most(2 * math.log(most))
    applied = min(applied, 2 * math.log(most))
    memory = evidence.memory if step.cycled else 0.0
    regions = step.workspace.regions
    regional = learnt.regional
    offsets = np.zeros(0)
    if given is None and step.cycled and len(regions.centres):
        offsets = regions.offsets(regional)
        shares = regions.shares(departures.where.points)
        regional = regions.updated(regional, shares, evidence.lack, memory)

    factors = belief.factors(learnt)
    if not situation.learn_errors:
        factors = {name: factor for name, factor in factors.items() if name == MODEL}
    expected = math.exp(applied) * departures.spread + departures.noise_spread + errors
    far = np.median(departures.lesson.values**2 / expected) > (_FAR / MAD_TO_SIGMA) ** 2
    belief = belief.advanced(applied, memory, step.comm.members)
    step.learnt = replace(
        learnt,
        analyses=learnt.analyses + 1,
        inflation=float(given or math.exp(applied / 2)),
        factors=factors,
        names=belief.names,
        mean=belief.mean,
        covariance=belief.covariance,
        regional=regional,
        stations=stations,
        persistence=persistence,
        alarmed=alarmed,
        lost=learnt.lost + 1 if far else 0,
    )
    # A step whose noise was unusually large, beyond chance, tells less of its start.
    excess = evidence.misfit - 2 * math.sqrt(2 / len(values)) if _noise_varies(step) else 1
    return Inflation(
        factor=step.learnt.inflation,
        regional=offsets if offsets.any() else None,
        most=most,
        jumped=bool(jump),
        tempering=1 / max(excess, 1),
    )


def believed_errors(belief: Belief, learnt: Learnt, departures: Departures) -> np.ndarray:
    """The variance of each report's error, over the one that is in use."""
    return np.array([belief.beyond(learnt, name) for name in departures.names])[departures.variable]


def scaled_kinds(step: Step) -> list[str]:
    """The names of this step's kinds of report whose errors may get a factor."""
    departures = step.departures
    names = departures.names if step.situation.learn_errors else []
    return [name for name in names if name not in departures.lesson.fixed]


def without_tails(departures: Departures, weights: Weights, errors: np.ndarray) -> np.ndarray:
    """The departures, so cut that a few wrong reports teach little."""
    variance = weights.ensemble * departures.spread + weights.noise * departures.noise_spread
    std = np.sqrt(variance + errors)
    typical = MAD_TO_SIGMA * float(np.median(np.abs(departures.lesson.values) / std))
    limit = _TAILS * max(typical, 1) * std
    return departures.lesson.values.clip(-limit, limit)


def _evidence(
    step: Step, belief: Belief, weights: Weights, values: np.ndarray, errors: np.ndarray
) -> tuple[Belief, Evidence, float, bool]:
    """The belief after any jump, the evidence then, that jump, and whether one was called for."""
    departures = step.departures
    situation = step.situation
    blocks = departures.neighbours.with_values(values)
    scaled = scaled_kinds(step)
    of_kinds = [belief.place(name) if name in scaled else -1 for name in departures.names]
    places = np.array(of_kinds)[departures.variable]
    evidence = evidence_of(blocks, weights, errors, places, belief, situation)
    jump = needed_jump(blocks, weights, errors, evidence) if step.cycled else 0.0
    # A model whose own error varies with the weather may have had one bad step.
    lasting = step.learnt.alarmed and evidence.misfit > _LOST_MISFIT
    if not jump or (_noise_varies(step) and not lasting):
        return belief, evidence, 0.0, bool(jump)
    belief = belief.jumped(jump)
    weights = replace(weights, ensemble=weights.ensemble * math.exp(jump))
    return belief, evidence_of(blocks, weights, errors, places, belief, situation), jump, True


def _noise_varies(step: Step) -> bool:
    return step.departures.noise is not None and not step.situation.steady_noise


def _weighted(evidence: Evidence, belief: Belief, reports: int) -> Evidence:
    """With the margin of safety, and at no more than a step can be worth."""
    margin = np.clip((belief.mean[LOSS] - _SMALL_LOSS) / 2, 0, _MARGIN)
    gradient = worth(reports) * (evidence.gradient + margin * evidence.information[LACK])
    return replace(evidence, gradient=gradient, information=worth(reports) * evidence.information)


def _wanted(belief: Belief, learnt: Learnt, cycled: bool) -> float:
    """The logarithm of the factor on the members' variance."""
    if not learnt.analyses:  # a single analysis takes the ensemble at its word
        return 0.0
    lack = belief.lack(learnt)
    if not cycled:  # nothing is at stake in later analyses, so wait for strong evidence
        return lack if abs(lack) > _STRONG * belief.std(LACK) else 0.0
    # Spread is taken away only from an ensemble that clearly gains too much at every step.
    return max(lack, min(belief.mean[LOSS] + 2 * belief.std(LOSS), 0))
