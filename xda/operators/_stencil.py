"""Weighted means, which are defined once and serve both xarray and torch."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xda import cf
from xda.support import listing

Coords = dict[Hashable, Any]  # as xarray takes them
_ROUNDING = 0.01  # an interpolation just outside its cell has weights a little below zero
HALF = 0.4999  # as `least`: an interpolation needs half of its weight, give or take rounding


@dataclass(frozen=True, eq=False)
class Stencil:
    """Weighted means over the dimensions `inputs`, which give way to those of `outputs`.

    `matrix` is (flat output, flat input), and each of its rows is divided by its sum. A mean skips
    masked cells, and is NaN unless the others hold more than the share `least` of its weight.

    Example:
        A layer's mean, in which the lower level counts threefold:

        >>> from xda.operators import Averaging, Operator, Stencil
        >>> class Layer(Operator):
        ...     def averaging(self, ds):
        ...         return Averaging({"t": Stencil(("level",), {}, [[1, 3]])}, {})
        >>> float(Layer()(xr.Dataset({"t": ("level", [240.0, 280.0])})).t)
        270.0
    """

    inputs: tuple[Hashable, ...]
    outputs: dict[Hashable, int]
    matrix: sparse.csr_array
    least: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", sparse.csr_array(self.matrix))
        if (self.matrix.data < -_ROUNDING).any():
            raise ValueError("a mean has no negative weights: override `apply` instead")

    def _apply(self, variable: xr.Variable, turn: float = 0) -> xr.Variable:
        """The means of a variable, lazily if it is lazy; circular ones if it has a full `turn`."""
        if not self.inputs and not self.outputs:
            return variable
        dtype = np.result_type(variable.dtype, np.float32)
        means = partial(self._directions, turn=turn) if turn else self._means
        out = xr.apply_ufunc(
            lambda values: means(values).astype(dtype),
            variable,
            input_core_dims=[self.inputs],
            output_core_dims=[list(self.outputs)],
            exclude_dims=set(self.inputs),
            dask="parallelized",
            output_dtypes=[dtype],
            dask_gufunc_kwargs={"output_sizes": self.outputs, "allow_rechunk": True},
        )
        out.attrs = {k: v for k, v in variable.attrs.items() if k != "coordinates"}
        return out.transpose(*(d for d in variable.dims if d in out.dims), ...)

    def _directions(self, values: np.ndarray, turn: float) -> np.ndarray:
        angles = values.astype(float) * (2 * np.pi / turn)
        return cf.mean_direction(self._means(np.sin(angles)), self._means(np.cos(angles)), turn)

    def _means(self, values: np.ndarray) -> np.ndarray:
        lead = values.shape[: values.ndim - len(self.inputs)]
        columns = values.reshape(math.prod(lead), self.matrix.shape[1]).T
        valid = ~np.isnan(columns)
        weight = self.matrix @ valid.astype(float)
        enough = weight > self.least * self.matrix.sum(1)[:, None]
        means = self.matrix @ np.where(valid, columns, 0) / np.where(enough, weight, np.nan)
        return means.T.reshape((*lead, *self.outputs.values()))


IDENTITY = Stencil((), {}, sparse.csr_array(np.ones((1, 1))))


@dataclass(frozen=True, eq=False)
class Averaging:
    """Weighted means of a Dataset's variables, which keep their names and units.

    Attributes:
        stencils: one for each observed variable.
        coords: the labels of the new dimensions, and the positions that localisation needs.
        mask: False where the output is not observed.

    Example:
        >>> from xda.operators import Averaging, Operator, Stencil
        >>> class Halves(Operator):
        ...     def averaging(self, ds):
        ...         halves = Stencil(("x",), {"half": 2}, [[1, 1, 0, 0], [0, 0, 1, 1]])
        ...         return Averaging({"t": halves}, {"half": ["west", "east"]})
        >>> Halves()(xr.Dataset({"t": ("x", [1.0, 3, 5, 9])})).t.values
        array([2., 7.])
    """

    stencils: dict[str, Stencil]
    coords: Coords
    mask: xr.Variable | None = None


def weighted_means(averaging: Averaging, ds: xr.Dataset) -> xr.Dataset:
    """The weighted means of `ds`."""
    if unknown := set(averaging.stencils) - set(ds.variables):
        raise ValueError(f"stencils go under the state's own names, unlike {listing(unknown)}")
    ds = cf.masked(ds)
    variables = {
        name: stencil._apply(ds.variables[name], cf.full_turn(name, ds.variables[name]))
        for name, stencil in averaging.stencils.items()
    }
    if averaging.mask is not None:
        for name, variable in variables.items():
            variables[name] = variable.where(averaging.mask).transpose(*variable.dims, ...)
            variables[name].attrs = dict(variable.attrs)
    gone = {dim for stencil in averaging.stencils.values() for dim in stencil.inputs}
    kept = {dim for variable in variables.values() for dim in variable.dims} - gone
    coords = {k: v for k, v in ds.coords.variables.items() if set(v.dims) <= kept}
    coords = {k: v for k, v in coords.items() if k not in variables}
    data = variables | {name: ds.variables[name] for name in label_variables(ds)}
    return xr.Dataset(data, coords | averaging.coords, ds.attrs)


def label_variables(ds: xr.Dataset) -> list[str]:
    """The data variables that only describe the others: WRF's times, and map projections."""
    return [str(k) for k in ds.data_vars if k == "Times" or "grid_mapping_name" in ds[k].attrs]


def levels_and_units(levels: object) -> tuple[np.ndarray, str | None]:
    """Numbers and units of one level or several, given as numbers, strings or a quantity."""
    if isinstance(levels, xr.DataArray):
        return np.array(levels, dtype=float, ndmin=1), cf.units_of(levels)
    if isinstance(levels, list | tuple) and levels and isinstance(levels[0], str):
        parts = [cf.split(level, "a level") for level in levels]
        units = parts[0][1]
        return np.array([cf.convert(*part, units, "a level") for part in parts]), units
    number, units = cf.split(levels, "the level")
    return np.array(number, dtype=float, ndmin=1), units


def show_levels(levels: np.ndarray, units: str | None) -> str:
    """The distinct levels, for a repr."""
    distinct = [f"{level:g}" for level in np.unique(levels)]
    text = " ".join(distinct) if len(distinct) < 5 else f"{distinct[0]} to {distinct[-1]}"
    return f"{text} {units or ''}".strip()
