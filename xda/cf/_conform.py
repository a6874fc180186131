"""Bringing one array to the dimensions, labels and units of another."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xda.cf._axes import find, is_pressure, plays
from xda.cf._labels import match_along, match_dim, match_labels
from xda.cf._units import convert, magnitude, units_of
from xda.cf.grids._sphere import wrapped
from xda.support import listing


def conform(
    source: xr.DataArray, like: xr.DataArray, what: str, skip: Collection[Hashable] = ()
) -> xr.DataArray:
    """`source` with `like`'s dimension names and label order, and no coordinates along them.

    Dimensions in `skip` are left alone. A label of `like` that `source` lacks is an error.
    """
    check_scalars(source, like, what)
    for dim in [d for d in like.dims if d not in skip]:
        source_dim = match_dim(dim, like, source)
        if source_dim is None and like.sizes[dim] == 1:
            _check_scalar(source, like[dim], what)
            source = source.drop_vars([dim], errors="ignore").expand_dims([dim])
            continue
        if source_dim is None:
            raise ValueError(f"{what} has no dimension {dim!r}, only {listing(source.dims)}")
        index = match_along(source, source_dim, like, dim)
        if (index < 0).any():
            missing = like[dim].values[index < 0]
            raise ValueError(f"{what} lacks {dim} = {listing(missing)}: the labels do not match")
        if not np.array_equal(index, np.arange(source.sizes[source_dim])):
            source = source.isel({source_dim: index})
        source = source.drop_vars([source_dim, dim], errors="ignore")
        if source_dim != dim:
            source = source.rename({source_dim: dim})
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
        theirs = find(source, role)
        ours = find(like, role)
        if theirs and ours and like[ours].ndim and set(source[theirs].dims) == set(like[ours].dims):
            gap = np.abs(wrapped((source[theirs].variable - like[ours].variable).values))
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


def labelled(value: object, like: xr.DataArray, what: str, *, difference: bool) -> xr.Variable:
    """A number, a string or quantity with units, or a DataArray, in `like`'s labels and units."""
    if not isinstance(value, xr.DataArray):
        number = magnitude(value, units_of(like), what, difference=difference)
        if np.ndim(number) and np.shape(number) != like.shape:
            raise ValueError(f"{what} has no dimension names: give one number, or a DataArray")
        return xr.Variable(like.dims[: np.ndim(number)], number)
    values = broadcastable(value, like, what).astype(np.result_type(value.dtype, 1.0))
    return convert(values, units_of(value), units_of(like), what, difference=difference)


def check_scalars(source: xr.DataArray, like: xr.DataArray, what: str) -> None:
    """Raise if both have been cut to one pressure level or one point, and those differ."""
    for role in ("vertical", "longitude", "latitude"):
        theirs = find(source, role)
        ours = find(like, role)
        if theirs and ours and not source[theirs].ndim and not like[ours].ndim:
            pressures = all(is_pressure(c) for c in (source[theirs], like[ours]))
            if (pressures or role != "vertical") and match_labels(source[theirs], like[ours])[
                0
            ] < 0:
                raise ValueError(
                    f"{what} is at {theirs} = {source[theirs].values}, not {like[ours].values}"
                )
