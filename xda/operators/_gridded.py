"""Operators that keep a grid: block means, subsampling and plain selection."""

import math
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import xarray as xr
from scipy import sparse

from xda import cf
from xda.operators._base import Operator, chosen_variables
from xda.operators._stencil import IDENTITY, Averaging, Stencil
from xda.support import as_names, internal, listing, one_of, whole

Names = str | Iterable[str] | None


@internal("blocks")
class _Blocks(Operator):
    """Weighted means over blocks of points along some dimensions."""

    varies_in_time = False
    _variables: list[str] | None = None

    def blocks(self, ds: xr.Dataset) -> dict[Hashable, np.ndarray]:
        """For each dimension, the block that each point goes to, or -1."""
        raise NotImplementedError

    def _areas(self, ds: xr.Dataset) -> xr.Variable:
        return xr.Variable((), 1.0)

    def averaging(self, ds: xr.Dataset) -> Averaging:
        blocks = self.blocks(ds)
        weights = self._areas(ds)
        observed = chosen_variables(ds, self._variables)
        stencils = {name: _block_stencil(ds.variables[name], blocks, weights) for name in observed}
        touched = {dim for stencil in stencils.values() for dim in stencil.inputs}
        moved = {k: v for k, v in ds.coords.variables.items() if touched & set(v.dims)}
        coords = {name: _block_labels(name, coord, blocks) for name, coord in moved.items()}
        return Averaging(stencils, coords)


def _block_stencil(
    like: xr.Variable, blocks: Mapping[Hashable, np.ndarray], weights: xr.Variable
) -> Stencil:
    """The weighted means over the blocks, for a variable with the dimensions of `like`."""
    if not set(like.dims) & set(blocks):
        return IDENTITY
    if not set(weights.dims) & set(blocks):
        weights = xr.Variable((), 1.0)
    weights = weights.mean([d for d in weights.dims if d not in like.dims])
    sizes = {d: n for d, n in like.sizes.items() if d in blocks or d in weights.dims}
    targets = [blocks.get(d, np.arange(n)) for d, n in sizes.items()]
    outputs = {d: int(target.max()) + 1 for d, target in zip(sizes, targets, strict=True)}
    places = np.array(np.meshgrid(*targets, indexing="ij")).reshape(len(sizes), -1)
    used = np.flatnonzero((places >= 0).all(0))
    rows = np.ravel_multi_index(tuple(places[:, used]), tuple(outputs.values()))
    values = weights.set_dims(sizes).values.ravel()[used]
    shape = (math.prod(outputs.values()), places.shape[1])
    return Stencil(tuple(sizes), outputs, sparse.csr_array((values, (rows, used)), shape))


def _block_labels(
    name: Hashable, coord: xr.Variable, blocks: Mapping[Hashable, np.ndarray]
) -> xr.Variable:
    """Each block's mean label, across the seam if need be; its first if they are no numbers."""
    coord = coord.to_base_variable()
    blocks = {dim: block for dim, block in blocks.items() if dim in coord.dims}
    starts = {}
    for dim, block in blocks.items():
        numbers, firsts = np.unique(block, return_index=True)
        starts[dim] = firsts[numbers >= 0]
    first = coord.isel(starts)
    first.attrs = {k: v for k, v in coord.attrs.items() if k != "bounds"}
    first.encoding = {}
    single_points = all((block >= 0).sum() == block.max() + 1 for block in blocks.values())
    if coord.dtype.kind not in "fiu" or single_points:
        return first
    offsets = coord.astype(float) - first.isel({d: block.clip(0) for d, block in blocks.items()})
    if period := cf.period_of(name, coord):
        offsets = cf.wrapped(offsets, period)
    mean = first + _block_stencil(coord, blocks, xr.Variable((), 1.0))._apply(offsets)
    return first.copy(data=mean.values.astype(coord.dtype if coord.dtype.kind == "f" else float))


