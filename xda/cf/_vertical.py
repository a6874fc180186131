"""Levels whose pressure or height is a field: by CF's `formula_terms`, or as a variable."""

import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from cf_xarray.parametric import TRANSFORM_FROM_STDNAME

from xda.cf._axes import (
    HIGHEST_HPA,
    find_member,
    formula_terms,
    is_parametric,
    vertical_dims,
    vertical_units,
)
from xda.cf._forms import Numeric
from xda.cf._time import time_dim
from xda.cf._units import compatible, conversion, convert, units_of
from xda.cf.grids._grid import find_grid
from xda.cf.grids._staggering import midpoints
from xda.cf.quantities._lookup import quantity_of
from xda.cf.quantities._seawater import depth_at

_ROUNDING = 1e-5  # of a layer: a report at a level in single precision still lies on it
_HEIGHTS = ("altitude", "geopotential_height", "height_above_mean_sea_level", "depth")
_METRIC_NAMES = ("depth", "height", "altitude", "z")  # levels so named are lengths, even unlabelled
_WRF_LEVELS = ("bottom_top", "bottom_top_stag")
_WRF_GRAVITY = 9.81
_THICKNESSES = ("thkcello", "layerThickness")  # CMIP's and MPAS's, if they have no standard name
VANISHED = 0.002  # metres: a layer that is no thicker lies below the sea floor
_TOP_LAYER = 10.0  # metres: an ocean level that is no deeper than this is the model's first


@dataclass(frozen=True, eq=False)
class VerticalField:
    """`compute(ds)` gives each level's place along `dim`, from the variables `inputs`.

    The `kind` is "pressure" in Pa, or "height" or "depth" in metres. A depth counts from the sea's
    moving surface. Where the levels are layers, `floor(ds)` gives the bottom of the last.
    """

    kind: str
    dim: Hashable
    inputs: tuple[str, ...]
    compute: Callable[[xr.Dataset], xr.DataArray]
    floor: Callable[[xr.Dataset], xr.DataArray] | None = None

    @property
    def attrs(self) -> dict[str, str]:
        """Those of a coordinate of this kind."""
        units = "Pa" if self.kind == "pressure" else "m"
        return {"units": units, "positive": "up" if self.kind == "height" else "down"}


def field_kind(units: str | None) -> str | None:
    """The kind of field in which a level with these units is best placed."""
    if compatible(units, "Pa"):
        return "pressure"
    return "height" if compatible(units, "m") else None


def vertical_field(
    ds: xr.Dataset, array: xr.DataArray, kind: str | None = None
) -> VerticalField | None:
    """The field that places the levels of a variable of `ds`, unless their own labels do.

    One of the `kind` asked for comes first, and also serves where the labels are of another kind.
    """
    layers = _layers(ds, array)
    if layers is not None:  # their labels are only nominal
        return layers
    labelled = [array[dim] for dim in vertical_dims(array) if not is_index(array[dim])]
    if any(kind in (None, field_kind(vertical_units(coord) or "m")) for coord in labelled):
        return None
    fields = list(_fields(ds, array))
    suited = [field for field in fields if field.kind == kind]
    if not suited and not labelled:
        suited = fields
    return suited[0] if suited else None


def _layers(ds: xr.Dataset, array: xr.DataArray) -> VerticalField | None:
    """The middles of the sea's layers, where a field gives their thickness."""
    thick = (
        str(k)
        for k, v in ds.variables.items()
        if (v.attrs.get("standard_name") == "cell_thickness" or k in _THICKNESSES)
        and v.ndim > 1
        and set(v.dims) <= set(array.dims)
    )
    for name in thick:
        for dim in vertical_dims(ds[name]):
            if is_depth(ds[dim]) or is_index(ds[dim]):
                return _stacked(ds, name, dim)
    return None


def _stacked(ds: xr.Dataset, name: str, dim: str) -> VerticalField:
    scale = conversion(units_of(ds[name]), "m", repr(name))[0]
    labels = np.abs(ds[dim].values)
    order = slice(None, None, -1 if is_depth(ds[dim]) and labels[0] > labels[-1] else 1)

    def thickness(d: xr.Dataset) -> xr.DataArray:
        metres = d[name] * scale
        return metres.where(metres > VANISHED, 0)

    def middles(d: xr.Dataset) -> xr.DataArray:
        layers = thickness(d)
        bottoms = layers.isel({dim: order}).cumsum(dim, skipna=False).isel({dim: order})
        return bottoms - layers / 2

    return VerticalField("depth", dim, (name,), middles, lambda d: thickness(d).sum(dim))


