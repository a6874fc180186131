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
# The least months and days that tell those cycles from weather, by judgement.
_MONTHS = 11
_DAYS = 4
_FRAMES_A_TERM = 2  # the least that leave anomalies to speak of
_BEYOND_CHANCE = 3.3  # a cycle's power over that of chance; χ² of four terms passes it once in 100


class Climate(nn.Module):
    """Normalises states: anomaly = (x − cycle(t)) / scale.

    The cycle is a constant and `seasonal` and `daily` harmonics at each point, the first harmonics
    also multiplied together. `fixed` holds channels that never change: static fields and position.
    Further cycles are named in `offsets`: "bias" is that of a base model's forecasts, and "lift"
    that of the values hidden behind a bound. Each is counted from the cycle itself.
    """

    coefficients: Tensor
    centre: Tensor
    scale: Tensor
    fixed: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        seasonal: int,
        daily: int,
        fixed: int,
        offsets: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.seasonal = seasonal
        self.daily = daily
        terms = self.terms(np.zeros(1), "standard").shape[1]
        channel = (shape[0], *(1,) * (len(shape) - 1))
        for name, size in {"coefficients": (terms, *shape), "centre": channel}.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64, device="cpu"))
        self.register_buffer("scale", torch.ones(channel, dtype=torch.float64, device="cpu"))
        self.register_buffer("fixed", torch.zeros(fixed, *shape[1:], device="cpu"))
        self.offsets: list[str] = []
        for name in offsets:
            self.add_offset(name, torch.zeros_like(self.coefficients))

    def add_offset(self, name: str, coefficients: Tensor) -> None:
        """Keep a further cycle."""
        self.offsets.append(name)
        self.register_buffer(name, coefficients.to(self.coefficients))

    def settings(self) -> dict[str, object]:
        """The constructor's arguments."""
        return {
            "shape": self.shape,
            "seasonal": self.seasonal,
            "daily": self.daily,
            "fixed": len(self.fixed),
            "offsets": self.offsets,
        }

    def terms(self, times: np.ndarray, calendar: str) -> np.ndarray:
        """The cycle's basis functions, of shape (time, term)."""
        return cf.cycle_terms(times, calendar, self.seasonal, self.daily)

    def cycle(self, terms: Tensor, offset: str | None = None) -> Tensor:
        """The cycle at some times, of shape (time, channel, *grid), plus any such `offset`."""
        cycle = torch.tensordot(terms, self.coefficients, 1)
        if offset not in self.offsets:
            return cycle
        return cycle + torch.tensordot(terms, self.get_buffer(offset), 1)

    def context(self, past: Tensor, terms: Tensor, forcing: Tensor | None) -> Tensor:
        """Channels for a network, from anomalies (batch, frames, channel, *grid).

        After the anomalies come those of any forcings, the cycle and its phase at the next time,
        and the fixed channels.
        """
        parts = [past.flatten(1, 2)]
        if forcing is not None:
            parts.append(forcing)
        phases = []  # the places of the first harmonics among the terms
        if self.seasonal:
            phases += [1, 2]
        if self.daily:
            phases += [2 * self.seasonal + 1, 2 * self.seasonal + 2]
        if len(self.shape) > 1 and (phases or len(self.fixed)):
            parts.append((self.cycle(terms) - self.centre) / (2 * self.scale))
        parts += [
            terms[:, phases].reshape(len(terms), -1, *(1,) * (len(self.shape) - 1)),
            self.fixed[None],
        ]
        return torch.cat([p.float().expand(len(past), -1, *self.shape[1:]) for p in parts], 1)


