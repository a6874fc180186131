"""TEOS-10's measures of salt and heat, in forms that serve arrays and tensors alike."""

from functools import cache

import numpy as np
import xarray as xr

REFERENCE_SALINITY = 35.16504  # g/kg, at a practical salinity of 35
_DEGREES = 5, 6  # of the polynomial, in temperature and in the root of salinity
_SCALE = 40.0  # °C and g/kg, so that its powers stay near 1


def _salinity_line(
    pressure: xr.DataArray, lon: xr.DataArray, lat: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Offset and slope of absolute against practical salinity. Only the Baltic has an offset."""
    import gsw

    def absolute(practical: float) -> xr.DataArray:
        found = xr.apply_ufunc(gsw.SA_from_SP, practical, pressure, lon, lat, dask="parallelized")
        return found.fillna(practical * REFERENCE_SALINITY / 35)  # off the atlas, or off the Earth

    offset = absolute(0.0)
    return offset, absolute(1.0) - offset


def absolute_salinity(practical: xr.DataArray, *place: xr.DataArray) -> xr.DataArray:
    """In g/kg, at a sea pressure in dbar, a longitude and a latitude."""
    offset, slope = _salinity_line(*place)
    return practical * slope + offset


def practical_salinity(absolute: xr.DataArray, *place: xr.DataArray) -> xr.DataArray:
    """The inverse of `absolute_salinity`."""
    offset, slope = _salinity_line(*place)
    return (absolute - offset) / slope


@cache
def _heat_polynomial() -> np.ndarray:
    """Potential less conservative temperature, fitted to gsw's values, which have no gradient."""
    import gsw

    heat, root = (a.ravel() for a in np.meshgrid(np.linspace(-3, 40), np.linspace(0, 1.03)))
    terms = np.polynomial.polynomial.polyvander2d(heat / _SCALE, root, _DEGREES)
    change = gsw.pt_from_CT(_SCALE * root**2, heat) - heat
    return np.linalg.lstsq(terms, change)[0].reshape(_DEGREES[0] + 1, -1)


def potential_temperature(
    conservative: xr.DataArray, salinity: xr.DataArray | float = REFERENCE_SALINITY
) -> xr.DataArray:
    """In °C, from conservative temperature in °C and absolute salinity, to within 0.001 K."""
    heat = conservative / _SCALE
    root = np.sqrt(np.maximum(salinity, 1e-6) / _SCALE)
    terms = (float(c) * heat**i * root**j for (i, j), c in np.ndenumerate(_heat_polynomial()))
    return sum(terms, conservative)
