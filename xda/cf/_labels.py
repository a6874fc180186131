"""Matching variables, dimensions and labels between two objects that may spell them differently."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xda.cf._axes import period_of, plays, vertical_units
from xda.cf._units import compatible, convert, units_of
from xda.cf.grids._sphere import wrapped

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
    ("tp06", "tp:sum:6h", "total_precipitation_6hr"),
    ("tp12", "tp:sum:12h", "total_precipitation_12hr"),
    ("tp24", "tp:sum:24h", "total_precipitation_24hr"),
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
_ROUNDING = 4e-7  # a few units in the last place of single precision
_NEAR = 1e-4  # the share of the spacing within which labels always match
_FAR = 0.1  # and that beyond which they never do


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
        have = have % period
        want = want % period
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
    have = have.astype(float)
    want = want.astype(float)
    index = nearest(have, want, period)
    gap = np.abs(have[index] - want)
    if period:
        gap = np.abs(wrapped(gap, period))
    spacing = np.diff(np.unique(have))
    tolerance = _ROUNDING * max(np.nanmax(np.abs(have)), period or 0)
    if spacing.size:
        tolerance = min(max(tolerance, _NEAR * np.nanmin(spacing)), _FAR * np.nanmin(spacing))
    return np.where(gap <= tolerance, index, -1)


def as_text(labels: np.ndarray) -> np.ndarray:
    """Labels as strings, each of its own length: one long id does not pad all the others."""
    if labels.dtype != object:
        return labels.astype(str).astype(object)
    return np.array([k.decode() if isinstance(k, bytes) else str(k) for k in labels], object)


def match_labels(have: xr.DataArray, want: xr.DataArray) -> np.ndarray:
    """Index of each label of `want` in `have`, or -1, across units and longitude conventions."""
    known = have.values.reshape(-1)
    wanted = want.values.reshape(-1)
    numeric = known.dtype.kind in "fiu" and wanted.dtype.kind in "fiu"
    if numeric and plays(have.name, have.variable, "vertical"):
        wanted = convert(wanted, vertical_units(want), vertical_units(have), repr(have.name))
    elif numeric and compatible(units_of(have), "m") and compatible(units_of(want), "m"):
        wanted = convert(wanted, units_of(want), units_of(have), repr(have.name))
    if np.array_equal(known, wanted):  # repeated labels, such as 0° and 360°, keep their places
        return np.arange(known.size)
    if numeric:
        return match_numbers(known, wanted, period_of(have.name, have.variable))
    return _match_texts(as_text(known), as_text(wanted))


def _match_texts(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    bare = [label.lstrip("0") for label in known]
    if len(set(bare)) == len(set(known)):  # an id may have lost its leading zeros
        known = np.array(bare, object)
        wanted = np.array([label.lstrip("0") for label in wanted], object)
    first = pd.Series(np.arange(known.size), index=known)
    return first[~first.index.duplicated()].reindex(wanted, fill_value=-1).to_numpy()


def match_along(
    source: xr.DataArray, source_dim: str, like: xr.DataArray, dim: Hashable
) -> np.ndarray:
    """Index into `source`'s `source_dim` for each place along `like`'s `dim`, or -1."""
    if source_dim in source.coords and dim in like.coords:
        return match_labels(source[source_dim], like[dim])
    if source.sizes[source_dim] != like.sizes[dim]:
        raise ValueError(
            f"dimension {dim!r} has no labels to match by, and its lengths differ: "
            f"{source.sizes[source_dim]} and {like.sizes[dim]}"
        )
    return np.arange(source.sizes[source_dim])
