"""A covariance that is never dense: spectral along periodic axes, low-rank across the rest."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from xda.diffusion._tables import LEVELS, VALUES, hats, look_up

Spectrum = Callable[[Tensor], Tensor]
_AT_ONCE = 64  # samples that are transformed together
_PRIOR_DIRECTIONS = 30  # errors that a share of the table weighs as much as its level's mean


def posterior_variance(sigma: float | Tensor) -> Spectrum:
    """λ ↦ λσ²/(λ + σ²): what is left of a variance λ after seeing it through noise σ."""
    return lambda value: value / (1 + value / sigma**2)


@lru_cache(maxsize=64)  # by the tensors' identity; each step of a run meets the same levels
def _measured_variance(shares: Tensor, sigma: float, value: Tensor) -> Tensor:
    share = look_up(shares, shares.new_full((1,), sigma), value)[0].exp()
    return posterior_variance(sigma)(value) * share


class Covariance(nn.Module):
    """Q on tensors (member, *shape).

    After a Fourier transform along `axes` (which count from the member dimension), each wavenumber
    has the block U diag(values) Uᴴ + floor (I − U Uᴴ), with `rank` columns in U. It starts as I.

    A network that denoises better than a Gaussian leaves only a share of the Gaussian's posterior
    variance. Once it is measured, `shares` holds that by noise level and eigenvalue.
    """

    basis: Tensor
    values: Tensor
    floor: Tensor
    shares: Tensor | None

    def __init__(self, shape: Sequence[int], axes: Sequence[int] = (), rank: int = 0) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.axes = tuple(axes)
        self.rank = rank
        self.lengths = [self.shape[axis - 1] for axis in self.axes]
        self.waves = [*self.lengths[:-1], self.lengths[-1] // 2 + 1] if self.axes else []
        self.size = math.prod(self.shape)
        self.block = self.size // math.prod(self.lengths)
        count = math.prod(self.waves)
        parts = (2,) if self.axes else ()
        self.register_buffer("basis", torch.zeros(count, self.block, rank, *parts, device="cpu"))
        self.register_buffer("values", torch.ones(count, 1, rank, device="cpu"))
        self.register_buffer("floor", torch.ones(count, 1, 1, device="cpu"))
        self.register_buffer("shares", None)

    def settings(self) -> dict[str, Any]:
        """What `new_covariance` needs besides the shape."""
        return {"axes": self.axes, "rank": self.rank}

    def times(self, v: Tensor, f: Spectrum) -> Tensor:
        """f(Q) v. `f` maps eigenvalues (wave, 1, mode), and may broadcast members in the middle."""
        if not self.axes and not self.rank:
            return (f(self.floor.to(v.dtype))[0] * v.flatten(1)).view(v.shape)
        blocks = self.blocks(v)
        floor = f(self.floor.to(v.dtype))
        out = floor * blocks
        if self.rank:
            basis = torch.view_as_complex(self.basis) if self.axes else self.basis
            basis = basis.to(blocks.dtype)
            modes = (blocks.conj() @ basis).conj() * (f(self.values.to(v.dtype)) - floor)
            out = out + modes @ basis.mT
        return self._fields(out)

    def fixed_times(self, v: Tensor, f: Spectrum) -> Tensor:
        """The same for an `f` with nothing to learn. Its backward pass is just one more product."""
        if not (v.requires_grad and self.axes):
            return self.times(v, f)
        return _Symmetric.apply(v, lambda x: self.times(x, f))  # type: ignore[no-any-return]

    def root(self, white: Tensor, sigma: float = math.inf) -> Tensor:
        """Colour white noise to the covariance that is `left` at σ."""
        return self.times(white, lambda value: self.left(sigma)(value).sqrt())

    def left(self, sigma: float) -> Spectrum:
        """The eigenvalues of Var[z₀ | z₀ + σ ε]: for a Gaussian, those of (Q⁻¹ + σ⁻² I)⁻¹."""
        if self.shares is None or math.isinf(sigma):
            return posterior_variance(sigma)
        return partial(_measured_variance, self.shares, sigma)

    def measure(self, errors: Iterable[Tensor], valid: float = 1.0) -> None:
        """Fit `shares`, as logarithms, to a denoiser's errors at each of the tables' levels.

        The errors are zero where values are masked, and the share `valid` of them is not.
        """
        rows = [
            self._log_shares(error, sigma, valid)
            for sigma, error in zip(LEVELS, errors, strict=True)
        ]
        self.shares = torch.stack(rows)

    def _log_shares(self, error: Tensor, sigma: float, valid: float) -> Tensor:
        """The errors' variance over a Gaussian denoiser's, in each band of eigenvalues."""
        gaussian = posterior_variance(sigma)

        def band_sums(band: int) -> tuple[float, float]:
            def weight(value: Tensor) -> Tensor:
                return hats(value, VALUES)[..., band]

            squares = self._squares(error, lambda value: weight(value) / gaussian(value)) / valid
            return squares, float(self.average(weight)) * error.numel()

        sums = [band_sums(band) for band in range(len(VALUES))]
        squares, count = torch.tensor(sums, device=error.device).T
        # Where Q is all but singular, a sum may be mere rounding, and of either sign.
        squares = torch.where(squares < 0, count, squares.minimum(count))
        usual = (squares.sum() / count.sum()).clamp(min=1e-6)
        return ((squares + _PRIOR_DIRECTIONS * usual) / (count + _PRIOR_DIRECTIONS)).log()

    def _squares(self, error: Tensor, f: Spectrum) -> float:
        """The sum of the errors' squares along each eigenvector, times f of its eigenvalue."""
        return float((error * self.times(error, f)).sum())

    def least_share(self, highest: float = math.inf) -> float:
        """The least share of the Gaussian's variance left up to some level; 0 if unmeasured."""
        if self.shares is None:
            return 0.0
        levels = (sigma for sigma in LEVELS if sigma <= highest)
        shares = (self.average(self.left(s)) / self.average(posterior_variance(s)) for s in levels)
        return float(min(shares))

    def least_share_from(self, lowest: float) -> float:
        """The same from some level on, and in any band of eigenvalues rather than over all."""
        if self.shares is None:
            return 0.0
        return float(self.shares[bisect_left(LEVELS, lowest) :].min().exp())

    def rounded_basis(self) -> Tensor:
        """The basis's columns whose eigenvalue is not zero, each scaled to fill 8 bits."""
        columns = self.basis.transpose(1, 2)[self.values[:, 0] > 0].flatten(1)
        peak = columns.abs().amax(1, keepdim=True).clamp(min=1e-30)
        return (127 * columns / peak).round().to(torch.int8)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """torch's hook for loading, which here also takes the basis as `rounded_basis` gives it."""
        basis = state[f"{prefix}basis"]
        self.shares = state.get(f"{prefix}shares")
        rounded = not basis.is_floating_point()
        if rounded:
            state[f"{prefix}basis"] = self.basis
        super()._load_from_state_dict(state, prefix, *rest)
        if rounded:
            self._restore_basis(basis)

    def _restore_basis(self, rounded: Tensor) -> None:
        columns = self.basis.zero_().transpose(1, 2)
        columns[self.values[:, 0] > 0] = rounded.float().view(len(rounded), *columns.shape[2:])
        basis = torch.view_as_complex(self.basis) if self.axes else self.basis
        basis /= torch.linalg.vector_norm(basis, dim=1, keepdim=True).clamp(min=1)
        for _ in range(3):  # Newton-Schulz, to the nearest orthonormal columns
            basis.copy_(1.5 * basis - 0.5 * basis @ (basis.mH @ basis))

    def average(self, f: Spectrum) -> Tensor:
        """The mean of f over all eigenvalues, of shape (member or 1,)."""
        total = f(self.values).sum(-1) + (self.block - self.rank) * f(self.floor)[..., 0]
        count = torch.ones(self.waves, device=total.device)
        if self.axes:  # the real transform keeps one of each conjugate pair
            count[..., 1 : (self.lengths[-1] + 1) // 2] = 2
        return (count.reshape(-1, 1) * total).sum(0) / self.size

    def project(self, v: Tensor) -> Tensor:
        """Q v, which for eigenvalues of 0 and 1 is a projection."""
        return self.times(v, lambda value: value)

    @cached_property
    def largest(self) -> float:
        """The largest eigenvalue, once it is fitted."""
        return float(torch.cat([self.values, self.floor], -1).max())

    def blocks(self, v: Tensor) -> Tensor:
        """(member, *shape) to (wave, member, block)."""
        if self.axes:
            v = torch.fft.rfftn(v, dim=self.axes, norm="ortho")
            v = v.movedim(self.axes, tuple(range(len(self.axes))))
        return v.reshape(math.prod(self.waves), -1, self.block)

    def _fields(self, blocks: Tensor) -> Tensor:
        rest = [n for axis, n in enumerate(self.shape, 1) if axis not in self.axes]
        v = blocks.reshape(*self.waves, blocks.shape[1], *rest)
        if not self.axes:
            return v
        v = v.movedim(tuple(range(len(self.axes))), self.axes)
        return torch.fft.irfftn(v, self.lengths, self.axes, norm="ortho")


class _Symmetric(torch.autograd.Function):
    """A symmetric linear map. torch would differentiate its real FFTs by complex ones."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, times: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.times = times
        return times(v)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.times(grad), None


class LayeredCovariance(Covariance):
    """One of full rank, for states of many channels, such as the levels of an atmosphere.

    At each wavenumber, the channels share the modes `rows` across the other axes, such as latitude.
    Each of those has its own modes across the channels, so deep and shallow errors may differ in
    their horizontal scale.
    """

    rows: Tensor

    def __init__(self, shape: Sequence[int], axes: Sequence[int]) -> None:
        super().__init__(shape, axes)
        count = math.prod(self.waves)
        channels = self.shape[0]
        self.rank = self.block
        rows = self.block // channels
        self.basis = torch.zeros(count, rows, channels, channels, 2, device="cpu")
        self.values = torch.ones(count, 1, self.block, device="cpu")
        self.register_buffer("rows", torch.zeros(count, rows, rows, 2, device="cpu"))

    def settings(self) -> dict[str, Any]:
        return {"axes": self.axes, "rank": None}

    def times(self, v: Tensor, f: Spectrum) -> Tensor:
        modes, rows, basis = self._modes(v)
        factors = f(self.values.to(v.dtype)).unflatten(2, (basis.shape[1], -1)).transpose(1, 2)
        modes = (modes * factors) @ basis.mT
        return self._fields((modes.flatten(2).mT @ rows.mT).view(len(modes), len(v), -1))

    def among(self, channels: Tensor) -> "LayeredCovariance":
        """One whose `times` gives the rows and columns of f(Q) that belong to some channels."""
        part = LayeredCovariance((len(channels), *self.shape[1:]), self.axes)
        part.rows = self.rows
        part.values = self.values
        part.basis = self.basis[:, :, channels]
        return part

    def power(self, samples: Tensor) -> Tensor:
        """Their mean square in each mode, in the shape of `values`."""
        sums = [self._modes(part)[0].abs().square().sum(2) for part in samples.split(_AT_ONCE)]
        return torch.stack(sums).sum(0).view_as(self.values) / len(samples)

    def _modes(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Amplitudes (wave, row mode, member, channel mode), and both kinds of mode."""
        blocks = self.blocks(v).unflatten(2, (self.shape[0], -1))  # (wave, member, channel, row)
        rows = torch.view_as_complex(self.rows).to(blocks.dtype)
        basis = torch.view_as_complex(self.basis).to(blocks.dtype)
        modes = (rows.mH @ blocks.flatten(1, 2).mT).unflatten(2, blocks.shape[1:3])
        return (modes.conj() @ basis).conj(), rows, basis


def new_covariance(shape: Sequence[int], axes: Sequence[int], rank: int | None) -> Covariance:
    """An unfitted one; without a `rank`, it is layered."""
    return LayeredCovariance(shape, axes) if rank is None else Covariance(shape, axes, rank)
