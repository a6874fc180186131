"""The step that the two ensemble Kalman filters share."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xda.filters._base import AnalysisFilter
from xda.filters._particles import Particles
from xda.filters._step import Step
from xda.filters.kalman._hybrid import with_hybrid_mean
from xda.filters.kalman._outer_loops import explain_outer_loops, outer_loops, wants_loops
from xda.filters.kalman._update import LocalUpdate
from xda.filters.learning._learner import Learner
from xda.filters.learning._observed import MOST_HYBRID_REPORTS
from xda.filters.planning._situation import GIVEN, Choice, Situation
from xda.operators import ObsSpace
from xda.support import whole, within

_ZERO_SPREAD = (
    "the members are identical where they are observed, and zero spread allows no update: perturb "
    "them with xda.ensemble(state, members, spread=) or its history=, or use a model with noise"
)


@dataclass(frozen=True, kw_only=True, repr=False)
class KalmanFilter(AnalysisFilter):
    """A filter that adds combinations of the members' anomalies to each member."""

    inflation: float | None = None
    relaxation: float = 0.0
    lag: int = 0
    hybrid: float | None = None
    outer_loops: int | None = None

    def __post_init__(self) -> None:
        within("relaxation", self.relaxation, 0, 1)
        whole("lag", self.lag, 0)
        if self.outer_loops is not None:
            whole("outer_loops", self.outer_loops, 0)
        if self.outer_loops and self.hybrid:
            raise ValueError("outer_loops and hybrid exclude each other: give one of them")
        assert self.learner  # which checks the other settings

    @property
    def learner(self) -> Learner:
        """The part that finds whatever settings were not given."""
        raise NotImplementedError

    @property
    def _rules_out_hybrid(self) -> bool:
        """A blend takes no outer loops, and its Gaussian taper would reach past a given radius."""
        return self.hybrid is None and bool(self.outer_loops or self.learner.radius is not None)

    @property
    def looks_back(self) -> bool:
        return self.outer_loops != 0

    @property
    def recovers(self) -> bool:
        return self.inflation is None

    def explain(self, situation: Situation) -> list[Choice]:
        if self.hybrid and not situation.takes_static:
            raise ValueError(
                "hybrid needs a static covariance: a model from xda.fit, or an ensemble from "
                "xda.ensemble(history=) with a model that has no stated noise"
            )
        choices = self.learner.explain(situation)
        if self._rules_out_hybrid:
            choices = [choice for choice in choices if choice.name != "hybrid"]
        if self.relaxation:
            choices.append(Choice("relaxation", self.relaxation, GIVEN))
        return choices + explain_outer_loops(self.outer_loops, situation)

    def update(self, prior: Particles, obs: ObsSpace, step: Step) -> Particles:
        if self.hybrid and len(obs.y) > MOST_HYBRID_REPORTS:
            raise ValueError(
                f"hybrid takes at most {MOST_HYBRID_REPORTS} reports in a step, not {len(obs.y)}: "
                "thin them, or leave hybrid out"
            )
        learner = replace(self.learner, hybrid=0) if self._rules_out_hybrid else self.learner
        settings = learner.update(step)
        obs = step.after_learning(obs)
        residual = step.comm.gather(obs.residual(prior.state)).double()
        if torch.equal(residual[1:], residual[:-1]):
            step.warnings.append(_ZERO_SPREAD)
            return prior
        update = LocalUpdate(settings, obs, step)
        blends = bool(settings.hybrid) and step.departures.static is not None
        posterior = None
        if wants_loops(self.outer_loops, _run, obs, step, blends):
            posterior = self._looped(update, step)
        if posterior is None:
            innovation = residual.mean(0)
            history = self._analysis(prior.history, innovation - residual, innovation, update)
            posterior = replace(prior, history=history)
        if blends:
            state = with_hybrid_mean(posterior.state, prior.state, settings, step)
            posterior = posterior.with_state(state)
        return self._mixed(self._relaxed(prior, posterior, step), step)

    def _looped(self, update: LocalUpdate, step: Step) -> Particles | None:
        """The analysis after outer loops, unless they fail."""
        looped = outer_loops(_run, update, self.outer_loops, step.workspace.needed_frames)
        if looped is None:
            return None
        forecast, last_update = looped
        constraints = step.workspace.constraints
        history = last_update(constraints.unwrapped(forecast.history, step.comm))
        return replace(constraints.holding_categories(forecast), history=history)

    def _analysis(
        self, history: Tensor, dy: Tensor, innovation: Tensor, update: LocalUpdate
    ) -> Tensor:
        """A new history, from the whitened anomalies `dy` of h(x), and y − mean h(x)."""
        raise NotImplementedError

    def _mixed(self, posterior: Particles, step: Step) -> Particles:
        """Other members with the same mean and covariance, if the filter has use for them."""
        return posterior

    def _relaxed(self, prior: Particles, posterior: Particles, step: Step) -> Particles:
        """The posterior, with part of the prior's spread given back."""
        if not self.relaxation:
            return posterior

        def relax(both: Tensor) -> Tensor:
            before, after = both.std(0)
            state = both[:, 1]
            gain = torch.where(after > 0, self.relaxation * (before / after - 1), 0)
            return (state + gain * (state - state.mean(0)))[:, None]

        both = torch.stack([prior.state, posterior.state], 1)
        return posterior.with_state(step.comm.by_slices(both, relax)[:, 0])


def _run(particles: Particles, step: Step) -> tuple[Particles, Tensor]:
    forecast = step.forecast(particles)
    return forecast, forecast.state
