"""A covariance that is the same everywhere, and so serves a grid of any size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from xda.diffusion import Covariance

_SHORTEST = 0.05  # cells: a kernel of this length is white noise
_ASPECTS = 1 / 4, 1 / 2, 1, 2, 4  # of kernels, where the axes may differ
_FARTHEST = 0.6  # of an axis: the longest lag that is measured
_NUGGET = 1e-5  # of the variance, so that no eigenvalue is zero
_TURNS = 8  # round a periodic axis, over which a kernel is summed


@dataclass(frozen=True, eq=False)
class Kernels:
    """Independent components m, each of covariance Σ_k weights[m, k] exp(−|lag / l_k|² / 2).

    Attributes:
        lengths: l_k in cells, of shape (kernel, axis).
        weights: (component, kernel).
        rotation: (channel, component), which is orthogonal and makes the channels of them.
    """

    lengths: np.ndarray
    weights: np.ndarray
    rotation: np.ndarray


class StationaryCovariance(Covariance):
    """The `kernels` on one grid, in a basis that is a product of one for each axis.

    An axis's basis holds the eigenvectors of the covariance along it, and each product gets the
    variance that the kernels give it. That is exact on a line and on a periodic grid. Elsewhere it
    is so away from the edges, and it needs no padding.
    """

    rotation: Tensor

    def __init__(self, kernels: Kernels, grid: Sequence[int], periodic: Sequence[bool]) -> None:
        super().__init__((len(kernels.rotation), *grid))
        self.rank = self.size
        total = kernels.weights.sum(0)
        values = kernels.weights
        for axis, (count, closed) in enumerate(zip(grid, periodic, strict=True)):
            basis, variances = _along(kernels.lengths[:, axis], total, count, closed)
            self.register_buffer(f"axis{axis}", torch.from_numpy(basis).float().contiguous())
            if axis < len(grid) - 1:
                values = np.einsum("...k,ki->...ik", values, variances)
            else:
                values = values @ variances
        values = values.reshape(len(values), -1) + _NUGGET * kernels.weights.sum(1, keepdims=True)
        self.values = torch.from_numpy(values).float().view(1, 1, -1)
        self.floor = self.values.amin(2, keepdim=True)
        self.register_buffer("rotation", torch.from_numpy(kernels.rotation).float())

    def times(self, v: Tensor, f: Callable[[Tensor], Tensor]) -> Tensor:
        factors = f(self.values.to(v.dtype)).view(-1, *self.shape)
        modes = self._turned(v.reshape(-1, *self.shape), forward=True)
        return self._turned(factors * modes, forward=False).view(v.shape)

    def _turned(self, v: Tensor, forward: bool) -> Tensor:
        """Fields as amplitudes of the basis, or back."""
        bases = [self.get_buffer(f"axis{axis}") for axis in range(len(self.shape) - 1)]
        *rows, columns = (basis.to(v.dtype) if forward else basis.to(v.dtype).T for basis in bases)
        v = v @ columns
        for basis in rows:
            v = basis.T @ v
        if len(self.rotation) == 1:
            return v
        rotation = self.rotation.to(v.dtype)
        return ((rotation.T if forward else rotation) @ v.flatten(2)).view(v.shape)


def _along(
    lengths: np.ndarray, weights: np.ndarray, count: int, closed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """One axis's basis (cell, mode), and each kernel's variance in it (kernel, mode)."""
    cells = np.arange(count)
    turns = np.arange(-_TURNS, _TURNS + 1) * count if closed else np.zeros(1)
    lags = cells[:, None] + turns
    profiles = np.exp(-0.5 * (lags / lengths[:, None, None]) ** 2).sum(2)
    profiles = profiles / profiles[:, :1]
    apart = np.abs(cells[:, None] - cells)
    basis = np.linalg.eigh((weights @ profiles)[apart])[1]
    # A mode's variance is the sum over lags of the kernel times the mode's autocorrelation.
    power = np.abs(np.fft.rfft(basis, 2 * count, axis=0)) ** 2
    autocorrelation = np.fft.irfft(power, axis=0)[:count]
    autocorrelation[1:] *= 2
    return basis, (profiles @ autocorrelation).clip(0)


def lags_of(grid: Sequence[int]) -> np.ndarray:
    """The lags (lag, axis) at which variograms are measured: along the axes and the diagonals."""
    directions = [(1,)] if len(grid) == 1 else [(1, 0), (0, 1), (1, 1), (1, -1)]
    distances = np.unique(np.round(2 ** np.arange(0, math.log2(max(grid)), 0.5))).astype(int)
    lags = np.array([np.multiply(*pair) for pair in product(distances, directions)])
    return lags[(np.abs(lags) <= np.maximum(_FARTHEST * np.array(grid), np.array(grid) > 1)).all(1)]


def pairs_at(fields: np.ndarray, lag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts of `fields` (..., *grid) that lie a `lag` apart."""
    whole = [slice(None)] * (fields.ndim - len(lag))
    ahead = [slice(n, None) if n >= 0 else slice(n) for n in lag]
    behind = [slice(-n) if n > 0 else slice(-n, None) for n in lag]
    return fields[tuple(whole + ahead)], fields[tuple(whole + behind)]


def variograms(fields: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Half the mean squared difference (channel, lag) of fields (sample, channel, *grid)."""
    axes = (0, *range(2, fields.ndim))
    columns = []
    for lag in lags:
        squares = np.subtract(*pairs_at(fields, lag)) ** 2
        counts = np.isfinite(squares).sum(axes)
        columns.append(np.nansum(squares, axes) / np.where(counts, 2 * counts, np.nan))
    return np.stack(columns, 1)


def fit_kernels(
    halves: np.ndarray, lags: np.ndarray, variances: np.ndarray, isotropic: bool
) -> Kernels:
    """Those of independent components with these variograms (component, lag) and variances.

    The weights are never negative, and have the least relative error.
    """
    longest = 4 * np.abs(lags).max()
    sizes = np.append(_SHORTEST, 2 ** np.arange(-1, math.log2(longest) + 0.5, 0.5))
    lengths = np.repeat(sizes[:, None], lags.shape[1], 1)
    if lags.shape[1] == 2 and not isotropic:
        stretches = np.array(_ASPECTS)[:, None] ** [0.5, -0.5]
        lengths = (lengths[:, None] * stretches).reshape(-1, 2)
    shapes = 1 - np.exp(-0.5 * ((lags[:, None] / lengths) ** 2).sum(2))
    weights = []
    for half, variance in zip(halves, variances, strict=True):
        measured = half > 0
        whole = np.full(len(lengths), len(lags) / variance)  # an equation for the variance
        matrix = np.vstack([shapes[measured] / half[measured, None], whole])
        target = np.append(np.ones(measured.sum()), len(lags))
        weights.append(optimize.nnls(matrix, target, maxiter=50 * len(lengths))[0])
    used = np.any(weights, 0)
    return Kernels(lengths[used], np.array(weights)[:, used], np.eye(len(weights)))