def _fields(ds: xr.Dataset, array: xr.DataArray) -> Iterator[VerticalField]:
    for dim in [d for d in array.dims if d in ds.coords]:
        terms = formula_terms(ds[dim])
        if "A_var" in ds[dim].attrs and terms.get("p0") not in ds.variables:
            terms.pop("p0", None)
        if terms and set(terms.values()) <= set(ds.variables):
            yield _parametric(ds, dim, terms)
        elif dim == "hybrid" and "GRIB_pv" in array.attrs:
            yield from _grib_hybrid(ds, array)
    others = (find_member(ds), time_dim(ds), *find_grid(array).dims, *find_grid(ds).dims)
    for dim in [d for d in array.dims if d not in others]:
        if dim in _WRF_LEVELS:
            yield from _wrf(ds, dim)
        fields = {str(k): v for k, v in ds.variables.items() if dim in v.dims and v.ndim > 1}
        if {"P", "PB"} <= set(fields) and dim not in _WRF_LEVELS:
            yield VerticalField("pressure", dim, ("P", "PB"), lambda d: d["P"] + d["PB"])
        holders = {quantity_of(k, v): k for k, v in fields.items() if units_of(v) or k != "z"}
        for quantity in [q for q in ("air_pressure", *_HEIGHTS, "geopotential") if q in holders]:
            kind = {"air_pressure": "pressure", "depth": "depth"}.get(quantity, "height")
            name = holders[quantity]
            target = "Pa" if kind == "pressure" else "m"
            target = "gpm" if quantity == "geopotential" else target
            scale = conversion(units_of(fields[name]), target, repr(name))[0]
            yield VerticalField(kind, dim, (name,), partial(_scaled, name, scale))


def _wrf(ds: xr.Dataset, dim: Hashable) -> Iterator[VerticalField]:
    """Pressure lies on WRF's levels and height on their interfaces, each as a base and a change."""
    for kind, native, inputs, scale in (
        ("pressure", _WRF_LEVELS[0], ("P", "PB"), 1.0),
        ("height", _WRF_LEVELS[1], ("PH", "PHB"), 1 / _WRF_GRAVITY),
    ):
        if all(name in ds and native in ds[name].dims for name in inputs):
            shift = None
            if native != dim:
                weights = midpoints(
                    ds.sizes[native], ds.sizes[dim], 0.5 if kind == "height" else -0.5
                )
                shift = xr.DataArray(weights, dims=(dim, native))
            yield VerticalField(kind, dim, inputs, partial(_summed, inputs, scale, shift))


def _summed(
    names: tuple[str, ...], scale: float, shift: xr.DataArray | None, ds: xr.Dataset
) -> xr.DataArray:
    total = (ds[names[0]] + ds[names[1]]) * scale
    return total if shift is None else (total * shift).sum([shift.dims[1]], skipna=False)


def _grib_hybrid(ds: xr.Dataset, array: xr.DataArray) -> Iterator[VerticalField]:
    """ECMWF's levels lie midway between interfaces at a + b ps, which the key `pv` lists."""
    levels = array["hybrid"].values.astype(int)
    halves = np.asarray(array.attrs["GRIB_pv"], float).reshape(2, -1)
    a, b = (xr.DataArray((h[levels - 1] + h[levels]) / 2, dims="hybrid") for h in halves)
    if "lnsp" in ds and "hybrid" not in ds["lnsp"].dims:
        yield VerticalField("pressure", "hybrid", ("lnsp",), lambda d: np.exp(d["lnsp"]) * b + a)
    elif "sp" in ds:
        yield VerticalField("pressure", "hybrid", ("sp",), lambda d: d["sp"] * b + a)


def _scaled(name: str, scale: float, ds: xr.Dataset) -> xr.DataArray:
    return ds[name] * scale


def _ocean_s(**terms: xr.DataArray) -> xr.DataArray:
    s, a, b, h, hc = (terms[k] for k in ("s", "a", "b", "depth", "depth_c"))
    surface = np.sinh(a * s) / np.sinh(a)
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    return terms["eta"] * (1 + s) + hc * s + (h - hc) * ((1 - b) * surface + b * bottom)


def _ocean_s_g1(**terms: xr.DataArray) -> xr.DataArray:
    h = terms["depth"]
    hc = terms["depth_c"]
    at_rest = hc * terms["s"] + (h - hc) * terms["c"]
    return at_rest + terms["eta"] * (1 + at_rest / h)


# The heights of the two kinds of level for which cf-xarray departs from CF's formulas.
_STRETCHED = {"ocean_s_coordinate": _ocean_s, "ocean_s_coordinate_g1": _ocean_s_g1}


