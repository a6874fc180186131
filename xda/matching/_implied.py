"""How a set of observations bears on a state: by its own operator, as stations, or by label."""

import itertools
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.observations import Observations, as_observations
from xda.operators import OnGrid, Request, Resolver, SamplingOperator, Stations, sensor_height
from xda.support import listing

_SAME_PLACE = 1e-4  # degrees: ten metres, and above the rounding of single precision
_SAME_STATION = 0.02  # degrees within which one id's positions are one station's
_SITES_OF_AN_ID = 3  # an id with more is a ship's, whose places all stay apart
_STATION_PRESSURES = ("p", "pres", "pressure")
_ELEVATIONS = ("altitude", "alt", "elev", "station_height")


def observations_of(obs: Any, state: xr.Dataset, error: Any = None) -> list[Observations]:
    """`as_observations`, for use with `state`. `error` replaces their own."""
    sets = []
    for item in as_observations(obs):
        item = _with_state_labels(item, state)
        needed = item.variables
        if item.operator is None:  # another variable may still be implied, if it has an error
            needed = [k for k in needed if cf.match_variable(k, state.data_vars)]
        sets += (item if error is None else item.with_error(error, needed)).by_level_kind()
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
        if k not in state and (k == _elevation(values) or _is_period(values[k]))
    ]
    other = [k for k in values if cf.declared_quantity(values[k]) not in (None, "air_pressure")]
    levels -= {str(k).lower() for k in other}
    if obs.operator is None:
        labels += [k for k in obs.variables if k in state.dims or k.lower() in levels]
    return obs.with_coords(labels) if labels else obs


class Sites:
    """The distinct places of reports that have positions of their own.

    Attributes:
        codes: each report's place.
        named: whether two reports from one place are from one station.
    """

    def __init__(
        self, values: xr.Dataset, x: xr.Variable, y: xr.Variable | None, level: Any
    ) -> None:
        ids, elevation = _ids(values, x.dims), values.coords.get(_elevation(values, level))
        given = {"x": x, "y": y, "level": level, "elevation": elevation, "id": ids}
        parts = {k: xr.Variable(v.dims, v.values) for k, v in given.items() if v is not None}
        sizes = {dim: size for part in parts.values() for dim, size in part.sizes.items()}
        table = pd.DataFrame({k: part.set_dims(sizes).values.ravel() for k, part in parts.items()})
        codes = table.groupby(list(parts), sort=False, dropna=False).ngroup().to_numpy()
        self.codes = xr.Variable(list(sizes), codes.reshape(list(sizes.values())))
        self.table, self.named = table.iloc[np.unique(codes, return_index=True)[1]], ids is not None
        units = {"level": level is not None and cf.vertical_units(level)}
        units["elevation"] = elevation is not None and cf.units_of(elevation)
        self._heights = {
            k: xr.DataArray(self.table[k].to_numpy(), attrs=cf.units_attr(own or None))
            for k, own in units.items()
            if k in self.table
        }

    def identities(self) -> np.ndarray:
        """For each place, the first one of the same station: its position may be rounded anew."""
        table, first = self.table.reset_index(drop=True), np.arange(len(self.table))
        if not self.named or "y" not in table or not table["id"].duplicated().any():
            return first
        left = table[(table["id"] != "") & table["x"].notna()].assign(first=lambda t: t.index)
        for _ in range(_SITES_OF_AN_ID):
            keys = [left[k] for k in ("id", "level") if k in left]
            lead = left[["x", "y", "first"]].groupby(keys, dropna=False).transform("first")
            gap = np.maximum(
                np.abs(cf.wrapped(left["x"] - lead["x"])), np.abs(left["y"] - lead["y"])
            )
            near = gap <= _SAME_STATION
            first[left.index[near]], left = lead["first"][near], left[~near]
        return first

    def platforms(self) -> list[np.ndarray]:
        """For each place, numbers that it shares with others of its position, and of its id."""
        table, level = self.table, ["level"] * ("level" in self.table)
        keys = [[k for k in ("x", "y") if k in table]]
        if self.named and (table["id"] != "").all():
            keys.append(["id"])
        return [table.groupby(k + level, dropna=False).ngroup().to_numpy() for k in keys]

    def stations(self, requests: dict[str, Request] | None = None) -> Stations:
        """The operator that observes `requests` at these places."""
        table = self.table
        stations = Stations(table["x"], table.get("y"), names=table.get("id"), **self._heights)
        return stations.asked_for(requests)

    def blank(self, name: str, state: Layout, units: str | None) -> Layout:
        """The layout of a variable at these places, for one that has no operator."""
        coords = self.stations().positions(state.template, state.grid)
        if "level" in self._heights:
            level = self._heights["level"]
            coords["level"] = ("station", level.values, level.attrs)
        values = ("station", np.zeros(len(self.table)), cf.units_attr(units))
        return Layout(xr.Dataset({name: values}, coords), [name])


