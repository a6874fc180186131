"""Arithmetic on each member of a batch."""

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
