"""The one mechanism that finds a filter's settings: the likelihood of its departures."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xda import cf
from xda.filters._step import Step
from xda.filters.kalman._patches import Radii
from xda.filters.learning._departures import Departures, Weights
from xda.filters.learning._inflation import (
    Inflation,
    believed_errors,
    scaled_kinds,
    with_variances,
    without_tails,
)
from xda.filters.learning._learnt import LACK, MODEL
from xda.filters.learning._radii import Search, affordable
from xda.filters.learning._variances import Belief
from xda.filters.planning._situation import Choice, Situation, learnt_or_given
from xda.support import internal, positive, within

_LIKELIEST = "the departures' likelihood"


@dataclass(frozen=True, eq=False)
class Settings:
    """What one analysis uses.

    Attributes:
        radius: the horizontal half-width, in km on the sphere.
        vertical: the vertical one; in scale heights even in the ocean, if `given_vertical`.
        inflation: the factor on the members' anomalies.
        regional: the logarithm of each region's further factor on their variance.
        most: the largest inflation of any region.
        widens: whether the analysis may spread wider than its forecast, as far as its reports'
            error. None sets no limit, as for a given inflation.
        hybrid: the weight of the static covariance.
        hybrid_radius: the half-width with it, which may be more than the members alone allow.
        tempering: the power of the likelihood that a look-ahead can trust.

    Example:
        >>> xda.filters.Settings(radius=500.0, inflation=1.05).vertical
        1.0
    """

    radius: float = math.inf
    vertical: float = 1.0
    given_vertical: bool = False
    inflation: float = 1.0
    regional: np.ndarray | None = None
    most: float = math.inf
    widens: bool | None = None
    hybrid: float = 0.0
    hybrid_radius: float = math.inf
    tempering: float = 1.0


@internal("forecast_covariance")
@dataclass(frozen=True, kw_only=True)
class Learner:
    """Finds the settings under which the departures d = y − H x̄ of a run are likeliest.

    If they are right, d ~ N(0, S), with S = λ² ρ ∘ ((1 − b) P + b B) + q Q + r R. The half-widths
    of the taper ρ and the weight b of a static covariance are the best of some candidates. The
    inflation λ and the factors q and r follow the likelihood's gradient (Dee, 1995). A setting that
    is given here is kept, and None is learnt.

    A station's constant bias cannot be told from the model's, so only part of it counts as the
    station's error.

    Args:
        radius: see `LETKF`.
        vertical: likewise. `math.inf` does not localise.
        inflation: likewise.
        hybrid: b, from 0 to 1.
        local: if False, there is no localisation until the departures clearly call for it.
        ahead: whether the reports are a step later than the state, so that they may reach farther.

    Example:
        >>> xda.filters.Learner(radius="500 km").inflation is None
        True
    """

    radius: Any = None
    vertical: float | None = None
    inflation: float | None = None
    hybrid: float | None = None
    local: bool = True
    ahead: bool = False

    def __post_init__(self) -> None:
        if self.radius is not None and cf.split(self.radius, "radius")[0] != math.inf:
            positive("radius", cf.split(self.radius, "radius")[0])
        if self.vertical not in (None, math.inf):
            positive("vertical", self.vertical)
        if self.inflation is not None:
            positive("inflation", self.inflation)
        if self.hybrid is not None:
            within("hybrid", self.hybrid, 0, 1)

    def explain(self, situation: Situation) -> list[Choice]:
        """Its rows in a plan."""
        choices = []
        if situation.located:
            start = "the members' correlations" if self.local else "no localisation"
            choices.append(learnt_or_given("radius", self.radius, f"{_LIKELIEST}, from {start}"))
        elif self.radius is not None and cf.split(self.radius, "radius")[0] != math.inf:
            raise ValueError("radius cannot apply: the state's values have no positions")
        if situation.layered:
            choices.append(learnt_or_given("vertical", self.vertical, _LIKELIEST))
        choices.append(learnt_or_given("inflation", self.inflation, f"{_LIKELIEST}, by region"))
        if situation.takes_static and not self.ahead:
            choices.append(learnt_or_given("hybrid", self.hybrid, _LIKELIEST))
        return choices + explain_errors(situation, of_model=self.ahead)

    def update(self, step: Step, moves: bool = True) -> Settings:
        """Learn from this step's reports into `step.learnt`, and give the settings for them.

        Unless the filter `moves` its members, they are not inflated, and only errors are learnt.
        """
        departures = step.departures
        before = step.learnt
        belief = Belief.of(before, _factor_names(step), step.comm.members)
        errors = believed_errors(belief, before, departures) * departures.lesson.variances
        weights = self._weights(step, belief)
        values = without_tails(departures, weights, errors)
        if moves and departures.spread.any():
            weights = self._searched(Search(step, values, errors, self.local), weights)
        inflation = with_variances(step, belief, weights, values, self.inflation if moves else 1.0)
        for name in belief.names:
            label = "model_error" if name == MODEL else f"error_factor_{name}"
            step.diagnostics[label] = before.factor(name)
        return self._settings(weights, inflation, step) if moves else Settings()

    def covariance(self, step: Step) -> np.ndarray:
        """S among the neighbours of this step's reports, by what has been learnt so far."""
        departures = step.departures
        belief = Belief.of(step.learnt, [], step.comm.members)
        weights = self._weights(step, belief)
        blocks = departures.neighbours
        errors = believed_errors(belief, step.learnt, departures)
        weights = replace(weights, ensemble=max(weights.ensemble, 1))
        return blocks.forecast(weights) + blocks.rest(weights, np.maximum(errors, 1))

    def forecast_covariance(self, departures: Departures, step: Step) -> np.ndarray:
        """The forecast's part of S among some reports' neighbours, with the last inflation."""
        learnt = step.learnt
        weights = self._weights(step, Belief.of(learnt, [], step.comm.members))
        blocks = departures.neighbours
        forecast = blocks.forecast(replace(weights, ensemble=learnt.inflation**2))
        return forecast if blocks.noise is None else forecast + blocks.noise

    def _weights(self, step: Step, belief: Belief) -> Weights:
        """Those that have been given or learnt, and the members' own guess at a missing radius."""
        learnt = step.learnt
        space = step.workspace.space
        if self.radius is not None:
            radius = space.length(self.radius, "radius") if space.size else math.inf
        elif learnt.radius:
            radius = learnt.radius
        else:
            radius = step.departures.guess(self.ahead) if self.local else math.inf
        vertical = learnt.vertical if self.local or learnt.vertical_scores.size else math.inf
        return Weights(
            radius=radius,
            vertical=self.vertical or vertical,
            ensemble=math.exp(belief.mean[LACK]),
            hybrid=learnt.hybrid if self.hybrid is None else self.hybrid,
            noise=belief.beyond(learnt, MODEL),
        )

    def _searched(self, search: Search, weights: Weights) -> Weights:
        """With the weight of the static covariance and the two half-widths, one after the other."""
        if self.hybrid is None:
            weights = search.hybrid(weights)
        if self.radius is None:
            weights = search.radius(weights, self.ahead)
        if self.vertical is None:
            weights = search.vertical(weights)
        search.step.learnt = replace(search.step.learnt, radius=weights.radius)
        return weights

    def _settings(self, weights: Weights, inflation: Inflation, step: Step) -> Settings:
        departures = step.departures
        radii = Radii(weights.radius, weights.vertical, self.vertical not in (None, 1))
        radius = affordable(radii, step) if self.radius is None and self.local else weights.radius
        step.diagnostics.update(radius=radius, inflation=inflation.factor)
        if departures.grouping.neighbours.layered:
            step.diagnostics["vertical_radius"] = weights.vertical
        if departures.static is not None:
            step.diagnostics["hybrid"] = weights.hybrid
        return Settings(
            radius=radius,
            vertical=weights.vertical,
            given_vertical=radii.in_scale_heights,
            inflation=inflation.factor,
            regional=inflation.regional,
            most=inflation.most,
            widens=None if self.inflation else inflation.jumped,
            hybrid=weights.hybrid,
            hybrid_radius=weights.radius,
            tempering=inflation.tempering,
        )


def explain_errors(situation: Situation, of_model: bool) -> list[Choice]:
    """A plan's rows on the reports' errors, and on the model's if a filter scales that."""
    teacher = "1, until many steps say otherwise"
    choices = [learnt_or_given("error factors", None if situation.learn_errors else 1, teacher)]
    if of_model and situation.learns_noise:
        choices.insert(0, Choice("model error", "learnt", teacher))
    return choices


def _factor_names(step: Step) -> list[str]:
    """Those of the variances that may be scaled in this step."""
    departures = step.departures
    situation = step.situation
    names = scaled_kinds(step)
    return [*names, MODEL] if departures.noise is not None and situation.learns_noise else names
