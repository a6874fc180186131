"""Values interpolated to stations."""

import copy
import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cache, cached_property
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from xda import cf
from xda.operators._derived import SamplingOperator
from xda.operators._meaning import Request
from xda.operators._polar import PART, POLAR, Turning
from xda.operators._sampling import MIDDLING_LATITUDE, Recipe, Sampling
from xda.operators._stencil import (
    HALF,
    IDENTITY,
    Averaging,
    Coords,
    Stencil,
    levels_and_units,
    show_levels,
)
from xda.support import ObservationWarning, as_names, counted, internal, listing, warn

NUMBERED = "numbered in order"  # marks the labels of stations that were given no names
# Salinities: a real estuary has values between these two, and land has none.
_FRESH = 3
_SALTY = 15
_LAND = -450, 9000  # metres: below the Dead Sea's shore, and above Everest


@internal("asked_for", "placed", "positions")
class Stations(SamplingOperator):
    """Values along a `station` dimension: bilinear on the grid, linear in log pressure.

    A station outside the grid, without a position, or mostly among masked cells gives NaN. Winds
    along the grid are turned to the east and the north. Hybrid and sigma levels lie at each
    member's own pressure, and the ocean's top layer reaches the surface.

    Args:
        lon: degrees east in any convention; x on a grid that is not on the Earth.
        lat: degrees north; y on a grid that is not on the Earth, and None on a line.
        variables: what is observed; by default every variable on the grid. A quantity that the
            state implies, such as "wind_speed" or "d2m", may be named too.
        level: one level or one for each station, in the vertical coordinate's units or with units
            of its own, such as "850 hPa". Without it, every level is observed.
        names: a label for each station.
        elevation: each station's height above the sea, in metres or with units. Where the state has
            its orography, near-surface temperature and surface pressure are moved to that height.

    Example:
        >>> grid = {"lat": [45, 46], "lon": [6, 7]}
        >>> ds = xr.Dataset({"t": (("lat", "lon"), [[270.0, 272], [274, 276]])}, grid)
        >>> xda.operators.Stations(lon=[6.5], lat=[45.5])(ds).t.values
        array([273.])
    """

    def __init__(
        self,
        lon: ArrayLike,
        lat: ArrayLike | None,
        variables: str | Iterable[str] | None = None,
        *,
        level: ArrayLike | None = None,
        names: ArrayLike | None = None,
        elevation: ArrayLike | None = None,
    ) -> None:
        self.lon = np.array(lon, dtype=float, ndmin=1)
        self.lat = np.zeros_like(self.lon) if lat is None else np.array(lat, dtype=float, ndmin=1)
        if self.lon.ndim != 1 or self.lon.shape != self.lat.shape:
            raise ValueError(
                f"lon and lat need one value for each station, not shapes {self.lon.shape} and "
                f"{self.lat.shape}"
            )
        self._variables = None if variables is None else as_names(variables)
        if names is None and isinstance(lon, xr.DataArray) and set(lon.dims) & set(lon.coords):
            names = lon[lon.dims[0]].values
        self._names = np.arange(len(self.lon)) if names is None else np.asarray(names)
        self._name_attrs = {"comment": NUMBERED} if names is None else {}
        self._level = None
        self._level_units = None
        if level is not None:
            levels, self._level_units = levels_and_units(level)
            self._level = np.full(len(self.lon), levels[0]) if levels.size == 1 else levels
        self._elevation = None if elevation is None else _heights(elevation, len(self.lon))
        labels = {"names": self._names, "level": self._level, "elevation": self._elevation}
        for name, values in labels.items():
            if values is not None and values.shape != self.lon.shape:
                raise ValueError(f"{name} has {values.size} values for {len(self.lon)} stations")

    def __repr__(self) -> str:
        parts = [counted(len(self.lon), "station")]
        if self._level is not None:
            parts.append(f"levels: {show_levels(self._level, self._level_units)}")
        return self._repr(*parts, variables=self._variables)

    def __call__(self, ds: xr.Dataset | xr.DataArray) -> xr.Dataset:
        ds = cf.as_dataset(ds, "an operator's input")
        dim = cf.moving_dim(ds)
        if dim is None or self._requests is not None:
            return super().__call__(ds)
        # Each time of a moving nest has its own grid.
        frames = [self(ds.isel({dim: [k]})) for k in range(ds.sizes[dim])]
        return xr.concat(frames, dim, data_vars="minimal", coords="minimal", compat="override")

    def asked_for(self, requests: dict[str, Request] | None) -> Self:
        """The same stations, which observe what some reports ask for, by the reports' names."""
        other = copy.copy(self)
        other._requests = requests
        other._variables = list(requests) if requests else None
        return other

    def sampling(self, ds: xr.Dataset) -> "_AtStations":
        return _AtStations(ds, self)

    def _defaults(self, ds: xr.Dataset) -> list[str]:
        grid = cf.find_grid(ds)
        return [k for k in cf.value_names(ds) if _grid_of(ds[k], grid)] or cf.value_names(ds)

    def _sample(self, sampling: Sampling, inputs: list[str]) -> tuple[Averaging, Coords]:
        assert isinstance(sampling, _AtStations)
        ds = sampling.ds
        asked = self._variables or self._requests or self._defaults(ds)
        coords = self.positions(ds, sampling.grid)
        # Where a field gives the levels, whole columns are sampled, and a recipe interpolates them.
        fields = {name: field for name in inputs if (field := sampling.field(name)) is not None}
        terms = {name for field in fields.values() for name in field.inputs}
        _check_land(ds, inputs)
        stencils = {}
        recipe_coords: Coords = {}
        for name in inputs:
            grid = _grid_of(ds[name], sampling.grid)
            if grid is None and (name in asked or not terms):
                raise ValueError(
                    f"{name!r} cannot go to stations: not on the grid {sampling.grid.dims}"
                )
            if grid is None:  # a coefficient of the levels
                stencils[name] = IDENTITY
                continue
            dims = grid.dims
            parts = sampling.parts(name, grid)
            if name in fields:
                field = fields[name]
                recipe_coords[field.kind] = ("station", sampling.places(field), field.attrs)
            elif name not in terms and (vertical := self._vertical(ds[name])) is not None:
                coord, weights, levels = vertical
                size = math.prod(ds.sizes[dim] for dim in dims)
                parts = [cf.combine(weights, corners, size) for corners in parts]
                dims = (*map(str, coord.dims), *dims)
                attrs = coord.attrs | cf.units_attr(cf.vertical_units(coord))
                coords[coord.name] = ("station", levels, attrs)
            stencils[name] = self._stencil(ds, dims, parts)
        return Averaging(stencils, coords), recipe_coords

    def _stencil(self, ds: xr.Dataset, dims: tuple[str, ...], parts: list[cf.Corners]) -> Stencil:
        """From `dims` to the stations; near a pole, to several parts of each."""
        size = math.prod(ds.sizes[dim] for dim in dims)
        matrix = sparse.vstack([cf.to_matrix(corners, size) for corners in parts], "csr")
        outputs: dict[Hashable, int] = {PART: len(parts)} if len(parts) > 1 else {}
        outputs["station"] = len(self.lon)
        return Stencil(dims, outputs, matrix, least=HALF)

    def placed(self, grid: cf.Grid) -> np.ndarray:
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
        what = f"the level of {array.name!r}"
        check_level_kind(coord, self._level_units)
        labels = coord.values.reshape(-1)
        if not cf.is_depth(coord):
            levels = cf.convert(self._level, self._level_units, units, what)
            # In GRIB, a variable may skip some of the levels that the others have.
            filled = np.flatnonzero(np.isin(labels, array.attrs.get("GRIB_levels", labels)))
            filled = filled if filled.size else np.arange(len(labels))
            index, weights = cf.vertical_weights(labels[filled], levels, units)
            return coord, (filled[index], weights), levels
        layers = cf.as_depth(labels, units, 0, what)
        depth = cf.as_depth(self._level, self._level_units or units, self.lat, what)
        levels = cf.convert(depth, "m", units, what) * (-1 if labels.sum() < 0 else 1)
        return coord, cf.vertical_weights(layers, cf.up_to_surface(depth, layers), "m"), levels

    def positions(self, ds: xr.Dataset, grid: cf.Grid) -> Coords:
        """The stations' labels, positions and elevations, under the names that `ds` uses."""
        coords: Coords = {"station": ("station", self._names, self._name_attrs)}
        if grid.on_earth:
            for role, values in (("longitude", self.lon), ("latitude", self.lat)):
                coords[cf.find(ds, role) or role[:3]] = ("station", values, cf.POSITION_ATTRS[role])
        else:
            for axis, values in ((grid.x, self.lon), (grid.y, self.lat)):
                if axis is not None:
                    coords[axis.dim] = ("station", values, ds[axis.dim].attrs)
        if self._elevation is not None:
            coords["elevation"] = ("station", self._elevation, {"units": "m"})
        return coords


