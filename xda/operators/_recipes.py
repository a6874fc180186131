"""What a report measures, as a function of the state's variables at the report's place."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.operators._meaning import Request, differs, other_place, other_quantity

_STALE = ("GRIB_", "standard_name", "long_name", "coordinates")  # attributes of a turned component
_COLUMNS = {"air_pressure": "pressure", "geopotential_height": "height", "altitude": "height"}
_BESIDE_SURFACE_PRESSURE = "specific_humidity", "humidity_mixing_ratio"  # so a flat `q` is low too


@dataclass(frozen=True, eq=False)
class Recipe:
    """`compute(ds)` gives a quantity with the `attrs`, from the sampled variables `inputs`.

    Attributes:
        variable: the state's variable of which this is a version, if any.
        plain: whether it is just that variable.
        linear: whether it is a linear function of the inputs, plus a constant.
        moved: whether it depends on the station's height above the model's ground.
    """

    compute: Callable[[xr.Dataset], Any]
    inputs: tuple[str, ...]
    attrs: dict[str, Any]
    variable: str | None = None
    plain: bool = False
    linear: bool = True
    moved: bool = False

    def in_units(self, units: str) -> Callable[[xr.Dataset], Any]:
        """`compute`, for other units."""
        own = self.attrs.get("units") if units not in ("psu", "1") else None  # in any spelling
        return lambda ds: cf.convert(self.compute(ds), own, units, repr(self.variable))


class Sampling:
    """Where a state is observed. This class stands for the grid itself, and stations override it.

    Attributes:
        rise: each place's height above the model's ground in metres, or None.
        ground: the height of that ground above the sea.
        has_level: whether the places have a level of their own.
    """

    rise: xr.DataArray | None = None
    ground: xr.DataArray | None = None
    has_level, on_grid = False, True

    def __init__(self, ds: xr.Dataset) -> None:
        self.ds, self.grid = ds, cf.find_grid(ds)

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
        key, units = coord.name, cf.vertical_units(coord)
        if cf.is_pressure(coord):
            return "pressure", Recipe(lambda ds: cf.convert(ds[key], units, "Pa", ""), (), {})
        return "depth", Recipe(lambda ds: cf.as_depth(ds[key], units, 0, ""), (), {})

    def column(self, kind: str) -> Recipe | None:
        """The "pressure" or the "height" of the model's levels, where only a field gives it."""
        for name in cf.state_names(self.ds):
            field = (
                cf.vertical_field(self.ds, self.ds[name], kind) if self.ds[name].ndim > 1 else None
            )
            if field is not None and field.kind == kind and "_stag" not in str(self.ds[name].dims):
                recipe = Recipe(
                    field.compute, field.inputs, {"units": field.attrs["units"]}, linear=False
                )
                return self.at_level(recipe, name)
        return None

    def at_level(self, recipe: Recipe, like: str) -> Recipe | None:
        """What is known on the levels of the variable `like`, at each place's own level."""
        return recipe

    def latitude(self) -> Any:
        """That of each place, or a middling one."""
        return 45.0 if self.grid.lat is None else xr.DataArray(self.grid.lat)

    def position(self, name: str) -> list[xr.DataArray]:
        """The longitude and the latitude of each place of a variable; NaN off the Earth."""
        grid = self.grid if set(self.grid.dims) <= set(self.ds[name].dims) else None
        both = (grid.lon, grid.lat) if grid else (None, None)
        return [xr.DataArray(np.nan if part is None else part) for part in both]

    def axes(self) -> list[list[xr.DataArray]] | None:
        """The [eastward, northward] parts of the grid's [x, y]; None if those are the same."""
        axes, lon, lat = cf.grid_axes(self.ds, self.grid), self.grid.lon, self.grid.lat
        if axes is None or lon is None or lat is None:
            return None
        parts = np.einsum("a...k,e...k->ea...", axes, cf.east_and_north(lon.values, lat.values))
        return [[xr.DataArray(part, dims=self.grid.dims) for part in row] for row in parts]


