"""Fields on two axes as Fourier series, and their advection."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor

_STABLE = 2.8  # radians that a wave may turn in one Runge-Kutta step
_MARGIN = 0.25  # of an axis with two ends, added so that it can wrap round


def extended_shape(grid: Sequence[int], periodic: Sequence[bool]) -> tuple[int, int]:
    """The grid's size with its margins."""
    rows, columns = (
        n if wraps else next_fast_len(math.ceil((1 + _MARGIN) * n), real=True)
        for n, wraps in zip(grid, periodic, strict=True)
    )
    return rows, columns


def to_spectrum(x: Tensor, shape: tuple[int, int]) -> Tensor:
    """The coefficients of fields (..., row, column), led smoothly from each end to the other."""
    for axis, size in zip((-2, -1), shape, strict=True):
        margin = size - x.shape[axis]
        if margin:
            turn = torch.arange(1, margin + 1, device=x.device) * (math.pi / (margin + 1))
            ramp = ((1 - turn.cos()) / 2).view(-1, *(1,) * (-1 - axis))
            first = x.narrow(axis, 0, 1)
            last = x.narrow(axis, -1, 1)
            x = torch.cat([x, last + ramp * (first - last)], axis)
    return torch.fft.rfft2(x, norm="forward")


def resized(c: Tensor, top: Sequence[int], shape: Sequence[int]) -> Tensor:
    """The coefficients up to the wavenumbers `top`, laid out for a grid of `shape`."""
    rows = top[0]
    columns = top[1] + 1
    out = c.new_zeros(*c.shape[:-2], shape[0], shape[1] // 2 + 1)
    out[..., : rows + 1, :columns] = c[..., : rows + 1, :columns]
    out[..., -rows:, :columns] = c[..., -rows:, :columns]
    return out


def combined(weights: Tensor, x: Tensor) -> Tensor:
    """Real `weights` (..., new, old) applied to the second axis of fields or of coefficients."""
    if x.is_complex():
        return torch.view_as_complex(combined(weights, torch.view_as_real(x)))
    return (weights @ x.flatten(2)).unflatten(2, x.shape[2:])


@dataclass(frozen=True)
class Waves:
    """The waves up to `top` on a periodic `domain`, whose cells are the unit of length.

    Products are formed on a grid of their own, which is just fine enough that none is aliased.
    """

    domain: tuple[int, int]
    top: tuple[int, int]
    device: torch.device

    @cached_property
    def shape(self) -> tuple[int, int]:
        rows, columns = (next_fast_len(3 * k + 1, real=True) for k in self.top)
        return rows, columns

    @cached_property
    def k(self) -> Tensor:
        """Wavenumbers (axis, row, column), in radians a cell."""
        counts = (
            torch.fft.fftfreq(self.shape[0], 1 / self.shape[0], device=self.device),
            torch.fft.rfftfreq(self.shape[1], 1 / self.shape[1], device=self.device),
        )
        lines = [2 * math.pi * k / n for k, n in zip(counts, self.domain, strict=True)]
        return torch.stack(torch.meshgrid(*lines, indexing="ij"))

    @cached_property
    def kept(self) -> Tensor:
        """1 for the waves up to `top`, and 0 for the rest of the layout."""
        return self.take(torch.ones_like(self.k[0]))

    @property
    def shortest(self) -> list[float]:
        """The largest wavenumber along each axis, in radians a cell."""
        return [2 * math.pi * k / n for k, n in zip(self.top, self.domain, strict=True)]

    @cached_property
    def speed_limit(self) -> Any:
        """Along each axis, in cells a stable step. A number clamps much faster than a tensor."""
        limits = [_STABLE / k for k in self.shortest]
        return limits[0] if len(set(limits)) == 1 else self.k.new_tensor(limits)[:, None, None]

    def take(self, c: Tensor) -> Tensor:
        """Its own share of some finer coefficients."""
        return resized(c, self.top, self.shape)

    def fields(self, c: Tensor) -> Tensor:
        """Values on its own grid."""
        return torch.fft.irfft2(c, self.shape, norm="forward")

    def advect(self, c: Tensor, flow: Callable[[Tensor], Tensor], sign: int) -> Tensor:
        """One Runge-Kutta step of ∂h/∂t = −sign · flow(h) · ∇h, for c (batch, channel, *waves).

        `flow` gives cells a step, as (batch, channel, axis, *shape).
        """

        def slope(c: Tensor) -> Tensor:
            a, b = self.fields(c[:, :, None] * self._gradient).unbind(2)
            u, v = flow(c).unbind(2)
            return torch.fft.rfft2(torch.addcmul(a * u, b, v), norm="forward") * self._kept

        first = slope(c)
        second = slope(c.add(first, alpha=-sign / 2))
        third = slope(c.add(second, alpha=-sign / 2))
        fourth = slope(c.add(third, alpha=-sign))
        return c.add(first + fourth, alpha=-sign / 6).add(second + third, alpha=-sign / 3)

    @cached_property
    def _gradient(self) -> Tensor:
        return 1j * self.k

    @cached_property
    def _kept(self) -> Tensor:
        return self.kept.to(torch.complex64)
