"""Finding out that a denoiser is that of a Gaussian, whose covariance it then tells exactly."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from xda.diffusion import Covariance, Denoiser, Noise, Transition, fit_response
from xda.filters.planning._free_run import ROUNDS, FreeRun
from xda.filters.planning._response import denoised, fixed_noise
from xda.models import Dynamics

_ASKED = 3.0  # the noise level at which z, of spread 1, leaves the least rounding in its covariance
_CHECKED = 1.0, 0.003, 0.03, 0.3, 10.0  # levels; the first is checked in every step
_CLOSE = 0.02  # of the spread that a level leaves: the most by which D may differ from a Gaussian's
_IMPULSES = 1024  # at most, each of which takes a pass
_NUMBERS = 300_000  # that the covariance may keep, since every result carries it


def exact_covariance(first: FreeRun) -> FreeRun | None:
    """A run whose transition has that covariance, in units of the `first` one's size, or None."""
    dynamics = first.dynamics
    transition = first.transition.in_units_of(first.size).take(slice(1))
    covariance = _identified(transition, dynamics) if _is_linear(transition, dynamics) else None
    if covariance is None:
        return None

    def draw(part: Transition, noise: Noise) -> Tensor:
        return first.size * covariance.root(noise.like(Denoiser(part).zero))

    run = FreeRun.of(dynamics, *first.starts[0], ROUNDS, 1, draw)
    usual = dynamics.model.traits.probe
    for probed in [run] if usual is None else [run.probed(usual._replace(paired=False)), run]:
        transition = replace(probed.transition.in_units_of(first.size), covariance=covariance)
        if not departs(transition, dynamics, thorough=True).any():
            return replace(probed, transition=transition)
    return None


def departs(transition: Transition, dynamics: Dynamics, thorough: bool = False) -> Tensor:
    """Whether each member's denoiser differs from that of the transition's covariance.

    That takes one pass, or a few if it is `thorough`.
    """
    levels = {transition.nearest_level(level) for level in _CHECKED[: None if thorough else 1]}
    return torch.stack([_departs_at(transition, sigma, dynamics) for sigma in levels]).any(0)


def _departs_at(transition: Transition, sigma: float, dynamics: Dynamics) -> Tensor:
    covariance = transition.covariance
    assert covariance is not None
    white = fixed_noise(transition, "gaussian").float()
    noisy = covariance.times(white, lambda value: (value + sigma**2).sqrt())
    gaussian = covariance.times(noisy, lambda value: value / (value + sigma**2))
    gap = denoised(transition, noisy, sigma, dynamics).float() - gaussian
    # Below the lowest level of training, a direction's spread means nothing.
    least = transition.sigma_range[0] ** 2
    gap = covariance.times(gap, lambda value: (covariance.left(sigma)(value) + least).rsqrt())
    return gap.flatten(1).square().mean(1) > _CLOSE**2  # a member that blew up is replaced anyway


def _is_linear(transition: Transition, dynamics: Dynamics) -> bool:
    sigma = transition.nearest_level(1.0)
    noisy = sigma * fixed_noise(transition, "linear")
    zero, once, twice = (denoised(transition, k * noisy, sigma, dynamics) for k in range(3))
    return bool((twice - 2 * once + zero).norm() < _CLOSE * (once - zero).norm())


def _identified(first: Transition, dynamics: Dynamics) -> Covariance | None:
    """That of one member. It is first taken as stationary along as many axes as may be."""
    like = Denoiser(first).zero
    sigma = first.nearest_level(_ASKED)
    at_zero = denoised(first, like, sigma, dynamics)

    def change(impulses: Tensor) -> Tensor:
        repeated = first.mapped(lambda part: part.expand(len(impulses), *part.shape[1:]))
        return denoised(repeated, impulses, sigma, dynamics) - at_zero

    periodic = tuple(dynamics.periodic_axes) if first.decode is None else ()
    options = [tuple(range(1, like.ndim)), tuple(range(2, like.ndim)), periodic, ()]
    for axes in dict.fromkeys(options):
        if like.numel() > _IMPULSES * math.prod(like.shape[axis] for axis in axes):
            continue
        covariance = fit_response(change, sigma, like, axes)
        fits = not departs(replace(first, covariance=covariance), dynamics, thorough=True).any()
        if fits and covariance.basis.numel() <= _NUMBERS:
            return covariance
    return None
