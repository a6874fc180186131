"""Tomorrow's reports as observations of today's state, whose error is S = R + H Q Hᵀ."""

import torch
from torch import Tensor

from xda.diffusion import DENSE_LIMIT, Innovations, Transition
from xda.filters._step import Step
from xda.filters.guided._ancestors import GuidedForecast
from xda.filters.guided._bounded import sees_bounded
from xda.filters.guided._measurement import linearised
from xda.operators import ObsSpace


def whitened_forecast(forecast: GuidedForecast, obs: ObsSpace, step: Step) -> tuple[Tensor, Tensor]:
    """The anomalies and the innovation for a Kalman update before the step.

    To a member, y is h(μ) plus an error of covariance S. Where S can be formed, or its root
    applied, h(μ) is whitened by that symmetric root, which keeps each observation near its place.
    Otherwise the members' own draws stand in for h(μ), and carry Q with them.
    """
    transition = forecast.ancestors.transition
    comm = step.comm
    residual = comm.gather(obs.residual(forecast.ancestors.expected(step))).double()
    bounded = sees_bounded(obs, transition, step.dynamics)
    if transition.covariance is not None and not bounded:
        alike = obs.linear and transition.decode is None and "scale" not in transition.by_member
        if alike and residual.shape[1] <= DENSE_LIMIT:
            white = residual @ _inverse_root(transition.take(slice(1)), obs, step)
            return white.mean(0) - white, white.mean(0)
        white = _each_whitened(residual, transition, obs, step)
        if white.isfinite().all():
            return white.mean(0) - white, white.mean(0)
    drawn = comm.gather(obs.residual(forecast.particles.state)).double()
    return drawn.mean(0) - drawn, (drawn if bounded else residual).mean(0)


def _each_whitened(values: Tensor, transition: Transition, obs: ObsSpace, step: Step) -> Tensor:
    """S^(-1/2) times the `values` (member, observation) of every member, each by its own S."""

    def whiten(batch: slice) -> Tensor:
        part = transition.take(batch)
        assert part.covariance is not None
        linear = linearised(obs.take(batch), part, step)
        of_batch = values[step.comm.local][batch].to(linear.residual)
        return Innovations(linear, part.covariance, torch.inf).whitened(of_batch)

    whitened = torch.cat(step.dynamics.by_batches(whiten, len(transition.mean)))
    return step.comm.gather(whitened).double()


def _inverse_root(first: Transition, obs: ObsSpace, step: Step) -> Tensor:
    """S^(-1/2), which is that of the `first` member for all."""
    shared = step.workspace.factors(obs.network, step.error_size)
    if shared.inverse_root is None:
        assert first.covariance is not None
        linear = linearised(obs.take(slice(1)), first, step)
        factor = Innovations(linear, first.covariance, torch.inf).factor
        assert factor is not None
        values, vectors = torch.linalg.eigh(factor @ factor.T)
        shared.inverse_root = vectors * values.clamp(min=1).rsqrt() @ vectors.T
    return shared.inverse_root
