"""The ensemble transform at a batch of points: by an iteration, or else by eigenvalues.

With A = I + Yᵀ Y / (N − 1), the anomalies X become X A^(−1/2), and the mean moves by
X A⁻¹ Yᵀ d / (N − 1). Y is (point, observation, member), d is (point, observation, 1), and X is
(point, value, member).
"""

import math

import torch
from torch import Tensor

_MANY = 20_000  # values in a batch's Gram matrices, from which the iteration is the faster
_CONDITION = {torch.float32: 3e3, torch.float64: 1e10}  # of A, for errors below 1e-3 of the spread
_MOST_MEMBERS = 512  # beyond which A itself is too large to form at many points
_FULL_SINGLE = 1e-5  # products that round by more, as with TF32, would spoil the iteration
_CONVERGED = 1 - 1e-5  # the root of M's least eigenvalue


def iterating_precisions(
    points: int, observations: int, members: int, device: torch.device, rounding: float
) -> list[torch.dtype]:
    """Those in which to try the iteration. A GPU is slow to decompose many small matrices.

    `rounding` is that of the device's single-precision products.
    """
    single = [torch.float32] if rounding < _FULL_SINGLE else []
    if points * members**2 < _MANY or members > _MOST_MEMBERS:
        return []
    if device.type != "cpu":
        return [*single, torch.float64]
    return single if 3 * observations > members else []


def iterated_increment(x: Tensor, dy: Tensor, innovation: Tensor) -> Tensor | None:
    """The change of each member; None if A is too ill-conditioned for the precision of Y.

    It takes matrix products alone. Newton-Schulz steps drive M = Z A Z to I, each scaled to suit
    the least eigenvalue that M can have by then.
    """
    members = dy.shape[-1]
    eye = torch.eye(members, dtype=dy.dtype, device=dy.device)
    m = dy.mT @ dy
    largest = 1 + float(torch.linalg.matrix_norm(m).max()) / (members - 1)
    if not largest < _CONDITION[dy.dtype]:
        return None
    m = m.mul_(1 / ((members - 1) * largest)).add_(eye, alpha=1 / largest)
    least = largest**-0.5
    root = None
    while root is None or least < _CONVERGED:
        stretch = math.sqrt(3 / (1 + least + least**2))
        least = stretch * least * (3 - (stretch * least) ** 2) / 2
        factor = torch.add(1.5 * stretch * eye, m, alpha=-0.5 * stretch**3)
        root = factor * largest**-0.5 if root is None else root @ factor
        m = factor @ m @ factor if least < _CONVERGED else m
    weights = innovation.mT @ dy @ root @ root.mT / (members - 1)
    return x.to(dy.dtype) @ root.add_(weights.mT - eye)


def exact_increment(x: Tensor, dy: Tensor, innovation: Tensor) -> Tensor:
    """The change of each member. The smaller of the two Gram matrices of Y is decomposed."""
    count, members = dy.shape[1:]
    values, vectors = torch.linalg.eigh(dy @ dy.mT if count < members else dy.mT @ dy)
    root = math.sqrt(members - 1)
    variances = values[..., None].clamp(min=0).add_(members - 1)
    if count < members:
        basis = dy.mT @ vectors
        grown = variances.sqrt()
        gains = -1 / (grown * (grown + root))
        projected = vectors.mT @ innovation
    else:
        basis = vectors
        gains = variances.rsqrt().mul_(root).sub_(1)
        projected = (innovation.mT @ dy @ vectors).mT
    return x.to(dy.dtype) @ basis @ (projected / variances).addcmul(gains, basis.mT)


def undoing_increment(x: Tensor, dy: Tensor, innovation: Tensor) -> Tensor:
    """The change that `exact_increment` would take back: X becomes X A^(1/2)."""
    members = dy.shape[-1]
    left, sizes, right = torch.linalg.svd(dy / math.sqrt(members - 1), full_matrices=False)
    roots = (1 + sizes**2).sqrt()[..., None]
    shift = sizes[..., None] / roots * (left.mT @ innovation) / math.sqrt(members - 1)
    return x.to(dy.dtype) @ right.mT @ ((roots - 1) * right - shift)


def perturbed_increment(x: Tensor, dy: Tensor, innovations: Tensor) -> Tensor:
    """The change of each member, where d has a column of perturbed observations for each."""
    count, members = dy.shape[1:]
    gram = dy @ dy.mT if count < members else dy.mT @ dy
    gram.diagonal(dim1=1, dim2=2).add_(members - 1)
    misfit = innovations - dy
    if count < members:
        return x.to(dy.dtype) @ dy.mT @ torch.linalg.solve_ex(gram, misfit)[0]
    return x.to(dy.dtype) @ torch.linalg.solve_ex(gram, dy.mT @ misfit)[0]