class _Strided(_Blocks):
    """Blocks of a fixed length along dimensions that are given as keywords."""

    _trim = False  # whether a partial last block is dropped

    def __init__(self, variables: Names, lengths: dict[str, int]) -> None:
        if not lengths:
            raise ValueError(f"{type(self).__name__} needs a dimension, as in (lat=4, lon=4)")
        self._variables = None if variables is None else as_names(variables)
        self._lengths = {dim: whole(dim, length) for dim, length in lengths.items()}

    def __repr__(self) -> str:
        boundary = "trim" if self._trim else None
        return self._repr(**self._lengths, variables=self._variables, boundary=boundary)

    def _resolved(self, ds: xr.Dataset) -> dict[Hashable, int]:
        """The lengths by the Dataset's own names: `lat` also finds `latitude`."""
        out = {}
        for name, length in self._lengths.items():
            roles = cf.roles_of(name, None)
            alike = (d for d in ds.dims for r in roles if cf.plays(d, ds.variables.get(d), r))
            dim = name if name in ds.dims else next(alike, None)
            if dim is None:
                raise ValueError(f"{self!r} finds no dimension {name!r} among {listing(ds.dims)}")
            if dim in (cf.find_member(ds), cf.time_dim(ds)):
                raise ValueError(f"an operator takes each member and time alone, not along {dim!r}")
            out[dim] = length
        return out


class Coarsen(_Strided):
    """Block means, y = Σ aᵢ xᵢ / Σ aᵢ, weighted by cell area a and skipping masked cells.

    Keywords name dimensions and give block lengths, as in `Coarsen(lat=4, lon=4)`. A partial last
    block is kept, unless `boundary="trim"`. `variables` limits what is observed.

    Example:
        >>> ds = xr.Dataset({"t": ("x", [1.0, 3, 5, 9])}, {"x": [0, 1, 2, 3]})
        >>> xda.operators.Coarsen(x=2)(ds).t.values
        array([2., 7.])
    """

    def __init__(self, *, variables: Names = None, boundary: str = "keep", **lengths: int) -> None:
        super().__init__(variables, lengths)
        one_of("boundary", boundary, ("keep", "trim"))
        self._trim = boundary == "trim"

    def blocks(self, ds: xr.Dataset) -> dict[Hashable, np.ndarray]:
        blocks = {}
        for dim, length in self._resolved(ds).items():
            block = np.arange(ds.sizes[dim]) // length
            full = ds.sizes[dim] // length
            if self._trim and not full:
                raise ValueError(f"{dim!r} has {len(block)} points, fewer than a block of {length}")
            blocks[dim] = np.where(block < full, block, -1) if self._trim else block
        return blocks

    def _areas(self, ds: xr.Dataset) -> xr.Variable:
        return cf.find_grid(ds).areas


class Subsample(_Strided):
    """Every n-th point, from the first, as in `Subsample(lat=4, lon=4)`.

    Keywords name dimensions. `variables` limits what is observed.

    Example:
        >>> ds = xr.Dataset({"t": ("x", [1.0, 3, 5, 9])}, {"x": [0, 1, 2, 3]})
        >>> xda.operators.Subsample(x=2)(ds).t.values
        array([1., 5.])
    """

    def __init__(self, *, variables: Names = None, **lengths: int) -> None:
        super().__init__(variables, lengths)

    def blocks(self, ds: xr.Dataset) -> dict[Hashable, np.ndarray]:
        parts = {d: np.divmod(np.arange(ds.sizes[d]), n) for d, n in self._resolved(ds).items()}
        return {dim: np.where(rest, -1, block) for dim, (block, rest) in parts.items()}


class Reorder(_Blocks):
    """The state in the order of `labels`, where it holds the same ones."""

    def __init__(self, labels: Mapping[Hashable, xr.DataArray]) -> None:
        self._labels = labels

    def blocks(self, ds: xr.Dataset) -> dict[Hashable, np.ndarray]:
        blocks: dict[Hashable, np.ndarray] = {}
        for name, labels in self._labels.items():
            matches = (cf.match_dim(name, labels, array) for array in ds.data_vars.values())
            dim = next(filter(None, matches), None)
            if dim in ds.coords and ds.sizes[dim] == labels.size and dim != cf.time_dim(ds):
                order = cf.match_labels(labels, ds[dim])
                permutes = np.array_equal(np.sort(order), np.arange(len(order)))
                if permutes and (np.diff(order) != 1).any():
                    blocks[dim] = order
        return blocks
