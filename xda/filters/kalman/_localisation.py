"""A run's localisation: its radius at each step, and the local analyses that follow from it."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_numpy, to_tensor
from xda.filters._communicator import Communicator
from xda.filters.kalman._patches import Columns, Patch, Radii, gaspari_cohn
from xda.operators import ObservingNetwork

_ANCHORS, _PARTNERS, _MEMBERS = 256, 48, 512  # the sample that a radius is fitted to
_FARTHEST = 5000  # neighbours of an anchor, among which its partners are chosen
_RUNGS = 4  # radii to an octave: a finer choice changes no score
_PLACES, _OCTAVES = 31, 5  # at which a radius is tried, and how far it may then shrink
_FREEDOM = 1.8  # times √N: degrees of freedom that N members can fit; by trial on ERA5, N 20 to 200

# Indices in the state, (anchor, 1) and (anchor, partner), and the distances between them.
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


class RadiusFit:
    """Fits the half-width that best suits an ensemble's correlations, over a fixed set of pairs."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self._usable = columns, columns.placed & columns.used.any(0)
        self._known: dict[bytes, tuple[Pairs, Tensor]] = {}  # and both indices, on the device

    def __call__(
        self, x: Tensor, comm: Communicator, observed: np.ndarray, strength: float
    ) -> float:
        """The half-width for members (member, size), in the channels of the indices `observed`."""
        count, points = self.columns.shape
        if self._usable.sum() < 2:
            return math.inf
        channels = np.unique(observed // points)
        if not channels.size or channels[-1] >= count:  # a function of the whole state
            channels = np.arange(count)
        if channels.tobytes() not in self._known:
            pairs = self._pairs(channels)
            self._known[channels.tobytes()] = pairs, to_tensor(np.hstack(pairs[:2]), x.device)
        (*_, distance), index = self._known[channels.tobytes()]
        few = x[: max(_MEMBERS - comm.local.start, 0)]
        values = to_numpy(comm.gather(few[:, index])).astype(float)
        a, b = np.split(values - values.mean(0), [1], 2)
        with np.errstate(invalid="ignore", divide="ignore"):
            r = (a * b).sum(0) / np.sqrt((a**2).sum(0) * (b**2).sum(0))
        known = np.isfinite(r) & (distance > 1e-9 * distance.max())
        return _best(r[known], distance[known], len(a), strength) if known.any() else math.inf

    @cached_property
    def anchors(self) -> np.ndarray:
        """Some points all over the grid."""
        return self._pairs(np.arange(self.columns.shape[0]))[0][:, 0] % self.columns.shape[1]

    def _pairs(self, channels: np.ndarray) -> Pairs:
        columns, space, count = self.columns, self.columns.space, self.columns.shape[1]
        # Sorting by position and name makes the pairs the same however the state is laid out.
        rounded = np.round(columns.points, 9) + 0.0
        points = np.lexsort(rounded.T)
        points = points[self._usable[points]]
        channels = channels[np.lexsort([columns.heights[channels, 0], columns.names[channels]])]
        usable = (channels[:, None] * count + points)[columns.used[np.ix_(channels, points)]]
        anchors = usable[np.random.default_rng(0).integers(len(usable), size=_ANCHORS)]
        channels, own = np.divmod(anchors, count)
        ranks = np.unique(np.geomspace(2, min(len(points), _FARTHEST), _PARTNERS).astype(int))
        found, which = space.tree(rounded[points]).query(space.wrap(rounded[own]), ranks)
        return anchors[:, None], channels[:, None] * count + points[which], space.distance(found)


def _best(r: np.ndarray, distance: np.ndarray, members: int, strength: float) -> float:
    """The half-width whose taper best matches sample correlations `r` over distance.

    The factor that makes a gain most accurate is ρ²/E[r²], where ρ is the true correlation and
    E[r²] ≈ ρ² + (1 − ρ²)/(N − 1). Tapering R⁻¹ by t gives the factor t (1 + s)/(1 + t s), where s
    is `strength`: the forecast's variance over the error's. The result lies on a ladder of values,
    so that neighbourhoods can be reused from step to step.
    """
    rung = np.round(_RUNGS * np.log2(distance)).astype(int)
    rungs, bins, counts = np.unique(rung, return_inverse=True, return_counts=True)
    mean, square = (np.bincount(bins, v) / counts for v in (r, r**2))
    signal = np.maximum(mean, 0) ** 2
    if members > 2:
        signal = np.maximum(signal, ((members - 1) * square - 1) / (members - 2))
    wanted = signal / np.maximum(square, 1e-12)
    candidates = 2 ** (np.arange(rungs[0] - _RUNGS, rungs[-1] + 3 * _RUNGS + 1) / _RUNGS)
    taper = gaspari_cohn(2 ** (rungs / _RUNGS) / candidates[:, None])
    misfit = (taper * (1 + strength) / (1 + taper * strength) - wanted) ** 2 @ np.sqrt(counts)
    return float(f"{candidates[misfit.argmin()]:.3g}")


@dataclass(eq=False)
class _Neighbourhoods:
    """What is known of one observing network."""

    gap: float | None = None  # between neighbouring observations
    patches: dict[Radii, list[Patch]] = field(default_factory=dict)
    report_patches: dict[Radii, list[Patch]] = field(default_factory=dict)


class Localisation:
    """Keeps the geometry of the state, and of each observing network for as long as it is used."""

    def __init__(self, layout: Layout, space: cf.Space) -> None:
        self.layout, self.space = layout, space
        self._known: WeakKeyDictionary[ObservingNetwork, _Neighbourhoods] = WeakKeyDictionary()

    @cached_property
    def columns(self) -> Columns:
        """The state's values by position."""
        return Columns(self.layout, self.space)

    @cached_property
    def fit_radius(self) -> RadiusFit:
        """What gives the default radius."""
        return RadiusFit(self.columns)

    @cached_property
    def lengths(self) -> tuple[float, float] | None:
        """The grid's usual spacing and its whole extent; None if it has no two positions."""
        columns = self.columns
        points = columns.points[columns.placed & columns.used.any(0)]
        if len(points) < 2:
            return None
        points = points[np.lexsort(points.round(9).T + 0.0)]
        anchors = self.space.wrap(points[:: max(len(points) // _ANCHORS, 1)])
        ranks = list(range(2, min(len(points), 9) + 1))
        gaps = self.space.distance(self.space.tree(points).query(anchors, ranks)[0])
        extent = float(self.space.between(anchors[:, None], anchors).max())
        nearest = np.where(gaps > 1e-9 * extent, gaps, np.inf).min(1)
        spacing = min(float(np.median(nearest)), extent)
        return (spacing, extent) if spacing > 0 else None

    def gap(self, network: ObservingNetwork) -> float:
        """The usual distance from an observation to the next."""
        known = self._known.setdefault(network, _Neighbourhoods())
        if known.gap is None:
            known.gap = cf.typical_gap(network.locations, self.space)
        return known.gap

    def affordable(self, network: ObservingNetwork, anomalies: np.ndarray, radii: Radii) -> float:
        """The largest half-width, up to `radii`'s, within which the members can fit the reports.

        Their degrees of freedom for signal are Σ λ / (1 + λ), over the eigenvalues of the tapered
        Yᵀ R⁻¹ Y / (N − 1), whose root the `anomalies` are. As those near N, an analysis fits noise
        and loses all its spread.
        """
        dy, radius, vertical = anomalies, radii.horizontal, radii.vertical
        where, space, most = network.locations, self.space, _FREEDOM * math.sqrt(len(dy))
        if most >= min(len(dy) - 1, dy.shape[1]) or self.lengths is None or not where.located.any():
            return radius
        spacing, extent = self.lengths
        anchors = self.fit_radius.anchors[:_PLACES, None]
        # The reports nearest to points all over the grid, so that crowded regions do not rule.
        apart = space.between(self.columns.points[anchors], where.points)
        places = np.where(where.located, apart, np.inf).argmin(1)
        gaps = np.nan_to_num(space.between(where.points[places, None], where.points))
        heights = space.in_scale_heights(where.heights) if radii.in_scale_heights else where.heights
        levels = gaspari_cohn(np.nan_to_num(np.abs(heights[places, None] - heights)) / vertical)

        def fits(radius: float) -> bool:
            freedoms = []
            for taper in levels * gaspari_cohn(gaps / radius):
                near = np.flatnonzero(taper)
                y = dy[:, near] * taper[near] ** 0.5
                values = np.linalg.eigvalsh(y @ y.T if len(y) < len(near) else y.T @ y)
                freedoms.append(float((values / (1 + values)).sum()))
            return bool(np.median(freedoms) <= most)

        if fits(radius):
            return radius
        ladder = min(radius, extent) / 2 ** (np.arange(_OCTAVES * _RUNGS) / _RUNGS)
        least = max(self.gap(network), spacing)
        ladder = ladder[: max(int((ladder >= least).sum()), 1)]
        return float(f"{ladder[bisect_left(ladder[:-1].tolist(), True, key=fits)]:.3g}")

    def taper(self, network: ObservingNetwork, radius: Any) -> np.ndarray:
        """The dense horizontal taper (value, observation); 1 where either has no position."""
        gaps = self.space.between(self.columns.points[:, None], network.locations.points)
        radius = self.space.length(radius, "radius") if self.space.size else math.inf
        return np.tile(gaspari_cohn(np.nan_to_num(gaps) / radius), (self.columns.shape[0], 1))

    def report_patches(self, network: ObservingNetwork, radii: Radii, members: int) -> list[Patch]:
        """The local analyses at the places of the reports themselves."""
        known = self._known.setdefault(network, _Neighbourhoods())
        if radii not in known.report_patches:
            where, alone = network.locations, Communicator(members)
            patches = self.columns.at(where).patches(where, radii, alone, network.device)
            known.report_patches = {radii: patches}
        return known.report_patches[radii]

    def patches(self, network: ObservingNetwork, radii: Radii, comm: Communicator) -> list[Patch]:
        """This process's local analyses, for a horizontal and a vertical half-width."""
        known = self._known.setdefault(network, _Neighbourhoods())
        if radii not in known.patches:
            known.patches = dict([*known.patches.items()][-1:])  # a radius may waver between two
            known.patches[radii] = self.columns.patches(
                network.locations, radii, comm, network.device
            )
        return known.patches[radii]
