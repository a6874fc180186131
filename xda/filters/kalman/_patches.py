"""Which observations reach which grid points."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_tensor
from xda.filters._communicator import Communicator, shares

_CHUNK = 1_000_000  # gathered values in one batch of grid points, which stay in a CPU's cache
_GPU_CHUNK = 32_000_000  # the same, to keep a GPU busy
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
        self.space = space
        self.dtype = layout.dtype
        coordinates = {name: space.coordinates(layout.template[name]) for name in layout.names}
        count = math.prod(layout.shape[1:])
        if not layout.grid_dims and space.size:  # variables on different grids: each value alone
            count = layout.size
        self.shape = (layout.size // count, count)

        def along(axis: int) -> np.ndarray:
            values = layout.broadcast({k: v[axis] for k, v in coordinates.items()}, np.nan)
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

    @property
    def layers(self) -> list[np.ndarray]:
        """The channels, in groups that lie at one height."""
        heights = np.nan_to_num(self.heights[:, 0], nan=np.inf)
        return [np.flatnonzero(heights == height) for height in np.unique(heights)]

    def tile(self, comm: Communicator) -> slice:
        """The points that this process analyses."""
        return shares(self.shape[1], comm.size)[comm.rank]

    def patches(
        self, locations: cf.Locations, radii: Radii, comm: Communicator, device: torch.device
    ) -> list[Patch]:
        """Batches of local analyses. What has no position, or no height, is not tapered by it."""
        heights = self.heights
        report_heights = locations.heights
        if radii.in_scale_heights:
            heights = self.space.in_scale_heights(heights)
            report_heights = self.space.in_scale_heights(report_heights)
        layered = np.isfinite(radii.vertical) and np.isfinite(report_heights).any()
        layers: list[np.ndarray | None] = [*self.layers] if layered else [None]

        rows = _CHUNK // comm.members
        state_rows = self.shape[0]
        if device.type != "cpu":  # each point has some matrices of members by members
            rows = _GPU_CHUNK // comm.members
            state_rows += comm.members
        tile = self.tile(comm)
        patches = []
        batches = self._neighbours(locations, radii.horizontal, rows, state_rows, tile)
        for points, reports, horizontal in batches:
            for layer in layers:
                taper = horizontal
                reaching = reports
                if layer is not None:
                    gap = np.abs(heights[layer[0], points, None] - report_heights[reports])
                    taper = horizontal * gaspari_cohn(np.nan_to_num(gap) / radii.vertical)
                    order = np.argsort(taper == 0, 1, kind="stable")
                    taper = np.take_along_axis(taper, order, 1)
                    reaching = np.take_along_axis(reports, order, 1)
                width = int(np.flatnonzero(taper.any(0)).max(initial=-1)) + 1
                if not width:
                    continue
                patch = Patch(
                    channels=None if layer is None else to_tensor(layer, device),
                    points=to_tensor(points - tile.start, device),
                    observations=to_tensor(reaching[:, :width].astype(np.int32), device),
                    roots=to_tensor(np.sqrt(taper[:, :width, None], dtype=self.dtype), device),
                )
                patches.append(patch)
        return patches

    def _neighbours(
        self, locations: cf.Locations, radius: float, rows: int, state_rows: int, tile: slice
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of points with about equally many observations, those, and their taper.

        A batch has about that many `rows`: for each point, its observations and its `state_rows`.
        """
        space = self.space
        total = len(locations.heights)
        near = np.flatnonzero(locations.located)
        everywhere = np.flatnonzero(~locations.located)
        used = np.zeros(self.shape[1], bool)
        used[tile] = self.used[:, tile].any(0)
        nowhere = np.flatnonzero(used & ~self.placed)
        size = max(rows // (total + state_rows), 1)
        for batch in (nowhere[start : start + size] for start in range(0, len(nowhere), size)):
            yield batch, np.tile(np.arange(total), (len(batch), 1)), np.ones((len(batch), total))
        placed = np.flatnonzero(used & self.placed)
        tree = space.tree(locations.points[near]) if near.size and placed.size else None
        length = max(_PAIRS // max(len(near), 1), 1)
        for points in (placed[start : start + length] for start in range(0, len(placed), length)):
            counts, reports, weights = self._within(tree, points, radius)
            starts = np.cumsum(counts) - counts
            reports = near[reports]
            order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts + len(everywhere))]
            while order.size:
                slots = np.arange(counts[order[0]])
                size = max(rows // (len(slots) + len(everywhere) + state_rows), 1)
                batch = order[:size]
                order = order[size:]
                pairs = np.minimum(starts[batch, None] + slots, len(reports) - 1)
                taper = np.where(slots < counts[batch, None], weights[pairs], 0)
                index = np.broadcast_to(everywhere, (len(batch), len(everywhere)))
                yield (
                    points[batch],
                    np.hstack([index, reports[pairs]]),
                    np.hstack([np.ones(index.shape), taper]),
                )

    def _within(
        self, tree: cKDTree | None, points: np.ndarray, radius: float
    ) -> tuple[np.ndarray, ...]:
        """How many of the tree's places each point reaches, and then all those with their taper."""
        if tree is None:
            return np.zeros(len(points), int), np.zeros(0, int), np.zeros(0)
        space = self.space
        limit = self.space.chord(2 * radius) * (1 + 1e-9)
        grid_tree = space.tree(self.points[points])
        pairs = grid_tree.sparse_distance_matrix(tree, limit, output_type="ndarray")
        order = np.argsort(pairs["i"].astype(np.min_scalar_type(len(points))), kind="stable")
        taper = gaspari_cohn(space.distance(pairs["v"][order]) / radius)
        return np.bincount(pairs["i"], minlength=len(points)), pairs["j"][order], taper