def _parametric(ds: xr.Dataset, dim: Hashable, terms: dict[str, str]) -> VerticalField:
    name = str(ds[dim].attrs.get("standard_name"))
    older = "A_var" in ds[dim].attrs
    if older:  # NCAR's attributes from before CF
        name = "atmosphere_hybrid_sigma_pressure_coordinate"
    if name not in TRANSFORM_FROM_STDNAME:
        raise ValueError(
            f"{dim!r} has formula_terms, but its standard name {name!r} has no formula"
        )
    kind = "depth" if name.startswith("ocean") else "height"
    if re.search("^atmosphere.*(sigma|pressure)", name):
        kind = "pressure"
    target = "Pa" if kind == "pressure" else "m"
    units = {term: units_of(ds[variable]) for term, variable in terms.items()}
    scales = {
        k: conversion(u, target, k)[0] if compatible(u, target) else 1 for k, u in units.items()
    }
    if "p0" in terms and not units["p0"] and float(ds[terms["p0"]].max()) <= HIGHEST_HPA:
        scales["p0"] = 100
    # cf-xarray wants these names, but only to name its result.
    names = {"eta": "sea_surface_height_above_geoid", "depth": "sea_floor_depth_below_geoid"}
    names |= {
        "zlev": "altitude",
        "orog": "surface_altitude",
        "ztop": "altitude_at_top_of_atmosphere_model",
    }

    def compute(d: xr.Dataset) -> xr.DataArray:
        given = dict.fromkeys(("ptop", "eta"), xr.DataArray(0.0))  # CF lets them be left out
        given |= {k: d[variable] * scales[k] for k, variable in terms.items()}
        given = {k: term.assign_attrs(standard_name=names.get(k)) for k, term in given.items()}
        if older:
            given.setdefault("p0", xr.DataArray(1e5))
        if name in _STRETCHED:
            return given["eta"] - _STRETCHED[name](**given)
        place = TRANSFORM_FROM_STDNAME[name].from_terms(given).decode()
        return given["eta"] - place if kind == "depth" else place

    return VerticalField(
        kind, dim, tuple(variable for variable in terms.values() if variable != dim), compute
    )


def is_index(coord: xr.DataArray) -> bool:
    """Whether the labels of levels only count them, or are a formula's parameter."""
    if any(compatible(vertical_units(coord), units) for units in ("Pa", "m", "K")):
        return False
    counts = np.array_equal(np.abs(np.diff(coord.values.ravel())), np.ones(coord.size - 1))
    return is_parametric(coord) or str(coord.name).lower() not in _METRIC_NAMES or counts


def is_depth(coord: xr.DataArray) -> bool:
    """Whether levels lie below the sea's surface, whichever way they count."""
    if not compatible(vertical_units(coord) or "m", "m") or is_parametric(coord):
        return False
    named = "depth" in f"{coord.name} {coord.attrs.get('standard_name')}".lower()
    down = str(coord.attrs.get("positive")).lower() == "down" and bool(vertical_units(coord))
    return named or down or bool((coord < 0).any() and not (coord > 0).any() and units_of(coord))


def as_depth(levels: Numeric, units: str | None, lat: Numeric, what: str) -> Numeric:
    """Levels in the ocean as metres below its surface, from lengths of either sign or pressures."""
    if compatible(units, "Pa"):
        return depth_at(convert(levels, units, "dbar", what), lat)
    return np.abs(convert(levels, units, "m", what))


def up_to_surface(depth: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Depths within the top layer, as that of its level. A deep slice has no such layer."""
    top, *below = np.sort(levels)
    first = top <= max(_TOP_LAYER, below[0] - top if below else 0)
    return np.maximum(depth, top) if first else depth


def between_levels(
    values: xr.DataArray, ds: xr.Dataset, at: Numeric, field: VerticalField
) -> xr.DataArray:
    """Columns of `values`, linear between the places of `field` in `ds`, or in log pressure."""
    places: Numeric = field.compute(ds)
    if field.kind == "pressure":
        places = np.log(places)
        at = np.log(at)
    values, places = (
        a.drop_vars([k for k in a.coords if field.dim in a[k].dims]) for a in (values, places)
    )
    if field.kind == "depth":  # the top layer reaches the surface
        at = np.maximum(at, places.min(field.dim))
    if field.floor is not None:  # and the last layer reaches the floor
        floor = field.floor(ds)
        deepest = places.where(places < floor - VANISHED / 2).max(field.dim)
        at = np.minimum(at, deepest).where(at <= floor)
    first = {field.dim: slice(-1)}
    second = {field.dim: slice(1, None)}
    share = (at - places.isel(first)) / (places.isel(second) - places.isel(first))
    within = (share >= -_ROUNDING) & (share <= 1 + _ROUNDING)
    # A masked level, such as one below the sea floor, counts only where it has weight.
    lower = values.isel(first) * (1 - share)
    upper = values.isel(second) * share
    blends = lower.where(share < 1 - _ROUNDING, 0) + upper.where(share > _ROUNDING, 0)
    count = (within * 1.0).sum(field.dim)
    total = blends.where(within, 0).sum(field.dim, skipna=False)
    return (total / np.maximum(count, 1)).where(count > 0)
