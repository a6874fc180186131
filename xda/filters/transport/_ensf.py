"""The ensemble score filter."""

import math
from dataclasses import dataclass

from xda.filters._base import AnalysisFilter
from xda.filters._particles import Particles
from xda.filters._step import Step
from xda.filters.transport._transport import Scaling, nearest_mean
from xda.operators import ObsSpace
from xda.support import positive, whole, within

_STEPS = 250  # by trial
_MIXTURE_STEPS = 100  # each of which costs more


@dataclass(frozen=True, kw_only=True, repr=False)
class EnSF(AnalysisFilter):
    """The ensemble score filter of Bao, Zhang and Zhang (2024).

    A reverse diffusion with α = 1 − (1 − alpha) t and β² = beta + (1 − beta) t runs from the noised
    forecast at t = 1, on the score of the forecast members plus (1 − t) ∇ log p(y | z). Variables
    with units are first centred and divided by the forecast's spread.

    The schedule does not end in pure noise, which is why the forecast is the start. A step that
    would overshoot the observation is shortened. No report is spread to its neighbours.

    Args:
        steps: Euler-Maruyama steps; by default 250, or 100 with the costlier mixture.
        alpha: α at t = 1.
        beta: β² at t = 0, the least variance of an analysis.
        clip: the largest score.
        mixture: True takes the score of the mixture of all members, False that of each member's own
            forecast. By default the mixture is used if there are more members than state values: in
            more dimensions, every member would be drawn to the same few.

    Example:
        >>> ds = xr.Dataset({"t": ("member", np.random.default_rng(0).normal(size=100))})
        >>> method = xda.filters.EnSF(steps=50)
        >>> posterior = xda.assimilate(ds, xr.Dataset({"t": 1.0}), method=method, error=0.1, seed=0)
        >>> round(float(posterior.t.mean()))
        1
    """

    steps: int | None = None
    alpha: float = 0.5
    beta: float = 0.025
    clip: float = 1000.0
    mixture: bool | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            whole("steps", self.steps)
        positive("clip", self.clip)
        for name in ("alpha", "beta"):
            within(name, positive(name, getattr(self, name)), 0, 1)

    def update(self, prior: Particles, obs: ObsSpace, step: Step) -> Particles:
        scaling = Scaling.of(prior.state, step)
        forecast = scaling.reduce(prior.state)
        mixture = step.comm.members > forecast.shape[1] if self.mixture is None else self.mixture
        steps = self.steps or (_MIXTURE_STEPS if mixture else _STEPS)
        h = 1 / steps
        all_members = step.comm.gather(forecast) if mixture else forecast
        z = self.alpha * forecast + step.noise.at("start").like(forecast)
        for k in range(steps):
            t = 1 - k * h
            alpha = 1 - (1 - self.alpha) * t
            variance = self.beta + (1 - self.beta) * t
            drift = -(1 - self.alpha) / alpha
            rate = h * (1 - self.beta - 2 * drift * variance)  # the diffusion's variance in a step
            centre = (
                nearest_mean(z, alpha * all_members, variance, all_members) if mixture else forecast
            )
            change = min(rate / variance, 1) * (alpha * centre - z)
            change = change + scaling.pull(obs, z, rate * (1 - t))
            change = change.clamp(-rate * self.clip, rate * self.clip)
            z = z - h * drift * z + change + math.sqrt(rate) * step.noise.at(k).like(z)
        return prior.with_state(scaling.restore(z))
