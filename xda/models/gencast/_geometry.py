"""The icosahedral mesh, its edges to and from a grid, and blocks for sparse attention.

A grid point that lies exactly on a mesh edge belongs to several faces (408 points at 1°). The
official code lets rounding choose. We take the face to the north-east, and the tests give the
official network that same choice. Its effect with trained weights is unmeasured.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from xda import cf


@dataclass(frozen=True, eq=False)
class Geometry:
    """Index and feature arrays. The three mesh-to-grid edges of a grid point lie together."""

    grid_features: np.ndarray
    mesh_features: np.ndarray
    up_senders: np.ndarray  # "up" is from grid to mesh
    up_receivers: np.ndarray
    up_features: np.ndarray
    down_senders: np.ndarray
    down_features: np.ndarray
    queries: np.ndarray  # (block, query): mesh nodes that lie close together
    keys: np.ndarray  # (block, key): all that any of them attends to
    allowed: np.ndarray  # (block, query, key)
    slots: np.ndarray  # each mesh node's place in the flattened queries


@lru_cache(maxsize=8)
def mesh(splits: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (node, 3) and faces (face, 3) of a refined icosahedron with a face on each pole."""
    if not splits:
        high, low = np.degrees(np.arcsin(np.sqrt((5 + 2 * np.sqrt(5) * np.array([1, -1])) / 15)))
        lon = np.array([0, 0, 60, 60])[:, None] + [0, 120, 240]
        nodes = cf.unit_vectors(lon, np.array([high, -low, low, -high])[:, None]).reshape(-1, 3)
        near = nodes @ nodes.T > 0.4
        return nodes, np.array([t for t in combinations(range(12), 3) if near[np.ix_(t, t)].all()])
    nodes, faces = mesh(splits - 1)
    edges, which = np.unique(np.sort(_sides(faces)), axis=0, return_inverse=True)
    middles = nodes[edges].sum(1)
    a, b, c = faces.T
    ab, bc, ca = len(nodes) + which.reshape(-1, 3).T
    faces = np.hstack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).T
    return np.vstack([nodes, middles / np.linalg.norm(middles, axis=1, keepdims=True)]), faces


def _sides(faces: np.ndarray) -> np.ndarray:
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


@lru_cache(maxsize=2)
def geometry(
    lat: tuple[float, ...], lon: tuple[float, ...], splits: int, radius: float, hops: int
) -> Geometry:
    """Everything that depends on the grid, whose points are numbered row by row."""
    nodes, faces = mesh(splits)
    grid = np.array(np.meshgrid(lon, lat)).reshape(2, -1)
    placed = np.array(cf.lon_lat(nodes))
    points = cf.unit_vectors(*grid)
    longest = np.linalg.norm(np.subtract(*nodes[_sides(faces).T]), axis=1).max()
    pairs = cKDTree(points).sparse_distance_matrix(
        cKDTree(nodes), radius * longest, output_type="ndarray"
    )
    pairs.sort(order=["i", "j"])
    senders = pairs["i"].astype(np.int64)
    receivers = pairs["j"].astype(np.int64)
    corners = faces[_containing(grid, nodes, faces)].ravel()
    return Geometry(
        _node_features(*grid),
        _node_features(*placed),
        senders,
        receivers,
        _edge_features(points[senders], *placed[:, receivers]),
        corners,
        _edge_features(nodes[corners], *grid.repeat(3, 1)),
        *_attention_blocks(nodes, faces, hops),
    )


def _containing(grid: np.ndarray, nodes: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The face that holds each point. On an edge, a nudge to the north-east settles which."""
    points = cf.unit_vectors(*grid)
    nudged = cf.unit_vectors(grid[0] + 3e-4, grid[1] + 1e-4)
    near = cKDTree(nodes[faces].mean(1)).query(points, 8)[1]
    inverse = np.linalg.inv(nodes[faces])[near]

    def depth(at: np.ndarray) -> np.ndarray:
        shares = np.einsum("pk,pfkc->pfc", at, inverse)
        return np.where(shares.sum(-1) > 0, shares.min(-1) / shares.sum(-1), -np.inf)

    best = np.where(depth(points) > -1e-5, depth(nudged), -np.inf).argmax(1)
    return near[np.arange(len(near)), best]


def _node_features(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon = np.radians(lon)
    lat = np.radians(lat)
    return np.stack([np.sin(lat), np.cos(lon), np.sin(lon)], 1).astype(np.float32)


def _edge_features(senders: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Each edge's length, and its parts up, east and north at the receiver, over the longest."""
    frame = [
        cf.unit_vectors(lon, lat),
        cf.unit_vectors(lon + 90, 0 * lat),
        cf.unit_vectors(lon, lat + 90),
    ]
    offsets = senders - frame[0]
    lengths = np.linalg.norm(offsets, axis=1)
    features = np.stack([lengths, *((offsets * axis).sum(1) for axis in frame)], 1)
    return (features / lengths.max()).astype(np.float32)


def _attention_blocks(
    nodes: np.ndarray, faces: np.ndarray, hops: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Compact groups of nodes, so that attention is dense within a group and its surroundings."""
    groups = [np.arange(len(nodes))]
    while len(groups[0]) > max(48, 2 * hops**2):
        ordered = [g[np.argsort(nodes[g, nodes[g].std(0).argmax()], kind="stable")] for g in groups]
        groups = [half for group in ordered for half in np.array_split(group, 2)]
    queries = np.array([np.resize(group, len(groups[0])) for group in groups])
    sides = _sides(faces).astype(np.int32)
    graph = sparse.csr_matrix((np.ones(len(sides)), tuple(sides.T)), (len(nodes),) * 2)
    neighbours = []
    masks = []
    for block in queries:
        reached = np.isfinite(dijkstra(graph, False, block, unweighted=True, limit=hops))
        neighbours.append(np.flatnonzero(reached.any(0)))
        masks.append(reached[:, neighbours[-1]])
    width = max(map(len, neighbours))
    keys = np.array([np.resize(row, width) for row in neighbours])
    allowed = np.array([np.pad(mask, ((0, 0), (0, width - mask.shape[1]))) for mask in masks])
    return queries, keys, allowed, np.unique(queries, return_index=True)[1]
