"""The half-widths and the weight of a static covariance, as the best of some candidates."""

import math
from dataclasses import replace

import numpy as np

from xda.filters._step import Step
from xda.filters.kalman._patches import Radii
from xda.filters.learning._departures import Weights, worth
from xda.filters.learning._ladders import Ladder, half_octaves

_DOUBT = 0.6  # of the first guess at a half-width, in its logarithm
_BEYOND = 2.5  # times the reports' extent: the longest half-width that they can vouch for
_STRETCH = 4  # by which they may widen the members' own guess, if there are no fresh draws
_STRETCH_OF_STATIC = 0.5  # the same for a static covariance, whose history is short too
_FEW = 40  # members, with more of which they may widen it in any case
_INHERITED = 0.7  # the heredity from which members are no mere random draws
_VERTICALS = half_octaves(0.125, 8)
_HYBRIDS = np.array([0, 0.1, 0.25, 0.5, 0.75, 1])
_HYBRID_COST = 3  # the log-likelihood by which another weight must beat the one that is presumed
_LOCAL_COST = 12  # the same, for a localisation to beat none
_LOCAL_COST_OF_FEW = 1  # in a cycle of fewer members than reports


class Search:
    """One step's trial of the candidates. Each method puts its evidence into `step.learnt`.

    The reports depart by `values`, and have the variances `errors`. Unless the filter is `local`,
    it starts without a taper.
    """

    def __init__(self, step: Step, values: np.ndarray, errors: np.ndarray, local: bool) -> None:
        self.step = step
        self._departures = step.departures
        self._blocks = self._departures.scales.with_values(values)
        self._errors = errors
        self._local = local

    def hybrid(self, weights: Weights) -> Weights:
        """With the likeliest weight of the static covariance, if there is one."""
        if self._departures.static is None:
            return weights
        ladder = self._scored("hybrid", _HYBRIDS, self.step.learnt.hybrid_scores, weights)
        # Members that were just made of a history know nothing that it does not.
        presumed = 1 if self.step.situation.made_of_history else 0
        hybrid = ladder.best(np.where(ladder.rungs == presumed, 0, _HYBRID_COST))
        self.step.learnt = replace(self.step.learnt, hybrid=hybrid, hybrid_scores=ladder.scores)
        return replace(weights, hybrid=hybrid)

    def radius(self, weights: Weights, ahead: bool) -> Weights:
        """With the likeliest horizontal half-width, for reports that may be a step `ahead`."""
        learnt = self.step.learnt
        lengths = self.step.workspace.localisation.lengths
        if lengths is None:
            return weights
        ladder = self._scored("radius", half_octaves(*lengths), learnt.radius_scores, weights)
        guess = learnt.guess if self._local else math.inf
        if guess is None or (self._local and _is_due(learnt.analyses)):
            guess = self._departures.guess(ahead)
        radius = min(self._chosen(ladder, guess), self._longest(guess, weights))
        self.step.learnt = replace(learnt, guess=guess, radius_scores=ladder.scores)
        return replace(weights, radius=radius)

    def vertical(self, weights: Weights) -> Weights:
        """With the likeliest vertical one, if the reports lie at several heights."""
        if not self._blocks.groups.layered:
            return weights
        ladder = self._scored("vertical", _VERTICALS, self.step.learnt.vertical_scores, weights)
        vertical = self._chosen(ladder, 1.0)
        self.step.learnt = replace(
            self.step.learnt, vertical=vertical, vertical_scores=ladder.scores
        )
        return replace(weights, vertical=vertical)

    def _scored(self, name: str, rungs: np.ndarray, scores: np.ndarray, weights: Weights) -> Ladder:
        blocks = self._blocks
        rest = blocks.rest(weights, self._errors)

        def likelihood(candidates: np.ndarray) -> np.ndarray:
            forecasts = [blocks.forecast(replace(weights, **{name: value})) for value in candidates]
            return worth(blocks.groups.used.sum()) * blocks.log_likelihood(
                np.array(forecasts) + rest
            )

        last = getattr(weights, name) if scores.size and self._local else None
        return Ladder.of(rungs, scores).scored(likelihood, last)

    def _chosen(self, ladder: Ladder, guess: float) -> float:
        if self._local:
            return ladder.best_near(guess, _DOUBT)
        step = self.step
        few = step.cycled and step.learnt.analyses and step.comm.members < len(self._errors)
        cost = _LOCAL_COST_OF_FEW if few else _LOCAL_COST
        return ladder.best(np.where(np.isfinite(ladder.rungs), cost, 0))

    def _longest(self, guess: float, weights: Weights) -> float:
        """The widest radius that the reports can vouch for.

        They say nothing of distances far beyond their own. Nor do they show the harm of chance
        correlations with what is not observed, which a few fresh draws are full of.
        """
        trust = max(_STRETCH * self._departures.heredity, _STRETCH_OF_STATIC * weights.hybrid)
        stretch = max(1 + trust, self.step.comm.members / _FEW)
        longest = min(stretch * guess, _BEYOND * self._blocks.groups.extent)
        return float(f"{longest:.2g}") if longest > 1.2 * guess else guess


def affordable(radii: Radii, step: Step) -> float:
    """The radius, cut to one within which members that are random draws can fit the reports.

    A model without noise gathers its members in the few patterns that grow, so they need no cut.
    """
    departures = step.departures
    learnt = step.learnt
    workspace = step.workspace
    if departures.heredity > _INHERITED:
        return radii.horizontal
    if learnt.widest is None or workspace.situation.model is None or _is_due(learnt.analyses - 1):
        anomalies = departures.ensemble.values / np.sqrt(1 + departures.noise_spread)
        radius = workspace.localisation.affordable(departures.network, anomalies, radii)
        widest = radius if radius < radii.horizontal else math.inf
        step.learnt = replace(learnt, widest=widest)
    return min(radii.horizontal, step.learnt.widest or math.inf)


def _is_due(analyses: int) -> bool:
    """Whether to measure again what changes slowly, and is dear."""
    return analyses < 10 or not analyses % 5