class _AtStations(Sampling):
    """The state as some stations see it."""

    on_grid = False

    def __init__(self, ds: xr.Dataset, stations: Stations) -> None:
        super().__init__(ds)
        if not self.grid.axes and self.grid.lon is None:
            raise ValueError(
                "stations need a grid with longitude and latitude (or x and y) coordinates; the "
                f"state has {listing(ds.coords)}"
            )
        self.stations = stations
        self.has_level = stations._level is not None
        self.corners = cache(lambda grid: cf.horizontal_weights(grid, stations.lon, stations.lat))
        kind = cf.field_kind(stations._level_units)
        self.field = cache(lambda k: cf.vertical_field(ds, ds[k], kind) if self.has_level else None)
        ground = None if stations._elevation is None else cf.orography(ds, self.grid.dims)
        if ground is not None:
            sizes = {dim: ds.sizes[dim] for dim in self.grid.dims}
            self.ground = xr.DataArray(
                self._interpolated(ground.variable.set_dims(sizes).values), dims="station"
            )
            self.rise = xr.DataArray(stations._elevation, dims="station") - self.ground

    def _interpolated(self, values: np.ndarray) -> np.ndarray:
        """From (..., *grid) to (..., station)."""
        size = math.prod(self.ds.sizes[dim] for dim in self.grid.dims)
        matrix = cf.to_matrix(self.corners(self.grid), size)
        return Stencil(self.grid.dims, {"station": len(self.stations.lon)}, matrix)._means(values)

    def places(self, field: cf.VerticalField) -> np.ndarray:
        """The stations' levels, as `field` counts them."""
        level = self.stations._level
        units = self.stations._level_units
        what = "the stations' level"
        if field.kind == "depth":
            return cf.as_depth(level, units, self.stations.lat, what)
        if units is None:
            raise ValueError(f"levels along {field.dim!r} need units, such as '850 hPa'")
        return cf.convert(level, units, field.attrs["units"], what)

    def variable(self, name: str) -> Recipe:
        recipe = super().variable(name)
        if (partner := self._polar_partners.get(name)) is not None:
            recipe = self._round_pole(recipe, name, partner)
        return self.at_level(recipe, name) or recipe

    @cached_property
    def _turnings(self) -> dict[str, Turning]:
        """Those of the eastward and northward components, if a station lies near a pole."""
        lon = self.stations.lon
        lat = self.stations.lat
        turnings = {}
        if not (self.grid.on_earth and (np.abs(lat) >= POLAR).any()):
            return {}
        along = cf.grid_components(self.ds) if cf.grid_axes(self.ds, self.grid) is not None else {}
        for name in set(cf.value_names(self.ds)) - set(along):
            component = cf.component_of(name, self.ds[name])
            if component and (grid := _grid_of(self.ds[name], self.grid)):
                turnings[name] = Turning.of(grid, self.corners(grid), lon, lat, component[0])
        return turnings if any(turning.matters for turning in turnings.values()) else {}

    @cached_property
    def _polar_partners(self) -> dict[str, str]:
        """For each of those components, the other one of its vector."""
        pairs = cf.paired_components(self.ds, sorted(self._turnings)).items()
        partners = {name: component.partner for name, component in pairs if component.partner}
        return {name: other for name, other in partners.items() if partners.get(other) == name}

    def parts(self, name: str, grid: cf.Grid) -> list[cf.Corners]:
        """The corners of each mean that is taken of a variable: just one, away from the poles."""
        if name not in self._turnings:
            return [self.corners(grid)]
        turning = self._turnings[name]
        if name in self._polar_partners:
            return turning.parts()
        # A component alone is a plain field to an operator, but cannot meet a station's report.
        return [turning.corners if self.stations._requests is None else turning.alone()]

    def _round_pole(self, recipe: Recipe, name: str, partner: str) -> Recipe:
        turning = self._turnings[name]
        other = self._turnings[partner]
        scale = cf.conversion(cf.units_of(self.ds[partner]), cf.units_of(self.ds[name]), name)[0]

        def compute(ds: xr.Dataset) -> xr.DataArray:
            return turning.toward(turning.axis, ds[name]) + scale * other.toward(
                turning.axis, ds[partner]
            )

        return replace(recipe, compute=compute, inputs=(name, partner), plain=False)

    def position(self, name: str) -> list[xr.DataArray]:
        known = 1 if self.grid.on_earth else np.nan
        both = self.stations.lon, self.stations.lat
        return [xr.DataArray(known * part, dims="station") for part in both]

    def at_level(self, recipe: Recipe, like: str) -> Recipe | None:
        if (field := self.field(like)) is None:
            return None if self.has_level else recipe
        at = xr.DataArray(self.places(field), dims="station")

        def compute(ds: xr.Dataset) -> xr.DataArray:
            return cf.between_levels(recipe.compute(ds), ds, at, field)

        inputs = tuple(dict.fromkeys(recipe.inputs + field.inputs))
        return Recipe(compute, inputs, recipe.attrs, recipe.variable, linear=False)

    def level(self, name: str) -> tuple[str, Recipe] | None:
        if (field := self.field(name)) is None:
            return super().level(name)
        places = xr.DataArray(self.places(field), dims="station")
        return field.kind, Recipe(lambda _: places, (), {})

    def latitude(self) -> xr.DataArray | float:
        if not self.grid.on_earth:
            return MIDDLING_LATITUDE
        return xr.DataArray(self.stations.lat, dims="station")

    def axes(self) -> list[list[xr.DataArray]] | None:
        if (axes := cf.grid_axes(self.ds, self.grid)) is None:
            return None
        # The axes are smooth in space even round a pole, as their angle to the north is not.
        here = self._interpolated(np.moveaxis(axes, -1, 1))
        earth = cf.east_and_north(self.stations.lon, self.stations.lat)
        parts = np.einsum("aks,esk->eas", here, earth)
        parts /= np.linalg.norm(parts, axis=0)
        return [[xr.DataArray(part, dims="station") for part in row] for row in parts]


