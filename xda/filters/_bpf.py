"""The bootstrap particle filter."""

from dataclasses import dataclass

from xda._checks import whole, within
from xda.bridge._device import to_numpy
from xda.filters._base import AnalysisFilter
from xda.filters._resampling import effective_size, resample
from xda.filters._step import Particles, Step
from xda.operators._likelihood import Likelihood


@dataclass(frozen=True, kw_only=True, repr=False)
class BPF(AnalysisFilter):
    """The bootstrap particle filter: x′ ~ p(x′ | x) and w′ ∝ w p(y′ | x′).

    Weights are carried from step to step; the result holds a resampled copy at each.

    Args:
        threshold: resample when the effective sample size falls below this share of the members.
        lag: report each state only after this many later steps have reweighed it (a smoother).
    """

    threshold: float = 0.5
    lag: int = 0

    def __post_init__(self) -> None:
        within("threshold", self.threshold, 0, 1)
        whole("lag", self.lag, 0)

    def _analyse(self, prior: Particles, likelihood: Likelihood, step: Step) -> Particles:
        log_weights = step.team.gather(likelihood.log_density(prior.newest))
        if prior.log_weights is not None:
            log_weights = log_weights + prior.log_weights
        ess = step.diagnostics["ess"] = effective_size(to_numpy(log_weights))
        if ess >= self.threshold * len(log_weights):
            return Particles(prior.history, log_weights - log_weights.max())
        ancestors = resample(log_weights, step.noise.at("resample"))
        return Particles(step.team.take(prior.history, ancestors))
