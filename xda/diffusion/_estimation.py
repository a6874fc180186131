"""Estimating a covariance, or a subspace, from samples."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from xda.diffusion._covariance import Covariance

_FOLDS = 4


def fit_covariance(
    samples: Tensor, periodic: Sequence[int], numbers: int, masked: int = 0
) -> Covariance:
    """Fit Q to zero-mean samples (sample, *shape), keeping about `numbers` numbers.

    The periodic axes are taken as stationary if held-out samples are likelier that way, and none of
    the values are `masked`: those are zero in every sample.
    """
    options = [
        _fit(samples, axes, numbers, masked) for axes in {() if masked else tuple(periodic), ()}
    ]
    return min(options, key=lambda q: float(q.average(torch.log)))


def fit_span(samples: Tensor, axes: Sequence[int]) -> Covariance | None:
    """The projection on the subspace that samples (sample, *shape) lie in, if it is a small one.

    It is found for each wavenumber along the periodic `axes`. A spectral model's output has one.
    """
    empty = Covariance(samples.shape[1:], axes)
    if not axes or empty.block * empty.size > 20_000_000:
        return None
    blocks = empty.blocks(samples.double())
    power, directions = torch.linalg.eigh(blocks.mT @ blocks.conj())
    used = power > 1e-9 * power.max()
    rank = int(used.sum(1).max())
    if not 0 < rank < len(samples) / 4 or used.double().mean() > 0.25:
        return None
    span = Covariance(empty.shape, axes, rank).to(samples.device)
    span.basis.copy_(torch.view_as_real((directions * used[:, None])[..., -rank:]))
    span.values.copy_(used[:, None, -rank:])
    span.floor.zero_()
    return span


def _fit(samples: Tensor, axes: tuple[int, ...], numbers: int, masked: int) -> Covariance:
    """Eigenvalues are cross-validated, since a sample's own overstate the leading directions."""
    shape, count = samples.shape[1:], len(samples)
    empty = Covariance(shape, axes)
    rank = min(empty.block - masked - 1, count // 2, max(numbers // math.prod(shape), 4))
    blocks = empty.blocks(samples)
    values = blocks.real.new_zeros(len(blocks), 1, rank)
    if rank:
        for fold in torch.arange(count, device=samples.device).tensor_split(_FOLDS):
            rest = torch.cat([blocks[:, : fold[0]], blocks[:, fold[-1] + 1 :]], 1)
            held_out = blocks[:, fold] @ leading_directions(rest, rank).conj()
            values += held_out.abs().square().sum(1, keepdim=True) / count
    total = blocks.abs().square().sum(-1, keepdim=True).mean(1, keepdim=True)
    least = 1e-6 * float(total.mean()) / empty.block + 1e-12
    floor = (total - values.sum(-1, keepdim=True)) / (empty.block - masked - rank)

    fitted = Covariance(shape, axes, rank).to(samples.device)
    fitted.values.copy_(values.clamp(min=least))
    fitted.floor.copy_(floor.clamp(min=least))
    if rank:
        basis = leading_directions(blocks, rank).resolve_conj()
        fitted.basis.copy_(torch.view_as_real(basis) if axes else basis)
    return fitted


def leading_directions(rows: Tensor, rank: int) -> Tensor:
    """Orthonormal leading eigenvectors (..., size, rank) of Σ row rowᴴ, by the smaller Gram."""
    wide = torch.complex128 if rows.is_complex() else torch.float64
    if rows.shape[-1] <= rows.shape[-2]:
        vectors = torch.linalg.eigh((rows.mT @ rows.conj()).to(wide))[1]
        return vectors.flip(-1)[..., :rank].to(rows.dtype)
    mixes = torch.linalg.eigh((rows.conj() @ rows.mT).to(wide))[1].flip(-1)[..., :rank]
    return torch.linalg.qr(rows.mT @ mixes.to(rows.dtype))[0]
