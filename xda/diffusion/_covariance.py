"""A covariance that is never dense: spectral along periodic axes, low-rank across the rest."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

Spectrum = Callable[[Tensor], Tensor]


def posterior_variance(sigma: float | Tensor) -> Spectrum:
    """λ ↦ λσ²/(λ + σ²): what is left of a variance λ after seeing it through noise σ."""
    return lambda value: value / (1 + value / sigma**2)


class Covariance(nn.Module):
    """Q on tensors (member, *shape).

    After a Fourier transform along `axes` (which count from the member dimension), each wavenumber
    has the block U diag(values) Uᴴ + floor (I − U Uᴴ), with `rank` columns in U. It starts as I.
    """

    basis: Tensor
    values: Tensor
    floor: Tensor

    def __init__(self, shape: Sequence[int], axes: Sequence[int] = (), rank: int = 0) -> None:
        super().__init__()
        self.shape, self.axes, self.rank = tuple(shape), tuple(axes), rank
        self.lengths = [self.shape[axis - 1] for axis in self.axes]
        self.waves = [*self.lengths[:-1], self.lengths[-1] // 2 + 1] if self.axes else []
        self.size = math.prod(self.shape)
        self.block = self.size // math.prod(self.lengths)
        count, parts = math.prod(self.waves), (2,) if self.axes else ()
        self.register_buffer("basis", torch.zeros(count, self.block, rank, *parts, device="cpu"))
        self.register_buffer("values", torch.ones(count, 1, rank, device="cpu"))
        self.register_buffer("floor", torch.ones(count, 1, 1, device="cpu"))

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
            out = out + (blocks @ basis.conj() * (f(self.values.to(v.dtype)) - floor)) @ basis.mT
        return self._fields(out)

    def root(self, white: Tensor, sigma: float = math.inf) -> Tensor:
        """Colour white noise to the covariance (Q⁻¹ + σ⁻² I)⁻¹."""
        return self.times(white, lambda value: posterior_variance(sigma)(value).sqrt())

    def rounded_basis(self) -> Tensor:
        """The basis's columns whose eigenvalue is not zero, each scaled to fill 8 bits."""
        columns = self.basis.transpose(1, 2)[self.values[:, 0] > 0].flatten(1)
        peak = columns.abs().amax(1, keepdim=True).clamp(min=1e-30)
        return (127 * columns / peak).round().to(torch.int8)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """torch's hook for loading, which here also takes the basis as `rounded_basis` gives it."""
        basis = state[f"{prefix}basis"]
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

    @property
    def largest(self) -> float:
        """The largest eigenvalue."""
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
