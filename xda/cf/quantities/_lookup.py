"""Which physical quantity a variable holds: by its CF standard name, or else by its usual names."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xda.cf._axes import find_all, is_pressure, state_names, vertical_dims, vertical_units
from xda.cf._periods import statistic_of, without_period
from xda.cf._units import GRAVITY, compatible, convert, convertible, known, units_of
from xda.cf.quantities._table import DIALECTS, QUANTITIES, Quantity

Variant = tuple[int | None, str | None]  # the level in a name, and "maximum" or "minimum"
_ALIASES: dict[str, str | None] = {
    alias: quantity.name for quantity in QUANTITIES.values() for alias in quantity.aliases.split()
}
_ALIASES["surface geopotential height"] = "surface_geopotential"  # GEOS's
_ALIASES["unknown"] = None  # cfgrib's
_BY_NAME: dict[str, list[Quantity]] = {}
for _quantity in QUANTITIES.values():
    for _name in _quantity.names:
        _BY_NAME.setdefault(_name, []).append(_quantity)
_CODED = ("LANDMASK", "LAKEMASK", "XLAND", "LU_INDEX", "slt", "tvl", "tvh")  # stored as floats
_GRIB_SURFACES = ("surface", "heightAboveGround", "meanSea")
_OF_ANY_HEIGHT = "air_pressure", "geopotential", "geopotential_height"  # `sp` or `orog` says more
_LEAST_LEVEL = 20  # a number in a name, as in `t850` or `u100`, is a level if it is no 2 or 10 m
_NEAR_GROUND = 975  # hPa: a level below this one may stand for the surface
_NEAR_SURFACE = re.compile(
    r"\b(2|10)[ -]?m(etre|eter)?s?\b|near.surface|screen.level", re.IGNORECASE
)
_AT_PRESSURE = re.compile(r"\b[1-9]\d\d? ?(hPa|mb)", re.IGNORECASE)
# ECMWF gives these titles only to fields on levels, and its NetCDF files omit a single level.
_ECMWF_ALOFT = {
    "t": "Temperature",
    "u": "U component of wind",
    "v": "V component of wind",
    "q": "Specific humidity",
    "r": "Relative humidity",
}
# A pressure is often just `p`, and only its title says which.
_PRESSURE_TITLES = {
    "air_pressure_at_mean_sea_level": r"(mean )?sea level|msl",
    "surface_air_pressure": r"station( level)?|surface",
}
_PRESSURE = r"(air |atmospheric |barometric )?pressure"
_ECMWF_HUMIDITY = "157"  # its number among GRIB's parameters
_PLACES = {
    name: place
    for quantity in QUANTITIES.values()
    for place, names in (("aloft", quantity.aloft), ("surface", quantity.surface))
    for name in names.split()
}


def declared_quantity(variable: xr.Variable | xr.DataArray) -> str | None:
    """The standard name that a variable states, in its current spelling, or a pressure's title."""
    name = str(variable.attrs.get("standard_name", "")).strip()
    declared = _ALIASES.get(name, name) or None
    if declared in (None, "air_pressure") and "long_name" in variable.attrs:
        return _titled_pressure(variable) or declared
    return declared


def _titled_pressure(variable: xr.Variable | xr.DataArray) -> str | None:
    title = re.sub(r"[\W_]+", " ", str(variable.attrs["long_name"])).strip().lower()
    if "pressure" not in title:
        return None
    for quantity, place in _PRESSURE_TITLES.items():
        either = f"({place}) {_PRESSURE}|{_PRESSURE} (at|reduced to) (the )?({place})"
        if re.fullmatch(f"({either})( (in )?(h?pa|mb|mbar))?", title):
            return quantity if _suits(units_of(variable), QUANTITIES[quantity]) else None
    return None


def quantity_of(name: Hashable, variable: xr.Variable | xr.DataArray) -> str | None:
    """The standard name that a variable states, or that its name and its units imply."""
    declared = declared_quantity(variable)
    units = units_of(variable)
    if declared and not (declared in _OF_ANY_HEIGHT and place_by_name(name) == "surface"):
        return declared
    for dim in variable.dims:
        dialect = DIALECTS.get(str(dim), {})
        if name in dialect:
            return dialect[str(name)]
    if name in QUANTITIES:
        return str(name)
    named = (q.name for q in _BY_NAME.get(without_period(name), ()) if _suits(units, q))
    salty = str(units).lower() == "psu" and str(name).lower() in ("s", "sal", "salt", "salinity")
    return next(named, "sea_water_salinity" if salty else declared)


