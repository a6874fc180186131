"""Perturbations made of a history's own anomalies."""

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.diffusion import evenly
from xda.emulators import anomalies_of, found_bounds
from xda.support import listing

_FRAMES = 32, 2000  # the fewest and the most that are read
_VALUES = 100_000_000  # in all of them, between those limits
_SEASON = 0.125  # of a year, on either side of the state's date
_PLENTY = 200  # frames, for which that season is widened
_COMPARED = 150  # frames of each half of the history, that tell what is chance
_TURNS = 12  # at which they are compared
_WORTH = 0.2  # the least share of turned patterns for which the history's own are diluted


class Patterns:
    """The anomalies (frame, size) of a history, in the labels and units of `layout`."""

    def __init__(self, history: xr.Dataset, layout: Layout) -> None:
        time = cf.find_time(history)
        member = cf.find_member(history)
        if time is None or time.dim is None or len(time.values) < 3:
            raise ValueError(f"a history needs at least 3 times; this has {listing(history.dims)}")
        missing = [name for name in layout.names if not cf.match_variable(name, history.data_vars)]
        if missing:
            raise ValueError(f"the history lacks {listing(missing)}: name that in static=")
        runs = history.sizes[member] if member else 1
        self.layout = layout
        count = int(np.clip(_VALUES // layout.size, *_FRAMES)) // runs
        # At random, since an even stride could fall in step with the day.
        chosen = np.sort(np.random.default_rng(0).permutation(len(time.values))[: max(count, 3)])
        lead = [time.dim, *filter(None, [member])]
        fields = {}
        for name in layout.names:
            array = cf.dequantify(history[cf.match_variable(name, history.data_vars)])
            like = layout.template[name]
            what = f"the history's {name!r}"
            array = array.isel({time.dim: chosen}, missing_dims="ignore")
            values = cf.conform(array, like, what, lead).variable.astype(float)
            fields[name] = cf.convert(values, cf.units_of(array), cf.units_of(like), what)
        frames = layout.pack(xr.Dataset(fields), lead, float).reshape(-1, layout.size)
        frames[:, ~layout.valid] = np.nan
        known = np.isfinite(frames)
        never = layout.valid & ~known.any(0)
        if never.any():
            name = layout.name_at(int(never.argmax()))
            raise ValueError(f"the history masks {never.sum()} cells in which {name!r} has values")
        whole = (known | ~layout.valid).all(1)
        if whole.sum() < 3:
            raise ValueError("the history has fewer than 3 frames without missing values")
        self.times = time.values[chosen].repeat(runs)[whole]
        frames = frames[whole]
        self.bounds = found_bounds(frames, layout)
        for name, field in layout.fields.items():
            if turn := cf.full_turn(name, layout.template[name]):
                angles = frames[:, field.span]
                frames[:, field.span] = cf.wrapped(angles - cf.circular_mean(angles, 0, turn), turn)
        self.anomalies = anomalies_of(np.nan_to_num(frames), self.times)

    def draw(
        self,
        members: int,
        time: cf.TimeAxis | None,
        spread: np.ndarray | None,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """Perturbations (member, size) for a state at `time`, with the history's own variance."""
        anomalies = self.anomalies[self._in_season(time)]
        changes = _mixtures(anomalies, members, generator)
        axis = self._ring()
        if axis is not None:
            shape = (-1, *self.layout.shape)
            std = np.sqrt(np.mean(anomalies**2, 0))
            z = (anomalies / np.where(std > 0, std, 1)).reshape(shape)
            if share := _share_of_turned(z, axis):
                turned = _turned_mixtures(z, axis, members, generator).reshape(members, -1)
                changes = np.sqrt(1 - share) * changes + np.sqrt(share) * std * turned
        return changes if spread is None else self._rescaled(changes, spread)

    def _ring(self) -> int | None:
        """The axis of (frame, channel, *grid) round which patterns may be turned, if any."""
        layout = self.layout
        axes = layout.periodic_axes
        return axes[-1] if axes and layout.valid.all() else None

    def _in_season(self, time: cf.TimeAxis | None) -> np.ndarray:
        calendars = cf.calendar_of(self.times), cf.calendar_of(time.values) if time else cf.PLAIN
        if time is None or cf.PLAIN in calendars:
            return np.ones(len(self.times), bool)
        theirs, ours = (
            cf.year_phase(cf.to_number(t), calendar)
            for t, calendar in zip((self.times, time.values), calendars, strict=True)
        )
        gaps = np.abs(cf.wrapped(theirs[:, None] - evenly(ours, 24), 1)).min(1)
        return gaps <= max(_SEASON, np.sort(gaps)[:_PLENTY][-1])

    def _rescaled(self, changes: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """With the `spread` where that is not NaN; the other variables keep their balance.

        One number for a variable is its mean spread, and a field is its spread at each point.
        """
        factors = np.full(len(spread), np.nan)
        means = []
        variance = changes.var(0, ddof=1)
        for name, field in self.layout.fields.items():
            cells = np.arange(len(spread))[field.span][self.layout.valid[field.span]]
            wanted = spread[cells]
            present = variance[cells]
            if np.isnan(wanted).all():
                continue
            if wanted.any() and not present.any():
                raise ValueError(f"{name!r} never varies in the history, so it can have no spread")
            divisor = present if np.ptp(wanted) else np.full_like(present, present.mean())
            factors[cells] = wanted / np.sqrt(np.where(divisor > 0, divisor, np.inf))
            if wanted.any():
                means.append(np.mean(wanted**2) / present.mean())
        return changes * np.nan_to_num(factors, nan=np.exp(np.mean(np.log(means)) / 2))


def _mixtures(frames: np.ndarray, members: int, generator: np.random.Generator) -> np.ndarray:
    """Orthogonal mixtures, which repeat no frame, and with enough members lose nothing."""
    mixes = generator.standard_normal((members, len(frames)))
    left, _, right = np.linalg.svd(mixes - mixes.mean(0), full_matrices=False)
    rank = min(members - 1, len(frames))
    return left[:, :rank] @ (right[:rank] @ frames) * np.sqrt((members - 1) / rank)


def _turned_mixtures(
    z: np.ndarray, axis: int, members: int, generator: np.random.Generator
) -> np.ndarray:
    """Mixtures of all frames in all their turns along an axis: each wave has its own weights."""
    waves = np.moveaxis(np.fft.rfft(z, axis=axis, norm="ortho"), axis, 0)
    draws = generator.standard_normal((z.shape[axis], members, len(z)))
    weights = np.fft.rfft(draws - draws.mean(1, keepdims=True), axis=0, norm="ortho")
    mixed = (weights @ waves.reshape(*waves.shape[:2], -1)).reshape(-1, members, *waves.shape[2:])
    return np.fft.irfft(np.moveaxis(mixed, 0, axis), z.shape[axis], axis, "ortho") / len(z) ** 0.5


def _share_of_turned(z: np.ndarray, axis: int) -> float:
    """How far to shrink the correlations S of some frames toward T, their mean over all turns.

    A short history has correlations by chance, and T has far fewer. What the S − T of the history's
    two halves have in common is real, and the rest is chance.
    """
    halves = [evenly(half, _COMPARED) for half in np.array_split(np.arange(len(z)), 2)]
    first, second = (z[half].astype("f4") for half in halves)
    turns = evenly(np.arange(1, z.shape[axis]), _TURNS)

    def product(a: np.ndarray, b: np.ndarray) -> float:
        flat = b.reshape(len(b), -1).T
        by_turn = [
            np.mean((np.roll(a, k, axis).reshape(len(a), -1) @ flat) ** 2) for k in (0, *turns)
        ]
        return float(by_turn[0] - np.mean(by_turn[1:])) if len(turns) else 0.0

    real = max(product(first, second), 0)
    both = product(first, first) * product(second, second)
    chance = (np.sqrt(max(both, 0)) - real) / 2
    share = float(chance / (chance + real)) if chance > 0 else 0.0
    return share if share > _WORTH else 0.0
