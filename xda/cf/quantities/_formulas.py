"""Quantities that follow from others, in calls that serve arrays and tensors alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xda.cf._forms import Numeric
from xda.cf._units import DRY_AIR, GRAVITY
from xda.cf.quantities._seawater import (
    absolute_salinity,
    in_situ_temperature,
    potential_temperature,
    practical_salinity,
)

LAPSE_RATE = 0.0065  # K/m, of the standard atmosphere
_SEA_LEVEL_TEMPERATURE = 288.15  # K, likewise
_SEA_LEVEL_PRESSURE = 101325.0  # Pa, likewise
_FREEZING = 273.15
_EPSILON = 0.622  # water's molar mass over dry air's
_BOLTON = 611.2, 17.67, 243.5  # Pa, 1 and °C: the constants of Bolton's vapour pressure over water
_OVER_ICE = 611.21, 22.587, 0.7  # Pa, 1 and K: those of the vapour pressure over ice at ECMWF
_MIXED_PHASE = 250.16, 273.16  # K: its model has only ice below these, and only water above
_COOL_SKIN = 0.17  # K, by which the sea's skin is colder than the water below, in all but a calm
_WRF_THETA = 300.0  # K, which WRF subtracts from its potential temperature
_DRIEST = 1e-3  # Pa of vapour, so that a member with a negative humidity still has a dew point


class Formula(NamedTuple):
    """`result = function(*inputs)`, all by standard name and in their `usual_units`.

    One that is `placed` also takes the sea pressure in dbar, the longitude and the latitude.
    """

    result: str
    inputs: tuple[str, ...]
    function: Callable[..., Numeric]
    linear: bool = False
    placed: bool = False


def _saturation(t: Numeric) -> Numeric:
    """The vapour pressure over water in Pa, at a temperature in K."""
    base, a, b = _BOLTON
    return base * np.exp(a * (t - _FREEZING) / (t - _FREEZING + b))


def _mixed_saturation(t: Numeric) -> Numeric:
    """Likewise over ECMWF's mixture of water and ice."""
    base, a, b = _OVER_ICE
    frozen, liquid = _MIXED_PHASE
    water = np.minimum(np.maximum((t - frozen) / (liquid - frozen), 0), 1) ** 2
    return water * _saturation(t) + (1 - water) * base * np.exp(a * (t - liquid) / (t + b))


def _dew_point(e: Numeric) -> Numeric:
    base, a, b = _BOLTON
    log = np.log(np.maximum(e, _DRIEST) / base)
    return _FREEZING + b * log / (a - log)


def _exner(p: Numeric) -> Numeric:
    return (p / 1e5) ** (2 / 7)


def _heading(u: Numeric, v: Numeric) -> Numeric:
    """Degrees clockwise from north, from which a wind blows."""
    return 180 + np.degrees(np.arctan2(u, v))


def pressure_ratio(rise: Numeric, temperature: Numeric) -> Numeric:
    """p(z + rise)/p(z) by the hydrostatic law, from the temperature at z and the lapse rate."""
    return (1 - LAPSE_RATE * rise / temperature) ** (GRAVITY / (DRY_AIR * LAPSE_RATE))


def standard_temperature(height: Numeric) -> Numeric:
    """That of the standard atmosphere, in K, at a height in metres."""
    return _SEA_LEVEL_TEMPERATURE - LAPSE_RATE * height


def standard_height(pressure: Numeric) -> Numeric:
    """That of a pressure in the standard atmosphere, in metres, up to the tropopause."""
    power = DRY_AIR * LAPSE_RATE / GRAVITY
    return _SEA_LEVEL_TEMPERATURE / LAPSE_RATE * (1 - (pressure / _SEA_LEVEL_PRESSURE) ** power)


_E = "water_vapor_partial_pressure_in_air"
_P = "air_pressure"
_T = "air_temperature"
_WIND = ("eastward_wind", "northward_wind")
_POLAR = ("wind_speed", "wind_from_direction")
_AIR_THETA = "air_potential_temperature"
_RAINS = "stratiform_precipitation_amount", "convective_precipitation_amount"
_SALT = "sea_water_salinity"
_ABSOLUTE_SALT = "sea_water_absolute_salinity"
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
    Formula("sea_water_temperature", (*_THETA, "sea_water_salinity"), in_situ_temperature),
    Formula("sea_water_temperature", _THETA, in_situ_temperature),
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
