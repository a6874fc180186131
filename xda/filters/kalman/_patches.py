"""Which observations reach which grid points."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_tensor
from xda.filters._communicator import Communicator, shares

# Gathered values in one batch of grid points, which stay in a CPU's cache, or else keep a GPU busy.
_CHUNK, _GPU_CHUNK = 1_000_000, 32_000_000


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

    def tile(self, comm: Communicator) -> slice:
        """The points that this process analyses."""
        return shares(self.shape[1], comm.size)[comm.rank]

    def patches(
        self, locations: cf.Locations, radii: Sequence[float], comm: Communicator, device: Any
    ) -> list[Patch]:
        """Batches of local analyses. What has no position, or no height, is not tapered by it."""
        layers: list[np.ndarray | None] = [None]
        (radius, vertical), own, theirs = radii, self.heights, locations.heights
        if vertical != 1:  # only the default grows with the ocean's depth
            own, theirs = map(self.space.in_scale_heights, (own, theirs))
        if np.isfinite(vertical) and np.isfinite(locations.heights).any():
            kinds = np.unique(np.nan_to_num(self.heights[:, 0], nan=np.inf), return_inverse=True)[1]
            layers = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
        patches, tile = [], self.tile(comm)
        rows = (_CHUNK if device.type == "cpu" else _GPU_CHUNK) // comm.members
        for points, index, taper in self._neighbours(locations, radius, rows, tile):
            for layer in layers:
                weights, chosen = taper, index
                if layer is not None:
                    gap = np.abs(own[layer[0], points, None] - theirs[index])
                    weights = taper * gaspari_cohn(np.nan_to_num(gap) / vertical)
                    order = np.argsort(weights == 0, 1, kind="stable")
                    weights, chosen = (np.take_along_axis(a, order, 1) for a in (weights, index))
                if width := int(np.flatnonzero(weights.any(0)).max(initial=-1)) + 1:
                    roots = np.sqrt(weights[:, :width], dtype=self.dtype)
                    arrays = (points - tile.start, chosen[:, :width].astype(np.int32), roots)
                    channels = None if layer is None else to_tensor(layer, device)
                    patches.append(Patch(channels, *(to_tensor(a, device) for a in arrays)))
        return patches

    def _neighbours(
        self, locations: cf.Locations, radius: float, rows: int, tile: slice
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of points with about equally many observations, those, and their taper."""
        space, total = self.space, len(locations.heights)
        near, everywhere = np.flatnonzero(locations.located), np.flatnonzero(~locations.located)
        workers = torch.get_num_threads()
        used = np.zeros(self.shape[1], bool)
        used[tile] = self.used[:, tile].any(0)
        for point in np.flatnonzero(used & ~self.placed):
            yield np.array([point]), np.arange(total)[None], np.ones((1, total))
        points = np.flatnonzero(used & self.placed)
        counts = np.zeros(len(points), int)
        if near.size and points.size:
            tree, limit = space.tree(locations.points[near]), space.chord(2 * radius) * (1 + 1e-9)
            at = space.wrap(self.points[points])
            counts = tree.query_ball_point(at, limit, return_length=True, workers=workers)
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts + len(everywhere))]
        while order.size:
            most = int(counts[order[0]])
            width = most + len(everywhere)
            batch, order = np.split(order, [max(rows // (width + self.shape[0]), 1)])
            index = np.broadcast_to(everywhere, (len(batch), len(everywhere)))
            taper = np.ones(index.shape)
            if most:
                found, which = tree.query(
                    at[batch], range(1, most + 1), distance_upper_bound=limit, workers=workers
                )
                weights = gaspari_cohn(space.distance(np.minimum(found, 1e300)) / radius)
                index = np.hstack([index, near[which % len(near)]])
                taper = np.hstack([taper, np.where(which < len(near), weights, 0)])
            yield points[batch], index, taper
