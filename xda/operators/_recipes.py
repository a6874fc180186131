"""What a report measures, as a function of the state's variables at the report's place.

A station Δz above the ground is 6.5 K/km × Δz colder, and its pressure is that at the ground times
(1 − 6.5 K/km × Δz / T)^5.256. Sea-level pressure and relative humidity are not moved.
"""

import itertools
from dataclasses import replace
from functools import cached_property

import xarray as xr

from xda import cf
from xda.operators._meaning import Request, differs, other_place, other_quantity
from xda.operators._sampling import Recipe, Sampling

_STALE = ("GRIB_", "standard_name", "long_name", "coordinates")  # attributes of a turned component
_COLUMNS = {"air_pressure": "pressure", "geopotential_height": "height", "altitude": "height"}
_BESIDE_SURFACE_PRESSURE = "specific_humidity", "humidity_mixing_ratio"  # so a flat `q` is low too


class Resolver:
    """Finds the recipe of each request in one state. `lacking` says what a failed search missed."""

    def __init__(self, sampling: Sampling) -> None:
        self.sampling = sampling
        self.ds = sampling.ds
        self.components = cf.grid_components(self.ds)
        self._variant: tuple[int | None, str | None] = None, None  # of the request at hand

    @cached_property
    def _axes(self) -> list[list[xr.DataArray]] | None:
        return self.sampling.axes()

    @cached_property
    def _has_pressure_levels(self) -> bool:
        return any(cf.is_pressure(self.ds[k]) for k in cf.find_all(self.ds, "vertical"))

    def recipe(self, request: Request) -> Recipe | None:
        """By name, if the two sides are one quantity at one height; or else by quantity."""
        namesake = cf.match_variable(request.name, cf.value_names(self.ds))
        self._variant = request.variant
        # A station has no grid, whereas a field on the state's own is like the state's.
        turn = not (self.sampling.on_grid if request.along_grid is None else request.along_grid)
        elsewhere = namesake and other_place(request, self.ds[namesake])
        if namesake and not elsewhere and not differs(request, cf.quantity_in(self.ds, namesake)):
            return self._local(namesake, turn)
        for surface in self._places(request):
            recipe = self._quantity(str(request.quantity), surface, ())
            if recipe is not None and not other_place(request, self.ds[recipe.inputs[0]]):
                return recipe
        if not namesake or elsewhere or other_quantity(request, self.ds, namesake):
            return None
        return self._local(namesake, turn)

    def lacking(self, request: Request) -> str:
        """What the state would need for a request that it cannot meet."""
        if namesake := cf.match_variable(request.name, cf.value_names(self.ds)):
            return other_place(request, self.ds[namesake]) or other_quantity(
                request, self.ds, namesake
            )
        surface = next(iter(self._places(request)), False)
        self._variant = request.variant
        ways = [" and ".join(way) for way in self._missing(str(request.quantity), surface, ())]
        if not any(formula.result == request.quantity for formula in cf.FORMULAS):
            return ""
        where = " near the surface" if surface else ""
        return f"for {request.name!r}, the state lacks {', or '.join(dict.fromkeys(ways))}{where}"

    def _missing(self, quantity: str, surface: bool, path: tuple[str, ...]) -> list[list[str]]:
        """For each way to a quantity, the standard names that the state lacks."""
        if self._quantity(quantity, surface, path) is not None:
            return [[]]
        formulas = _formulas(quantity, path)
        if not formulas or (path and not quantity.startswith("water_vapor")):
            return [[_name_at(quantity, surface)]]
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
        recipe = self.sampling.variable(name)
        rise = self.sampling.rise
        if turn and name in self.components:
            return self._turned(name, recipe)
        aloft = self.sampling.has_level and not cf.is_surface(self.ds[name])
        if aloft or not (move and moves_with_height(self.ds, name, rise is not None)):
            return recipe
        moved = replace(recipe, moved=True)
        if rise is None:
            return moved
        moved = replace(moved, plain=False)
        gap = rise.fillna(0)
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

        def compute(ds: xr.Dataset) -> xr.DataArray:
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
        direct = shares[component.axis]
        cross = shares[1 - component.axis]
        if self.sampling.on_grid and self.ds[name].dims != self.ds[component.partner].dims:
            raise ValueError(
                f"{name!r} is staggered, so only stations can see it turned to the east"
            )

        def compute(ds: xr.Dataset) -> xr.DataArray:
            return recipe.compute(ds) * direct + second(ds) * cross

        attrs = {k: v for k, v in recipe.attrs.items() if not k.startswith(_STALE)}
        attrs["standard_name"] = component.earth[component.axis]
        return Recipe(compute, recipe.inputs + other.inputs, attrs, name, linear=recipe.linear)

    def _quantity(self, quantity: str, surface: bool, path: tuple[str, ...]) -> Recipe | None:
        """A variable that holds the quantity, or a formula of others that are not on the `path`."""
        quantity = _name_at(quantity, surface)
        # A wind is the same vector however it is resolved.
        earth = cf.GRID_QUANTITIES.get(quantity, quantity)
        along_grid = [name for name, turned in cf.GRID_QUANTITIES.items() if turned == earth]
        for alike in dict.fromkeys([quantity, earth, *along_grid]):
            name = cf.find_quantity(self.ds, alike, surface, self._variant)
            if name is not None and (quantity == earth or name in self.components):
                # Moved alone, a temperature would saturate the air of every mountain.
                return self._local(
                    name, turn=quantity == earth, move="relative_humidity" not in path
                )
        humidity = surface and path and quantity in _BESIDE_SURFACE_PRESSURE
        if humidity and not self._has_pressure_levels:
            name = cf.find_quantity(self.ds, quantity, False)
            if name is not None and not cf.vertical_dims(self.ds[name]):
                return self._local(name)
        derived = self._by_formula(quantity, surface, path)
        if derived is not None or surface or quantity not in _COLUMNS:
            return derived
        column = self.sampling.column(_COLUMNS[quantity])
        if column is None:
            return None
        return replace(column, attrs=column.attrs | {"standard_name": quantity})

    def _by_formula(self, quantity: str, surface: bool, path: tuple[str, ...]) -> Recipe | None:
        """The recipe of the first formula whose inputs the state has."""
        for formula in _formulas(quantity, path):
            parts = self._ingredients(formula, surface, (*path, quantity))
            if parts is not None:
                return self._placed(formula, parts) or _combined(formula, parts)
        return None

    def _ingredients(
        self, formula: cf.Formula, surface: bool, path: tuple[str, ...]
    ) -> list[Recipe] | None:
        parts: list[Recipe] = []
        for needed in formula.inputs:
            part = self._at_level(needed, parts) if parts and not surface else None
            if part is None:
                part = self._quantity(needed, surface, path)
            if part is None:
                return None
            parts.append(part)
        return parts

    def _placed(self, formula: cf.Formula, parts: list[Recipe]) -> Recipe | None:
        """The recipe of a formula that also depends on where in the sea it is applied."""
        if not formula.placed:
            return None
        pressure = self._at_level("sea_water_pressure", parts)
        position = self.sampling.position(parts[0].inputs[0])
        recipe = parts[0]

        def compute(ds: xr.Dataset) -> xr.DataArray:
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
        lat = self.sampling.latitude()
        depth = place.compute
        return replace(place, compute=lambda ds: cf.sea_pressure_at(depth(ds), lat))


def _name_at(quantity: str, surface: bool) -> str:
    """The pressure at the surface has a standard name of its own."""
    return "surface_air_pressure" if surface and quantity == "air_pressure" else quantity


def _formulas(quantity: str, path: tuple[str, ...]) -> list[cf.Formula]:
    """Those that give a quantity without any of the quantities that are being sought already."""
    return [f for f in cf.FORMULAS if f.result == quantity and not set(f.inputs) & set(path)]


def _combined(formula: cf.Formula, parts: list[Recipe]) -> Recipe:
    """The recipe of a formula, from those of its inputs."""
    converted = [p.in_units(cf.usual_units(k)) for k, p in zip(formula.inputs, parts, strict=True)]
    return Recipe(
        lambda ds: formula.function(*(part(ds) for part in converted)),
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
    if cf.is_surface(array):
        return True
    if aloft or cf.vertical_dims(array):
        return False
    return has_ground or not cf.place_by_name(name)
