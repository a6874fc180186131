"""Cheap questions to a denoiser, whose answers tell whether it has changed."""

import numpy as np
import torch
from torch import Tensor

from xda.diffusion import Denoiser, Noise, Transition
from xda.models import Dynamics

# Levels for a z of spread 1. At the first, a response is nearly in proportion to z's variance.
ASKED = 2.0, 0.5, 0.1
_OTHERS = 0.25  # the share by which a response may lie beyond those that were seen


def fixed_noise(transition: Transition, label: str) -> Tensor:
    """One draw (1, channel, *grid) of the model's noise, which is the same on every device."""
    like = Denoiser(transition).zero[:1]
    noise = Noise(f"0/{label}", np.arange(1), like.device, on_host=True)
    epsilon = transition.law.draw(noise, like)
    return epsilon / epsilon.square().mean().sqrt().clamp(
        max=1
    )  # a few values may be small by chance


def denoised(transition: Transition, z: Tensor, sigma: float, dynamics: Dynamics) -> Tensor:
    """D(z, σ) in batches. A single z serves all members."""
    z = z.expand_as(transition.mean).to(transition.dtype)

    def work(batch: slice) -> Tensor:
        return Denoiser(transition.take(batch))(z[batch], sigma)

    return torch.cat(dynamics.by_batches(work, len(z)))


def response(transition: Transition, dynamics: Dynamics, level: float = ASKED[0]) -> Tensor:
    """The share of a fixed noise that each member's denoiser lets through, at one pass each."""
    sigma = transition.nearest_level(level)
    noisy = sigma * fixed_noise(transition, "response")
    clean = denoised(transition, noisy, sigma, dynamics).float()
    return (clean * noisy).flatten(1).sum(1) / noisy.float().square().sum()


def usual_responses(transition: Transition, dynamics: Dynamics) -> tuple[tuple[float, float], ...]:
    """The range that other members' responses should lie in, at each level that is `ASKED`."""
    ends = (response(transition, dynamics, level).aminmax() for level in ASKED)
    return tuple(
        (float(low - _OTHERS * low.abs()), float(high + _OTHERS * high.abs())) for low, high in ends
    )