class ImpliedOperator:
    """The operators that the labels of some observations imply.

    Attributes:
        sites: for reports with positions of their own.
        recipes: how each observed variable follows from the state, if it does.
        lacking: for the others, what the state would need.
    """

    def __init__(self, obs: Observations, layout: Layout) -> None:
        self.obs, self.layout = obs, layout
        self.requests = {k: Request.of(k, obs.values.variables[k]) for k in obs.variables}
        self.sites, level = None, None
        x, y = self._positions()
        if x is not None:
            self.sites = Sites(obs.values, x, y, level := self._level())
        self.requests = {name: self._located(name, level) for name in self.requests}
        self.sampling = self.operator({}).sampling(layout.template)
        resolver = Resolver(self.sampling)
        found = {name: resolver.recipe(request) for name, request in self.requests.items()}
        # What follows from static fields alone tells nothing of the state.
        self.recipes = {k: r for k, r in found.items() if r and r.inputs[0] in layout.names}
        self.lacking = {k: resolver.lacking(r) for k, r in self.requests.items() if not found[k]}
        for name in list(self.recipes) if self.sites and level is None else ():
            if cause := self._misplaced(name):
                self.lacking[name] = cause
                del self.recipes[name]
        for name in [k for k in self.recipes if not cf.match_variable(k, layout.names)]:
            if obs.error and not obs.error[name].ndim and obs.error[name].isnull():
                self.lacking[name] = f"the state implies {name!r}, but no error is given for it"
                del self.recipes[name]

    def operator(self, requests: dict[str, Request]) -> SamplingOperator:
        """The operator of some requests, by the names of its outputs."""
        return OnGrid(requests) if self.sites is None else self.sites.stations(requests)

    def groups(self) -> list[dict[str, str]]:
        """The observed variables with their outputs' names, in groups that share an operator.

        Those that are linear in the state stay apart from the others, and so stay linear.
        """
        groups: dict[tuple[Any, ...], dict[str, str]] = {}
        for name, recipe in self.recipes.items():
            circular = bool(cf.full_turn(recipe.variable or name, xr.Variable((), 0, recipe.attrs)))
            kind = recipe.plain, recipe.linear and not circular
            groups.setdefault(kind, {})[name] = recipe.variable or name
        return list(groups.values())

    def wind_pairs(self) -> list[tuple[str, str]]:
        """The observed speeds and directions that both follow from one pair of components."""
        derived = {k: recipe for k, recipe in self.recipes.items() if recipe.variable is None}
        speeds, directions = (
            {frozenset(r.inputs): k for k, r in derived.items() if r.attrs["standard_name"] == kind}
            for kind in ("wind_speed", "wind_from_direction")
        )
        return [(speeds[inputs], directions[inputs]) for inputs in speeds if inputs in directions]

    def _located(self, name: str, level: xr.DataArray | None) -> Request:
        """A request, with what the reports' labels say of where they were measured."""
        values, request = self.obs.values, self.requests[name]
        array, measured = values[name], None
        height = sensor_height(array) if level is None else None
        # A pressure beside the values, unless it is called a level, may be the station's own.
        levels = [k for k in cf.find_all(array, "vertical") if k != _elevation(values, level)]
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

    def _misplaced(self, name: str) -> str:
        """Why a variable cannot be compared, if its reports have no level that the state knows."""
        values, kind = self.obs.values, self.obs.level_kind
        by_name = cf.match_variable(name, self.layout.names) is not None
        if kind is None:  # a pressure may be the station's own, unless it is called a level
            kind = (
                "pressure" if "level" in values.coords and cf.is_pressure(values["level"]) else ""
            )
            kind *= not by_name
        if kind in ("", "surface"):
            inputs = self.layout.template[list(self.recipes[name].inputs)]
            layered = any(inputs.sizes[dim] > 1 for dim in cf.vertical_dims(inputs))
            refused = layered and (self.obs.level_kind is not None or not by_name)
            return f"{name!r} has no level, and the state has it only on levels" * refused
        if cf.only_at_surface(self.requests[name].quantity):
            return ""
        return f"the state has no levels of {kind} at which to place {name!r}"

    def _positions(self) -> tuple[xr.Variable | None, xr.Variable | None]:
        """The reports' own positions, unless they are labels of the state's grid."""
        values, grid = self.obs.values, self.layout.grid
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
        values, template = self.obs.values, self.layout.template
        given = [
            values[name]
            for name in cf.find_all(values, "vertical")
            if name != _elevation(values, surely=True)
        ]
        kind = self.obs.level_kind
        if not given or kind in ("", "surface", "scale height"):
            return None
        matched = [cf.match_variable(name, self.layout.names) for name in self.obs.variables]
        implied = any(
            r.quantity and not k for r, k in zip(self.requests.values(), matched, strict=True)
        )
        observed = self.layout.names if implied else [name for name in matched if name]
        state = template[observed]
        names = dict.fromkeys(cf.vertical_dims(state) + cf.find_all(state, "vertical"))
        wanted = cf.field_kind(cf.vertical_units(given[0]))
        fields = filter(None, (cf.vertical_field(template, template[k], wanted) for k in observed))
        own = [xr.DataArray([1.0], name=field.kind, attrs=field.attrs) for field in fields]
        own += [state[k] for k in names if state[k].ndim or cf.is_pressure(state[k])]
        if kind is not None:
            return values["level"] if any(_is_of_kind(coord, kind) for coord in own) else None
        for suits in (_same_kind, lambda coord, level: cf.is_depth(coord) or cf.is_index(coord)):
            for coord, level in itertools.product(own, given):
                if suits(coord, level):
                    return (
                        level
                        if suits is _same_kind or not cf.is_index(coord)
                        else _with_units(level)
                    )
        for level in given:
            if cf.is_pressure(level) and np.unique(level).size > 1 and any(matched):
                raise ValueError(
                    f"the reports lie at several pressures ({level.name!r}), but the state's "
                    f"{listing(observed)} has no pressure coordinate"
                )
        return None


def _elevation(values: xr.Dataset, level: Any = None, surely: bool = False) -> Hashable | None:
    """What holds the stations' heights. An `altitude` does so unless it is the reports' `level`."""
    for name, variable in values.variables.items():
        if name == "elevation" or cf.declared_quantity(variable) == "surface_altitude":
            return name
    others = [k for k in _ELEVATIONS if k in values.coords and k != getattr(level, "name", None)]
    return None if surely else next(iter(others), None)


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


def _ids(values: xr.Dataset, dims: tuple[Hashable, ...]) -> xr.Variable | None:
    """The coordinate that names the stations, whose positions run along `dims`."""
    coords = values.coords.variables
    marked = [k for k, v in coords.items() if str(v.attrs.get("cf_role", "")).endswith("_id")]
    time = cf.time_variable(values)
    own = [d for d in dims if len(dims) == 1 and (time is None or d not in time.dims)]
    return next((coords[k] for k in ("station", *marked, *own) if k in coords), None)
