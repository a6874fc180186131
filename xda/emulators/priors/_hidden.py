"""The latent values that an archive does not show: in its gaps, and behind a bound."""

import numpy as np
import torch
from torch import Tensor

from xda.diffusion import Covariance, posterior_variance

_PAIRS = 200_000  # of normal values, from which the effect of censoring is tabulated
_ROUNDS = 40
# These two give a censored Gaussian field about its true mean and variance back.
_LEVELS = 2.0, 0.03  # of the noise that couples the two draws of a round, first and last
_SLACK = 1.7  # times that noise, by which a limit gives way until the last round


def uncensored(halves: np.ndarray, low: float, high: float) -> np.ndarray:
    """The variogram of a standard normal field, from that of its values clipped to two limits."""
    first, other = np.random.default_rng(0).standard_normal((2, _PAIRS))
    true = np.geomspace(1e-6, 1.5, 40)
    clipped = []
    for correlation in 1 - true:
        second = correlation * first + np.sqrt(1 - correlation**2) * other
        clipped.append(np.mean((first.clip(low, high) - second.clip(low, high)) ** 2) / 2)
    return np.exp(np.interp(np.log(halves.clip(1e-12)), np.log(clipped), np.log(true)))


def impute(low: Tensor, high: Tensor, covariance: Covariance, generator: torch.Generator) -> Tensor:
    """About a draw of N(0, Q) between limits, which are equal where a value is known.

    It draws in turn a smooth field given the values, and the values given that field and their
    limits. The noise that couples the two falls, so that large scales settle first. A plain Gibbs
    sampler would take thousands of rounds to move those.
    """
    hidden = low < high
    if not hidden.any():
        return low
    z = covariance.root(torch.randn(low.shape, generator=generator, device="cpu")).clamp(low, high)
    side = torch.where(low[hidden].isinf(), 1.0, -1.0)  # which makes each limit an upper one
    limit = side * torch.where(side > 0, high[hidden], low[hidden])
    for left, sigma in zip(range(_ROUNDS, 0, -1), np.geomspace(*_LEVELS, _ROUNDS), strict=True):
        white = torch.randn(z.shape, generator=generator, device="cpu")
        doubt = posterior_variance(sigma)
        smooth = covariance.times(z, doubt) / sigma**2 + covariance.root(white, sigma)
        centre = side * smooth[hidden]
        room = (limit - centre) / sigma + (_SLACK if left > 1 else 0)
        share = torch.rand(len(centre), generator=generator, device="cpu")
        noise = torch.special.ndtri((share * torch.special.ndtr(room)).clamp(1e-30, 1 - 1e-7))
        if left > 1:
            values = centre + sigma * noise.minimum(room)
        else:  # the smooth field itself, wherever it keeps its limit
            values = torch.where(room > 0, centre, limit - sigma * share)
        z = z.masked_scatter(hidden, side * values)
    return z
