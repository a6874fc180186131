"""The inverse root of the errors' correlations, without a dense matrix over many reports."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

_DENSE_LIMIT = 1500  # reports whose correlations are decomposed whole, in a third of a second
_NEIGHBOURS = 48  # that each error of a larger set is conditioned on; more gain little
_LEAST_VARIANCE = 1e-3  # of any combination of errors: reports at one place are not quite the same
_BATCH = 200  # reports whose neighbourhoods are solved at once

# From indices (..., m) to the covariance (..., m, m) of those errors, in units of their sizes.
ErrorCovariance = Callable[[np.ndarray], np.ndarray]


def inverse_root(covariance: ErrorCovariance, points: np.ndarray) -> sparse.csr_array:
    """W with Wᵀ W = C⁻¹, each of whose rows stays near its own report at `points`.

    For few reports it is the symmetric root. For many it is Vecchia's approximation: in a random
    order, each error is regressed on the nearest ones before it.
    """
    count = len(points)
    if count <= _DENSE_LIMIT:
        values, vectors = np.linalg.eigh(covariance(np.arange(count)))
        return sparse.csr_array(vectors / np.sqrt(values.clip(_LEAST_VARIANCE)) @ vectors.T)
    order = np.random.default_rng(0).permutation(count)
    earlier = _earlier_neighbours(np.nan_to_num(points[order]))
    index = np.column_stack([earlier, np.arange(count)])
    used = index >= 0
    index = order[index]
    weights = np.empty(index.shape)
    identity = np.eye(index.shape[1])
    for part in np.array_split(np.arange(count), math.ceil(count / _BATCH)):
        pairs = used[part, :, None] & used[part, None]
        local = np.where(pairs, covariance(index[part]), identity) + _LEAST_VARIANCE * identity
        unit = np.broadcast_to(identity[:, -1:], (len(part), len(identity), 1))
        last = np.linalg.solve(local, unit)[..., 0]  # the last column of the inverse
        weights[part] = last / np.sqrt(last[:, -1:])
    rows = np.broadcast_to(order[:, None], index.shape)
    return sparse.csr_array((weights[used], (rows[used], index[used])), (count, count))


def _earlier_neighbours(points: np.ndarray) -> np.ndarray:
    """For each point, the nearest among those before it; -1 where there are too few."""
    neighbours = np.full((len(points), _NEIGHBOURS), -1)
    start = 1
    points = points if points.shape[1] else np.arange(len(points))[:, None]
    while start < len(points):
        stop = min(max(2 * start, _NEIGHBOURS + 1), len(points))
        # At least half of the tree lies before each of these, so thrice as many will mostly do.
        ranks = range(1, min(3 * _NEIGHBOURS, stop) + 1)
        near = cKDTree(points[:stop]).query(points[start:stop], ranks)[1]
        near[near >= np.arange(start, stop)[:, None]] = -1
        first = np.argsort(near < 0, 1, kind="stable")[:, :_NEIGHBOURS]
        neighbours[start:stop, : first.shape[1]] = np.take_along_axis(near, first, 1)
        start = stop
    return neighbours
