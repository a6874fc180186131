"""Which observations reach which grid points."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_tensor
from xda.filters._communicator import Communicator, shares

# Gathered values in one batch of grid points, which stay in a CPU's cache, or else keep a GPU busy.
_CHUNK, _GPU_CHUNK = 1_000_000, 32_000_000
_PAIRS = 50_000_000  # of a point and an observation, among which neighbours are sought at once


def gaspari_cohn(distance: np.ndarray) -> np.ndarray:
    """Gaspari and Cohn's (1999) taper at distances in half-widths: 1 at 0, 5/24 at 1, 0 from 2."""
    r = np.minimum(distance, 2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = np.square((2 - r) ** 2) * (2 * r**2 + 4 * r - 1) / (24 * np.maximum(r, 1))
    return np.where(r <= 1, near, far)


class Radii(NamedTuple):
    """Half-widths. The ocean's vertical one grows with depth, unless it is `in_scale_heights`."""

    horizontal: float
    vertical: float
    in_scale_heights: bool = False


@dataclass(frozen=True, eq=False)
class Patch:
    """Points (point,) of some channels, with observations (point, k).

    The `roots` of their taper are (point, k, 1).
    """

    channels: Tensor | None  # None for all
    points: Tensor
    observations: Tensor
    roots: Tensor

    @cached_property
    def coverage(self) -> Tensor:
        """(point, 1, 1): 1 among the observations, and fading to 0 as their taper does."""
        return self.roots.square().sum(1, keepdim=True).clamp(max=1)

    @property
    def where(self) -> tuple[Tensor, ...]:
        """The index of its values in a tensor (point, channel, ...)."""
        return (self.points,) if self.channels is None else (self.points[:, None], self.channels)


class Columns:
    """A state as (channel, point): the channels at one point share a horizontal position."""

    def __init__(self, layout: Layout, space: cf.Space) -> None:
        self.space, self.dtype = space, layout.dtype
        each = {name: space.coordinates(layout.template[name]) for name in layout.names}
        count = math.prod(layout.shape[1:])
        if not layout.grid_dims and space.size:  # variables on different grids: each value alone
            count = layout.size
        self.shape = (layout.size // count, count)

        def along(axis: int) -> np.ndarray:
            values = layout.broadcast({k: v[axis] for k, v in each.items()}, np.nan)
            return values.reshape(self.shape)

        self.points = np.array([along(k)[0].copy() for k in range(space.size)]).reshape(-1, count).T
        self.heights = along(-1)
        self.names = np.array([layout.name_at(k * count) for k in range(self.shape[0])])
        self.used = layout.valid.reshape(self.shape)
        self.placed = np.isfinite(self.points).all(1) & bool(space.size)

    def at(self, locations: cf.Locations) -> "Columns":
        """Those of a state that has one value at each of some places."""
        columns = copy.copy(self)
        columns.shape = (1, len(locations.heights))
        columns.points = locations.points
        columns.heights = locations.heights[None]
        columns.used = np.ones(columns.shape, bool)
        columns.placed = locations.located
        return columns

    def tile(self, comm: Communicator) -> slice:
        """The points that this process analyses."""
        return shares(self.shape[1], comm.size)[comm.rank]

    def patches(
        self, locations: cf.Locations, radii: Radii, comm: Communicator, device: Any
    ) -> list[Patch]:
        """Batches of local analyses. What has no position, or no height, is not tapered by it."""
        layers: list[np.ndarray | None] = [None]
        radius, vertical = radii.horizontal, radii.vertical
        own, theirs = self.heights, locations.heights
        if radii.in_scale_heights:
            own, theirs = map(self.space.in_scale_heights, (own, theirs))
        if np.isfinite(vertical) and np.isfinite(locations.heights).any():
            kinds = np.unique(np.nan_to_num(self.heights[:, 0], nan=np.inf), return_inverse=True)[1]
            layers = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
        patches, tile = [], self.tile(comm)
        rows, own_rows = _CHUNK // comm.members, self.shape[0]
        if device.type != "cpu":  # each point has some matrices of members by members
            rows, own_rows = _GPU_CHUNK // comm.members, own_rows + comm.members
        for points, index, taper in self._neighbours(locations, radius, rows, own_rows, tile):
            for layer in layers:
                weights, chosen = taper, index
                if layer is not None:
                    gap = np.abs(own[layer[0], points, None] - theirs[index])
                    weights = taper * gaspari_cohn(np.nan_to_num(gap) / vertical)
                    order = np.argsort(weights == 0, 1, kind="stable")
                    weights, chosen = (np.take_along_axis(a, order, 1) for a in (weights, index))
                if width := int(np.flatnonzero(weights.any(0)).max(initial=-1)) + 1:
                    roots = np.sqrt(weights[:, :width, None], dtype=self.dtype)
                    arrays = (points - tile.start, chosen[:, :width].astype(np.int32), roots)
                    channels = None if layer is None else to_tensor(layer, device)
                    patches.append(Patch(channels, *(to_tensor(a, device) for a in arrays)))
        return patches

    def _neighbours(
        self, locations: cf.Locations, radius: float, rows: int, own_rows: int, tile: slice
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of points with about equally many observations, those, and their taper.

        A batch has about that many `rows`: for each point, its observations and its `own_rows`.
        """
        space, total = self.space, len(locations.heights)
        near, everywhere = np.flatnonzero(locations.located), np.flatnonzero(~locations.located)
        used = np.zeros(self.shape[1], bool)
        used[tile] = self.used[:, tile].any(0)
        nowhere, size = np.flatnonzero(used & ~self.placed), max(rows // (total + own_rows), 1)
        for batch in (nowhere[start : start + size] for start in range(0, len(nowhere), size)):
            yield batch, np.tile(np.arange(total), (len(batch), 1)), np.ones((len(batch), total))
        placed = np.flatnonzero(used & self.placed)
        tree = space.tree(locations.points[near]) if near.size and placed.size else None
        length = max(_PAIRS // max(len(near), 1), 1)
        for points in (placed[start : start + length] for start in range(0, len(placed), length)):
            counts, which, weights = self._within(tree, points, radius)
            starts, which = np.cumsum(counts) - counts, near[which]
            order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts + len(everywhere))]
            while order.size:
                slots = np.arange(counts[order[0]])
                size = max(rows // (len(slots) + len(everywhere) + own_rows), 1)
                batch, order = order[:size], order[size:]
                pairs = np.minimum(starts[batch, None] + slots, len(which) - 1)
                taper = np.where(slots < counts[batch, None], weights[pairs], 0)
                index = np.broadcast_to(everywhere, (len(batch), len(everywhere)))
                yield (
                    points[batch],
                    np.hstack([index, which[pairs]]),
                    np.hstack([np.ones(index.shape), taper]),
                )

    def _within(self, tree: Any, points: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
        """How many of the tree's places each point reaches, and then all those with their taper."""
        if tree is None:
            return np.zeros(len(points), int), np.zeros(0, int), np.zeros(0)
        space, limit = self.space, self.space.chord(2 * radius) * (1 + 1e-9)
        own = space.tree(self.points[points])
        pairs = own.sparse_distance_matrix(tree, limit, output_type="ndarray")
        order = np.argsort(pairs["i"].astype(np.min_scalar_type(len(points))), kind="stable")
        taper = gaspari_cohn(space.distance(pairs["v"][order]) / radius)
        return np.bincount(pairs["i"], minlength=len(points)), pairs["j"][order], taper
