"""Approximations of p(y | x), the weight of a particle before its step."""

import torch
from torch import Tensor

from xda.diffusion import (
    DENSE_LIMIT,
    FEW_OBSERVATIONS,
    Denoiser,
    Innovations,
    SharedFactors,
    Transition,
)
from xda.filters._base import Step
from xda.filters.guided._bounded import BoundedMeasurement, sees_bounded
from xda.filters.guided._proposal import GuidedForecast, linearised, measurement
from xda.operators import ObsSpace

_HIGH = 5.0  # a noise level at which z, whose spread is 1, tells little of the next state


def gaussian_weights(forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Tensor:
    """log N(y | h(μ), R + H Q Hᵀ), with the fitted Q or else one from the members' own draws."""
    transition, dynamics, comm = forecast.ancestors.transition, step._dynamics, step.comm
    if (covariance := transition.covariance) is None:
        residual = obs.residual(dynamics.to_state(transition._centre)).double()
        deviations = residual - obs.residual(forecast.particles.state).double()
        return _sampled_log_weights(comm.gather(residual), comm.gather(deviations))

    def weigh(batch: slice) -> Tensor:
        part = transition.take(batch)
        measure = measurement(obs._take(batch), part, step)
        if isinstance(measure, BoundedMeasurement):
            return measure.log_density()
        linear = measure(Denoiser(part).zero, torch.inf)
        return Innovations(linear, covariance, torch.inf).log_density()

    return comm.gather(torch.cat(dynamics.by_batches(weigh, len(transition.mean))))


def suits_tweedie(forecast: GuidedForecast, obs: ObsSpace, step: Step) -> bool:
    """Whether the spread may vary with the state, and costs only a few backward passes to find."""
    transition = forecast.ancestors.transition
    learnt = transition.covariance is not None and not transition.gaussian
    cheap = transition.mean.ndim == 2 and len(obs.y) <= FEW_OBSERVATIONS
    return learnt and cheap and transition._link is None


def tweedie_weights(forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Tensor:
    """log N(y | h(μ), R + H V Hᵀ), with each member's own V from its denoiser's Jacobian."""
    transition, dynamics = forecast.ancestors.transition, step._dynamics

    def weigh(batch: slice) -> Tensor:
        part = transition.take(batch)
        denoiser = Denoiser(part)
        linear = linearised(obs._take(batch), part, step)
        r = linear.residual
        with torch.enable_grad():
            z = torch.zeros_like(denoiser.zero, requires_grad=True)
            clean = denoiser(z, _HIGH)
        units = torch.eye(r.shape[1], dtype=r.dtype, device=r.device)
        pulled = (
            torch.autograd.grad(clean, z, linear.adjoint(u.expand_as(r)), True) for u in units
        )
        seen = _HIGH**2 * torch.stack([linear.forward(own) for (own,) in pulled], 1).double()
        values, vectors = torch.linalg.eigh((seen + seen.mT).nan_to_num() / 2)
        variances, along = 1 + values.abs(), (r.double()[:, None] @ vectors)[:, 0]
        return -0.5 * (along**2 / variances + variances.log()).sum(1)

    return step.comm.gather(torch.cat(dynamics.by_batches(weigh, len(transition.mean))))


def whitened_forecast(
    forecast: GuidedForecast, obs: ObsSpace, step: Step, adaptive: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """For a Kalman update before the step: anomalies, the innovation, and Q's part in its square.

    To a member, y is h(μ) plus an error of covariance S = R + H Q Hᵀ. Where S can be formed, or its
    root applied, h(μ) is whitened by that symmetric root, which keeps each observation near its
    place. Otherwise the members' own draws stand in for h(μ), and carry Q with them. Only an
    `adaptive` inflation needs Q's part.
    """
    transition, dynamics, comm = forecast.ancestors.transition, step._dynamics, step.comm
    residual = comm.gather(obs.residual(dynamics.to_state(transition._centre))).double()
    innovation, bounded = residual.mean(0), sees_bounded(obs, transition, dynamics)
    alike = obs.linear and "scale" not in transition._by_member and not bounded
    if transition.covariance is not None and alike and len(innovation) <= DENSE_LIMIT:
        root = _inverse_root(transition.take(slice(1)), obs, step)
        return (innovation - residual) @ root, innovation @ root, len(root) - root.square().sum()
    drawn = comm.gather(obs.residual(forecast.particles.state)).double()
    noise = drawn - residual
    if transition.covariance is not None and dynamics.model._tuning.whitens and not bounded:
        white = _each_whitened(residual, transition, obs, step)
        if white.isfinite().all():
            from_noise = white.new_zeros(())
            if adaptive:
                noise = _each_whitened(noise, transition, obs, step).nan_to_num()
                from_noise = noise.square().mean(0).sum()
            return white.mean(0) - white, white.mean(0), from_noise
    return drawn.mean(0) - drawn, drawn.mean(0) if bounded else innovation, noise.var(0).sum()


def _each_whitened(values: Tensor, transition: Transition, obs: ObsSpace, step: Step) -> Tensor:
    """S^(-1/2) times the `values` (member, observation) of every member, each by its own S."""

    def whiten(batch: slice) -> Tensor:
        part = transition.take(batch)
        assert part.covariance is not None
        linear = linearised(obs._take(batch), part, step)
        own = values[step.comm.local][batch].to(linear.residual)
        return Innovations(linear, part.covariance, torch.inf).whitened(own)

    whitened = torch.cat(step._dynamics.by_batches(whiten, len(transition.mean)))
    return step.comm.gather(whitened).double()


def _inverse_root(first: Transition, obs: ObsSpace, step: Step) -> Tensor:
    """S^(-1/2), which is that of the `first` member for all."""
    shared = step._workspace.factors.setdefault(obs._network, SharedFactors())
    if shared.inverse_root is None:
        assert first.covariance is not None
        linear = linearised(obs._take(slice(1)), first, step)
        factor = Innovations(linear, first.covariance, torch.inf).factor
        assert factor is not None
        values, vectors = torch.linalg.eigh(factor @ factor.T)
        shared.inverse_root = vectors * values.clamp(min=1).rsqrt() @ vectors.T
    return shared.inverse_root


def _sampled_log_weights(residual: Tensor, deviations: Tensor) -> Tensor:
    """−½ rᵀ S⁻¹ r, where S − I is the deviations' covariance, shrunk toward its diagonal."""
    deviations = deviations.nan_to_num()
    members, count = deviations.shape
    shrinkage = (count - 1) / (count - 1 + members)
    scale = (1 + shrinkage * deviations.square().mean(0)).rsqrt()
    residual, deviations = residual * scale, deviations * scale * ((1 - shrinkage) / members) ** 0.5
    _, sizes, directions = torch.linalg.svd(deviations, full_matrices=False)
    explained = (residual @ directions.T).square() * sizes**2 / (1 + sizes**2)
    return -0.5 * (residual.square().sum(1) - explained.sum(1))
