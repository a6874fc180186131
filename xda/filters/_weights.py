"""Approximations of p(y | x), the weight of a particle before its step."""

import torch
from torch import Tensor

from xda.diffusion._measurement import DENSE_LIMIT, Innovations
from xda.diffusion._transition import Denoiser
from xda.filters._proposal import Forecast, measurement
from xda.filters._team import Team
from xda.models._dynamics import Dynamics
from xda.operators._likelihood import Likelihood


def gaussian_weights(
    forecast: Forecast, likelihood: Likelihood, dynamics: Dynamics, team: Team
) -> Tensor:
    """log N(y | h(μ), R + H Q Hᵀ), with the fitted Q or else one from the members' own draws."""
    transition = forecast.transition
    if transition.covariance is None:
        assert forecast.draw is not None
        residual = likelihood.residual(dynamics.to_state(transition.mean)).double()
        deviations = residual - likelihood.residual(forecast.draw).double()
        return _pooled(team.gather(residual), team.gather(deviations))
    weights = []
    for batch in dynamics.batches(len(transition.mean)):
        part = transition.take(batch)
        seen = measurement(likelihood, part, dynamics)(Denoiser(part).zero)
        weights.append(Innovations(seen, transition.covariance, torch.inf).log_density())
    return team.gather(torch.cat(weights))


def whitened_forecast(
    forecast: Forecast, likelihood: Likelihood, dynamics: Dynamics, team: Team
) -> tuple[Tensor, Tensor]:
    """Anomalies and innovation for a Kalman update of the members before their step.

    To a member, y is h(μ) plus an error of covariance S = R + H Q Hᵀ. Where S can be formed, h(μ)
    is whitened by its symmetric root, which keeps each observation near its place. Otherwise the
    members' own draws stand in for h(μ), and carry Q with them.
    """
    transition = forecast.transition
    residual = team.gather(likelihood.residual(dynamics.to_state(transition.mean))).double()
    innovation = residual.mean(0)
    if transition.covariance is not None and likelihood.linear and len(innovation) <= DENSE_LIMIT:
        cache, first = likelihood.network.cache, transition.take(slice(1))
        if "whitening" not in cache:
            seen = measurement(likelihood, first, dynamics)(Denoiser(first).zero)
            factor = Innovations(seen, transition.covariance, torch.inf).factor
            assert factor is not None
            values, vectors = torch.linalg.eigh(factor @ factor.T)
            cache["whitening"] = vectors * values.clamp(min=1).rsqrt() @ vectors.T
        return (innovation - residual) @ cache["whitening"], innovation @ cache["whitening"]
    assert forecast.draw is not None
    residual = team.gather(likelihood.residual(forecast.draw)).double()
    return residual.mean(0) - residual, innovation


def _pooled(residual: Tensor, deviations: Tensor) -> Tensor:
    """−½ rᵀ S⁻¹ r, where S − I is the deviations' covariance, shrunk toward its diagonal."""
    deviations = deviations.nan_to_num()
    members, count = deviations.shape
    shrinkage = (count - 1) / (count - 1 + members)
    scale = (1 + shrinkage * deviations.square().mean(0)).rsqrt()
    residual, deviations = residual * scale, deviations * scale * ((1 - shrinkage) / members) ** 0.5
    _, sizes, directions = torch.linalg.svd(deviations, full_matrices=False)
    explained = (residual @ directions.T).square() * sizes**2 / (1 + sizes**2)
    return -0.5 * (residual.square().sum(1) - explained.sum(1))
