"""The ensemble flow filter."""

from dataclasses import dataclass

from xda.filters._base import AnalysisFilter
from xda.filters._particles import Particles
from xda.filters._step import Step
from xda.filters.transport._transport import Scaling, nearest_mean
from xda.operators import ObsSpace
from xda.support import positive, whole


@dataclass(frozen=True, kw_only=True, repr=False)
class EnFF(AnalysisFilter):
    """The ensemble flow filter, a flow-matching relative of EnSF.

    Each member flows from its last analysis along u + strength · ∇ log p(y | z + (1 − t) u), where
    u is the mean velocity of the straight paths from analyses to forecasts that pass near it.
    Variables with units are first centred and divided by the forecast's spread.

    The sign of the guidance is reversed from that in Savary, Rozet and Louppe (2026), which points
    away from the observation. A step that would overshoot the observation is shortened. No report
    is spread to its neighbours.

    Args:
        steps: Euler steps.
        strength: λ, the weight of the likelihood. It needs tuning for each system.
        width: σ_min, the distance within which paths count as near.

    Example:
        >>> ds = xr.Dataset({"t": ("member", np.random.default_rng(0).normal(size=100))})
        >>> method = xda.filters.EnFF(steps=20)
        >>> posterior = xda.assimilate(ds, xr.Dataset({"t": 1.0}), method=method, error=0.1, seed=0)
        >>> round(float(posterior.t.mean()))
        1
    """

    steps: int = 20
    strength: float = 1.0
    width: float = 0.01

    def __post_init__(self) -> None:
        whole("steps", self.steps)
        positive("strength", self.strength)
        positive("width", self.width)

    def update(self, prior: Particles, obs: ObsSpace, step: Step) -> Particles:
        scaling = Scaling.of(prior.state, step)
        # Without a model there is no earlier frame, and the paths stand still.
        start = scaling.reduce(prior.history[:, -2:][:, 0])
        end = scaling.reduce(prior.state)
        z = start
        h = 1 / self.steps
        velocity = end - start
        start = step.comm.gather(start)
        end = step.comm.gather(end)
        for k in range(self.steps):
            t = k * h
            if k:  # at t = 0 each member is on its own path, even if others are too
                velocity = nearest_mean(z, start.lerp(end, t), self.width**2, end - start)
            pull = scaling.pull(obs, z + (1 - t) * velocity, h * self.strength)
            z = z + h * velocity + pull
        return prior.with_state(scaling.restore(z))