class Resolver:
    """Finds the recipe of each request in one state. `lacking` says what a failed search missed."""

    def __init__(self, sampling: Sampling) -> None:
        self.sampling, self.ds = sampling, sampling.ds
        self.components = cf.grid_components(self.ds)
        self._variant: tuple[Any, Any] = None, None  # of the request at hand

    @cached_property
    def _axes(self) -> list[list[xr.DataArray]] | None:
        return self.sampling.axes()

    @cached_property
    def _has_pressure_levels(self) -> bool:
        return any(cf.is_pressure(self.ds[k]) for k in cf.find_all(self.ds, "vertical"))

    def recipe(self, request: Request) -> Recipe | None:
        """By name, if the two sides are one quantity at one height; or else by quantity."""
        own = cf.match_variable(request.name, cf.value_names(self.ds))
        self._variant = request.variant
        # A station has no grid, whereas a field on the state's own is like the state's.
        turn = not (self.sampling.on_grid if request.along_grid is None else request.along_grid)
        elsewhere = own and other_place(request, self.ds[own])
        if own and not elsewhere and not differs(request, cf.quantity_in(self.ds, own)):
            return self._local(own, turn)
        for surface in self._places(request):
            found = self._quantity(str(request.quantity), surface, ())
            if found is not None and not other_place(request, self.ds[found.inputs[0]]):
                return found
        if not own or elsewhere or other_quantity(request, self.ds, own):
            return None
        return self._local(own, turn)

    def lacking(self, request: Request) -> str:
        """What the state would need for a request that it cannot meet."""
        if own := cf.match_variable(request.name, cf.value_names(self.ds)):
            return other_place(request, self.ds[own]) or other_quantity(request, self.ds, own)
        surface, self._variant = next(iter(self._places(request)), False), request.variant
        ways = [" and ".join(way) for way in self._missing(str(request.quantity), surface, ())]
        if not any(formula.result == request.quantity for formula in cf.FORMULAS):
            return ""
        where = " near the surface" * surface
        return f"for {request.name!r}, the state lacks {', or '.join(dict.fromkeys(ways))}{where}"

    def _missing(self, quantity: str, surface: bool, path: tuple[str, ...]) -> list[list[str]]:
        """For each way to a quantity, the standard names that the state lacks."""
        if self._quantity(quantity, surface, path) is not None:
            return [[]]
        formulas = [
            f for f in cf.FORMULAS if f.result == quantity and not set(f.inputs) & set(path)
        ]
        if not formulas or (path and not quantity.startswith("water_vapor")):
            return [
                ["surface_air_pressure" if surface and quantity == "air_pressure" else quantity]
            ]
        ways = []
        for formula in formulas:
            parts = [self._missing(k, surface, (*path, quantity)) for k in formula.inputs]
            ways += [[name for part in way for name in part] for way in itertools.product(*parts)]
        return ways

    def _places(self, request: Request) -> list[bool]:
        """Whether to look at the surface, in order of preference."""
        place = request.place
        if request.quantity is None:
            return []
        if place == "surface":
            return [True]
        if request.measured == "surface" and cf.measured_at_surface(request.quantity):
            # In a SYNOP file, `u` is the humidity.
            return [True] if request.declared or len(request.name) > 1 else []
        if (
            self.sampling.has_level
            or request.measured == "aloft"
            or (place == "aloft" and not request.declared)
        ):
            return [False]
        if self._has_pressure_levels and place is None and not self.sampling.on_grid:
            return [cf.measured_at_surface(request.quantity)]
        return [True, False]

    def _local(self, name: str, turn: bool = True, move: bool = True) -> Recipe:
        """A variable as a station has it: winds to the east and the north, and at its height."""
        recipe, rise = self.sampling.variable(name), self.sampling.rise
        if turn and name in self.components:
            return self._turned(name, recipe)
        aloft = self.sampling.has_level and not cf.is_surface(self.ds[name])
        if aloft or not (move and moves_with_height(self.ds, name, rise is not None)):
            return recipe
        moved = replace(recipe, moved=True)
        if rise is None:
            return moved
        moved, gap = replace(moved, plain=False), rise.fillna(0)
        if cf.quantity_of(name, self.ds[name]) == "air_temperature":
            drop = cf.convert(
                cf.LAPSE_RATE * gap, "K", recipe.attrs.get("units"), name, difference=True
            )
            return replace(moved, compute=lambda ds: recipe.compute(ds) - drop)
        air = cf.find_quantity(self.ds, "air_temperature", surface=True)
        if air is None:
            ratio = cf.pressure_ratio(gap, cf.standard_temperature(self.sampling.ground)).fillna(1)
            return replace(moved, compute=lambda ds: recipe.compute(ds) * ratio)
        kelvin = self.sampling.variable(air).in_units("K")

        def compute(ds: xr.Dataset) -> Any:
            return recipe.compute(ds) * cf.pressure_ratio(gap, kelvin(ds))

        return replace(moved, compute=compute, inputs=(name, air), linear=False)

    def _turned(self, name: str, recipe: Recipe) -> Recipe:
        """The eastward component for one along x, and the northward for one along y."""
        component = self.components[name]
        if self._axes is None:
            return recipe
        if component.partner is None:
            raise ValueError(
                f"{name!r} points along the grid, and cannot be turned to the east and the north "
                "without the other component: keep both in the state"
            )
        other = self.sampling.variable(component.partner)
        second = other.in_units(recipe.attrs["units"]) if "units" in recipe.attrs else other.compute
        shares = self._axes[component.axis]
        own, cross = shares[component.axis], shares[1 - component.axis]
        if self.sampling.on_grid and self.ds[name].dims != self.ds[component.partner].dims:
            raise ValueError(
                f"{name!r} is staggered, so only stations can see it turned to the east"
            )

        def compute(ds: xr.Dataset) -> Any:
            return recipe.compute(ds) * own + second(ds) * cross

        attrs = {k: v for k, v in recipe.attrs.items() if not k.startswith(_STALE)}
        attrs["standard_name"] = component.earth[component.axis]
        return Recipe(compute, recipe.inputs + other.inputs, attrs, name, linear=recipe.linear)

    def _quantity(self, quantity: str, surface: bool, path: tuple[str, ...]) -> Recipe | None:
        """A variable that holds the quantity, or a formula of others that are not on the `path`."""
        quantity = "surface_air_pressure" if surface and quantity == "air_pressure" else quantity
        # A wind is the same vector however it is resolved.
        earth = cf.GRID_QUANTITIES.get(quantity, quantity)
        for alike in dict.fromkeys(
            [quantity, earth, *(k for k, e in cf.GRID_QUANTITIES.items() if e == earth)]
        ):
            name = cf.find_quantity(self.ds, alike, surface, self._variant)
            if name is not None and (quantity == earth or name in self.components):
                # Moved alone, a temperature would saturate the air of every mountain.
                return self._local(name, quantity == earth, move="relative_humidity" not in path)
        if (
            surface
            and path
            and quantity in _BESIDE_SURFACE_PRESSURE
            and not self._has_pressure_levels
        ):
            name = cf.find_quantity(self.ds, quantity, False)
            if name is not None and not cf.vertical_dims(self.ds[name]):
                return self._local(name)
        derived = self._by_formula(quantity, surface, path)
        if derived is None and not surface and quantity in _COLUMNS:
            found = self.sampling.column(_COLUMNS[quantity])
            return found and replace(found, attrs=found.attrs | {"standard_name": quantity})
        return derived

    def _by_formula(self, quantity: str, surface: bool, path: tuple[str, ...]) -> Recipe | None:
        for formula in cf.FORMULAS:
            if formula.result == quantity and not set(formula.inputs) & set(path):
                parts: list[Recipe] = []
                for needed in formula.inputs:
                    part = self._at_level(needed, parts) if parts and not surface else None
                    if (part := part or self._quantity(needed, surface, (*path, quantity))) is None:
                        break
                    parts.append(part)
                else:
                    return self._placed(formula, parts) or _combined(formula, parts)
        return None

    def _placed(self, formula: cf.Formula, parts: list[Recipe]) -> Recipe | None:
        """The recipe of a formula that also depends on where in the sea it is applied."""
        if not formula.placed:
            return None
        pressure = self._at_level("sea_water_pressure", parts)
        position, recipe = self.sampling.position(parts[0].inputs[0]), parts[0]

        def compute(ds: xr.Dataset) -> Any:
            # Levels that move do so by too little to matter here.
            levels = self.ds if pressure and pressure.inputs else ds
            dbar = pressure.compute(levels) if pressure else xr.DataArray(0.0)
            return formula.function(recipe.compute(ds), dbar, *position)

        return replace(_combined(formula, parts), compute=compute)

    def _at_level(self, quantity: str, beside: list[Recipe]) -> Recipe | None:
        """The pressure at which another ingredient is sampled."""
        if quantity not in ("air_pressure", "sea_water_pressure"):
            return None
        kind, place = self.sampling.level(beside[0].inputs[0]) or (None, None)
        if place is None or kind != ("pressure" if quantity == "air_pressure" else "depth"):
            return None
        if kind == "pressure":
            return place
        lat, depth = self.sampling.latitude(), place.compute
        return replace(place, compute=lambda ds: cf.sea_pressure_at(depth(ds), lat))


def _combined(formula: cf.Formula, parts: list[Recipe]) -> Recipe:
    each = [p.in_units(cf.usual_units(k)) for k, p in zip(formula.inputs, parts, strict=True)]
    return Recipe(
        lambda ds: formula.function(*(part(ds) for part in each)),
        tuple(dict.fromkeys(name for part in parts for name in part.inputs)),
        {"standard_name": formula.result, "units": cf.usual_units(formula.result)},
        linear=formula.linear and all(part.linear for part in parts),
        moved=any(part.moved for part in parts),
    )


def moves_with_height(ds: xr.Dataset, name: str, has_ground: bool) -> bool:
    """Whether a variable is the temperature or the pressure at the model's ground.

    A `t` without any level is taken for that only in a state that `has_ground`.
    """
    array = ds[name]
    if cf.quantity_of(name, array) not in ("air_temperature", "surface_air_pressure"):
        return False
    aloft = any(cf.is_pressure(array[k]) or array[k].ndim for k in cf.find_all(array, "vertical"))
    return cf.is_surface(array) or not (
        aloft or cf.vertical_dims(array) or (cf.place_by_name(name) and not has_ground)
    )
