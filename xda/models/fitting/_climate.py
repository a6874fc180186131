"""The seasonal and daily cycle of a history, and the context that networks see of it."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from xda import cf
from xda.bridge import Layout

PIECE = 8_000_000  # values of a history that are worked on at a time
_HARMONICS = 2  # of the year and of the day, which hold nearly all of either cycle
_MONTHS, _DAYS = 11, 4  # the least that tell those cycles from weather, by judgement


class Climate(nn.Module):
    """Normalises states: anomaly = (x − cycle(t)) / scale.

    The cycle is a constant and `seasonal` and `daily` harmonics at each point, the first harmonics
    also multiplied together. `fixed` holds channels that never change: static fields and position.
    """

    coefficients: Tensor
    centre: Tensor
    scale: Tensor
    fixed: Tensor

    def __init__(self, shape: Sequence[int], seasonal: int, daily: int, fixed: int) -> None:
        super().__init__()
        self.shape, self.seasonal, self.daily = tuple(shape), seasonal, daily
        terms = self.terms(np.zeros(1), "standard").shape[1]
        channel = (shape[0], *(1,) * (len(shape) - 1))
        for name, size in {"coefficients": (terms, *shape), "centre": channel}.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64, device="cpu"))
        self.register_buffer("scale", torch.ones(channel, dtype=torch.float64, device="cpu"))
        self.register_buffer("fixed", torch.zeros(fixed, *shape[1:], device="cpu"))

    def settings(self) -> dict[str, object]:
        """The constructor's arguments."""
        sizes = {"seasonal": self.seasonal, "daily": self.daily, "fixed": len(self.fixed)}
        return {"shape": self.shape, **sizes}

    def terms(self, times: np.ndarray, calendar: str) -> np.ndarray:
        """The cycle's basis functions, of shape (time, term)."""
        year = _harmonics(cf.year_phase(times, calendar), self.seasonal)
        day = _harmonics(times / cf.DAY % 1, self.daily)
        return np.stack(
            [np.ones(len(times)), *year, *day, *(a * b for a in year[:2] for b in day[:2])], 1
        )

    def cycle(self, terms: Tensor) -> Tensor:
        """The cycle at some times, of shape (time, channel, *grid)."""
        return torch.tensordot(terms, self.coefficients, 1)

    def context(self, past: Tensor, terms: Tensor) -> Tensor:
        """Channels for a network, from anomalies (batch, frames, channel, *grid).

        After the anomalies come the cycle and its phase at the next time, and the fixed channels.
        """
        parts = [past.flatten(1, 2)]
        phases = [1, 2] if self.seasonal else []  # the first harmonics, among the terms
        phases += [2 * self.seasonal + 1, 2 * self.seasonal + 2] if self.daily else []
        if len(self.shape) > 1 and (phases or len(self.fixed)):
            parts.append((self.cycle(terms) - self.centre) / (2 * self.scale))
        parts += [
            terms[:, phases].reshape(len(terms), -1, *(1,) * (len(self.shape) - 1)),
            self.fixed[None],
        ]
        return torch.cat([p.float().expand(len(past), -1, *self.shape[1:]) for p in parts], 1)


def _harmonics(phase: np.ndarray, count: int) -> list[np.ndarray]:
    return [f(2 * np.pi * k * phase) for k in range(1, count + 1) for f in (np.cos, np.sin)]


def blank_climate(
    layout: Layout, valid: np.ndarray, rolled: Sequence[int], times: np.ndarray, calendar: str
) -> Climate:
    """A climate with as many harmonics as `times` can tell, and with its fixed channels."""
    dated = calendar != cf.PLAIN
    months = np.unique((times / (365.25 * cf.DAY) % 1 * 12).astype(int)).size if dated else 0
    hours = np.unique(np.round(times % cf.DAY)).size if dated else 0
    daily = min(hours // 2, _HARMONICS) if np.ptp(times) >= _DAYS * cf.DAY else 0
    fixed = _fixed_channels(layout, valid, rolled)
    climate = Climate(layout.shape, _HARMONICS if months >= _MONTHS else 0, daily, len(fixed))
    climate.fixed.copy_(torch.from_numpy(fixed))
    return climate


def normalise(
    climate: Climate,
    values: np.ndarray,
    terms: np.ndarray,
    frames: np.ndarray,
    origin: np.ndarray,
    valid: np.ndarray,
    rolled: Sequence[int],
) -> None:
    """Fit `climate` to some `frames` by least squares, and make anomalies of them in place.

    `values` are (frame, channel, *grid) less `origin`, and `terms` the cycle's (frame, term). The
    cycle is the same all along the `rolled` axes.
    """
    shape, flat = climate.shape, values.reshape(len(values), -1)
    pieces = np.array_split(frames, math.ceil(len(frames) * flat.shape[1] / PIECE))
    gram = sum(terms[part].T @ terms[part] for part in pieces)
    moments = sum(terms[part].T @ flat[part] for part in pieces)
    cycle = np.linalg.lstsq(np.asarray(gram), np.asarray(moments), rcond=1e-6)[0]
    cycle[0] += origin
    cycle = cycle.reshape(-1, *shape)
    cycle[:] = cycle.mean(tuple(rolled), keepdims=True)
    shift = cycle.reshape(len(cycle), -1).copy()
    shift[0] -= origin

    squares = np.zeros(flat.shape[1])
    for part in pieces:
        flat[part] -= (terms[part] @ shift * valid).astype(np.float32)
        squares += np.square(flat[part], dtype=float).sum(0)

    def by_channel(x: np.ndarray) -> np.ndarray:
        return x.reshape(shape[0], -1).sum(1).reshape(climate.scale.shape)

    cells = by_channel(valid).clip(1)
    centre = by_channel(cycle[0].ravel() * valid) / cells
    # A field that never changes keeps a scale too small to matter, rather than none.
    least = 1e-9 * np.abs(centre) + 1e-30
    scale = np.maximum(np.sqrt(by_channel(squares) / (cells * len(frames))), least)
    for part in pieces:
        values[part] /= scale.astype(np.float32)

    cycle[0] = np.where(valid.reshape(shape), cycle[0], centre)
    climate.coefficients, climate.centre, climate.scale = map(
        torch.from_numpy, (cycle, centre, scale)
    )


def _fixed_channels(layout: Layout, valid: np.ndarray, rolled: Sequence[int]) -> np.ndarray:
    """Static fields, the mask and the position along each axis that is not homogeneous."""
    sizes, channels = dict(zip(layout.grid_dims, layout.shape[1:], strict=True)), []
    for name in sorted(set(layout.static) - cf.descriptive(layout.template)):
        field = layout.template.variables[name].astype(float)
        if field.dims and set(field.dims) <= set(sizes) and field.std() > 0:
            channels.append(((field - field.mean()) / field.std()).fillna(0))
    if sizes and not valid.all():
        channels.append(xr.Variable(list(sizes), valid.reshape(layout.shape).mean(0)))
    for axis, (dim, size) in enumerate(sizes.items(), 2):
        turn = np.arange(size) / size * 2 * np.pi
        waves = [np.cos(turn), np.sin(turn)] if dim in layout.grid.periodic else [turn / np.pi - 1]
        channels += [xr.Variable(dim, wave) for wave in waves if axis not in rolled]
    fixed = np.array([channel.set_dims(sizes).values for channel in channels])
    return fixed.reshape(len(channels), *sizes.values())