def is_mixed_phase(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    """Whether a variable is labelled as ECMWF's relative humidity on levels."""
    titled = name == "r" and variable.attrs.get("long_name") == _ECMWF_ALOFT["r"]
    return titled or str(variable.attrs.get("GRIB_paramId")) == _ECMWF_HUMIDITY


def quantity_in(ds: xr.Dataset, name: Hashable) -> str | None:
    """`quantity_of` a state's variable, by the definition of the centre that made the state."""
    variable = ds.variables[name]
    if is_mixed_phase(name, variable) and ds.attrs.get("GRIB_centre", "ecmf") == "ecmf":
        return "mixed_phase_relative_humidity"
    return quantity_of(name, variable)


def _suits(units: str | None, quantity: Quantity) -> bool:
    """Whether a variable in these units can be the quantity. Water is a depth, or a mass."""
    watery = "mm" in quantity.customary or "mm/h" in quantity.customary
    if not units:
        return True
    return convertible(units, quantity.units) if watery else compatible(units, quantity.units)


def usual_units(quantity: str) -> str:
    """The units that formulas take and give a quantity in."""
    return QUANTITIES[quantity].units


def measured_at_surface(quantity: str) -> bool:
    """Whether surface stations report a quantity, so that a report without a level may be one's."""
    return quantity in QUANTITIES and bool(QUANTITIES[quantity].surface)


def only_at_surface(quantity: str | None) -> bool:
    """Whether a quantity exists nowhere but at the surface, whatever level its report bears."""
    return str(quantity).startswith(("surface_", "sea_surface_t", "air_pressure_at_mean"))


def place_by_name(name: Hashable) -> str | None:
    """Where a name puts a variable: "surface" for `t2m`, "aloft" for `t`, and else None."""
    return _PLACES.get(without_period(name))


def is_surface(array: xr.DataArray) -> bool:
    """Whether a variable is known to lie at the surface, or a few metres above it."""
    place = place_by_name(array.name)
    if place == "surface" or vertical_dims(array):
        return place == "surface"
    if "GRIB_typeOfLevel" in array.attrs:
        return not place and array.attrs["GRIB_typeOfLevel"] in _GRIB_SURFACES
    named = only_at_surface(declared_quantity(array))
    named |= bool(_NEAR_SURFACE.search(str(array.attrs.get("long_name"))))
    return named or ("height" in array.coords and not array["height"].ndim)


def is_aloft(array: xr.DataArray) -> bool:
    """Whether all of a variable is known to lie in the free atmosphere."""
    if place_by_name(array.name) == "surface" or only_at_surface(declared_quantity(array)):
        return False  # the level of another variable may have been left on it
    for level in filter(is_pressure, (array[k] for k in find_all(array, "vertical"))):
        hpa = convert(level.values, vertical_units(level), "hPa", "")
        return bool((hpa < _NEAR_GROUND).all())
    if is_surface(array) or vertical_dims(array):
        return False
    title = str(array.attrs.get("long_name", ""))
    stated = str(array.attrs.get("GRIB_typeOfLevel")).startswith("isobaric")
    return stated or bool(_AT_PRESSURE.search(title)) or _ECMWF_ALOFT.get(str(array.name)) == title


def variant_of(name: Hashable, variable: xr.Variable | xr.DataArray) -> Variant:
    """What sets a variable apart from others of its quantity: its name's level, or an extreme."""
    levels = [
        int(number)
        for number in re.findall(r"\d+", without_period(name))
        if int(number) >= _LEAST_LEVEL
    ]
    statistic = statistic_of(variable, name)
    return next(iter(levels), None), statistic if statistic in ("maximum", "minimum") else None


def find_quantity(
    ds: xr.Dataset, quantity: str, surface: bool, variant: Variant = (None, None)
) -> str | None:
    """The variable that holds a `variant` of a quantity, at the `surface` or else on levels."""
    names = [
        str(name)
        for name, variable in ds.data_vars.variables.items()
        if quantity_in(ds, name) == quantity and variant_of(name, variable) == variant
    ]

    def doubts(name: str) -> tuple[bool, bool]:
        placed = is_surface(ds[name]) or bool(vertical_dims(ds[name]))
        return not placed, not place_by_name(name)

    suited = [name for name in names if _may_serve(ds[name], quantity, surface)]
    return min(suited, key=doubts, default=None)


def _may_serve(array: xr.DataArray, quantity: str, surface: bool) -> bool:
    """Whether a variable may be the quantity at the `surface`, or else on levels."""
    layered = bool(vertical_dims(array))
    low = is_surface(array)
    place = place_by_name(array.name)
    # GRIB also has the tropopause, layers, and the ground itself beside the air above it.
    kind = array.attrs.get("GRIB_typeOfLevel")
    if kind and not (low or layered or kind.startswith("isobaric")):
        return False
    if kind == "surface" and quantity == "air_temperature" and not place:
        return False
    if surface:
        return not layered and place != "aloft"
    return not low


def orography(ds: xr.Dataset, dims: Collection[Hashable]) -> xr.DataArray | None:
    """The height of the model's ground above the sea, in metres along the grid's `dims`."""
    for name, variable in ds.variables.items():
        quantity = quantity_of(name, variable)
        if quantity in ("surface_altitude", "surface_geopotential") and not vertical_dims(ds[name]):
            height = ds[name].isel({d: -1 for d in variable.dims if d not in dims}, drop=True)
            height = convert(
                height.compute(), units_of(variable), usual_units(quantity), repr(name)
            )
            return height / (GRAVITY if quantity == "surface_geopotential" else 1)
    return None


def full_turn(name: Hashable, variable: xr.Variable | xr.DataArray) -> float:
    """360° in the units of a direction, and 0 for any other variable."""
    quantity = quantity_of(name, variable) or ""
    units = units_of(variable)
    if not re.search("(from|to)_direction|^direction_of", quantity):
        return 0.0
    return 2 * np.pi if str(units).startswith("rad") else 360.0


def categories(ds: xr.Dataset, measured: Collection[str] = ()) -> list[str]:
    """The state's flags, and its integers without units that stand beside real numbers.

    An integer that is `measured` is a quantity like any other.
    """
    state = {name: ds.variables[name] for name in state_names(ds)}
    mixed = any(variable.dtype.kind == "f" for variable in state.values())
    names = []
    for name, variable in state.items():
        units = units_of(variable)
        whole = variable.dtype.kind in "iu" and "scale_factor" not in variable.attrs
        unitless = units in (None, "1", "~") or not known(units or "")
        counts = whole and unitless and mixed and name not in measured
        coded = name in _CODED or "code table" in str(units).lower()
        if counts or coded or {"flag_values", "flag_masks"} & set(variable.attrs):
            names.append(name)
    return names
