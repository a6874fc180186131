"""Guidance alone, with no look-ahead."""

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


@dataclass(frozen=True, kw_only=True, repr=False)
class Reconstruction(FlowDAS):
    """The method of `xda.reconstruct`: each member is a draw from a prior, guided by the reports.

    It takes the settings of `FAAPF` for guidance and sampling.

    Example:
        >>> archive = xda.systems.Lorenz96().simulate(500, seed=0)
        >>> prior = xda.fit_prior(archive, "time", kind="gaussian")
        >>> obs = xda.operators.Subsample(x=2).observe(archive.isel(time=-1), error=1, seed=0)
        >>> method = xda.filters.Reconstruction(guidance="mmps", steps=4)
        >>> xda.reconstruct(obs, prior, method=method, seed=0).xda.plan["guidance"]
        'mmps'
    """
