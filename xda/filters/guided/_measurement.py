"""The reports as a function of the z that a model's denoiser draws."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from xda.diffusion import (
    Covariance,
    Denoiser,
    Linearised,
    MatchedMeasurement,
    Measurement,
    SharedFactors,
    Transition,
    straight,
)
from xda.filters._step import Step
from xda.filters.guided._bounded import BoundedMeasurement, sees_bounded
from xda.operators import ObsSpace

_NEARLY_LINEAR = 0.3  # of a report's error, by which its operator may stray from its tangent


def measurement(obs: ObsSpace, transition: Transition, step: Step) -> Measurement:
    """The observations as a function of the transition's z."""
    dynamics = step.dynamics
    translation = dynamics.translation
    scale = transition.scale
    if obs.exact is not None:
        return matched(obs, transition, step)
    if sees_bounded(obs, transition, dynamics):
        return BoundedMeasurement(obs, transition, dynamics)

    def in_z(linear: Linearised, factors: SharedFactors | None) -> Linearised:
        return Linearised(
            linear.residual.to(transition.dtype),
            lambda v: linear.forward(translation.tangent(scale * v)).to(v.dtype),
            lambda w: (scale * translation.adjoint(linear.adjoint(w))).to(w.dtype),
            factors,
        )

    def decoded(z: Tensor, sigma: float) -> Linearised:
        state, push, pull = transition.tangent(z)
        linear = obs.linearise(dynamics.to_state(state))
        return Linearised(
            linear.residual.to(transition.dtype),
            lambda v: linear.forward(translation.tangent(push(v))).to(v.dtype),
            lambda w: pull(translation.adjoint(linear.adjoint(w))).to(w.dtype),
        )

    if transition.decode is not None:
        return decoded
    if not obs.linear:
        return lambda z, _: in_z(obs.linearise(dynamics.to_state(transition.state(z))), None)
    factors = step.workspace.factors(obs.network, step.error_size)
    shared = None if "scale" in transition.by_member else factors
    at_mean = in_z(obs.linearise(dynamics.to_state(transition.centre)), shared)
    return lambda z, _: replace(at_mean, residual=at_mean.residual - at_mean.forward(z))


def matched(obs: ObsSpace, transition: Transition, step: Step) -> MatchedMeasurement:
    """The same for observations of which some have errors that are not Gaussian."""
    assert obs.exact is not None
    plain = measurement(obs.unmatched(), transition, step)
    tangents = plain.tangent if isinstance(plain, BoundedMeasurement) else straight(plain)
    measured = step.situation.measured
    covariance = transition.covariance
    size = 1.0
    if covariance is None and measured is not None and measured.draws:
        covariance = step.workspace.measured_covariance
        size = measured.size
    if covariance is None:
        covariance = Covariance(transition.mean.shape[1:]).to(transition.mean.device)
    return MatchedMeasurement(obs.exact.reports, tangents, transition, covariance, size)


def linearised(obs: ObsSpace, transition: Transition, step: Step) -> Linearised:
    """Their tangent at each member's mean forecast, with any substitutes as they are."""
    return measurement(replace(obs, exact=None), transition, step)(
        Denoiser(transition).zero, math.inf
    )


def bends(obs: ObsSpace, transition: Transition, step: Step) -> bool:
    """Whether any report's operator is far from linear, within the reach of the model's noise."""
    covariance = transition.covariance
    linear = obs.linear and transition.decode is None
    if linear or covariance is None:
        return not linear

    def strays(batch: slice) -> Tensor:
        part = transition.take(batch)
        measure = measurement(obs.take(batch), part, step)
        zero = Denoiser(part).zero
        z = covariance.root(step.noise.at("bend").take(batch).like(zero))
        tangent = measure(zero, math.inf)
        return measure(z, math.inf).residual - tangent.residual + tangent.forward(z)

    gaps = step.comm.gather(torch.cat(step.dynamics.by_batches(strays, len(transition.mean))))
    return not gaps.square().mean(0).max() < _NEARLY_LINEAR**2
