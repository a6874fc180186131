"""A run's localisation: its radius at each step, and the local analyses that follow from it."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from xda import cf
from xda.bridge import Layout
from xda.diffusion import evenly
from xda.filters._communicator import Communicator
from xda.filters.kalman._patches import Columns, Patch, Radii, gaspari_cohn
from xda.filters.kalman._radius_fit import ANCHORS, RUNGS, RadiusFit
from xda.operators import ObservingNetwork

_SAMPLED = 64  # local analyses, over which a global parameter is averaged
_PLACES = 31  # at which a radius is tried
_OCTAVES = 5  # by which it may then shrink
_FREEDOM = 1.8  # times √N: degrees of freedom that N members can fit; by trial on ERA5, N 20 to 200


@dataclass(eq=False)
class _Neighbourhoods:
    """What is known of one observing network."""

    gap: float | None = None  # between neighbouring observations
    patches: dict[Radii, list[Patch]] = field(default_factory=dict)
    report_patches: dict[Radii, list[Patch]] = field(default_factory=dict)


class Localisation:
    """Keeps the geometry of the state, and of each observing network for as long as it is used."""

    def __init__(self, layout: Layout, space: cf.Space) -> None:
        self.layout = layout
        self.space = space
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
        anchors = self.space.wrap(points[:: max(len(points) // ANCHORS, 1)])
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
        dy = anomalies
        radius = radii.horizontal
        vertical = radii.vertical
        where = network.locations
        space = self.space
        most = _FREEDOM * math.sqrt(len(dy))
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
        ladder = min(radius, extent) / 2 ** (np.arange(_OCTAVES * RUNGS) / RUNGS)
        least = max(self.gap(network), spacing)
        ladder = ladder[: max(int((ladder >= least).sum()), 1)]
        widest = bisect_left(ladder[:-1].tolist(), True, key=fits)
        return float(f"{ladder[widest]:.3g}")

    def taper(self, network: ObservingNetwork, radius: object) -> np.ndarray:
        """The dense horizontal taper (value, observation); 1 where either has no position."""
        gaps = self.space.between(self.columns.points[:, None], network.locations.points)
        radius = self.space.length(radius, "radius") if self.space.size else math.inf
        return np.tile(gaspari_cohn(np.nan_to_num(gaps) / radius), (self.columns.shape[0], 1))

    def report_patches(self, network: ObservingNetwork, radii: Radii, members: int) -> list[Patch]:
        """The local analyses at the places of the reports themselves."""
        known = self._known.setdefault(network, _Neighbourhoods())
        if radii not in known.report_patches:
            where = network.locations
            alone = Communicator(members)
            patches = self.columns.at(where).patches(where, radii, alone, network.device)
            known.report_patches = {radii: patches}
        return known.report_patches[radii]

    def sample_patches(
        self, network: ObservingNetwork, radii: Radii, members: int
    ) -> tuple[int, list[Patch]]:
        """The number of some reports from all over the network, and their local analyses."""
        where = network.locations
        sample = where.take(evenly(np.flatnonzero(where.located), _SAMPLED))
        patches = self.columns.at(sample).patches(
            where, radii, Communicator(members), network.device
        )
        return len(sample.heights), patches

    def patches(self, network: ObservingNetwork, radii: Radii, comm: Communicator) -> list[Patch]:
        """This process's local analyses, for a horizontal and a vertical half-width."""
        known = self._known.setdefault(network, _Neighbourhoods())
        if radii not in known.patches:
            known.patches = dict([*known.patches.items()][-1:])  # a radius may waver between two
            known.patches[radii] = self.columns.patches(
                network.locations, radii, comm, network.device
            )
        return known.patches[radii]
