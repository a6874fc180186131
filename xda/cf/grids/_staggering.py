"""Positions of staggered points, where a file lacks them."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.cf._axes import POSITION_ATTRS
from xda.cf.grids._sphere import lon_lat, unit_vectors

# The names of the points' positions and of the centres'. Then, for each of the centres'
# dimensions, the points' own, and how many cells from the first centre their first one lies.
_STAGGERED = (
    ("XLONG_U XLAT_U", "XLONG XLAT", {"west_east": ("west_east_stag", -0.5)}),
    ("XLONG_V XLAT_V", "XLONG XLAT", {"south_north": ("south_north_stag", -0.5)}),
    ("lon_u lat_u", "lon_rho lat_rho", {"eta_rho": ("eta_u", 0.0), "xi_rho": ("xi_u", 0.5)}),
    ("lon_v lat_v", "lon_rho lat_rho", {"eta_rho": ("eta_v", 0.5), "xi_rho": ("xi_v", 0.0)}),
)


def midpoints(size: int, count: int, offset: float) -> np.ndarray:
    """Weights (count, size) for the places `offset` + 0, 1, ..., linear also beyond the ends."""
    if size == 1:
        return np.ones((count, 1))
    rows = np.arange(count)
    places = offset + rows
    low = np.clip(places.astype(int), 0, size - 2)
    weights = np.zeros((count, size))
    weights[rows, low] = 1 + low - places
    weights[rows, low + 1] = places - low
    return weights


def with_staggered_positions(ds: xr.Dataset) -> xr.Dataset:
    """`ds` with positions between the centres', where they are absent or all the same."""
    for staggered, centres, shifts in _STAGGERED:
        names = staggered.split()
        lon, lat = centres.split()
        if not ({lon, lat} <= set(ds.coords) and all(new in ds.dims for new, _ in shifts.values())):
            continue
        if not set(shifts) <= set(ds[lon].dims):
            continue
        if all(k in ds.variables for k in names) and any(np.ptp(ds[k].values) for k in names):
            continue
        points = unit_vectors(ds[lon].values, ds[lat].values)
        dims = list[Hashable](ds[lon].dims)
        for old, (new, offset) in shifts.items():
            axis = dims.index(old)
            weights = midpoints(ds.sizes[old], ds.sizes[new], offset)
            points = np.moveaxis(np.tensordot(weights, points, (1, axis)), 0, axis)
            dims[axis] = new
        positions = zip(names, lon_lat(points), POSITION_ATTRS.values(), strict=True)
        ds = ds.assign_coords({name: (dims, values, attrs) for name, values, attrs in positions})
    return ds
