"""The latent values behind a bound, such as how dry a dry day is, drawn by stochastic EM."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from xda.diffusion import Covariance, evenly, fit_covariance
from xda.emulators.fitting._climate import fit_cycle, in_pieces

_ROUNDS = 40  # of EM; rain's spatial correlation gains little from more
# By the size of a state: the samples that the covariance sees, and the rounds between its fits.
_EFFORT = (256, 4096, 2), (4096, 512, 2), (np.inf, 512, 8)
_NUMBERS = 300_000  # in that covariance
_NUGGET = 0.01  # the least variance, as a share of the mean; the sampler mixes by it
_NEVER = 6.0  # standard deviations behind the bound, for a cell that never leaves it

# For some samples: their predictor, and the lowest and highest that each target value can be.
Constraints = Callable[[np.ndarray], tuple[Tensor, Tensor, Tensor]]


def impute(
    targets: np.ndarray,
    samples: np.ndarray,
    turn: np.ndarray,
    constraints: Constraints,
    terms: np.ndarray,
    periodic: Sequence[int],
    rolled: Sequence[int],
    valid: np.ndarray,
) -> np.ndarray:
    """Draw the hidden `targets` in place, take their cycle from them, and return that cycle.

    They are drawn from target = cycle + slope · predictor + N(0, Q), given the known ones, and
    that regression is fitted to the draws in turn. So dry cells next to rain are nearly wet.
    The samples whose `turn` it is are drawn first, and then the others.
    """
    generator = torch.Generator().manual_seed(0)
    size = targets[0].size
    _, count, refit = next(effort for effort in _EFFORT if size <= effort[0])
    subset = evenly(samples, count)
    mask = torch.from_numpy(valid).view(targets.shape[1:])
    axes = [0, *range(2, targets.ndim)]

    def at(cycle: np.ndarray, part: np.ndarray) -> Tensor:
        return torch.from_numpy(np.tensordot(terms[part], cycle, 1)).float() * mask

    for k in range(_ROUNDS):
        cycle = fit_cycle(targets, terms, samples, rolled)
        anomalies = torch.from_numpy(targets[subset]) - at(cycle, subset)
        predictor = constraints(subset)[0]
        centre = predictor.mean(0)
        predictor = predictor - centre
        power = predictor.square().sum(axes, keepdim=True).clamp(min=1e-12)
        slope = (predictor * anomalies).sum(axes, keepdim=True) / power
        errors = anomalies - slope * predictor
        scale = errors.square().mean(axes, keepdim=True).sqrt().clamp(min=1e-6)
        if not k % refit:
            covariance = fit_covariance(errors / scale, periodic, _NUMBERS, int((~valid).sum()))
        # The cells that lie at the lower bound in every sample, and at the upper one.
        sides = torch.ones(2, *mask.shape, dtype=torch.bool, device="cpu")
        for part in [*in_pieces(samples[turn], size), *in_pieces(samples[~turn], size)]:
            predictor, low, high = constraints(part)
            mean = at(cycle, part) + slope * (predictor - centre)
            x = torch.from_numpy(targets[part])
            z, least, most = ((a - mean) / scale for a in (x, low, high))
            z = _sweep(z, least, most, covariance, generator)
            targets[part] = torch.where(low < high, mean + scale * z, x).numpy()
            sides &= torch.stack([low.isinf().all(0), high.isinf().all(0)])

    cycle = fit_cycle(targets, terms, samples, rolled)
    for part in in_pieces(samples, size):
        targets[part] -= at(cycle, part).numpy()
    cycle[0] += _NEVER * (sides[1].double() - sides[0].double()).numpy()
    return cycle


def _sweep(
    z: Tensor, low: Tensor, high: Tensor, covariance: Covariance, generator: torch.Generator
) -> Tensor:
    """A Gibbs step for z = s + white noise: the smooth s given z, and z given s and its limits."""
    least = float(torch.cat([covariance.values, covariance.floor], -1).min())
    nugget = max(least, _NUGGET * float(covariance.average(lambda value: value)))

    def kept(value: Tensor) -> Tensor:
        return (1 - nugget / value).clamp(min=0)

    white = torch.randn(z.shape, generator=generator, device="cpu")
    scatter = covariance.times(white, lambda value: (nugget * kept(value)).sqrt())
    smooth = covariance.times(z, kept) + scatter
    hidden = low < high
    side = torch.where(low[hidden].isinf(), 1.0, -1.0)  # which makes each limit an upper one
    centre = smooth[hidden].double()
    limit = side * (torch.where(side > 0, high[hidden], low[hidden]) - centre) / nugget**0.5
    share = torch.rand(len(centre), generator=generator, dtype=torch.float64, device="cpu")
    draw = torch.special.ndtri((share * torch.special.ndtr(limit)).clamp(min=1e-300))
    return z.masked_scatter(hidden, (centre + side * nugget**0.5 * draw.minimum(limit)).float())
