"""Sea water by TEOS-10, the ocean's equation of state, as the library gsw computes it.

gsw takes no tensors and gives no gradients. So where a filter must differentiate a function, it is
stood in for by a line or a polynomial through gsw's values.
"""

from functools import cache

import gsw
import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

from xda.cf._forms import Numeric

REFERENCE_SALINITY = 35.16504  # g/kg, at a practical salinity of 35
_OPEN_OCEAN = 35.0  # practical salinity; a unit more warms water at 4,000 m by 0.002 K
# The polynomials' arguments are divided by these, so that their powers stay near 1.
_WARMEST = 40.0  # °C
_SALTIEST = 40.0  # g/kg
_DEEPEST = 11_000.0  # metres or dbar


def _salinity_line(
    pressure: xr.DataArray, lon: xr.DataArray, lat: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Offset and slope of absolute against practical salinity. Only the Baltic has an offset."""

    def absolute(practical: float) -> xr.DataArray:
        salt = xr.apply_ufunc(gsw.SA_from_SP, practical, pressure, lon, lat, dask="parallelized")
        return salt.fillna(practical * REFERENCE_SALINITY / 35)  # off the atlas, or off the Earth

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


def depth_at(pressure: Numeric, lat: Numeric) -> Numeric:
    """The depth in metres at a sea pressure in dbar."""
    return -gsw.z_from_p(pressure, lat)


def sea_pressure_at(depth: Numeric, lat: Numeric) -> Numeric:
    """The inverse of `depth_at`, to within 0.01 dbar."""
    return depth * _evaluate(_pressure_fit(), depth / _DEEPEST, np.sin(np.radians(lat)) ** 2)


def potential_temperature(conservative: Numeric, salinity: Numeric = REFERENCE_SALINITY) -> Numeric:
    """In °C, from conservative temperature in °C and absolute salinity, to within 0.001 K."""
    return conservative + _evaluate(_potential_fit(), conservative / _WARMEST, _root(salinity))


def in_situ_temperature(
    potential: Numeric, pressure: Numeric, salinity: Numeric = _OPEN_OCEAN
) -> Numeric:
    """In °C, from potential temperature, sea pressure and practical salinity, to within 0.001 K."""
    depth = pressure / _DEEPEST
    return potential + depth * _evaluate(
        _in_situ_fit(), potential / _WARMEST, _root(salinity), depth
    )


def _root(salinity: Numeric) -> Numeric:
    """TEOS-10 is smooth in the root of salinity. The floor keeps its gradient finite."""
    return np.sqrt(np.maximum(salinity, 1e-6) / _SALTIEST)


@cache
def _pressure_fit() -> np.ndarray:
    """The dbar in each metre, by depth and by sin²(latitude)."""
    depth, lat = np.meshgrid(np.linspace(1, _DEEPEST), np.linspace(0, 90))
    terms = polynomial.polyvander2d(depth / _DEEPEST, np.sin(np.radians(lat)) ** 2, (3, 2))
    return _fit(terms, gsw.p_from_z(-depth, lat) / depth).reshape(4, 3)


@cache
def _potential_fit() -> np.ndarray:
    """Potential less conservative temperature, by the latter and the root of salinity."""
    heat, root = np.meshgrid(np.linspace(-3, _WARMEST), np.linspace(0, 1.03))
    terms = polynomial.polyvander2d(heat / _WARMEST, root, (5, 6))
    return _fit(terms, gsw.pt_from_CT(_SALTIEST * root**2, heat) - heat).reshape(6, 7)


@cache
def _in_situ_fit() -> np.ndarray:
    """The warming of sinking water, by potential temperature, the root of salinity and pressure."""
    grid = np.meshgrid(
        np.linspace(-3, 36, 27), np.linspace(0, 42, 15), np.linspace(0, _DEEPEST, 23)
    )
    theta, salt, pressure = (axis.ravel() for axis in grid)
    # Deep water is salty, and the deepest is cold too.
    occurs = (pressure <= 2000) | ((salt >= 30) & (theta <= np.where(pressure <= 5000, 24, 6)))
    warming = gsw.pt_from_t(gsw.SR_from_SP(salt), theta, 0, pressure) - theta
    depth = pressure / _DEEPEST
    terms = (
        polynomial.polyvander3d(theta / _WARMEST, _root(salt), depth, (5, 3, 2)) * depth[:, None]
    )
    return _fit(terms[occurs], warming[occurs]).reshape(6, 4, 3)


def _fit(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(terms.reshape(values.size, -1), values.ravel())[0]


def _evaluate(coefficients: np.ndarray, *arguments: Numeric) -> Numeric:
    """A polynomial with an axis of coefficients for each argument. NumPy's own takes no tensors."""
    if not arguments:
        return float(coefficients)
    first, *others = arguments
    total = _evaluate(coefficients[-1], *others)
    for row in coefficients[-2::-1]:
        total = total * first + _evaluate(row, *others)
    return total
