"""How a set of observations bears on a state: by its own operator, as stations, or by label."""

import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.matching.sets._sites import Sites, elevation_name
from xda.observations import Observations, as_observations
from xda.operators import (
    OnGrid,
    Recipe,
    Request,
    Resolver,
    SamplingOperator,
    sensor_height,
)
from xda.support import listing

_SAME_PLACE = 1e-4  # degrees: ten metres, and above the rounding of single precision
_STATION_PRESSURES = ("p", "pres", "pressure")


def observations_of(obs: object, state: xr.Dataset, error: object = None) -> list[Observations]:
    """`as_observations`, for use with `state`. `error` replaces their own."""
    sets = []
    for item in as_observations(obs):
        item = _with_state_labels(item, state)
        needed = item.variables
        if item.operator is None:  # another variable may still be implied, if it has an error
            needed = [k for k in needed if cf.match_variable(k, state.data_vars)]
        if error is not None:
            item = item.with_error(error, needed)
        sets += item.by_level_kind()
    if not sets:
        raise ValueError("the list of observations is empty")
    return sets


def _with_state_labels(obs: Observations, state: xr.Dataset) -> Observations:
    """`obs`, with coordinates made of the columns that say where in the state a value lies."""
    layered = cf.vertical_dims(state) or any(
        cf.is_pressure(state[k]) for k in cf.find_all(state, "vertical")
    )
    levels = {"pressure", "pres"} - set(state.data_vars) if layered else set()
    values = obs.values
    labels = [
        str(k)
        for k in values
        if k not in state and (k == elevation_name(values) or _is_period(values[k]))
    ]
    other = [k for k in values if cf.declared_quantity(values[k]) not in (None, "air_pressure")]
    levels -= {str(k).lower() for k in other}
    if obs.operator is None:
        labels += [k for k in obs.variables if k in state.dims or k.lower() in levels]
    return obs.with_coords(labels) if labels else obs