def _grid_of(array: xr.DataArray, main: cf.Grid) -> cf.Grid | None:
    """A variable off the main grid may have one of its own, as staggered winds do."""
    grid = main if set(main.dims) <= set(array.dims) else cf.find_grid(array)
    return grid if len(grid.dims) == len(main.dims) else None


def _check_land(ds: xr.Dataset, inputs: list[str]) -> None:
    """Raise if the sea is observed, and zeros that stand for land have been given some noise."""
    if not any(cf.is_marine(ds[name]) for name in inputs):
        return
    masks = cf.sea_masks(ds)
    if masks and not cf.has_mask(ds):
        warn(
            "the sea has zeros that look like land, and they are taken for it: to be sure, add the "
            "model's mask, such as NEMO's tmask from mesh_mask.nc, or set them to NaN",
            ObservationWarning,
        )
    for name in set(cf.value_names(ds)) - set(masks):
        if cf.quantity_of(name, ds[name]) == "sea_water_salinity" or cf.units_of(ds[name]) == "psu":
            first = {cf.find_member(ds): 0, cf.time_dim(ds): 0}
            values = ds.variables[name].isel(first, missing_dims="ignore").values
            fresh = np.abs(values) <= _FRESH
            salty = values > _SALTY
            if fresh.any() and salty.any() and (fresh | salty | np.isnan(values)).all():
                raise ValueError(
                    f"{name!r} has values near zero that look like land, and they would count as "
                    "water: add the model's mask, such as NEMO's tmask, or set them to NaN"
                )


def _heights(elevation: ArrayLike, count: int) -> np.ndarray:
    """In metres, with NaN for a mark such as -999.9."""
    heights = cf.convert(*levels_and_units(elevation), "m", "the elevation")
    heights = np.where((heights > _LAND[0]) & (heights < _LAND[1]), heights, np.nan)
    return np.full(count, heights[0]) if heights.size == 1 else heights


def check_level_kind(coord: xr.DataArray, units: str | None) -> None:
    """Raise if levels in `units` would be matched to labels that are no pressures or heights."""
    if not (cf.is_index(coord) and any(cf.compatible(units, other) for other in ("Pa", "m"))):
        return
    needed = "a pressure field, or formula_terms and their variables"
    if terms := cf.formula_terms(coord):
        needed = f"the variables of its formula_terms, {listing(terms.values())}"
    raise ValueError(
        f"the state's {coord.name!r} is only an index of model levels, so a level in {units} "
        f"cannot be placed: the state needs {needed}"
    )
