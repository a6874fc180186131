"""Matching variables, dimensions and labels between two objects that may spell them differently."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listing
from xda.cf._axes import find, period_of, plays, vertical_units
from xda.cf._units import compatible, conversion, magnitude, units_of

# One variable under its ERA5 names: NetCDF, GRIB, and the Climate Data Store's long name.
_SYNONYMS = (
    ("t2m", "2t", "2m_temperature"),
    ("d2m", "2d", "2m_dewpoint_temperature"),
    ("u10", "10u", "10m_u_component_of_wind"),
    ("v10", "10v", "10m_v_component_of_wind"),
    ("msl", "mean_sea_level_pressure"),
    ("sp", "surface_pressure"),
    ("sst", "sea_surface_temperature"),
    ("tp", "total_precipitation"),
    ("lsm", "land_sea_mask"),
    ("geopotential_at_surface", "surface_geopotential", "z_surface", "z_sfc", "zs"),
    ("t", "temperature"),
    ("z", "geopotential"),
    ("q", "specific_humidity"),
    ("r", "relative_humidity"),
    ("u", "u_component_of_wind"),
    ("v", "v_component_of_wind"),
    ("w", "vertical_velocity"),
    ("vo", "vorticity"),
)


def match_variable(name: Hashable, among: Collection[Hashable]) -> str | None:
    """The name under which `among` holds the variable `name`."""
    group = next((g for g in _SYNONYMS if name in g), ())
    return next((str(k) for k in (name, *group) if k in among), None)


def match_dim(dim: Hashable, of: xr.DataArray, other: xr.DataArray) -> str | None:
    """The dimension of `other` that plays the part of `of`'s dimension `dim`."""
    if dim in other.dims:
        return str(dim)
    for role in ("longitude", "latitude", "vertical", "x", "y"):
        if plays(dim, of.coords.variables.get(dim), role):
            for candidate in other.dims:
                coord = other.coords.variables.get(candidate)
                if candidate not in of.dims and plays(candidate, coord, role):
                    return str(candidate)
    return None


def nearest(have: np.ndarray, want: np.ndarray, period: float | None = None) -> np.ndarray:
    """For each wanted number, the index of the nearest in `have`."""
    if period:
        have, want = have % period, want % period
    order = np.argsort(have, kind="stable")
    ordered = have[order]
    if period:
        ordered = np.concatenate([ordered[-1:] - period, ordered, ordered[:1] + period])
        order = np.concatenate([order[-1:], order, order[:1]])
    return order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, want)]


def match_numbers(have: np.ndarray, want: np.ndarray, period: float | None = None) -> np.ndarray:
    """Index of each wanted number in `have`, or -1. Float32 rounding is forgiven."""
    if not have.size:
        return np.full(want.shape, -1)
    have, want = have.astype(float), want.astype(float)
    index = nearest(have, want, period)
    gap = np.abs(have[index] - want)
    if period:
        gap = np.abs((gap + period / 2) % period - period / 2)
    spacing = np.diff(np.unique(have))
    tolerance = 4e-7 * max(np.nanmax(np.abs(have)), period or 0)
    if spacing.size:
        tolerance = min(max(tolerance, 1e-4 * np.nanmin(spacing)), 0.1 * np.nanmin(spacing))
    return np.where(gap <= tolerance, index, -1)


def match_labels(have: xr.DataArray, want: xr.DataArray) -> np.ndarray:
    """Index of each label of `want` in `have`, or -1, across units and longitude conventions."""
    a, b = have.values.reshape(-1), want.values.reshape(-1)
    if a.dtype.kind not in "fiu" or b.dtype.kind not in "fiu":
        if np.array_equal(a, b):
            return np.arange(a.size)
        a, b = a.astype(str), b.astype(str)
        if len(set(np.char.lstrip(a, "0"))) == len(set(a)):  # an id may have lost its leading zeros
            a, b = np.char.lstrip(a, "0"), np.char.lstrip(b, "0")
        first = pd.Series(np.arange(a.size), index=a)
        return first[~first.index.duplicated()].reindex(b, fill_value=-1).to_numpy()
    if plays(have.name, have.variable, "vertical"):
        scale, _ = conversion(vertical_units(want), vertical_units(have), repr(have.name))
        b = b * scale
    elif {units_of(have), units_of(want)} == {"m", "km"}:
        b = b * conversion(units_of(want), units_of(have), repr(have.name))[0]
    if np.array_equal(a, b):  # repeated labels, such as both 0° and 360°, keep their places
        return np.arange(a.size)
    return match_numbers(a, b, period_of(have.name, have.variable))


