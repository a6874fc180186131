"""FlowDAS."""

from dataclasses import dataclass

from xda.filters._base import Forecast, Particles, Step
from xda.filters.guided._proposal import GuidedFilter, GuidedForecast
from xda.operators import ObsSpace


@dataclass(frozen=True, kw_only=True, repr=False)
class FlowDAS(GuidedFilter):
    """Each member follows the guided proposal p(x′ | x, y′), with no weights and no resampling.

    It takes the settings of `FAAPF` for guidance and sampling.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> method = xda.filters.FlowDAS(steps=8)
        >>> posterior = xda.assimilate(ds, obs, method=method, seed=0)
        >>> bool(posterior.xda.skill(truth, dim=...).state < 5)
        True
    """

    def analyse(self, forecast: Forecast, obs: ObsSpace | None, step: Step) -> Particles:
        assert isinstance(forecast, GuidedForecast)
        return self._descendants(forecast.ancestors, obs, step, step.noise.at("proposal"))
