"""Small groups of reports, within which the covariance of their departures is formed."""

import math
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from xda import cf
from xda.operators import ObservingNetwork

_GROUP = 48  # reports in a group, at most
_THINNING = 4  # from one scale of groups to the next
_AT_EACH_SCALE = 4  # groups that judge a radius
_VALUES_AT_ONCE = 4_000_000


def embedded(points: np.ndarray, space: cf.Space) -> np.ndarray:
    """Points (..., axis) in a flat space, where a Gaussian taper keeps a covariance positive."""
    if space.sphere:
        return points * cf.EARTH_RADIUS
    axes = [points[..., :0]]
    for k, axis in enumerate(space.axes):
        along = points[..., k : k + 1]
        if axis.period:  # a circle
            radius = axis.period / (2 * np.pi)
            along = radius * np.concatenate([np.cos(along / radius), np.sin(along / radius)], -1)
        axes.append(along)
    return np.concatenate(axes, -1)


def _squared_gaps(points: np.ndarray) -> np.ndarray:
    """Within each group of `points` (group, slot, axis). An unknown place is the group's middle."""
    known = np.isfinite(points)
    middle = np.nansum(points, 1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
    points = np.where(known, points - middle, 0)
    squares = np.square(points).sum(2)
    return (squares[:, :, None] + squares[:, None] - 2 * points @ points.swapaxes(1, 2)).clip(0)


class Groups:
    """Sets of reports. `index` (group, slot) is padded with the number of reports."""

    def __init__(self, sets: list[np.ndarray], where: cf.Locations, space: cf.Space) -> None:
        count = len(where.heights)
        self.index = np.full((len(sets), max(map(len, sets))), count)
        for row, members in zip(self.index, sets, strict=True):
            row[: len(members)] = members
        self.used = self.index < count
        self._where = where
        self._space = space
        self._tapers: dict[tuple[float, float], np.ndarray] = {}

    def pick(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """The `values` (report, ...) of each group's reports: (group, slot, ...)."""
        picked = values.take(self.index, 0, mode="clip")
        picked[~self.used] = fill
        return picked

    @cached_property
    def _horizontal(self) -> np.ndarray:
        return _squared_gaps(embedded(self.pick(self._where.points, np.nan), self._space))

    @cached_property
    def _vertical(self) -> np.ndarray:
        return _squared_gaps(self.pick(self._where.heights, np.nan)[..., None])

    @cached_property
    def extent(self) -> float:
        """The longest distance within a group."""
        return math.sqrt(self._horizontal.max())

    @cached_property
    def layered(self) -> bool:
        """Whether the reports lie at several heights."""
        heights = self._where.heights[np.isfinite(self._where.heights)]
        return bool(heights.size and np.ptp(heights) > 1e-6)

    def taper(self, length: float, height: float) -> np.ndarray:
        """exp(−d² / 2L²), where L is the `length` in the horizontal and the `height` across."""
        key = length, height
        if key not in self._tapers:
            if (len(self._tapers) + 1) * self._horizontal.size > _VALUES_AT_ONCE:
                self._tapers.clear()
            squares = self._horizontal / length**2
            if self.layered:
                squares += self._vertical / height**2
            self._tapers[key] = np.exp(-0.5 * np.minimum(squares, 100))
        return self._tapers[key]

    def covariance(self, roots: np.ndarray) -> np.ndarray:
        """rootsᵀ roots within each group, for `roots` (sample, report)."""
        rows = np.vstack([roots.T, np.zeros(len(roots))])
        length = max(_VALUES_AT_ONCE // (_GROUP * len(roots)), 1)
        parts = (rows[self.index[k : k + length]] for k in range(0, len(self.index), length))
        return np.concatenate([part @ part.swapaxes(1, 2) for part in parts])


class Grouping:
    """The groups of one observing network, which do not depend on the order of its reports."""

    def __init__(self, where: cf.Locations, variable: np.ndarray, space: cf.Space) -> None:
        self._where = where
        self._space = space
        self._points = np.nan_to_num(where.points).round(9) + 0.0
        keys = [variable, np.nan_to_num(where.heights), *self._points.T]
        self._sets = self._split(np.lexsort(keys))

    @staticmethod
    def of(network: ObservingNetwork, variable: np.ndarray, space: cf.Space) -> "Grouping":
        """That of a network, which is made once."""
        if network not in _GROUPINGS:
            _GROUPINGS[network] = Grouping(network.locations, variable, space)
        return _GROUPINGS[network]

    @cached_property
    def neighbours(self) -> Groups:
        """Every report, once, with those near it."""
        return Groups(self._sets, self._where, self._space)

    @cached_property
    def scales(self) -> Groups:
        """A few groups of neighbours, and a few of ever sparser samples of the reports."""
        if len(self._sets) == 1:
            return self.neighbours
        sets = self._sets
        chosen = []
        while True:
            count = min(_AT_EACH_SCALE, len(sets))
            chosen += [sets[(2 * k + 1) * len(sets) // (2 * count)] for k in range(count)]
            if len(sets) == 1:
                return Groups(chosen, self._where, self._space)
            reports = np.concatenate(sets)
            kept = np.random.default_rng(0).permutation(len(reports))
            kept = kept[: max(len(reports) // _THINNING, _GROUP)]
            sets = self._split(reports[np.sort(kept)])

    def _split(self, reports: np.ndarray) -> list[np.ndarray]:
        """Cut them across their longest axis, until each part is small enough."""
        parts = math.ceil(len(reports) / _GROUP)
        if parts == 1:
            return [reports]
        if self._points.shape[1]:
            points = self._points[reports]
            reports = reports[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
        cut = len(reports) * (parts // 2) // parts
        return self._split(reports[:cut]) + self._split(reports[cut:])


_GROUPINGS: WeakKeyDictionary[ObservingNetwork, Grouping] = WeakKeyDictionary()
