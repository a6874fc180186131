"""Quantities that follow from others, in calls that serve arrays and tensors alike."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from xda.cf._units import DRY_AIR, GRAVITY
from xda.cf.quantities._seawater import absolute_salinity, potential_temperature, practical_salinity

LAPSE_RATE = 0.0065  # K/m, of the standard atmosphere
_SEA_LEVEL_TEMPERATURE = 288.15  # K, likewise
_SEA_LEVEL_PRESSURE = 101325.0  # Pa, likewise
_FREEZING = 273.15
_EPSILON = 0.622  # water's molar mass over dry air's
_BOLTON = 611.2, 17.67, 243.5  # Pa, 1 and °C: the constants of Bolton's vapour pressure over water
# Pa, 1 and K: the constants of the vapour pressure over ice in ECMWF's model. That has only ice
# below the first of these temperatures, and only water above the second.
_OVER_ICE, _MIXED_PHASE = (611.21, 22.587, 0.7), (250.16, 273.16)
_COOL_SKIN = 0.17  # K, by which the sea's skin is colder than the water below, in all but a calm
_WRF_THETA = 300.0  # K, which WRF subtracts from its potential temperature
_DRIEST = 1e-3  # Pa of vapour, so that a member with a negative humidity still has a dew point
_SALINITY = 35.0  # of the open ocean; a unit more warms water at 4,000 m by 0.002 K

# UNESCO's polynomials of 1983, lowest power first. Depth is in sea pressure, over gravity.
_DEPTH = 0, 9.72659, -2.2512e-5, 2.279e-10, -1.82e-15
_GRAVITY, _GRAVITY_BELOW = (1, 5.2788e-3, 2.36e-5), 1.092e-6  # in sin²(latitude), and per dbar
_EQUATOR = 9.780318
_ADIABAT = {  # in temperature, by the powers of pressure and of salinity less 35; K/dbar
    (0, 0): (3.5803e-5, 8.5258e-6, -6.836e-8, 6.6228e-10),
    (0, 1): (1.8932e-6, -4.2393e-8),
    (1, 0): (1.8741e-8, -6.7795e-10, 8.733e-12, -5.4481e-14),
    (1, 1): (-1.1351e-10, 2.7759e-12),
    (2, 0): (-4.6206e-13, 1.8676e-14, -2.1687e-16),
}


class Formula(NamedTuple):
    """`result = function(*inputs)`, all by standard name and in their `usual_units`.

    One that is `placed` also takes the sea pressure in dbar, the longitude and the latitude.
    """

    result: str
    inputs: tuple[str, ...]
    function: Callable[..., Any]
    linear: bool = False
    placed: bool = False


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    return reduce(lambda total, c: total * x + c, coefficients[::-1])


def _saturation(t: Any) -> Any:
    base, a, b = _BOLTON
    return base * np.exp(a * (t - _FREEZING) / (t - _FREEZING + b))


def _mixed_saturation(t: Any) -> Any:
    base, a, b = _OVER_ICE
    frozen, liquid = _MIXED_PHASE
    water = np.minimum(np.maximum((t - frozen) / (liquid - frozen), 0), 1) ** 2
    return water * _saturation(t) + (1 - water) * base * np.exp(a * (t - liquid) / (t + b))


def _dew_point(e: Any) -> Any:
    base, a, b = _BOLTON
    log = np.log(np.maximum(e, _DRIEST) / base)
    return _FREEZING + b * log / (a - log)


def _exner(p: Any) -> Any:
    return (p / 1e5) ** (2 / 7)


def _heading(u: Any, v: Any) -> Any:
    """Degrees clockwise from north, from which a wind blows."""
    return 180 + np.degrees(np.arctan2(u, v))


def _in_situ(theta: Any, pressure: Any, salinity: Any = _SALINITY) -> Any:
    """The temperature of water brought down from the surface, by one Runge-Kutta step."""

    def rise(t: Any, p: Any) -> Any:
        terms = (_polynomial(t, c) * p**i * (salinity - 35) ** j for (i, j), c in _ADIABAT.items())
        return sum(terms) * pressure

    a = rise(theta, 0 * pressure)
    b = rise(theta + a / 2, pressure / 2)
    c = rise(theta + b / 2, pressure / 2)
    return theta + (a + 2 * (b + c) + rise(theta + c, pressure)) / 6


def depth_at(pressure: Any, lat: Any) -> Any:
    """The depth in metres at a sea pressure in dbar."""
    gravity = _EQUATOR * _polynomial(np.sin(np.radians(lat)) ** 2, _GRAVITY)
    return _polynomial(pressure, _DEPTH) / (gravity + _GRAVITY_BELOW * pressure)


def sea_pressure_at(depth: Any, lat: Any) -> Any:
    """The inverse of `depth_at`. Each iteration gains about two digits."""
    pressure = depth
    for _ in range(3):
        pressure = pressure + depth - depth_at(pressure, lat)
    return pressure


def pressure_ratio(rise: Any, temperature: Any) -> Any:
    """p(z + rise)/p(z) by the hydrostatic law, from the temperature at z and the lapse rate."""
    return (1 - LAPSE_RATE * rise / temperature) ** (GRAVITY / (DRY_AIR * LAPSE_RATE))


def standard_temperature(height: Any) -> Any:
    """That of the standard atmosphere, in K, at a height in metres."""
    return _SEA_LEVEL_TEMPERATURE - LAPSE_RATE * height


def standard_height(pressure: Any) -> Any:
    """That of a pressure in the standard atmosphere, in metres, up to the tropopause."""
    power = DRY_AIR * LAPSE_RATE / GRAVITY
    return _SEA_LEVEL_TEMPERATURE / LAPSE_RATE * (1 - (pressure / _SEA_LEVEL_PRESSURE) ** power)


_E, _P, _T = "water_vapor_partial_pressure_in_air", "air_pressure", "air_temperature"
_WIND, _POLAR = ("eastward_wind", "northward_wind"), ("wind_speed", "wind_from_direction")
_AIR_THETA = "air_potential_temperature"
_RAINS = "stratiform_precipitation_amount", "convective_precipitation_amount"
_SALT, _ABSOLUTE_SALT = "sea_water_salinity", "sea_water_absolute_salinity"
_HEAT = "sea_water_conservative_temperature"
_CURRENT = "eastward_sea_water_velocity", "northward_sea_water_velocity"
_THETA = "sea_water_potential_temperature", "sea_water_pressure"

# Where several give one quantity, the first whose inputs the state has is taken.
FORMULAS = (
    Formula("wind_speed", _WIND, np.hypot),
    Formula("wind_from_direction", _WIND, _heading),
    Formula("wind_to_direction", _WIND, lambda u, v: _heading(-u, -v)),
    Formula("eastward_wind", _POLAR, lambda speed, angle: -speed * np.sin(np.radians(angle))),
    Formula("northward_wind", _POLAR, lambda speed, angle: -speed * np.cos(np.radians(angle))),
    Formula(_E, ("specific_humidity", _P), lambda q, p: q * p / (_EPSILON + (1 - _EPSILON) * q)),
    Formula(_E, ("humidity_mixing_ratio", _P), lambda r, p: r * p / (_EPSILON + r)),
    Formula(_E, ("dew_point_temperature",), _saturation),
    Formula(_E, ("relative_humidity", _T), lambda r, t: r / 100 * _saturation(t)),
    Formula(_E, ("mixed_phase_relative_humidity", _T), lambda r, t: r / 100 * _mixed_saturation(t)),
    Formula("relative_humidity", (_E, _T), lambda e, t: 100 * e / _saturation(t)),
    Formula("dew_point_temperature", (_E,), _dew_point),
    Formula("specific_humidity", (_E, _P), lambda e, p: _EPSILON * e / (p - (1 - _EPSILON) * e)),
    Formula(
        _AIR_THETA, ("perturbation_potential_temperature",), lambda t: t + _WRF_THETA, linear=True
    ),
    Formula(_AIR_THETA, (_T, _P), lambda t, p: t / _exner(p)),
    Formula(_T, (_AIR_THETA, _P), lambda theta, p: theta * _exner(p)),
    Formula(
        "virtual_temperature",
        (_T, "specific_humidity"),
        lambda t, q: t * (1 + (1 / _EPSILON - 1) * q),
    ),
    Formula("surface_air_pressure", ("surface_log_air_pressure",), np.exp),
    Formula(
        "precipitation_amount",
        (*_RAINS, "shallow_convective_precipitation_amount"),
        lambda a, b, c: a + b + c,
        linear=True,
    ),
    Formula("precipitation_amount", _RAINS, lambda a, b: a + b, linear=True),
    Formula("geopotential_height", ("geopotential",), lambda z: z / GRAVITY, linear=True),
    Formula("geopotential", ("geopotential_height",), lambda h: h * GRAVITY, linear=True),
    Formula("sea_water_speed", _CURRENT, np.hypot),
    Formula("sea_water_temperature", (*_THETA, "sea_water_salinity"), _in_situ),
    Formula("sea_water_temperature", _THETA, _in_situ),
    Formula(_THETA[0], (_HEAT, _ABSOLUTE_SALT), potential_temperature),
    Formula(_THETA[0], (_HEAT,), potential_temperature),
    Formula(_SALT, (_ABSOLUTE_SALT,), practical_salinity, linear=True, placed=True),
    Formula(_ABSOLUTE_SALT, (_SALT,), absolute_salinity, linear=True, placed=True),
    Formula(
        "sea_surface_skin_temperature",
        ("sea_surface_temperature",),
        lambda t: t - _COOL_SKIN,
        linear=True,
    ),
)