class ImpliedOperator:
    """The operators that the labels of some observations imply.

    Attributes:
        sites: for reports with positions of their own.
        recipes: how each observed variable follows from the state, if it does.
        lacking: for the others, what the state would need.
    """

    def __init__(self, obs: Observations, layout: Layout) -> None:
        self.obs = obs
        self.layout = layout
        self.requests = {k: Request.of(k, obs.values.variables[k]) for k in obs.variables}
        self.sites = None
        level = None
        x, y = self._positions()
        if x is not None:
            level = self._level()
            self.sites = Sites(obs.values, x, y, level)
        self.requests = {name: self._located(name, level) for name in self.requests}
        self.sampling = self.operator({}).sampling(layout.template)

        self.recipes: dict[str, Recipe] = {}
        self.lacking: dict[str, str] = {}
        resolver = Resolver(self.sampling)
        for name, request in self.requests.items():
            recipe = resolver.recipe(request)
            if recipe is None:
                self.lacking[name] = resolver.lacking(request)
            elif recipe.inputs[0] not in layout.names:
                continue  # What follows from static fields alone tells nothing of the state.
            elif self.sites and level is None and (cause := self._misplaced(name, recipe)):
                self.lacking[name] = cause
            elif not cf.match_variable(name, layout.names) and self._lacks_error(name):
                self.lacking[name] = f"the state implies {name!r}, but no error is given for it"
            else:
                self.recipes[name] = recipe

    def _lacks_error(self, name: str) -> bool:
        """Whether errors are given, but only for other variables."""
        errors = self.obs.error
        return bool(errors and not errors[name].ndim and errors[name].isnull())

    def operator(self, requests: dict[str, Request]) -> SamplingOperator:
        """The operator of some requests, by the names of its outputs."""
        return OnGrid(requests) if self.sites is None else self.sites.stations(requests)

    def groups(self) -> list[dict[str, str]]:
        """The observed variables with their outputs' names, in groups that share an operator.

        Those that are linear in the state stay apart from the others, and so stay linear.
        """
        groups: dict[tuple[bool, bool], dict[str, str]] = {}
        for name, recipe in self.recipes.items():
            circular = bool(cf.full_turn(recipe.variable or name, xr.Variable((), 0, recipe.attrs)))
            kind = recipe.plain, recipe.linear and not circular
            groups.setdefault(kind, {})[name] = recipe.variable or name
        return list(groups.values())

    def wind_pairs(self) -> list[tuple[str, str]]:
        """The observed speeds and directions that both follow from one pair of components."""
        derived = {k: recipe for k, recipe in self.recipes.items() if recipe.variable is None}

        def by_inputs(quantity: str) -> dict[frozenset[str], str]:
            return {
                frozenset(recipe.inputs): name
                for name, recipe in derived.items()
                if recipe.attrs["standard_name"] == quantity
            }

        speeds = by_inputs("wind_speed")
        directions = by_inputs("wind_from_direction")
        return [(speeds[inputs], directions[inputs]) for inputs in speeds if inputs in directions]

    def _located(self, name: str, level: xr.DataArray | None) -> Request:
        """A request, with what the reports' labels say of where they were measured."""
        values = self.obs.values
        request = self.requests[name]
        array = values[name]
        measured = None
        height = sensor_height(array) if level is None else None
        # A pressure beside the values, unless it is called a level, may be the station's own.
        levels = [k for k in cf.find_all(array, "vertical") if k != elevation_name(values, level)]
        stated = [k for k in levels if k.lower() not in _STATION_PRESSURES and k != "height"]
        if stated and request.place != "surface":
            measured = "aloft" if cf.is_aloft(array.drop_vars({*levels} - {*stated})) else None
        elif not stated and level is None and not cf.is_marine(array):
            low = cf.is_surface(array) or height is not None or self._from_surface_stations
            measured = "surface" if low else None
        return replace(request, measured=measured, height=height)

    @cached_property
    def _from_surface_stations(self) -> bool:
        """Whether the reports have elevations, or come with what only surface stations report."""
        values = self.obs.values
        others = [k for k in self.obs.variables if not cf.match_variable(k, self.layout.template)]
        quantities = filter(None, (cf.likely_quantity(k, values[k]) for k in others))
        low = any(cf.only_at_surface(q.name) or q.summed for q in quantities)
        return self.sites is not None and (low or "elevation" in self.sites.table)

    def _misplaced(self, name: str, recipe: Recipe) -> str:
        """Why a variable cannot be compared, if its reports have no level that the state knows."""
        values = self.obs.values
        by_name = cf.match_variable(name, self.layout.names) is not None
        kind = self.obs.level_kind
        if kind is None:  # a pressure may be the station's own, unless it is called a level
            on_pressure = "level" in values.coords and cf.is_pressure(values["level"])
            kind = "pressure" if on_pressure and not by_name else ""
        if kind in ("", "surface"):
            inputs = self.layout.template[list(recipe.inputs)]
            layered = any(inputs.sizes[dim] > 1 for dim in cf.vertical_dims(inputs))
            if layered and (self.obs.level_kind is not None or not by_name):
                return f"{name!r} has no level, and the state has it only on levels"
            return ""
        if cf.only_at_surface(self.requests[name].quantity):
            return ""
        return f"the state has no levels of {kind} at which to place {name!r}"

    def _positions(self) -> tuple[xr.Variable | None, xr.Variable | None]:
        """The reports' own positions, unless they are labels of the state's grid."""
        values = self.obs.values
        grid = self.layout.grid
        names = [cf.find(values, "longitude"), cf.find(values, "latitude")]
        if not grid.on_earth:
            names = [a.dim if a and a.dim in values.coords else None for a in (grid.x, grid.y)]
        x, y = (values[name].variable if name else None for name in names)
        if grid.on_earth:
            x, y = (v if v is None else cf.in_degrees(v) for v in (x, y))
        if x is None or (y is None and (grid.y is not None or not grid.axes)):
            return None, None
        if y is None:
            return (None, None) if names[0] in values.dims else (x, None)
        if set(x.dims) != set(y.dims):
            return None, None
        if grid.lon is not None and grid.lat is not None and dict(x.sizes) == dict(grid.lon.sizes):
            gaps = [cf.wrapped((a - b).values) for a, b in ((x, grid.lon), (y, grid.lat))]
            if not (np.abs(gaps) > _SAME_PLACE).any():
                return None, None
        return x, y

    def _level(self) -> xr.DataArray | None:
        """The reports' vertical coordinate, if the state has one that it could be placed in."""
        values = self.obs.values
        elevation = elevation_name(values, surely=True)
        given = [values[name] for name in cf.find_all(values, "vertical") if name != elevation]
        kind = self.obs.level_kind
        if not given or kind in ("", "surface", "scale height"):
            return None
        matched = {name: cf.match_variable(name, self.layout.names) for name in self.requests}
        implied = any(self.requests[name].quantity and not matched[name] for name in matched)
        observed = self.layout.names if implied else [name for name in matched.values() if name]
        coords = self._vertical_coords(observed, given[0])
        if kind is not None:
            return values["level"] if any(_is_of_kind(coord, kind) for coord in coords) else None
        for coord, level in itertools.product(coords, given):
            if _same_kind(coord, level):
                return level
        for coord in coords:
            if cf.is_index(coord):
                return _with_units(given[0])
            if cf.is_depth(coord):
                return given[0]
        for level in given:
            if cf.is_pressure(level) and np.unique(level).size > 1 and any(matched.values()):
                raise ValueError(
                    f"the reports lie at several pressures ({level.name!r}), but the state's "
                    f"{listing(observed)} has no pressure coordinate"
                )
        return None

    def _vertical_coords(self, names: list[str], level: xr.DataArray) -> list[xr.DataArray]:
        """The vertical coordinates of some of the state's variables.

        A field that gives their heights or pressures, whichever `level` holds, comes first.
        """
        template = self.layout.template
        wanted = cf.field_kind(cf.vertical_units(level))
        fields = [cf.vertical_field(template, template[name], wanted) for name in names]
        coords = [xr.DataArray([1.0], name=f.kind, attrs=f.attrs) for f in fields if f]
        state = template[names]
        labels = dict.fromkeys(cf.vertical_dims(state) + cf.find_all(state, "vertical"))
        return coords + [state[k] for k in labels if state[k].ndim or cf.is_pressure(state[k])]


