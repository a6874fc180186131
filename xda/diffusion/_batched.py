"""Batches: making them, and arithmetic on each of their members."""

import numpy as np
import torch
from torch import Tensor


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Row-wise inner products, of shape (batch, 1)."""
    return (a * b).sum(-1, keepdim=True)


def norm(a: Tensor) -> Tensor:
    """Row-wise lengths, of shape (batch, 1)."""
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """a / b, and 0 where b is 0."""
    return torch.where(b == 0, 0, a / b)


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """(member,) shaped to broadcast against `like`."""
    return values.reshape(-1, *(1,) * (like.ndim - 1))


def batches(index: np.ndarray, size: int) -> list[np.ndarray]:
    """`index` in parts of at most `size`."""
    return [index[start : start + size] for start in range(0, len(index), size)]


def evenly(index: np.ndarray, most: int) -> np.ndarray:
    """At most `most` entries, spread over the whole of `index`."""
    return index[np.linspace(0, len(index) - 1, min(most, len(index))).astype(int)]
