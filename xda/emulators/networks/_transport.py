"""A layer that carries each field along a flow, which it learns to read from the fields."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from xda.emulators.networks._networks import Network
from xda.emulators.networks._waves import (
    Waves,
    combined,
    extended_shape,
    resized,
    to_spectrum,
)

_POTENTIALS = 12  # mixtures of the channels, at most, that flows are read from
_SCREENING = (0.0, 0.15, 0.5)  # the κ of the filters 1/(k² + κ²), in radians a cell
_NODES = 16  # of the steady flow and the gain along an axis, at most
_CELLS = 4  # between two nodes, at least
_UNIT = 1 / 32  # of the grid's side: how far a weight of 1 carries the fields in a step
_REGIONS = 4  # along an axis, in each of which a first shift is sought
_CLEAR = 0.1  # the correlation that such a shift must gain
_MOST_DAMPING = 3.0  # in e-foldings a step; more could not be integrated backward
_HEADROOM = 1.4  # times the substeps of training; by trial on the fastest turbulence
_EXTREME = 6.0  # standard deviations of the climate
_waves = lru_cache(maxsize=16)(Waves)


class Resolution(NamedTuple):
    """The highest wavenumber along each axis, and the Runge-Kutta steps in a step of the model."""

    top: Sequence[int]
    substeps: int


class Transport(Network):
    """Integrates ∂h/∂t + u · ∇h = −(a + b k² + c k⁴) h over one step, for each channel h.

    Each channel's flow u is a linear function of all the channels, plus a steady part. Its filters
    can invert a vorticity, differentiate a stream function or smooth a wind, and a gain that varies
    slowly in space stands for map factors and the Coriolis parameter. It starts with no flow.

    Derivatives are spectral, as repeated interpolation would blur the finest scales. Waves beyond
    the resolution stay where they are, and fade.
    """

    whitening: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        periodic: Sequence[bool],
        uniform: Sequence[bool],
        resolution: Sequence[Any],
    ) -> None:
        """Along the `uniform` axes, the dynamics are the same everywhere."""
        super().__init__()
        channels, *self.grid = shape
        self.channels = channels
        self.periodic = list(periodic)
        self.uniform = list(uniform)
        self.domain = extended_shape(self.grid, periodic)
        self.resolution = Resolution(*resolution)
        count = min(channels, _POTENTIALS)
        filters = len(_SCREENING) + 1
        pairs = zip(self.domain, uniform, strict=True)
        nodes = [1 if same else min(max(n // _CELLS, 2), _NODES) for n, same in pairs]
        with torch.device("cpu"):
            self.mix = nn.Parameter(torch.eye(count, channels)) if count < channels else None
            self.filters = nn.Parameter(torch.zeros(count, 4, filters))
            self.gain = None if all(uniform) else nn.Parameter(torch.zeros(count, 2, *nodes))
            shared = torch.full((channels, count), count**-0.5)
            self.spread = nn.Parameter(shared) if channels > 1 else None
            self.steady = nn.Parameter(torch.zeros(channels, 2, *nodes))
            self.damping = nn.Parameter(torch.full((channels, 3), 0.3))
            self.memory = nn.Parameter(torch.full((channels, 1, 1), 0.5))
            self.register_buffer("whitening", torch.eye(filters).repeat(2, 1, 1))

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, but for the shape."""
        return {key: getattr(self, key) for key in ("periodic", "uniform", "resolution")}

    def condition(self, states: Tensor, top: Sequence[int]) -> None:
        """Make the filters orthonormal on some states, so that training finds each as easily."""
        waves = self.waves(Resolution(top, 1))
        power = waves.take(self.spectrum(states).abs().square().mean((0, 1))) * 2
        k2 = waves.k.square().sum(0)
        for whitening, weight in zip(self.whitening, (power * k2, power), strict=True):
            rows = (_kernels(k2) * weight.sqrt()).flatten(1)
            sizes = rows.norm(dim=1, keepdim=True).clamp(min=1e-12)
            rows = rows / sizes
            values, vectors = torch.linalg.eigh(rows @ rows.T)
            whitening.copy_((vectors * values.clamp(min=1e-3).rsqrt()).T / sizes.T)
        if self.mix is not None:
            rows = states.movedim(1, 0).flatten(1)
            values, vectors = torch.linalg.eigh(rows @ rows.T / rows.shape[1])
            self.mix.copy_((vectors * values.clamp(min=0.1).rsqrt()).T[-len(self.mix) :])

    def follow(self, before: Tensor, after: Tensor) -> None:
        """Start the steady flow at the shifts that best match pairs of states, region by region.

        Gradients alone would not find a shift that is longer than the fields' own features.
        """
        counts = [min(n, _REGIONS) for n in self.steady.shape[2:]]
        regions = torch.eye(math.prod(counts), device=before.device).view(-1, 1, *counts)
        windows = _interpolated(regions, self.domain)[..., : self.grid[0], : self.grid[1]]
        sizes = before.new_tensor(self.domain)
        earlier = torch.fft.rfft2(before, self.domain).conj()
        shifts = []
        for window in windows:
            products = (torch.fft.rfft2(after * window, self.domain) * earlier).mean(0)
            match = torch.fft.irfft2(products, self.domain).flatten(1)
            best, where = match.max(1)
            lags = torch.stack(torch.unravel_index(where, self.domain), 1)
            lags = (lags + sizes // 2) % sizes - sizes // 2
            clear = best - match[:, 0] > _CLEAR * (after * after * window).mean(0).sum((1, 2))
            shifts.append(torch.where(clear[:, None], lags, 0))
        nodes = _interpolated(torch.stack(shifts, 2).unflatten(2, counts), self.steady.shape[2:])
        self.steady.copy_(nodes / self._unit)

    @property
    def _unit(self) -> float:
        return _UNIT * math.sqrt(math.prod(self.grid))

    def add_headroom(self) -> None:
        """Take more substeps once it is trained, or a rare, fast jet would be unstable."""
        top, substeps = self.resolution
        self.resolution = Resolution(top, round(_HEADROOM * substeps))

    def at_rest(self) -> "Transport":
        """A copy without any flow."""
        still = copy.deepcopy(self)
        still.filters.zero_()
        still.steady.zero_()
        return still

    def forward(self, x: Tensor) -> Tensor:
        """States (batch, channel, row, column), one step later."""
        dynamics = self.dynamics(self.resolution)
        start = dynamics.waves.take(self.spectrum(x))
        # Advection makes no new extremes, but a series that is cut off can, and then feeds on them.
        most = x.abs().amax((2, 3), keepdim=True).clamp(min=_EXTREME)
        return self.carried(x, start, dynamics.path(start)[-1]).clamp(-most, most)

    def spectrum(self, x: Tensor) -> Tensor:
        """The coefficients of fields, with their margins."""
        return to_spectrum(x.float(), self.domain)

    def carried(self, x: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """The states x, once their resolved waves have gone from `start` to `end`."""
        change = resized(end - self.memory * start, self.resolution.top, self.domain)
        change = torch.fft.irfft2(change, self.domain, norm="forward")
        return self.memory * x + change[..., : self.grid[0], : self.grid[1]]

    def waves(self, resolution: Resolution) -> Waves:
        return _waves(self.domain, tuple(resolution.top), self.steady.device)

    def dynamics(self, resolution: Resolution) -> "Dynamics":
        """The equation as it is learnt so far."""
        waves = self.waves(resolution)
        substeps = resolution.substeps
        k2 = waves.k.square().sum(0)
        flow = self.flow(waves, 1 / substeps)
        rates = torch.tensordot(self.damping.square(), torch.stack([k2**0, k2, k2**2]), 1)
        decay = (rates.clamp(max=_MOST_DAMPING) * (-0.5 / substeps)).exp()
        limit = waves.speed_limit
        return Dynamics(waves, substeps, lambda c: flow(c).clamp(-limit, limit), decay)

    def flow(self, waves: Waves, share: float = 1.0) -> Callable[[Tensor], Tensor]:
        """From coefficients to (batch, channel, axis, *shape), in cells a `share` of a step."""
        unit = share * self._unit
        d_row, d_column = 1j * waves.k  # the derivatives along each axis
        kernels = torch.tensordot(self.whitening, _kernels(waves.k.square().sum(0)), 1)
        stream, potential = torch.tensordot(self.filters[:, :2], kernels[0], 1).unbind(1)
        response = torch.stack(
            [d_column * stream + d_row * potential, d_column * potential - d_row * stream], 1
        )
        response = unit * (response + torch.tensordot(self.filters[:, 2:], kernels[1], 1))
        gain = None if self.gain is None else 1 + _interpolated(self.gain, waves.shape)
        steady = unit * _interpolated(self.steady, waves.shape)

        def flow(c: Tensor) -> Tensor:
            if self.mix is not None:
                c = combined(self.mix, c)
            u = waves.fields(c[:, :, None] * response)
            if gain is not None:
                u = u * gain
            if self.spread is not None:
                u = combined(self.spread, u)
            return steady + u

        return flow


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A transport's equation at one resolution. `decay` is that of half a substep."""

    waves: Waves
    substeps: int
    flow: Callable[[Tensor], Tensor]
    decay: Tensor

    def path(
        self, c: Tensor, sources: Tensor | None = None, backward: bool = False
    ) -> list[Tensor]:
        """The coefficients at both ends and between the substeps, in order of time.

        `sources` (time, *c.shape) are added at those times, each as a rate a step.
        """
        sign = -1 if backward else 1
        path = [c]
        decay = (self.decay**sign).to(c.dtype)
        kicks = () if sources is None else (sources * (sign / 2 / self.substeps)).unbind()[::sign]
        for k in range(self.substeps):
            if kicks:
                c = c + kicks[k]
            c = self.waves.advect(c * decay, self.flow, sign) * decay
            if kicks:
                c = c + kicks[k + 1]
            path.append(c)
        return path[::sign]


def _kernels(k2: Tensor) -> Tensor:
    inverses = [torch.where(k2 > 0, 1 / (k2 + kappa**2), 0) for kappa in _SCREENING]
    return torch.stack([*inverses, torch.ones_like(k2)])


def _interpolated(nodes: Tensor, shape: Sequence[int]) -> Tensor:
    """Values at evenly spaced nodes, on a periodic grid."""
    closed = F.pad(nodes, (0, 1, 0, 1), mode="circular")
    size = [n + 1 for n in shape]
    values = F.interpolate(closed, size, mode="bilinear", align_corners=True)
    return values[..., :-1, :-1].contiguous()
