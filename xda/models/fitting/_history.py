"""A history as training samples: read once, in pieces, and normalised."""

import math
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_numpy, to_tensor
from xda.models.fitting._climate import PIECE, blank_climate, normalise
from xda.support import listing

_IN_MEMORY = 1_500_000_000  # bytes; a longer history goes to a temporary file

Symmetry = Callable[[Tensor], Tensor]


class History:
    """Transitions of a Dataset over time. A member dimension holds independent trajectories.

    A sample's index is that of its target frame. Frames with missing values are gaps.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        *,
        dt: Any,
        frames: int,
        static: Sequence[str],
        validation: float,
        homogeneous: Sequence[str],
        symmetries: Sequence[Symmetry],
        device: torch.device,
    ) -> None:
        time = cf.find_time(ds)
        if time is None or time.dim is None:
            raise ValueError(f"a history needs a time dimension; this has {listing(ds.dims)}")
        self.device, self.symmetries = device, symmetries
        self.calendar = cf.calendar_of(time.values)
        self.times = cf.to_number(time.values)
        self._check_times(time.values)
        self.dt = self._step(dt)

        member = cf.find_member(ds)
        still = [str(k) for k in ds.data_vars if time.dim not in ds[k].dims]
        moving = [k for k in cf.value_names(ds) if k not in (*still, *static)]
        self.runs = ds.sizes[member] if member else 1
        first = ds.isel({member: 0}, drop=True) if member else ds
        self.layout = Layout.of(first, [*static, *still], "the history")
        self.rolled = self._rolled_axes(homogeneous)
        self.values = self.scratch()
        origin = self.layout.pack(self.layout.template, dtype=np.float64)
        origin[~np.isfinite(origin)] = 0
        whole, self.valid = self._read(ds[moving], time.dim, member, origin)
        self._split(whole, frames, validation)
        start, end = (cf.show(time.values[k]) for k in (self.times.argmin(), self.times.argmax()))
        self.summary = f"{len(self.training) + len(self.validation):,} steps from {start} to {end}"

        times = self.times.repeat(self.runs)
        climate = blank_climate(self.layout, self.valid, self.rolled, times[whole], self.calendar)
        self.terms = climate.terms(times, self.calendar)
        used = np.flatnonzero(whole)
        normalise(climate, self.values, self.terms, used, origin, self.valid, self.rolled)
        self.climate = climate.to(device)

    def _check_times(self, labels: np.ndarray) -> None:
        if np.isnan(self.times).any():
            raise ValueError("the history has a missing time: drop that frame")
        _, first, counts = np.unique(self.times, return_index=True, return_counts=True)
        if (counts > 1).any():
            twice = cf.show(labels[first[counts > 1][0]])
            raise ValueError(f"the history holds {twice} twice: use drop_duplicates first")
        if len(self.times) < 2:
            raise ValueError("a history needs at least two times")

    def _step(self, dt: Any) -> float:
        """The step asked for, or else the usual spacing."""
        if dt is not None:
            step, dated = cf.duration(dt, "dt")
            if dated != (self.calendar != cf.PLAIN):
                raise ValueError(f"dt = {dt!r} does not suit a history in {self.calendar} time")
            return step
        gaps = np.diff(np.sort(self.times))
        typical = np.sort(gaps)[(len(gaps) - 1) // 2]
        monthly = self.calendar != cf.PLAIN and 28 * cf.DAY <= typical <= 31 * cf.DAY
        if monthly and np.ptp(gaps[gaps < 32 * cf.DAY]):
            raise ValueError("months differ in length, and a model needs one fixed step")
        return float(f"{gaps[np.isclose(gaps, typical, rtol=1e-2)].mean():.6g}")

    def _rolled_axes(self, homogeneous: Sequence[str]) -> list[int]:
        periodic = [d for d in self.layout.grid_dims if d in self.layout.grid.periodic]
        if set(homogeneous) - set(periodic):
            raise ValueError(f"homogeneous takes periodic dimensions; here: {listing(periodic)}")
        return [2 + self.layout.grid_dims.index(d) for d in homogeneous]

    def scratch(self) -> np.ndarray:
        """An array with room for one state for each index."""
        shape = (len(self.times) * self.runs, *self.layout.shape)
        if 4 * math.prod(shape) <= _IN_MEMORY:
            return np.zeros(shape, np.float32)
        with tempfile.TemporaryFile() as file:  # the mapping outlives the name and the handle
            return np.memmap(file, np.float32, "w+", shape=shape)

    def _read(
        self, ds: xr.Dataset, dim: str, member: str | None, origin: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fill `values`, less `origin` for precision. Returns whole frames and valid cells."""
        size = self.layout.size
        flat = self.values.reshape(len(self.times), self.runs, size)
        counts, valid = np.zeros(flat.shape[:2], int), np.zeros(size, bool)
        length = max(PIECE // (size * self.runs), 1)
        for start in range(0, len(self.times), length):
            part = slice(start, start + length)
            piece = ds.isel({dim: part}).compute()
            values = self.layout.pack(piece, [dim, member] if member else [dim], np.float64)
            values = values.reshape(-1, self.runs, size) - origin
            finite = np.isfinite(values)
            flat[part], counts[part] = np.where(finite, values, 0), finite.sum(-1)
            valid |= finite.any((0, 1))
        whole = counts.ravel() == valid.sum()
        if not valid.any() or not whole.any():
            raise ValueError(
                "every frame of the history has missing values that others lack: "
                "fill them, or mask the same cells at all times"
            )
        return whole, valid

    def _split(self, whole: np.ndarray, frames: int, validation: float) -> None:
        """Find the samples, and hold out the latest."""
        earlier = [self.times - k * self.dt for k in range(frames, 0, -1)]
        steps = np.stack([cf.match_times(self.times, t, self.calendar) for t in earlier], 1)
        self.past = (steps[:, None] * self.runs + np.arange(self.runs)[:, None]).reshape(-1, frames)
        usable = np.flatnonzero(whole & ((self.past >= 0) & whole[self.past.clip(0)]).all(1))
        if len(usable) < 10:
            raise ValueError(
                f"the history has {len(usable)} whole transitions one step apart; a fit needs at "
                "least 10, and many more to be of use"
            )
        usable = usable[np.argsort(self.times[usable // self.runs], kind="stable")]
        held_out = max(round(validation * len(usable)), 1)
        self.training, self.validation = usable[:-held_out], usable[-held_out:]

    def mean_state(self) -> Layout:
        """The layout, with the mean state for its template and NaN in the masked cells."""
        mean = np.where(self.valid, to_numpy(self.climate.coefficients[0]).ravel(), np.nan)
        template = self.layout.unpack(mean.astype(self.layout.dtype))
        template.attrs.pop("xda_model", None)
        return Layout(template, self.layout.names)

    def batch(self, index: np.ndarray) -> tuple[Tensor, Tensor]:
        """The context and the target of some samples."""
        past, target = (torch.from_numpy(self.values[k]) for k in (self.past[index], index))
        terms = to_tensor(self.terms[index], self.device)
        return self.climate.context(past.to(self.device), terms), target.to(self.device)

    def shuffle(self, fields: list[Tensor], generator: torch.Generator) -> list[Tensor]:
        """The context and further states, moved by a random symmetry of the system."""
        if not self.rolled and not self.symmetries:
            return fields

        def choose(count: int) -> int:
            return int(torch.randint(count, (), generator=generator, device="cpu"))

        channels, frames = self.layout.shape[0], self.past.shape[1]
        context, *states = fields
        states = [*context[:, : frames * channels].split(channels, 1), *states]
        for symmetry in [s for s in self.symmetries if choose(2)]:
            states = [symmetry(state) for state in states]
        if self.rolled:
            shifts = [choose(context.shape[axis]) for axis in self.rolled]
            states = [state.roll(shifts, self.rolled) for state in states]
        return [torch.cat([*states[:frames], context[:, frames * channels :]], 1), *states[frames:]]
