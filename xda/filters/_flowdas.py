"""FlowDAS."""

from dataclasses import dataclass

from xda.filters._proposal import GuidedFilter
from xda.filters._step import Particles, Step


@dataclass(frozen=True, kw_only=True, repr=False)
class FlowDAS(GuidedFilter):
    """Each member follows the guided proposal p(x′ | x, y′), with no weights and no resampling.

    It takes the settings of `FAAPF` for guidance and sampling.
    """

    def _step(self, particles: Particles, step: Step) -> Particles:
        forecast, likelihood = self._prepare(particles, step, draws=False)
        noise = step.noise.at("proposal")
        moved = self._propose(forecast.transition, likelihood, step.dynamics, noise)
        return step.extend(Particles(forecast.history), moved)
