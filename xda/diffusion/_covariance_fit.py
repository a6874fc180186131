"""Fitting a covariance, or a span, to samples."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from xda.diffusion._covariance import Covariance, LayeredCovariance

_FOLDS = 4  # of the cross-validation, each of which costs a decomposition
_SPAN_VALUES = 20_000_000  # in the Gram matrices of a span: 320 MB
_SMALL_SPAN = 0.25  # of the directions and of the samples; a larger one may be chance
_LAYERED = 50  # times the numbers that a low rank may keep; its products cost far less a number
_SAME = 1e-3  # the share within which an eigenvalue is the least one
_LEAST = 1e-6  # of the mean eigenvalue


def fit_covariance(
    samples: Tensor, periodic: Sequence[int], numbers: int, masked: int = 0
) -> Covariance:
    """Fit Q to zero-mean samples (sample, *shape), keeping about `numbers` numbers.

    The periodic axes are taken as stationary if held-out samples are likelier that way, and none of
    the values are `masked`: those are zero in every sample. Their likelihood also chooses between a
    low rank and layers.
    """
    choices = {() if masked else tuple(periodic), ()}
    options = [_fit(samples, axes, numbers, masked) for axes in choices]
    if not masked and suits_layers(len(samples), samples.shape[1:], periodic, numbers):
        options.append(fit_layers(samples, periodic))
    return min(options, key=lambda q: float(q.average(torch.log)))


def suits_layers(samples: int, shape: Sequence[int], periodic: Sequence[int], numbers: int) -> bool:
    """Whether a full rank is too large for that many `numbers`, and layers can be fitted."""
    channels = shape[0]
    size = math.prod(shape)
    if not periodic or not 1 < channels < samples / 2 or channels * size > _LAYERED * numbers:
        return False
    return numbers < Covariance(shape, periodic).block * size


def fit_span(samples: Tensor, axes: Sequence[int]) -> Covariance | None:
    """The projection on the subspace that samples (sample, *shape) lie in, if it is a small one.

    It is found for each wavenumber along the periodic `axes`. A spectral model's output has one.
    """
    empty = Covariance(samples.shape[1:], axes)
    if not axes or empty.block * empty.size > _SPAN_VALUES:
        return None
    blocks = empty.blocks(samples.double())
    power, directions = torch.linalg.eigh(blocks.mT @ blocks.conj())
    used = power > 1e-9 * power.max()
    rank = int(used.sum(1).max())
    if not 0 < rank < _SMALL_SPAN * len(samples) or used.double().mean() > _SMALL_SPAN:
        return None
    span = Covariance(empty.shape, axes, rank).to(samples.device)
    span.basis.copy_(torch.view_as_real((directions * used[:, None])[..., -rank:]))
    span.values.copy_(used[:, None, -rank:])
    span.floor.zero_()
    return span


def fit_response(
    denoise: Callable[[Tensor], Tensor], sigma: float, like: Tensor, axes: Sequence[int]
) -> Covariance:
    """The Q of a linear denoiser, which is Q (Q + σ² I)⁻¹, from its responses to impulses.

    Q is taken as stationary along the `axes` of tensors `like` (member, *shape), so that one
    impulse serves for all places along them.
    """
    empty = Covariance(like.shape[1:], axes)
    units = torch.eye(empty.block, device=like.device).expand(math.prod(empty.waves), -1, -1)
    size = sigma * math.sqrt(empty.block)  # which makes an impulse as long as the noise is
    responses = denoise(size * empty._fields(units).to(like.dtype))
    gains = empty.blocks(responses.double()).mT / size
    gains, directions = torch.linalg.eigh((gains + gains.mH) / 2)
    gains = gains.clamp(1e-12, 1 - 1e-7)
    values = sigma**2 * gains / (1 - gains)
    rank = int((values > (1 + _SAME) * values[:, :1]).sum(1).max())
    fitted = Covariance(empty.shape, axes, rank).to(like.device)
    basis = directions[..., empty.block - rank :]
    fitted.basis.copy_(torch.view_as_real(basis) if axes else basis)
    fitted.values.copy_(values[:, None, empty.block - rank :])
    fitted.floor.copy_(values[:, None, :1])
    return fitted


def _fit(samples: Tensor, axes: tuple[int, ...], numbers: int, masked: int) -> Covariance:
    """Eigenvalues are cross-validated, since a sample's own overstate the leading directions."""
    shape = samples.shape[1:]
    count = len(samples)
    empty = Covariance(shape, axes)
    rank = min(empty.block - masked - 1, count // 2, max(numbers // math.prod(shape), 4))
    blocks = empty.blocks(samples)
    values = blocks.real.new_zeros(len(blocks), 1, rank)
    if rank:
        for fold, rest in _folds(blocks):
            held_out = fold @ leading_directions(rest, rank).conj()
            values += held_out.abs().square().sum(1, keepdim=True) / count
    total = blocks.abs().square().sum(-1, keepdim=True).mean(1, keepdim=True)
    least = _LEAST * float(total.mean()) / empty.block + 1e-12
    floor = (total - values.sum(-1, keepdim=True)) / (empty.block - masked - rank)

    fitted = Covariance(shape, axes, rank).to(samples.device)
    fitted.values.copy_(values.clamp(min=least))
    fitted.floor.copy_(floor.clamp(min=least))
    if rank:
        basis = leading_directions(blocks, rank).resolve_conj()
        fitted.basis.copy_(torch.view_as_real(basis) if axes else basis)
    return fitted


def fit_layers(samples: Tensor, axes: Sequence[int]) -> LayeredCovariance:
    """The rows' modes rest on many samples, so only the channels' are cross-validated."""
    fitted = LayeredCovariance(samples.shape[1:], axes).to(samples.device)
    count, channels = samples.shape[:2]
    blocks = fitted.blocks(samples).unflatten(2, (channels, -1)).flatten(1, 2)
    rows = leading_directions(blocks, blocks.shape[-1]).resolve_conj()
    blocks = (rows.mH @ blocks.mT).view(-1, count, channels)
    values = sum(
        (fold @ leading_directions(rest, channels).conj()).abs().square().sum(1) / count
        for fold, rest in _folds(blocks)
    )
    assert isinstance(values, Tensor)
    fitted.values.copy_(values.view_as(fitted.values).clamp(min=_LEAST * values.mean() + 1e-12))
    fitted.floor.copy_(fitted.values.amin(-1, keepdim=True))
    fitted.rows.copy_(torch.view_as_real(rows))
    basis = leading_directions(blocks, channels).resolve_conj()
    fitted.basis.copy_(torch.view_as_real(basis).view_as(fitted.basis))
    return fitted


def _folds(blocks: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Each part of the samples (block, sample, value), and the rest of them."""
    parts = blocks.tensor_split(_FOLDS, 1)
    for k, part in enumerate(parts):
        yield part, torch.cat([*parts[:k], *parts[k + 1 :]], 1)


def leading_directions(rows: Tensor, rank: int) -> Tensor:
    """Orthonormal leading eigenvectors (..., size, rank) of Σ row rowᴴ, by the smaller Gram."""
    wide = torch.complex128 if rows.is_complex() else torch.float64
    if rows.shape[-1] <= rows.shape[-2]:
        vectors = torch.linalg.eigh((rows.mT @ rows.conj()).to(wide))[1]
        return vectors.flip(-1)[..., :rank].to(rows.dtype)
    mixes = torch.linalg.eigh((rows.conj() @ rows.mT).to(wide))[1].flip(-1)[..., :rank]
    return torch.linalg.qr(rows.mT @ mixes.to(rows.dtype))[0]
