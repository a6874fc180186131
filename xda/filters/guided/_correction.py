"""The correction: an error that all members share, which no look-ahead can see."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xda.diffusion import Innovations, Linearised
from xda.filters._step import Step
from xda.filters.guided._ancestors import Ancestors
from xda.filters.guided._bounded import sees_bounded
from xda.filters.guided._measurement import linearised
from xda.filters.planning._situation import GIVEN, Choice, Situation
from xda.operators import ObsSpace
from xda.support import positive


@dataclass(frozen=True)
class SharedError:
    """Moves every member's μ by b Q Hᵀ (R + (1 + b) H Q Hᵀ)⁻¹ times the mean innovation.

    That is the expected value of a shared error of covariance b Q, where b is the `size`. The
    guided draw adds the gain of Q itself, so that the mean gets the gain of (1 + b) Q.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=1)
        >>> xda.plan(ds, obs, method=xda.filters.FAAPF(hybrid=2)).parts.correction
        SharedError(size=2)
    """

    size: float

    def __post_init__(self) -> None:
        positive("hybrid", self.size)

    def explain(self, situation: Situation) -> list[Choice]:
        """Its row in a plan."""
        if situation.measured is None or not situation.measured.offered:
            raise ValueError(
                "hybrid needs a model with a fitted covariance, or a function with noise="
            )
        return [Choice("shared error", self.size, GIVEN)]

    def __call__(self, ancestors: Ancestors, obs: ObsSpace, step: Step) -> Ancestors:
        """The same members, with their transitions moved."""
        transition = ancestors.transition
        dynamics = step.dynamics
        covariance = transition.covariance
        size = self.size
        if covariance is None:  # a measured one no longer holds, of which the step has warned
            return ancestors
        if sees_bounded(obs, transition, dynamics):  # their departures are far from Gaussian
            step.warnings.append(
                "hybrid is left out where reports may depend on a bounded variable"
            )
            return ancestors
        obs = obs.after(ancestors.particles.history)
        root = math.sqrt(1 + size)
        residuals = step.comm.gather(obs.residual(dynamics.to_state(transition.centre)))
        innovation = residuals.where(residuals.isfinite(), math.nan).nanmean(0).nan_to_num()

        def moved(batch: slice) -> Tensor:
            part = transition.take(batch)
            tangent = linearised(obs.take(batch), part, step)
            r = innovation.to(tangent.residual).expand_as(tangent.residual)
            wider = Linearised(
                r, lambda v: root * tangent.forward(v), lambda w: tangent.adjoint(root * w)
            )
            shift = Innovations(wider, covariance, math.inf).correction(r)
            return part.mean + part.scale * shift * (size / root)

        mean = torch.cat(dynamics.by_batches(moved, len(transition.mean)))
        return replace(ancestors, transition=replace(transition, mean=mean))
