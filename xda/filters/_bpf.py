"""The bootstrap particle filter."""

from dataclasses import dataclass, replace

from xda.bridge import to_numpy
from xda.filters._base import AnalysisFilter
from xda.filters._particles import Particles
from xda.filters._resampling import effective_size, resample
from xda.filters._step import Step
from xda.operators import ObsSpace
from xda.support import whole, within


@dataclass(frozen=True, kw_only=True, repr=False)
class BPF(AnalysisFilter):
    """The bootstrap particle filter: x′ ~ p(x′ | x) and w′ ∝ w p(y′ | x′).

    Weights are carried from step to step; the result holds a resampled copy at each.

    Args:
        threshold: resample when the effective sample size falls below this share of the members.
        lag: report each state only after this many later steps have reweighed it (a smoother).

    Example:
        >>> ds = xr.Dataset({"t": ("member", np.random.default_rng(0).normal(size=5000))})
        >>> method = xda.filters.BPF(threshold=0.5)
        >>> posterior = xda.assimilate(ds, xr.Dataset({"t": 1.0}), method=method, error=1, seed=0)
        >>> round(float(posterior.t.mean()), 1)
        0.5
    """

    threshold: float = 0.5
    lag: int = 0

    def __post_init__(self) -> None:
        within("threshold", self.threshold, 0, 1)
        whole("lag", self.lag, 0)

    def update(self, prior: Particles, obs: ObsSpace, step: Step) -> Particles:
        log_weights = step.comm.gather(obs.log_likelihood(prior.state))
        if prior.log_weights is not None:
            log_weights = log_weights + prior.log_weights
        ess = effective_size(to_numpy(log_weights))
        step.diagnostics["ess"] = ess
        if ess >= self.threshold * len(log_weights):
            return replace(prior, log_weights=log_weights - log_weights.max())
        return prior.resampled(resample(log_weights, step.noise.at("resample")), step.comm)
