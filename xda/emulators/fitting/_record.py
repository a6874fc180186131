"""A history's states, forcings and base forecasts as arrays: read once, in pieces."""

import math
import tempfile
from collections.abc import Callable, Sequence

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import Layout, to_numpy, to_tensor
from xda.emulators.fitting._base_model import BaseModel, Trial, base_noise, compared
from xda.emulators.fitting._climate import PIECE
from xda.emulators.fitting._drivers import forcing_channels
from xda.models import Context, Forcings, StepLength, StepTime
from xda.support import listing, progress_bar

_IN_MEMORY = 1_500_000_000  # bytes; a longer history goes to a temporary file
_BLOWN_UP = 1000  # times a history's range: no model errs by that much
_SAME_STEP = 1e-4  # the share by which rounding may change a spacing


def scratch(shape: Sequence[int]) -> np.ndarray:
    """Zeros in single precision."""
    if 4 * math.prod(shape) <= _IN_MEMORY:
        return np.zeros(shape, np.float32)
    with tempfile.TemporaryFile() as file:  # the mapping outlives the name and the handle
        return np.memmap(file, np.float32, "w+", shape=tuple(shape))


class Frames:
    """Fields (time · trajectory, channel, *grid), held less `origin` for precision.

    Attributes:
        valid: the cells that ever have a value. The others hold 0.
        whole: the frames that have a value in each of those.
    """

    def __init__(self, read: Callable[[slice], np.ndarray], times: int, what: str) -> None:
        """`read` gives some times as (time, trajectory, channel, *grid)."""
        last = read(slice(times - 1, times))
        _, runs, *shape = last.shape
        # In single precision, so that a value of 0 comes back as just that.
        origin = last[0, 0].ravel().astype("f4")
        self.origin = np.nan_to_num(origin, posinf=0, neginf=0).astype("f8")
        self.values = scratch((times * runs, *shape))
        size = len(self.origin)
        flat = self.values.reshape(times, runs, size)
        counts = np.zeros((times, runs), int)
        self.valid = np.zeros(size, bool)
        length = max(PIECE // (size * runs), 1)
        for part in (slice(start, start + length) for start in range(0, times, length)):
            values = read(part).reshape(-1, runs, size) - self.origin
            finite = np.isfinite(values)
            flat[part] = np.where(finite, values, 0)
            counts[part] = finite.sum(-1)
            self.valid |= finite.any((0, 1))
        self.whole = counts.ravel() == self.valid.sum()
        if not self.valid.any() or not self.whole.any():
            raise ValueError(
                f"every frame of {what} has missing values that others lack: "
                "fill them, or mask the same cells at all times"
            )

    def limits(self) -> np.ndarray:
        """For each channel (channel, 1), how far from `origin` a value has blown up."""
        channels = self.values.reshape(*self.values.shape[:2], -1)
        ranges = channels.max((0, 2)).astype(float) - channels.min((0, 2))
        return np.where(ranges > 0, _BLOWN_UP * ranges, np.inf)[:, None]

    def restored(self, values: np.ndarray) -> np.ndarray:
        """Values that are held as these are, in their own units and with NaN in masked cells."""
        return values + np.where(self.valid, self.origin, np.nan).reshape(self.values.shape[1:])


class Record:
    """A Dataset over time. A member dimension holds independent trajectories.

    Attributes:
        clock: each time as a number, on which steps are of equal length.
        states, drivers: the frames of the state, and of any forcings.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        dt: StepLength | None,
        static: Sequence[str],
        forcings: Sequence[str],
        least: cf.TimeStep | None = None,
    ) -> None:
        time = cf.find_time(ds)
        if time is None or time.dim is None:
            raise ValueError(f"a history needs a time dimension; this has {listing(ds.dims)}")
        self.labels = time.values
        self.calendar = cf.calendar_of(time.values)
        dim = time.dim
        self.step = step_of(time.values, dt)
        if dt is None and least and least.length > (1 - _SAME_STEP) * self.step.length:
            self.step = step_of(time.values, least)
        self.clock = self.step.clock(time.values)
        if np.unique(self.clock).size < self.clock.size:
            raise ValueError("a step of months needs one time in each month: resample the history")
        odd = [k for k in forcings if k not in ds.data_vars or dim not in ds[k].dims]
        if odd:
            raise ValueError(f"the history has no variable {listing(odd)} over time to force it")

        member = cf.find_member(ds)
        self.names = list(forcings)
        self.members = ds[member].reset_coords(drop=True) if member else xr.DataArray([0])
        fixed = [*static, *forcings, *(str(k) for k in ds.data_vars if dim not in ds[k].dims)]
        first = ds.isel({member: 0}, drop=True) if member else ds
        layout = Layout.of(first, fixed, "the history")
        self.layout = layout
        lead = [dim, member] if member else [dim]
        runs = len(self.members)

        def states(part: slice) -> np.ndarray:
            piece = ds[layout.names].isel({dim: part}).compute()
            sizes = {d: ds.sizes[d] for d in lead if d not in piece.dims}
            values = layout.pack(piece.expand_dims(sizes), lead, float)
            return values.reshape(-1, runs, *layout.shape)

        self.states = Frames(states, len(self.clock), "the history")
        self.drivers = None
        self.forcings = None
        if forcings:
            self.forcings = Forcings(ds, layout.template, forcings, self.step, self.members)
            self.drivers = Frames(self._drivers, len(self.clock), "the forcings")

    def _given(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """The forcings at some of the times, as (time · trajectory, ...)."""
        given = {} if self.forcings is None else self.forcings.read(times)
        lead = len(times), len(self.members)
        return {
            name: np.broadcast_to(v, (*lead, *v.shape[2:])).reshape(math.prod(lead), *v.shape[2:])
            for name, v in given.items()
        }

    def _drivers(self, part: slice) -> np.ndarray:
        given = self._given(np.arange(len(self.clock))[part])
        cpu = torch.device("cpu")
        tensors = {name: to_tensor(values, cpu) for name, values in given.items()}
        channels = forcing_channels(self.layout, self.names, tensors)
        return to_numpy(channels.unflatten(0, (-1, len(self.members))))

    def samples(self, frames: int) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's earlier ones, and the frames that can be learnt from, in order of time."""
        runs = len(self.members)
        whole = self.states.whole
        earlier = [self.clock - k * self.step.length for k in range(frames, 0, -1)]
        steps = np.stack([cf.match_times(self.clock, t, self.calendar) for t in earlier], 1)
        past = (steps[:, None] * runs + np.arange(runs)[:, None]).reshape(-1, frames)
        usable = whole & ((past >= 0) & whole[past.clip(0)]).all(1)
        if self.drivers is not None:
            usable &= self.drivers.whole[past[:, -1].clip(0)]
        usable = np.flatnonzero(usable)
        return past, usable[np.argsort(self.clock[usable // runs], kind="stable")]

    def run_base(
        self,
        base: BaseModel,
        past: np.ndarray,
        samples: np.ndarray,
        device: torch.device,
        progress: bool,
    ) -> tuple[np.ndarray, np.ndarray, list[Trial]]:
        """The base's forecast of each sample, the samples that it got through, and two trials.

        Hidden state is carried along each trajectory, as a run carries it, until a gap.
        """
        base = base.to(device)
        states = self.states
        runs = len(self.members)
        guesses = scratch(states.values.shape)
        sound = np.zeros(len(past), bool)
        groups = np.split(samples, np.flatnonzero(np.diff(samples // runs)) + 1)
        hidden: dict[str, torch.Tensor] = {}
        trials: list[Trial] = []
        before = samples[:0]
        numbers = cf.to_number(self.labels)
        limits = states.limits()
        for group in progress_bar(progress, "base", len(groups), 0, iterable=groups, unit="step"):
            end = group[0] // runs
            start = past[group[0], -1] // runs
            members = group % runs
            if not np.array_equal(past[group, -1], before):
                hidden = {}
            x = states.restored(states.values[past[group]]).astype(self.layout.dtype)
            given = {k: v[members] for k, v in self._given(np.array([start])).items()}
            context = Context(
                StepTime(self.labels[end], self.labels[start], numbers[end], self.calendar),
                base_noise(int(end), len(members), device),
                hidden,
                {name: to_tensor(values, device) for name, values in given.items()},
                self.members[members],
            )
            fresh = not hidden
            before = group
            with torch.no_grad():
                forecast = to_numpy(base(to_tensor(x, device), context))
            flat = np.where(states.valid, forecast.reshape(len(members), -1) - states.origin, 0)
            sound[group] = (np.abs(flat).reshape(len(members), len(limits), -1) < limits).all(
                (1, 2)
            )
            guesses[group] = np.where(np.isfinite(flat), flat, 0).reshape(forecast.shape)
            if fresh and sound[group[0]]:  # the first and the last that need no earlier step
                arrays = {"past": x[:1], "forecast": compared(forecast[0])}
                arrays |= {f"forcing/{name}": values[:1] for name, values in given.items()}
                times = numbers[[start, end]].tolist()
                label = self.members.values.tolist()[members[0]]
                trials[1:] = [Trial(arrays, times, self.calendar, label, int(end))]
        return guesses, samples[sound[samples]], trials


def step_of(times: np.ndarray, dt: StepLength | None) -> cf.TimeStep:
    """The step asked for, or else the usual spacing of times that are fit to learn from."""
    numbers = cf.to_number(times)
    calendar = cf.calendar_of(times)
    if np.isnan(numbers).any():
        raise ValueError("the history has a missing time: drop that frame")
    _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
    if (counts > 1).any():
        twice = cf.show(times[first[counts > 1][0]])
        raise ValueError(f"the history holds {twice} twice: use drop_duplicates first")
    if len(times) < 2:
        raise ValueError("a history needs at least two times")
    step = cf.TimeStep.usual(times) if dt is None else cf.TimeStep.parse(dt, "dt").like(times)
    if step.dated != (calendar != cf.PLAIN):
        raise ValueError(
            f"dt = {getattr(dt, 'text', dt)!r} does not suit a history in {calendar} time"
        )
    return step
