"""A hybrid gain: the fitted covariance also corrects an error that all members share."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from xda.diffusion import Innovations, Linearised
from xda.filters._base import Step
from xda.filters.guided._bounded import sees_bounded
from xda.filters.guided._proposal import Ancestors, linearised
from xda.operators import ObsSpace


def without_shared_error(ancestors: Ancestors, obs: ObsSpace, step: Step, size: float) -> Ancestors:
    """Each μ, moved by the expected value of a shared error whose covariance is `size` times Q.

    The guided draw adds the gain of Q itself, so that the mean gets the gain of (1 + size) Q.
    """
    transition, dynamics = ancestors.transition, step._dynamics
    if (covariance := transition.covariance) is None:
        raise ValueError("hybrid needs a model with a fitted covariance, or a function with noise=")
    if sees_bounded(obs, transition, dynamics):  # their departures are far from Gaussian
        step.warnings.append("hybrid is left out where reports may depend on a bounded variable")
        return ancestors
    obs, root = obs._given(ancestors.particles.history), math.sqrt(1 + size)
    residuals = step.comm.gather(obs.residual(dynamics.to_state(transition._centre)))
    innovation = residuals.where(residuals.isfinite(), math.nan).nanmean(0).nan_to_num()

    def moved(batch: slice) -> Tensor:
        part = transition.take(batch)
        own = linearised(obs._take(batch), part, step)
        r = innovation.to(own.residual).expand_as(own.residual)
        wider = Linearised(r, lambda v: root * own.forward(v), lambda w: own.adjoint(root * w))
        shift = Innovations(wider, covariance, math.inf).correction(r)
        return part.mean + part.scale * shift * (size / root)

    mean = torch.cat(dynamics.by_batches(moved, len(transition.mean)))
    return replace(ancestors, transition=replace(transition, mean=mean))
