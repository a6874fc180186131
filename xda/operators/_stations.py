"""Values interpolated to stations."""

import math
from collections.abc import Hashable, Iterable
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.operators._base import Operator, chosen_variables
from xda.operators._stencil import HALF, Averaging, Stencil, levels_and_units, show_levels
from xda.support import as_names, counted, listing

NUMBERED = "numbered in order"  # marks the labels of stations that were given no names


class Stations(Operator):
    """Values along a `station` dimension: bilinear on the grid, linear in log pressure.

    A station outside the grid, without a position, or mostly among masked cells gives NaN.

    Args:
        lon: degrees east in any convention; x on a grid that is not on the Earth.
        lat: degrees north; y on a grid that is not on the Earth, and None on a line.
        variables: what is observed; by default every variable on the grid.
        level: one level or one for each station, in the vertical coordinate's units or with units
            of its own, such as "850 hPa". Without it, every level is observed.
        names: a label for each station.
    """

    varies_in_time = False

    def __init__(
        self,
        lon: Any,
        lat: Any,
        variables: str | Iterable[str] | None = None,
        *,
        level: Any = None,
        names: Any = None,
    ) -> None:
        self.lon = np.array(lon, dtype=float, ndmin=1)
        self.lat = np.zeros_like(self.lon) if lat is None else np.array(lat, dtype=float, ndmin=1)
        if self.lon.ndim != 1 or self.lon.shape != self.lat.shape:
            raise ValueError(
                f"lon and lat need one value for each station, not shapes {self.lon.shape} and "
                f"{self.lat.shape}"
            )
        self._variables = None if variables is None else as_names(variables)
        labelled = isinstance(lon, xr.DataArray) and lon.ndim and lon.dims[0] in lon.coords
        if names is None and labelled:
            names = lon[lon.dims[0]].values
        self._names = np.arange(len(self.lon)) if names is None else np.asarray(names)
        self._name_attrs = {"comment": NUMBERED} if names is None else {}
        self._level, self._level_units = None, None
        if level is not None:
            level, self._level_units = levels_and_units(level)
            self._level = np.full(len(self.lon), level[0]) if level.size == 1 else level
        for name, values in (("names", self._names), ("level", self._level)):
            if values is not None and values.shape != self.lon.shape:
                raise ValueError(f"{name} has {values.size} values for {len(self.lon)} stations")

    def __repr__(self) -> str:
        parts = [counted(len(self.lon), "station")]
        if self._level is not None:
            parts.append(f"levels: {show_levels(self._level, self._level_units)}")
        return self._repr(*parts, variables=self._variables)

    def averaging(self, ds: xr.Dataset) -> Averaging:
        observed = chosen_variables(ds, self._variables)
        grid = cf.find_grid(ds)
        if not grid.axes and grid.lon is None:
            raise ValueError(
                "stations need a grid with longitude and latitude (or x and y) coordinates; the "
                f"state has {listing(ds.coords)}"
            )
        # A variable off the main grid may have one of its own, as staggered winds do.
        main = [k for k in observed if set(grid.dims) <= set(ds[k].dims)]
        grids = {k: grid if k in main else cf.find_grid(ds[k]) for k in observed}
        off_grid = [k for k, own in grids.items() if len(own.dims) != len(grid.dims)]
        if off_grid and (self._variables or off_grid == observed):
            raise ValueError(
                f"{listing(off_grid)} cannot go to stations: not on the grid {grid.dims}"
            )
        horizontal = cache(lambda own: cf.horizontal_weights(own, self.lon, self.lat))
        stencils, coords = {}, self._positions(ds, grid)
        for name in [k for k in observed if k not in off_grid]:
            inputs = grids[name].dims
            own = corners = horizontal(grids[name])
            vertical = self._vertical(ds[name])
            if vertical is not None:
                coord, weights, levels = vertical
                own = cf.combine(weights, corners, math.prod(ds.sizes[d] for d in inputs))
                inputs = (*map(str, coord.dims), *inputs)
                attrs = coord.attrs | cf.units_attr(cf.vertical_units(coord))
                coords[coord.name] = ("station", levels, attrs)
            matrix = cf.to_matrix(own, math.prod(ds.sizes[d] for d in inputs))
            stencils[name] = Stencil(inputs, {"station": len(self.lon)}, matrix, least=HALF)
        return Averaging(stencils, coords)

    def _placed(self, grid: cf.Grid) -> np.ndarray:
        """Which stations have a possible position."""
        return cf.possible(grid, self.lon, self.lat)

    def _vertical(self, array: xr.DataArray) -> tuple[xr.DataArray, cf.Corners, np.ndarray] | None:
        """The vertical coordinate, its weights and the stations' levels in its units."""
        if self._level is None:
            return None
        dims = cf.vertical_dims(array)
        single = [k for k in cf.find_all(array, "vertical") if not array[k].ndim]
        single = [k for k in single if cf.is_pressure(array[k])]
        if not dims and not (single and cf.compatible(self._level_units or "Pa", "Pa")):
            return None
        coord = array[(dims or single)[0]]
        units = cf.vertical_units(coord)
        levels = cf.convert(self._level, self._level_units, units, f"the level of {array.name!r}")
        return coord, cf.vertical_weights(coord.values.reshape(-1), levels, units), levels

    def _positions(self, ds: xr.Dataset, grid: cf.Grid) -> dict[Hashable, Any]:
        coords: dict[Hashable, Any] = {"station": ("station", self._names, self._name_attrs)}
        if grid.on_earth:
            for role, values in (("longitude", self.lon), ("latitude", self.lat)):
                coords[cf.find(ds, role) or role[:3]] = ("station", values, cf.POSITION_ATTRS[role])
        else:
            for axis, values in ((grid.x, self.lon), (grid.y, self.lat)):
                if axis is not None:
                    coords[axis.dim] = ("station", values, ds[axis.dim].attrs)
        return coords
