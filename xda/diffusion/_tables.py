"""Learnt or measured functions of a noise level σ and an eigenvalue λ, in the units of z."""

import math

import torch
from torch import Tensor

# A table has a row for each level and a column for each value, and is linear in their logarithms.
LEVELS = tuple(10 ** (k / 2) for k in range(-4, 5))
VALUES = tuple(10.0**k for k in range(-4, 5))


def hats(x: Tensor, nodes: tuple[float, ...]) -> Tensor:
    """The weights (*x.shape, node) of linear interpolation in log x, constant beyond the ends."""
    low = math.log(nodes[0])
    high = math.log(nodes[-1])
    count = len(nodes)
    place = (x.clamp(nodes[0], nodes[-1]).log() - low) * ((count - 1) / (high - low))
    return (1 - (place[..., None] - torch.arange(count, device=x.device)).abs()).clamp(min=0)


def at_level(table: Tensor, sigma: Tensor) -> Tensor:
    """A table (level, ...) at each σ of a batch: (batch, ...)."""
    return torch.tensordot(hats(sigma, LEVELS).to(table.dtype), table, 1)


def look_up(table: Tensor, sigma: Tensor, values: Tensor) -> Tensor:
    """A table (level, value) at each σ of a batch and each λ: (batch, *values.shape)."""
    weights = hats(values, VALUES).movedim(-1, 0)
    return torch.tensordot(at_level(table, sigma).to(weights.dtype), weights, 1)
