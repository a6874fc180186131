"""One step of a fully adapted filter: look ahead, correct, and draw."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from xda.filters._base import Filter
from xda.filters._particles import Forecast, Particles
from xda.filters._step import Step
from xda.filters.guided._ancestors import GuidedForecast
from xda.filters.guided._correction import SharedError
from xda.filters.guided._look_ahead import KalmanLookAhead, LookAhead
from xda.filters.guided._proposal import Proposal
from xda.filters.guided._weighted import WeightedLookAhead
from xda.filters.planning._situation import Choice, Situation
from xda.models import Model
from xda.operators import ObsSpace
from xda.support import whole


@dataclass(frozen=True, repr=False)
class AdaptedFilter(Filter):
    """A filter of three parts. `FAAPF` chooses them for you, and its plan shows them.

    Args:
        look_ahead: draws the members from p(x | y′). With None they stay as they are.
        proposal: draws each one's next state from p(x′ | x, y′).
        correction: moves their forecasts between the two.
        lag: report each state only after this many later steps have updated it (a smoother).

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> parts = xda.filters.WeightedLookAhead(), xda.filters.Proposal(sampler="ddim")
        >>> posterior = xda.assimilate(ds, obs, method=xda.filters.AdaptedFilter(*parts), seed=0)
        >>> bool(posterior.xda.skill(truth, dim=...).state < 2)
        True
    """

    look_ahead: LookAhead | None
    proposal: Proposal
    correction: SharedError | None = None
    lag: int = 0

    diagnostics: ClassVar[Mapping[str, float]] = {"tempering": 1.0}

    def __post_init__(self) -> None:
        whole("lag", self.lag, 0)

    def forecast(self, particles: Particles, step: Step) -> GuidedForecast:
        draws = self.look_ahead is not None and self.look_ahead.needs_draws
        return self.proposal.predict(particles, step, draws)

    def analyse(self, forecast: Forecast, obs: ObsSpace | None, step: Step) -> Particles:
        assert isinstance(forecast, GuidedForecast)
        ancestors = forecast.ancestors
        if obs is not None and self.look_ahead is not None:
            ancestors = self.look_ahead(forecast, obs, step)
        if obs is not None and self.correction is not None:
            ancestors = self.correction(ancestors, obs, step)
        return self.proposal.draw(ancestors, obs, step)

    def check(self, model: Model | None, members: int) -> None:
        check_steerable(type(self).__name__, model)
        if isinstance(self.look_ahead, KalmanLookAhead):  # one member has no covariance
            super().check(model, members)

    def explain(self, situation: Situation) -> list[Choice]:
        choices = []
        for part in (self.look_ahead, self.correction, self.proposal):
            if part is not None:
                choices += part.explain(situation)
        if self._kalman is not None:
            reason = "for each member and step: one more follows a Kalman look-ahead"
            choices.append(Choice("model runs", 2, reason))
        return choices

    @property
    def balanced(self) -> bool:
        """Whether the members' noise is, which makes them depend on each other."""
        return self.proposal.balanced

    @property
    def steers(self) -> bool:
        return self.proposal.covariance

    @property
    def looks_back(self) -> bool:
        return self._kalman is not None and self._kalman.outer_loops != 0

    @property
    def recovers(self) -> bool:
        return self._kalman is not None and self._kalman.learner.inflation is None

    @property
    def differentiates(self) -> bool:
        return self.proposal.differentiates

    @property
    def _kalman(self) -> KalmanLookAhead | None:
        part = self.look_ahead
        part = part.fallback if isinstance(part, WeightedLookAhead) else part
        return part if isinstance(part, KalmanLookAhead) else None


def check_steerable(name: str, model: Model | None) -> None:
    """Raise unless the filter of that `name` has a denoiser to guide."""
    if model is None:
        raise ValueError(f"{name} steers a model toward the observations: pass a model")
    if model.sampler is None:
        raise ValueError(
            f"{name} needs a model with a denoiser: one from xda.fit, from_denoiser, or "
            "from_function with noise= and a deterministic step. 'letkf', 'enkf' and 'bpf' can "
            "run this one"
        )
