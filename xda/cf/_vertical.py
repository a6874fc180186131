"""Levels whose pressure or height is a field: by CF's `formula_terms`, or as a variable."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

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
from xda.cf._formulas import depth_at
from xda.cf._quantities import quantity_of
from xda.cf._time import time_dim
from xda.cf._units import compatible, conversion, convert, units_of
from xda.cf.grids._grid import find_grid

_ROUNDING = 1e-5  # of a layer: a report at a level in single precision still lies on it
_HEIGHTS = ("altitude", "geopotential_height", "height_above_mean_sea_level", "depth")
_METRIC_NAMES = ("depth", "height", "altitude", "z")  # levels so named are lengths, even unlabelled
_TOP_LAYER = 10.0  # metres: an ocean level that is no deeper than this is the model's first


@dataclass(frozen=True, eq=False)
class VerticalField:
    """`compute(ds)` gives each level's place along `dim`, from the variables `inputs`.

    The `kind` is "pressure" in Pa, or "height" or "depth" in metres.
    """

    kind: str
    dim: Hashable
    inputs: tuple[str, ...]
    compute: Callable[[xr.Dataset], xr.DataArray]

    @property
    def attrs(self) -> dict[str, str]:
        """Those of a coordinate of this kind."""
        units = "Pa" if self.kind == "pressure" else "m"
        return {"units": units, "positive": "up" if self.kind == "height" else "down"}


def vertical_field(ds: xr.Dataset, array: xr.DataArray) -> VerticalField | None:
    """The field that places the levels of a variable of `ds`, unless their own labels do."""
    for dim in array.dims:
        if dim in ds.coords and (terms := formula_terms(ds[dim])):
            if set(terms.values()) <= set(ds.variables):
                return _parametric(ds, dim, terms)
        elif dim in vertical_dims(array) and not is_index(array[dim]):
            return None
    others = (find_member(ds), time_dim(ds), *find_grid(array).dims, *find_grid(ds).dims)
    for dim in [d for d in array.dims if d not in others]:
        fields = {str(k): v for k, v in ds.variables.items() if dim in v.dims and v.ndim > 1}
        if {"P", "PB"} <= set(fields):  # WRF's perturbation and base
            return VerticalField("pressure", dim, ("P", "PB"), lambda d: d["P"] + d["PB"])
        each = {quantity_of(k, v): k for k, v in fields.items() if units_of(v) or k != "z"}
        for quantity in [q for q in ("air_pressure", *_HEIGHTS) if q in each]:
            kind = {"air_pressure": "pressure", "depth": "depth"}.get(quantity, "height")
            name, target = each[quantity], "Pa" if kind == "pressure" else "m"
            scale = conversion(units_of(fields[name]), target, repr(name))[0]
            return VerticalField(kind, dim, (name,), partial(_scaled, name, scale))
    return None


def _scaled(name: str, scale: float, ds: xr.Dataset) -> xr.DataArray:
    return ds[name] * scale


def _parametric(ds: xr.Dataset, dim: Hashable, terms: dict[str, str]) -> VerticalField:
    name = str(ds[dim].attrs.get("standard_name"))
    if name not in TRANSFORM_FROM_STDNAME:
        raise ValueError(
            f"{dim!r} has formula_terms, but its standard name {name!r} has no formula"
        )
    kind = "depth" if name.startswith("ocean") else "height"
    kind = "pressure" if re.search("^atmosphere.*(sigma|pressure)", name) else kind
    target = "Pa" if kind == "pressure" else "m"
    units = {term: units_of(ds[own]) for term, own in terms.items()}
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
        given = {
            k: (d[own] * scales[k]).assign_attrs(standard_name=names.get(k))
            for k, own in terms.items()
        }
        place = TRANSFORM_FROM_STDNAME[name].from_terms(given).decode()
        return -place if kind == "depth" else place

    return VerticalField(kind, dim, tuple(own for own in terms.values() if own != dim), compute)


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


def as_depth(levels: Any, units: str | None, lat: Any, what: str) -> Any:
    """Levels in the ocean as metres below its surface, from lengths of either sign or pressures."""
    if compatible(units, "Pa"):
        return depth_at(convert(levels, units, "dbar", what), lat)
    return np.abs(convert(levels, units, "m", what))


def up_to_surface(depth: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Depths within the top layer, as that of its level. A deep slice has no such layer."""
    top, *below = np.sort(levels)
    first = top <= max(_TOP_LAYER, below[0] - top if below else 0)
    return np.maximum(depth, top) if first else depth


def between_levels(values: Any, places: Any, at: Any, field: VerticalField) -> xr.DataArray:
    """Columns of `values`, linear between their `places`, or in the logarithm of a pressure."""
    if field.kind == "pressure":
        places, at = np.log(places), np.log(at)
    values, places = (
        a.drop_vars([k for k in a.coords if field.dim in a[k].dims]) for a in (values, places)
    )
    if field.kind == "depth":  # the top layer reaches the surface
        at = np.maximum(at, np.minimum(*(places.isel({field.dim: k}) for k in (0, -1))))
    first, second = ({field.dim: part} for part in (slice(-1), slice(1, None)))
    share = (at - places.isel(first)) / (places.isel(second) - places.isel(first))
    within = (share >= -_ROUNDING) & (share <= 1 + _ROUNDING)
    # A masked level, such as one below the sea floor, counts only where it has weight.
    lower, upper = values.isel(first) * (1 - share), values.isel(second) * share
    each = lower.where(share < 1 - _ROUNDING, 0) + upper.where(share > _ROUNDING, 0)
    count = (within * 1.0).sum(field.dim)
    total = each.where(within, 0).sum(field.dim, skipna=False)
    return (total / np.maximum(count, 1)).where(count > 0)
