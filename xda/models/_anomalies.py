"""Fitting a climate to a history, and turning the history into anomalies about it."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr

from xda.bridge._layout import Layout
from xda.cf._axes import descriptive
from xda.cf._calendar import DAY, PLAIN
from xda.models._climate import Climate

PIECE = 8_000_000  # values of a history that are worked on at a time


def blank_climate(
    layout: Layout, valid: np.ndarray, rolled: Sequence[int], times: np.ndarray, calendar: str
) -> Climate:
    """A climate with as many harmonics as `times` can tell, and with its fixed channels."""
    dated = calendar != PLAIN
    months = np.unique((times / (365.25 * DAY) % 1 * 12).astype(int)).size if dated else 0
    hours = np.unique(np.round(times % DAY)).size if dated else 0
    daily = min(hours // 2, 2) if np.ptp(times) >= 4 * DAY else 0
    fixed = _fixed_channels(layout, valid, rolled)
    climate = Climate(layout.shape, 2 if months >= 11 else 0, daily, len(fixed))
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
    for name in sorted(set(layout.static) - descriptive(layout.template)):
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
