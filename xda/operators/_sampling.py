"""Where a state is observed, and the recipes that give its own variables there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda import cf

Compute = Callable[[xr.Dataset], xr.DataArray]
MIDDLING_LATITUDE = 45.0  # for gravity, on a grid that is not on the Earth


@dataclass(frozen=True, eq=False)
class Recipe:
    """`compute(ds)` gives a quantity with the `attrs`, from the sampled variables `inputs`.

    Attributes:
        variable: the state's variable of which this is a version, if any.
        plain: whether it is just that variable.
        linear: whether it is a linear function of the inputs, plus a constant.
        moved: whether it depends on the station's height above the model's ground.
    """

    compute: Compute
    inputs: tuple[str, ...]
    attrs: dict[str, Any]
    variable: str | None = None
    plain: bool = False
    linear: bool = True
    moved: bool = False

    def in_units(self, units: str) -> Compute:
        """`compute`, for other units."""
        present = self.attrs.get("units") if units not in ("psu", "1") else None  # in any spelling
        return lambda ds: cf.convert(self.compute(ds), present, units, repr(self.variable))


class Sampling:
    """Where a state is observed. This class stands for the grid itself, and stations override it.

    Attributes:
        rise: each place's height above the model's ground in metres, or None.
        ground: the height of that ground above the sea.
        has_level: whether the places have a level of their own.
    """

    rise: xr.DataArray | None = None
    ground: xr.DataArray | None = None
    has_level = False
    on_grid = True

    def __init__(self, ds: xr.Dataset) -> None:
        self.ds = ds
        self.grid = cf.find_grid(ds)

    def variable(self, name: str) -> Recipe:
        """One of the state's variables."""
        return Recipe(lambda ds: ds[name], (name,), dict(self.ds[name].attrs), name, plain=True)

    def level(self, name: str) -> tuple[str, Recipe] | None:
        """The kind of level at which a variable is sampled, and its pressure or depth in SI."""
        array = self.ds[name]
        if (field := cf.vertical_field(self.ds, array)) is not None:
            return field.kind, Recipe(field.compute, field.inputs, {}, linear=False)
        coords = [array[k] for k in cf.find_all(array, "vertical")]
        coord = next((c for c in coords if cf.is_pressure(c) or cf.is_depth(c)), None)
        if coord is None:
            return None
        key = coord.name
        units = cf.vertical_units(coord)
        if cf.is_pressure(coord):
            return "pressure", Recipe(lambda ds: cf.convert(ds[key], units, "Pa", ""), (), {})
        return "depth", Recipe(lambda ds: cf.as_depth(ds[key], units, 0, ""), (), {})

    def column(self, kind: str) -> Recipe | None:
        """The "pressure" or the "height" of the model's levels, where only a field gives it."""
        for name in cf.state_names(self.ds):
            array = self.ds[name]
            if array.ndim < 2 or "_stag" in str(array.dims):
                continue
            field = cf.vertical_field(self.ds, array, kind)
            if field is not None and field.kind == kind:
                attrs = {"units": field.attrs["units"]}
                return self.at_level(Recipe(field.compute, field.inputs, attrs, linear=False), name)
        return None

    def at_level(self, recipe: Recipe, like: str) -> Recipe | None:
        """What is known on the levels of the variable `like`, at each place's own level."""
        return recipe

    def latitude(self) -> xr.DataArray | float:
        """That of each place, or a middling one."""
        return MIDDLING_LATITUDE if self.grid.lat is None else xr.DataArray(self.grid.lat)

    def position(self, name: str) -> list[xr.DataArray]:
        """The longitude and the latitude of each place of a variable; NaN off the Earth."""
        grid = self.grid if set(self.grid.dims) <= set(self.ds[name].dims) else None
        both = (grid.lon, grid.lat) if grid else (None, None)
        return [xr.DataArray(np.nan if part is None else part) for part in both]

    def axes(self) -> list[list[xr.DataArray]] | None:
        """The [eastward, northward] parts of the grid's [x, y]; None if those are the same."""
        axes = cf.grid_axes(self.ds, self.grid)
        lon = self.grid.lon
        lat = self.grid.lat
        if axes is None or lon is None or lat is None:
            return None
        parts = np.einsum("a...k,e...k->ea...", axes, cf.east_and_north(lon.values, lat.values))
        return [[xr.DataArray(part, dims=self.grid.dims) for part in row] for row in parts]