def _is_period(array: xr.DataArray) -> bool:
    """A variable `period` in seconds, or without units, may be that of waves."""
    units = cf.units_of(array)
    long = cf.compatible(units, "s") and cf.conversion(units, "s", "")[0] > 1
    return array.name == "period" and (array.dtype.kind == "m" or long)


def _with_units(level: xr.DataArray) -> xr.DataArray:
    """A level that its name calls a pressure or a length, so that it is taken for no index."""
    units = "hPa" if str(level.name).lower().startswith("p") else "m"
    return level if cf.vertical_units(level) else level.assign_attrs(units=units)


def _is_of_kind(coord: xr.DataArray, kind: str) -> bool:
    """Whether reports on a stated kind of level can be placed along a coordinate."""
    if cf.is_index(coord):  # a bare dimension does not say where its count starts
        return kind == "model level" and coord.name in coord.coords
    if cf.is_depth(coord) or cf.is_pressure(coord):
        return kind in (("depth", "sea pressure") if cf.is_depth(coord) else ("pressure",))
    return kind == "height" and coord.attrs.get("standard_name") != "height"  # above the ground


def _same_kind(coord: xr.DataArray, level: xr.DataArray) -> bool:
    units = cf.vertical_units(level), cf.vertical_units(coord)
    unlabelled = not all(units) and str(level.name).lower() in (coord.name, "level")
    return level.name == coord.name or cf.compatible(*units) or unlabelled
