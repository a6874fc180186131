"""The values of a history that lie round each station."""

import math

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.diffusion import evenly

# By trial: a station sees about this many values of one state, at the least and most points.
_VALUES = 64
_POINTS = (4, 16)
_WITHOUT_GRID = 512  # values of a state without positions, up to which a report sees them all
_PIECE = 8_000_000  # values that are read at a time


class Neighbourhoods:
    """The nearest points of each of a state's variables, with all their levels."""

    def __init__(self, layout: Layout, space: cf.Space) -> None:
        self.layout = layout
        self.space = space
        self._grids = []  # for each variable, a search tree and its places (level, point)
        for name in layout.names if space.size else ():
            axes = space.coordinates(layout.template[name])[:-1]
            sizes = {dim: size for axis in axes for dim, size in axis.sizes.items()}
            points = np.column_stack([axis.set_dims(sizes).values.ravel() for axis in axes])
            index = layout.index(name).transpose(..., *sizes).values.reshape(-1, len(points))
            used = layout.valid[index].any(0) & np.isfinite(points).all(1)
            if used.any():
                self._grids.append((space.tree(points[used].astype(float)), index[:, used]))
        levels = sum(len(index) for _, index in self._grids)
        self._count = int(np.clip(_VALUES // max(levels, 1), *_POINTS))
        # The usual size of a cell and of a neighbourhood, as a search tree measures them.
        self.spacing = math.inf
        self.radius = math.inf
        tree = self._grids[0][0] if self._grids else None
        if tree is not None and tree.n > 1:
            sample = tree.data[evenly(np.arange(tree.n), _WITHOUT_GRID)]
            distances, _ = tree.query(sample, [min(k, tree.n) for k in (_POINTS[0], self._count)])
            self.spacing, self.radius = np.median(distances, 0)

    def of(self, points: np.ndarray) -> list[np.ndarray]:
        """The places in the state round each point; none for a point off the grid."""
        if not self._grids:
            if self.layout.size > _WITHOUT_GRID:
                raise ValueError("to be calibrated against, a large state needs positions")
            return [np.flatnonzero(self.layout.valid)] * len(points)
        inside = np.isfinite(points).all(1)
        parts = []
        at = self.space.wrap(np.nan_to_num(points))
        for number, (tree, index) in enumerate(self._grids):
            distance, near = tree.query(at, range(1, min(self._count, tree.n) + 1))
            parts.append(index[:, near].swapaxes(0, 1).reshape(len(points), -1))
            if not number and tree.n > 1:  # within a cell, where they are large or as usual
                cell = tree.query(tree.data[near[:, 0]], [min(_POINTS[0], tree.n)])[0][:, 0]
                inside &= distance[:, 0] <= np.maximum(cell, self.spacing)
        pairs = zip(np.hstack(parts), inside, strict=True)
        return [places[self.layout.valid[places] & within] for places, within in pairs]


def read_history(
    history: xr.Dataset, layout: Layout, dim: str, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some places of the state as (place, time), less the origin that keeps their precision."""
    origin = np.nan_to_num(layout.pack(layout.template, dtype=float))[places]
    values = np.empty((len(places), history.sizes[dim]), np.float32)
    length = max(_PIECE // layout.size, 1)
    for start in range(0, values.shape[1], length):
        piece = history[layout.names].isel({dim: slice(start, start + length)}).compute()
        values[:, start : start + length] = (layout.pack(piece, [dim], float)[:, places] - origin).T
    return values, origin