def match_along(source: xr.DataArray, own: str, like: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Index into `source`'s dimension `own` for each place along `like`'s `dim`, or -1."""
    if own in source.coords and dim in like.coords:
        return match_labels(source[own], like[dim])
    if source.sizes[own] != like.sizes[dim]:
        raise ValueError(
            f"dimension {dim!r} has no labels to match by, and its lengths differ: "
            f"{source.sizes[own]} and {like.sizes[dim]}"
        )
    return np.arange(source.sizes[own])


def conform(
    source: xr.DataArray, like: xr.DataArray, what: str, skip: Collection[Hashable] = ()
) -> xr.DataArray:
    """`source` with `like`'s dimension names and label order, and no coordinates along them.

    Dimensions in `skip` are left alone. A label of `like` that `source` lacks is an error.
    """
    check_scalars(source, like, what)
    for dim in [d for d in like.dims if d not in skip]:
        own = match_dim(dim, like, source)
        if own is None and like.sizes[dim] == 1:
            _check_scalar(source, like[dim], what)
            source = source.drop_vars([dim], errors="ignore").expand_dims([dim])
            continue
        if own is None:
            raise ValueError(f"{what} has no dimension {dim!r}, only {listing(source.dims)}")
        index = match_along(source, own, like, dim)
        if (index < 0).any():
            missing = like[dim].values[index < 0]
            raise ValueError(f"{what} lacks {dim} = {listing(missing)}: the labels do not match")
        if not np.array_equal(index, np.arange(source.sizes[own])):
            source = source.isel({own: index})
        source = source.drop_vars([own, dim], errors="ignore")
        source = source if own == dim else source.rename({own: dim})
    for dim in [d for d in source.dims if d not in like.dims and d not in skip]:
        label = _scalar_for(like, dim, source)
        if label is not None and dim in source.coords:  # one level of many
            index = match_labels(source[dim], label)
            if index[0] < 0:
                raise ValueError(f"{what} lacks {dim} = {label.values}")
            source = source.isel({dim: index[0]}, drop=True)
        elif source.sizes[dim] == 1:
            source = source.squeeze(dim, drop=True)
        else:
            raise ValueError(f"{what} has a further dimension {dim!r}: select along it first")
    _check_positions(source, like, what)
    return source.reset_coords(drop=True)


def _scalar_for(obj: xr.DataArray, dim: Hashable, of: xr.DataArray) -> xr.DataArray | None:
    """A scalar coordinate of `obj` that stands for `of`'s dimension `dim`."""
    vertical = plays(dim, of.coords.variables.get(dim), "vertical")
    for name, coord in obj.coords.items():
        same = name == dim or (vertical and plays(name, coord.variable, "vertical"))
        if same and not coord.ndim:
            return coord
    return None


def _check_scalar(source: xr.DataArray, wanted: xr.DataArray, what: str) -> None:
    label = _scalar_for(source, wanted.dims[0], wanted)
    if label is not None and wanted.name in wanted.coords and match_labels(label, wanted)[0] < 0:
        raise ValueError(f"{what} is at {label.name} = {label.values}, not {wanted.values[0]}")


def _check_positions(source: xr.DataArray, like: xr.DataArray, what: str) -> None:
    """Positions that are no dimension's labels (2-D grids, stations) must agree too."""
    for role in ("longitude", "latitude"):
        a, b = find(source, role), find(like, role)
        if a and b and like[b].ndim and set(source[a].dims) == set(like[b].dims):
            gap = np.abs(((source[a].variable - like[b].variable).values + 180) % 360 - 180)
            if (gap > 1e-3).any():
                raise ValueError(f"{what} lies at other {role}s, up to {np.nanmax(gap):g}° away")


def pick(variable: xr.Variable, like: xr.DataArray | xr.Variable, index: np.ndarray) -> np.ndarray:
    """`variable`, broadcast against `like`, at some flat indices."""
    values = variable.to_base_variable().set_dims(dict(like.sizes)).values
    return values[np.unravel_index(index, like.shape)] if like.ndim else values.reshape(1)[index]


def broadcastable(array: xr.DataArray, like: xr.DataArray, what: str) -> xr.Variable:
    """`array` in `like`'s labels, along those of its dimensions that it has."""
    absent = [dim for dim in like.dims if match_dim(dim, like, array) is None]
    return conform(array, like, what, absent).variable


def labelled(value: Any, like: xr.DataArray, what: str, *, difference: bool) -> xr.Variable:
    """A number, a string or quantity with units, or a DataArray, in `like`'s labels and units."""
    if not isinstance(value, xr.DataArray):
        number = magnitude(value, units_of(like), what, difference=difference)
        if np.ndim(number) and np.shape(number) != like.shape:
            raise ValueError(f"{what} has no dimension names: give one number, or a DataArray")
        return xr.Variable(like.dims[: np.ndim(number)], number)
    scale, offset = conversion(units_of(value), units_of(like), what)
    return broadcastable(value, like, what) * scale + (0 if difference else offset)


def check_scalars(source: xr.DataArray, like: xr.DataArray, what: str) -> None:
    """Raise if both have been cut to one pressure level or one point, and those differ."""
    for role in ("vertical", "longitude", "latitude"):
        a, b = find(source, role), find(like, role)
        if a and b and not source[a].ndim and not like[b].ndim:
            pressures = all(compatible(vertical_units(c), "Pa") for c in (source[a], like[b]))
            if (pressures or role != "vertical") and match_labels(source[a], like[b])[0] < 0:
                raise ValueError(f"{what} is at {a} = {source[a].values}, not {like[b].values}")
