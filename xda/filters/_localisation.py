"""Which observations reach which grid points, and how far they should."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xda.bridge._device import to_numpy, to_tensor
from xda.bridge._layout import Layout
from xda.cf._space import Places, Space
from xda.filters._team import Team, shares

_CHUNK = 1_000_000  # gathered values in one batch of grid points
_ANCHORS, _PARTNERS, _MEMBERS = 256, 48, 512  # the sample that a radius is fitted to


def gaspari_cohn(distance: np.ndarray) -> np.ndarray:
    """Gaspari and Cohn's (1999) taper at distances in half-widths: 1 at 0, 5/24 at 1, 0 from 2."""
    r = np.minimum(distance, 2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = np.square((2 - r) ** 2) * (2 * r**2 + 4 * r - 1) / (24 * np.maximum(r, 1))
    return np.where(r <= 1, near, far)


@dataclass(frozen=True, eq=False)
class Patch:
    """Points (point,) of some channels, with observations (point, k) and their taper's root."""

    channels: Tensor | None  # None for all
    points: Tensor
    observations: Tensor
    roots: Tensor


class Columns:
    """A state as (channel, point): the channels at one point share a horizontal position."""

    def __init__(self, layout: Layout, space: Space) -> None:
        self.space = space
        each = {name: space.coordinates(layout.template[name]) for name in layout.names}
        count = math.prod(layout.shape[1:])
        if not layout.grid_dims and space.size:  # variables on different grids: each value alone
            count = layout.size
        self.shape = (layout.size // count, count)

        def along(axis: int) -> np.ndarray:
            return layout.spread_out({k: v[axis] for k, v in each.items()}, np.nan).reshape(
                self.shape
            )

        self.points = np.array([along(k)[0].copy() for k in range(space.size)]).reshape(-1, count).T
        self.heights = along(-1)
        self.names = np.array([layout.name_at(k * count) for k in range(self.shape[0])])
        self._known_pairs: dict[bytes, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self.used = layout.valid.reshape(self.shape)
        self.placed = np.isfinite(self.points).all(1) & bool(space.size)

    def patches(
        self, places: Places, radius: float, vertical: float, team: Team, device: torch.device
    ) -> list[Patch]:
        """Batches of local analyses. What has no position, or no height, is not tapered by it."""
        layers: list[np.ndarray | None] = [None]
        if np.isfinite(vertical) and np.isfinite(places.heights).any():
            kinds = np.unique(np.nan_to_num(self.heights[:, 0], nan=np.inf), return_inverse=True)[1]
            layers = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
        patches, tile = [], shares(self.shape[1], team.size)[team.rank]
        for points, index, taper in self._neighbours(places, radius, team.members, tile):
            for layer in layers:
                weights, chosen = taper, index
                if layer is not None:
                    gap = np.abs(self.heights[layer[0], points, None] - places.heights[index])
                    weights = taper * gaspari_cohn(np.nan_to_num(gap) / vertical)
                    order = np.argsort(weights == 0, 1, kind="stable")
                    weights, chosen = (np.take_along_axis(a, order, 1) for a in (weights, index))
                if width := int(np.flatnonzero(weights.any(0)).max(initial=-1)) + 1:
                    arrays = (
                        points - tile.start,
                        chosen[:, :width].astype(np.int32),
                        np.sqrt(weights[:, :width]),
                    )
                    channels = None if layer is None else to_tensor(layer, device)
                    patches.append(Patch(channels, *(to_tensor(a, device) for a in arrays)))
        return patches

    def _neighbours(
        self, places: Places, radius: float, members: int, tile: slice
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of points with about equally many observations, those, and their taper."""
        space, total = self.space, len(places.heights)
        located = np.isfinite(places.points).all(1) & bool(space.size)
        near, everywhere = np.flatnonzero(located), np.flatnonzero(~located)
        workers = torch.get_num_threads()
        used = np.zeros(self.shape[1], bool)
        used[tile] = self.used[:, tile].any(0)
        for point in np.flatnonzero(used & ~self.placed):
            yield np.array([point]), np.arange(total)[None], np.ones((1, total))
        points = np.flatnonzero(used & self.placed)
        counts = np.zeros(len(points), int)
        if near.size and points.size:
            tree, reach = space.tree(places.points[near]), space.reach(2 * radius) * (1 + 1e-9)
            at = space.wrap(self.points[points])
            counts = tree.query_ball_point(at, reach, return_length=True, workers=workers)
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts + len(everywhere))]
        while order.size:
            most = int(counts[order[0]])
            width = most + len(everywhere)
            batch, order = np.split(order, [max(_CHUNK // ((width + self.shape[0]) * members), 1)])
            index = np.broadcast_to(everywhere, (len(batch), len(everywhere)))
            taper = np.ones(index.shape)
            if most:
                found, which = tree.query(
                    at[batch], range(1, most + 1), distance_upper_bound=reach, workers=workers
                )
                weights = np.where(
                    which < len(near),
                    gaspari_cohn(space.distance(np.minimum(found, 1e300)) / radius),
                    0,
                )
                index, taper = (
                    np.hstack([index, near[which % len(near)]]),
                    np.hstack([taper, weights]),
                )
            yield points[batch], index, taper

    def gap(self, places: Places) -> float:
        """The median distance from an observed position to the next; 0 with fewer than two."""
        points = np.unique(places.points[np.isfinite(places.points).all(1)].round(9), axis=0)
        if len(points) < 2 or not self.space.size:
            return 0.0
        found = self.space.tree(points).query(self.space.wrap(points), [2])[0]
        return float(f"{np.median(self.space.distance(found)):.3g}")

    def _pairs(self, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Places of paired values, (anchor, 1) and (anchor, partner), and their distances."""
        # Sorting by position and name makes the pairs the same however the state is laid out.
        rounded = np.round(self.points, 9) + 0.0
        points = np.lexsort(rounded.T)
        points = points[(self.placed & self.used.any(0))[points]]
        channels = channels[np.lexsort([self.heights[channels, 0], self.names[channels]])]
        usable = (channels[:, None] * self.shape[1] + points)[self.used[np.ix_(channels, points)]]
        anchors = usable[np.random.default_rng(0).integers(len(usable), size=_ANCHORS)]
        channels, own = np.divmod(anchors, self.shape[1])
        ranks = np.unique(np.geomspace(2, min(len(points), 5000), _PARTNERS).astype(int))
        tree = self.space.tree(rounded[points])
        found, which = tree.query(self.space.wrap(rounded[own]), ranks)
        partners = channels[:, None] * self.shape[1] + points[which]
        return anchors[:, None], partners, self.space.distance(found)

    def radius(self, x: Tensor, team: Team, observed: np.ndarray, strength: float) -> float:
        """The half-width that best suits the correlations of an ensemble (member, size).

        The factor that makes a gain most accurate is ρ²/E[r²], where ρ is the true correlation, r
        the sample's, and E[r²] ≈ ρ² + (1 − ρ²)/(N − 1). Tapering R⁻¹ by t gives the factor t (1 +
        s)/(1 + t s), where s is `strength`: the forecast's variance over the error's. The
        half-width is fitted over distance, in the channels that hold the places `observed`. It lies
        on a ladder of values, so that neighbourhoods can be reused from step to step.
        """
        if (self.placed & self.used.any(0)).sum() < 2:
            return math.inf
        channels = np.unique(observed // self.shape[1])
        if not channels.size or channels[-1] >= self.shape[0]:  # a function of the whole state
            channels = np.arange(self.shape[0])
        if channels.tobytes() not in self._known_pairs:
            self._known_pairs[channels.tobytes()] = self._pairs(channels)
        anchors, partners, distance = self._known_pairs[channels.tobytes()]
        few = max(_MEMBERS - team.own.start, 0)
        a, b = (
            to_numpy(team.gather(x[:few, to_tensor(k, x.device)])).astype(float)
            for k in (anchors, partners)
        )
        a, b = a - a.mean(0), b - b.mean(0)
        with np.errstate(invalid="ignore", divide="ignore"):
            r = (a * b).sum(0) / np.sqrt((a**2).sum(0) * (b**2).sum(0))
        known = np.isfinite(r) & (distance > 1e-9 * distance.max())
        if not known.any():
            return math.inf
        rung = np.round(4 * np.log2(distance[known])).astype(int)
        rungs, bins, counts = np.unique(rung, return_inverse=True, return_counts=True)
        mean, square = (np.bincount(bins, v) / counts for v in (r[known], r[known] ** 2))
        signal = np.maximum(mean, 0) ** 2
        if len(a) > 2:
            signal = np.maximum(signal, ((len(a) - 1) * square - 1) / (len(a) - 2))
        wanted = signal / np.maximum(square, 1e-12)
        candidates = 2 ** (np.arange(rungs[0] - 4, rungs[-1] + 13) / 4)
        taper = gaspari_cohn(2 ** (rungs / 4) / candidates[:, None])
        misfit = (taper * (1 + strength) / (1 + taper * strength) - wanted) ** 2 @ np.sqrt(counts)
        return float(f"{candidates[misfit.argmin()]:.3g}")
