"""The localisation of a finished run, and the pairs of places that lie within it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from xda import cf
from xda.filters import Plan, embedded, gaspari_cohn

_WIDENING = 2  # times the distance travelled, at which the taper is then still above 2/3
_BLOCK = 128  # neighbouring places, which share one search for their partners
_PARTNERS = 4096  # of a block at once, which bounds the memory


@dataclass(frozen=True)
class Taper:
    """Gaspari and Cohn's taper ρ. It is 1 between places of which either has no position.

    Attributes:
        radius: the horizontal half-width, in the units of the `space`.
        vertical: the vertical one; in the ocean it grows with depth, unless `in_scale_heights`.
    """

    space: cf.Space
    radius: float = math.inf
    vertical: float = math.inf
    in_scale_heights: bool = False

    def widened(self, distance: float) -> "Taper":
        """For a signal that has travelled so far. Both half-widths grow in proportion."""
        factor = 1 + _WIDENING * distance / self.radius
        return replace(self, radius=factor * self.radius, vertical=factor * self.vertical)

    @property
    def _wraps_round(self) -> bool:
        """Whether it meets itself on the far side of the sphere, or of a periodic axis."""
        periods = [axis.period or math.inf for axis in self.space.axes]
        around = 2 * math.pi * cf.EARTH_RADIUS if self.space.sphere else min(periods)
        return 4 * self.radius > around

    def between_heights(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The vertical taper (first, second)."""
        return self._of_heights(first[:, None], second)

    def of_pairs(self, first: cf.Locations, second: cf.Locations) -> np.ndarray:
        """The whole taper between each of some places and its own partner."""
        gaps = np.nan_to_num(self.space.between(first.points, second.points))
        return gaspari_cohn(gaps / self.radius) * self._of_heights(first.heights, second.heights)

    def _of_heights(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if self.in_scale_heights:
            first = self.space.in_scale_heights(first)
            second = self.space.in_scale_heights(second)
        return gaspari_cohn(np.nan_to_num(np.abs(first - second)) / self.vertical)

    def between_points(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The horizontal taper (first, second) of points (point, axis)."""
        if self.radius == math.inf or not self.space.size:
            return np.ones((len(first), len(second)))
        if self._wraps_round:  # only straight distances then keep a tapered covariance positive
            gaps = cdist(embedded(first, self.space), embedded(second, self.space))
        else:
            gaps = self.space.between(first[:, None], second)
        return gaspari_cohn(np.nan_to_num(gaps) / self.radius)

    def blocks(
        self, first: np.ndarray, second: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Indices into two sets of points and their horizontal taper, wherever that is not 0."""
        for rows, near in self._neighbourhoods(first, second):
            for start in range(0, len(near), _PARTNERS):
                columns = near[start : start + _PARTNERS]
                yield rows, columns, self.between_points(first[rows], second[columns])

    def _neighbourhoods(
        self, first: np.ndarray, second: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of the first points, each with those of the second that any of them reaches."""
        space = self.space
        local = self.radius < math.inf and space.size > 0 and not self._wraps_round
        placed = np.isfinite(second).all(1)
        searching = np.isfinite(first).all(1) & local & placed.any()
        for rows in _in_blocks(np.flatnonzero(~searching)):
            yield rows, np.arange(len(second))
        if not searching.any():
            return
        partners = np.flatnonzero(placed)
        tree = space.tree(second[partners])
        order = np.flatnonzero(searching)
        for rows in _in_blocks(order[space.tree(first[order]).indices]):
            centre = first[rows[len(rows) // 2]][None]
            reach = space.between(first[rows], centre).max() + 2 * self.radius
            near = tree.query_ball_point(space.wrap(centre)[0], 1.001 * space.chord(reach))
            yield (
                rows,
                np.concatenate([partners[np.sort(near).astype(int)], np.flatnonzero(~placed)]),
            )


def _in_blocks(index: np.ndarray) -> Iterator[np.ndarray]:
    return (index[start : start + _BLOCK] for start in range(0, len(index), _BLOCK))


def run_taper(ds: xr.Dataset, plan: Plan | None, space: cf.Space) -> Taper | None:
    """The localisation that gave a result, at its one time or as the median of its times.

    It is None if the result does not say, as for a filter that has none to choose.
    """
    radius = median_of(ds, "radius") or (plan.learnt.radius if plan else None)
    if radius is None:
        return None
    choices = {choice.name: choice.value for choice in plan.choices} if plan else {}
    given = choices.get("vertical")
    given = None if given in (None, "learnt") else float(str(given))
    learnt = plan.learnt.vertical if plan and radius < math.inf else math.inf
    vertical = median_of(ds, "vertical_radius") or given or learnt
    return Taper(space, radius, vertical, in_scale_heights=given not in (None, 1))


def median_of(ds: xr.Dataset, name: str) -> float | None:
    """The median of one of the run's diagnostics, over the steps that had reports."""
    if name not in cf.diagnostic_names(ds):
        return None
    values = np.sort(ds[name].values.ravel())
    values = values[values > 0]
    return float(values[len(values) // 2]) if values.size else None
