"""FlowDAS."""

from dataclasses import dataclass

from xda.filters.guided._adapted import AdaptedFilter
from xda.filters.guided._policy import GuidedFilter
from xda.filters.planning._situation import Situation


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

    def parts(self, situation: Situation) -> AdaptedFilter:
        return AdaptedFilter(None, self._proposal(situation, balanced=False))
