"""Approximations of p(y | x), the weight of a particle before its step."""

import torch
from torch import Tensor

from xda.diffusion import FEW_OBSERVATIONS, Denoiser, Innovations, MatchedMeasurement
from xda.filters._step import Step
from xda.filters.guided._ancestors import GuidedForecast
from xda.filters.guided._bounded import BoundedMeasurement
from xda.filters.guided._measurement import linearised, matched, measurement
from xda.operators import ObsSpace

_HIGH = 5.0  # a noise level at which z, whose spread is 1, tells little of the next state


def gaussian_weights(forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Tensor:
    """log N(y | h(μ), R + H Q Hᵀ), with the fitted Q or else one from the members' own draws."""
    transition = forecast.ancestors.transition
    dynamics = step.dynamics
    comm = step.comm
    covariance = transition.covariance
    if covariance is None and obs.exact is None:
        residual = obs.residual(dynamics.to_state(transition.centre)).double()
        deviations = residual - obs.residual(forecast.particles.state).double()
        return _sampled_log_weights(comm.gather(residual), comm.gather(deviations))

    def weigh(batch: slice) -> Tensor:
        part = transition.take(batch)
        measure = measurement(obs.take(batch), part, step)
        if isinstance(measure, BoundedMeasurement | MatchedMeasurement):
            return measure.log_density()
        assert covariance is not None
        linear = measure(Denoiser(part).zero, torch.inf)
        return Innovations(linear, covariance, torch.inf).log_density()

    return comm.gather(torch.cat(dynamics.by_batches(weigh, len(transition.mean))))


def suits_tweedie(forecast: GuidedForecast, obs: ObsSpace, step: Step) -> bool:
    """Whether the spread may vary with the state, and costs only a few backward passes to find."""
    transition = forecast.ancestors.transition
    learnt = transition.covariance is not None and not transition.gaussian
    cheap = transition.mean.ndim == 2 and len(obs.y) <= FEW_OBSERVATIONS
    return learnt and cheap and transition.link is None


def tweedie_weights(forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Tensor:
    """log N(y | h(μ), R + H V Hᵀ), with each member's own V from its denoiser's Jacobian."""
    transition = forecast.ancestors.transition
    dynamics = step.dynamics

    def weigh(batch: slice) -> Tensor:
        part = transition.take(batch)
        denoiser = Denoiser(part)
        reports = obs.take(batch)
        linear = linearised(reports if obs.exact is None else reports.unmatched(), part, step)
        r = linear.residual
        with torch.enable_grad():
            z = torch.zeros_like(denoiser.zero, requires_grad=True)
            clean = denoiser(z, _HIGH)
        units = torch.eye(r.shape[1], dtype=r.dtype, device=r.device)
        rows = (torch.autograd.grad(clean, z, linear.adjoint(u.expand_as(r)), True) for u in units)
        seen = _HIGH**2 * torch.stack([linear.forward(row) for (row,) in rows], 1).double()
        values, vectors = torch.linalg.eigh((seen + seen.mT).nan_to_num() / 2)
        if obs.exact is not None:
            covariance = vectors * values.abs()[:, None] @ vectors.mT
            return matched(reports, part, step).log_density(covariance)
        variances = 1 + values.abs()
        along = (r.double()[:, None] @ vectors)[:, 0]
        return -0.5 * (along**2 / variances + variances.log()).sum(1)

    return step.comm.gather(torch.cat(dynamics.by_batches(weigh, len(transition.mean))))


def _sampled_log_weights(residual: Tensor, deviations: Tensor) -> Tensor:
    """−½ rᵀ S⁻¹ r, where S − I is the deviations' covariance, shrunk toward its diagonal."""
    deviations = deviations.nan_to_num()
    members, count = deviations.shape
    shrinkage = (count - 1) / (count - 1 + members)
    scale = (1 + shrinkage * deviations.square().mean(0)).rsqrt()
    residual = residual * scale
    deviations = deviations * scale * ((1 - shrinkage) / members) ** 0.5
    _, sizes, directions = torch.linalg.svd(deviations, full_matrices=False)
    explained = (residual @ directions.T).square() * sizes**2 / (1 + sizes**2)
    return -0.5 * (residual.square().sum(1) - explained.sum(1))
