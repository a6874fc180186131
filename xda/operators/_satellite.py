"""What a satellite sees within its swath."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xda._checks import listing, names
from xda.cf._axes import vertical_dims, vertical_units
from xda.cf._calendar import PLAIN, calendar_of, to_number
from xda.cf._conform import conform
from xda.cf._grid import Grid, find_grid
from xda.cf._interpolation import to_matrix, vertical_weights
from xda.cf._labels import match_dim, match_labels
from xda.cf._time import find_time
from xda.cf._units import convert, units_attr
from xda.operators._base import chosen_variables
from xda.operators._levels import levels_and_units, show_levels
from xda.operators._orbit import Orbit
from xda.operators._stencil import HALF, Plan, Stencil, StencilOperator


class SatelliteBands(StencilOperator):
    """Values on the grid within a satellite's swath, and NaN outside it.

    Args:
        variables: what is observed.
        orbit: an `Orbit`, or a mapping of its arguments. It is the default unless there is a mask.
        mask: a boolean DataArray on the grid, True where values are seen. With an orbit, both
            apply.
        levels: observe these levels, interpolated in log pressure.
        channels: observe y_c = Σ_l w_cl x_l / Σ_l w_cl instead, along a `channel` dimension. The
            weighting functions w are a DataArray over channel and level, or a mapping from each
            channel's name to its weights on the state's levels.
    """

    def __init__(
        self,
        variables: str | Iterable[str],
        *,
        orbit: Orbit | Mapping[str, Any] | None = None,
        mask: Any = None,
        levels: Any = None,
        channels: Any = None,
    ) -> None:
        if levels is not None and channels is not None:
            raise ValueError("give either levels or channels, not both")
        if isinstance(orbit, Mapping) or (orbit is None and mask is None):
            orbit = Orbit(**(orbit or {}))
        if orbit is not None and not isinstance(orbit, Orbit):
            raise TypeError(f"orbit must be an xda.operators.Orbit, not {type(orbit).__name__}")
        self._variables, self._orbit, self._mask = names(variables), orbit, mask
        self._levels = None if levels is None else levels_and_units(levels)
        self._channels = channels
        self._timed = orbit is not None

    def __repr__(self) -> str:
        parts = [repr(self._variables)]
        parts += [] if self._levels is None else [f"levels: {show_levels(*self._levels)}"]
        parts += [] if self._channels is None else ["through channels"]
        parts += [] if self._mask is None else ["masked"]
        return self._repr(*parts, orbit=self._orbit)

    def _plan(self, ds: xr.Dataset) -> Plan:
        observed = chosen_variables(ds, self._variables)
        stencils = dict.fromkeys(observed, Stencil.identity())
        coords: dict[Hashable, Any] = {}
        if self._levels is not None or self._channels is not None:
            layered = [name for name in observed if vertical_dims(ds[name])]
            if not layered:
                raise ValueError(
                    f"levels and channels need a vertical dimension in {listing(observed)}"
                )
            for name in layered:
                coord = ds[vertical_dims(ds[name])[0]]
                view = self._at_levels if self._levels else self._sounder
                stencils[name], new = view(coord)
                coords |= new
        return Plan(stencils, coords, self._seen(ds, find_grid(ds), ds[observed[0]]))

    def _at_levels(self, coord: xr.DataArray) -> tuple[Stencil, dict[Hashable, Any]]:
        assert self._levels is not None
        units = vertical_units(coord)
        levels = convert(*self._levels, units, "the levels")
        matrix = to_matrix(vertical_weights(coord.values, levels, units), coord.size)
        if not matrix.sum(1).all():
            outside = listing(levels[matrix.sum(1) == 0])
            raise ValueError(f"levels {outside} lie outside the state's: {listing(coord.values)}")
        stencil = Stencil(coord.dims, {coord.name: len(levels)}, matrix, least=HALF)
        return stencil, {coord.name: (coord.dims, levels, coord.attrs)}

    def _sounder(self, coord: xr.DataArray) -> tuple[Stencil, dict[Hashable, Any]]:
        given = self._channels
        if isinstance(given, xr.DataArray):
            dim = match_dim(coord.name, coord, given)
            given = given.expand_dims("channel") if given.ndim == 1 else given
            if dim is None or given.ndim != 2:
                raise ValueError(f"channels needs the dimensions 'channel' and {coord.name!r}")
            given = given.transpose(..., dim)
            labels, rows = given[given.dims[0]].values, [_on_levels(row, coord) for row in given]
        elif isinstance(given, Mapping):
            labels, rows = np.array(list(given)), [_on_levels(row, coord) for row in given.values()]
        else:
            rows = [_on_levels(row, coord) for row in np.atleast_2d(given)]
            labels = np.arange(len(rows))
        weights = np.array(rows)
        if not ((weights >= 0).all() and (weights.sum(1) > 0).all()):
            raise ValueError("weighting functions must not be negative, NaN or zero throughout")
        attrs = coord.attrs | {"positive": coord.attrs.get("positive", "down")}
        peak = (
            "channel",
            coord.values[weights.argmax(1)],
            attrs | units_attr(vertical_units(coord)),
        )
        stencil = Stencil(coord.dims, {"channel": len(rows)}, sparse.csr_array(weights), least=HALF)
        return stencil, {"channel": labels, "peak": peak}

    def _seen(self, ds: xr.Dataset, grid: Grid, like: xr.DataArray) -> xr.Variable:
        seen = xr.Variable((), True)
        if self._mask is not None:
            mask = self._mask
            mask = mask if isinstance(mask, xr.DataArray) else xr.DataArray(mask, dims=grid.dims)
            others = [d for d in like.dims if d not in grid.dims or not match_dim(d, like, mask)]
            seen = conform(mask, like, "the mask", others).variable.fillna(0).astype(bool)
            if not set(seen.dims) <= set(grid.dims):
                raise ValueError(f"the mask must lie on the grid {grid.dims}, not {seen.dims}")
        if self._orbit is None:
            return seen
        time = find_time(ds)
        if grid.lon is None or time is None or calendar_of(time.values) == PLAIN:
            raise ValueError("an orbit needs longitude, latitude and dates; otherwise give a mask")
        swaths = [self._orbit._sees(grid.vectors, t) for t in to_number(time.values)]
        if time.dim is None:
            return seen & xr.Variable(grid.dims, swaths[0])
        return seen & xr.Variable((time.dim, *grid.dims), np.array(swaths))


def _on_levels(weights: Any, coord: xr.DataArray) -> np.ndarray:
    """One weighting function on the state's levels. Levels that it does not name weigh nothing."""
    if isinstance(weights, Mapping):
        weights = xr.DataArray(list(weights.values()), {"at": ("at", list(weights), coord.attrs)})
    if isinstance(weights, xr.DataArray) and weights.dims[0] in weights.coords:
        index = match_labels(coord, weights[weights.dims[0]])
        if (index < 0).any():
            missing = listing(weights[weights.dims[0]].values[index < 0])
            raise ValueError(f"a channel weighs the levels {missing}, which the state lacks")
        return np.bincount(index, weights.values, coord.size)
    if np.shape(weights) != coord.shape:
        raise ValueError(f"a channel needs one weight for each of the {coord.size} levels")
    return np.asarray(weights, dtype=float)