def harmonics_of(times: np.ndarray, calendar: str, monthly: bool) -> tuple[int, int]:
    """As many harmonics of the year and of the day as `times` can tell."""
    if calendar == cf.PLAIN:
        return 0, 0
    months = np.unique((times / (365.25 * cf.DAY) % 1 * 12).astype(int)).size
    hours = 0 if monthly else np.unique(np.round(times % cf.DAY)).size
    daily = min(hours // 2, _HARMONICS) if np.ptp(times) >= _DAYS * cf.DAY else 0
    seasonal = _HARMONICS if months >= _MONTHS else 0
    return seasonal, daily


def in_pieces(frames: np.ndarray, size: int) -> list[np.ndarray]:
    """Frames of that many values each, in runs that are small enough to work on."""
    count = min(math.ceil(len(frames) * size / PIECE), len(frames))
    return np.array_split(frames, count) if count else []


def fit_cycle(
    values: np.ndarray,
    terms: np.ndarray,
    frames: np.ndarray,
    rolled: Sequence[int],
    origin: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Coefficients (term, channel, *grid) by least squares, the same all along the `rolled` axes.

    `values` are (frame, channel, *grid) less `origin`, and `terms` the cycle's (frame, term).
    """
    flat = values.reshape(len(values), -1)
    pieces = in_pieces(frames, flat.shape[1])
    gram = sum(terms[part].T @ terms[part] for part in pieces)
    moments = sum(terms[part].T @ flat[part] for part in pieces)
    cycle = np.linalg.lstsq(np.asarray(gram), np.asarray(moments), rcond=1e-6)[0]
    cycle[0] += origin
    cycle = cycle.reshape(-1, *values.shape[1:])
    cycle[:] = cycle.mean(tuple(rolled), keepdims=True)
    return cycle


def shows_cycle(
    values: np.ndarray, terms: np.ndarray, frames: np.ndarray, past: np.ndarray
) -> bool:
    """Whether any channel has more of a cycle than red noise has. `past` precede the `frames`."""
    cycle = fit_cycle(values, terms, frames, ())
    channels = values.shape[1]
    waves = terms[:, 1:] - terms[frames, 1:].mean(0)
    sums = np.zeros((3, channels))
    for part in in_pieces(np.arange(len(frames)), values[0].size):
        now, last = (
            values[k] - np.tensordot(terms[k], cycle, 1) for k in (frames[part], past[part])
        )
        products = np.tensordot(waves[frames[part]], cycle[1:], 1) ** 2, now**2, now * last
        sums += [x.reshape(len(part), channels, -1).sum((0, 2)) for x in products]
    power, variance, lagged = sums
    memory = (lagged / variance.clip(1e-300)).clip(0, 0.99)
    chance = waves.shape[1] * variance / len(frames) * (1 + memory) / (1 - memory)
    return bool((power > _BEYOND_CHANCE * chance).any())


def anomalies_of(frames: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Frames (time, size) less their cycle, and widened by what the fit of that has taken."""
    calendar = cf.calendar_of(times)
    numbers = cf.to_number(times)
    distinct = times[np.unique(numbers, return_index=True)[1]]
    monthly = len(distinct) > 1 and bool(cf.TimeStep.usual(distinct).months)
    terms = cf.cycle_terms(numbers, calendar, *harmonics_of(numbers, calendar, monthly))
    if len(terms) <= _FRAMES_A_TERM * terms.shape[1]:
        terms = terms[:, :1]
    frames = frames - frames[0]
    frames -= terms @ fit_cycle(frames, terms, np.arange(len(frames)), ())
    return frames * math.sqrt(len(frames) / (len(frames) - np.linalg.matrix_rank(terms)))


def normalise(
    climate: Climate,
    values: np.ndarray,
    terms: np.ndarray,
    frames: np.ndarray,
    origin: np.ndarray,
    valid: np.ndarray,
    rolled: Sequence[int],
    share: float = 0.0,
) -> None:
    """Fit `climate` to some `frames` as by `fit_cycle`, and make anomalies of them in place.

    The scale is at least the `share` of the cycle's own amplitude.
    """
    shape = climate.shape
    flat = values.reshape(len(values), -1)
    pieces = in_pieces(frames, flat.shape[1])
    cycle = fit_cycle(values, terms, frames, rolled, origin)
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
    least += share * np.sqrt(by_channel(np.square(shift[1:]).sum(0) * valid) / cells)
    scale = np.maximum(np.sqrt(by_channel(squares) / (cells * len(frames))), least)
    for part in pieces:
        values[part] /= scale.astype(np.float32)

    cycle[0] = np.where(valid.reshape(shape), cycle[0], centre)
    climate.coefficients = torch.from_numpy(cycle)
    climate.centre = torch.from_numpy(centre)
    climate.scale = torch.from_numpy(scale)


def fixed_channels(
    layout: Layout, valid: np.ndarray, rolled: Sequence[int], forcings: Sequence[str]
) -> np.ndarray:
    """Static fields, the mask and the position along each axis that is not homogeneous."""
    sizes = dict(zip(layout.grid_dims, layout.shape[1:], strict=True))
    channels = []
    for name in sorted(set(layout.static) - {*forcings} - cf.descriptive(layout.template)):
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
