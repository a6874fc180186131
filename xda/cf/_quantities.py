"""Which physical quantity a variable holds: by its CF standard name, or else by its usual names."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda.cf._axes import state_names, vertical_dims
from xda.cf._periods import statistic_of
from xda.cf._units import GRAVITY, compatible, convert, known, units_of

_AT_10_M = "{0}10 10{0} {0}10m {0}as {1}10 10m_{0}_component_of_wind"
_COMPONENT = "{0} {0}a {1} {0}_component_of_wind", "", _AT_10_M
# By standard name: the units that formulas work in, and the usual names of the quantity on levels,
# at any height, and at or near the surface. They are those of ERA5, CMIP and WRF.
_QUANTITIES = {
    "air_temperature": ("K", "t ta temperature", "", "t2m 2t 2m_temperature tas T2"),
    "air_potential_temperature": ("K", "pt", "", "TH2"),
    "perturbation_potential_temperature": ("K", "", "", ""),  # WRF's, as are the two kinds of rain
    "virtual_temperature": ("K", "", "", ""),
    "convective_precipitation_amount": ("mm", "", "", "RAINC"),
    "stratiform_precipitation_amount": ("mm", "", "", "RAINNC"),
    "precipitation_amount": ("mm", "", "", ""),
    "surface_log_air_pressure": ("1", "", "", "lnsp"),
    "dew_point_temperature": ("K", "dpt", "dewpoint", "d2m 2d 2m_dewpoint_temperature tdps"),
    "specific_humidity": ("kg kg-1", "q hus", "", "sh2 2sh q2m huss"),
    "humidity_mixing_ratio": ("kg kg-1", "QVAPOR", "", "Q2"),
    "relative_humidity": ("%", "r hur", "rh", "r2 2r rh2m hurs"),
    "water_vapor_partial_pressure_in_air": ("Pa", "", "", ""),
    "eastward_wind": ("m s-1", *(names.format("u", "U") for names in _COMPONENT)),
    "northward_wind": ("m s-1", *(names.format("v", "V") for names in _COMPONENT)),
    "x_wind": ("m s-1", "", "", ""),
    "y_wind": ("m s-1", "", "", ""),
    "wind_speed": ("m s-1", "", "ws wspd", "si10 10si ws10 sfcWind 10m_wind_speed"),
    "wind_from_direction": ("degree", "", "wdir wind_direction", "wdir10 10wdir"),
    "wind_to_direction": ("degree", "", "", ""),
    "air_pressure": ("Pa", "p pres pressure pfull", "", ""),
    "surface_air_pressure": ("Pa", "", "", "sp ps PS PSFC surface_pressure"),
    "air_pressure_at_mean_sea_level": ("Pa", "", "", "msl psl prmsl mean_sea_level_pressure"),
    "geopotential": ("m2 s-2", "z", "", ""),
    "geopotential_height": ("m", "z gh zg", "", ""),
    "surface_altitude": ("m", "", "", "orog HGT"),
    "surface_geopotential": (
        "m2 s-2",
        "",
        "",
        "orog geopotential_at_surface z_surface z_sfc zs PHIS",
    ),
    "surface_temperature": ("K", "", "", "skt ts TSK tsfc skin_temperature"),
    "sea_surface_temperature": ("K", "", "", "sst tos SST"),
    "sea_water_temperature": ("degC", "", "", ""),
    "sea_water_potential_temperature": ("degC", "thetao toce votemper", "", ""),
    "sea_water_salinity": ("psu", "so soce vosaline", "", ""),
    "sea_water_pressure": ("dbar", "", "", ""),
    "eastward_sea_water_velocity": ("m s-1", "", "", ""),
    "northward_sea_water_velocity": ("m s-1", "", "", ""),
    "sea_water_x_velocity": ("m s-1", "", "", ""),
    "sea_water_y_velocity": ("m s-1", "", "", ""),
    "sea_water_speed": ("m s-1", "", "", ""),
}
_ALIASES = {
    "air_pressure_at_sea_level": "air_pressure_at_mean_sea_level",
    "grid_eastward_wind": "x_wind",
    "grid_northward_wind": "y_wind",
    "sea_water_practical_salinity": "sea_water_salinity",
    "sea_surface_foundation_temperature": "sea_surface_temperature",
    "sea_surface_subskin_temperature": "sea_surface_temperature",
    "surface_height_above_geoid": "surface_altitude",
    "lwe_thickness_of_precipitation_amount": "precipitation_amount",
    "surface geopotential height": "surface_geopotential",  # GEOS's
    "unknown": None,  # cfgrib's
}
# Names that mean something else in one model's files, which are known by their dimensions.
_DIALECTS = {
    "bottom_top": {"T": "perturbation_potential_temperature", "U": "x_wind", "V": "y_wind"},
    "s_rho": {
        "temp": "sea_water_potential_temperature",
        "salt": "sea_water_salinity",
        "u": "sea_water_x_velocity",
        "v": "sea_water_y_velocity",
    },
    "xi_u": {
        "u": "sea_water_x_velocity",
        "ubar": "barotropic_sea_water_x_velocity",
        "uice": "sea_ice_x_velocity",
    },
    "xi_v": {
        "v": "sea_water_y_velocity",
        "vbar": "barotropic_sea_water_y_velocity",
        "vice": "sea_ice_y_velocity",
    },
}
_CODED = ("LANDMASK", "LAKEMASK", "XLAND", "LU_INDEX", "slt", "tvl", "tvh")  # stored as floats
_GRIB_SURFACES = ("surface", "heightAboveGround", "meanSea")
_OF_ANY_HEIGHT = "air_pressure", "geopotential", "geopotential_height"  # `sp` or `orog` says more
_LEAST_LEVEL = 20  # a number in a name, as in `t850` or `u100`, is a level if it is no 2 or 10 m
_PLACES = {
    name: place
    for _, aloft, anywhere, surface in _QUANTITIES.values()
    for place, names in (("aloft", aloft), (None, anywhere), ("surface", surface))
    for name in names.split()
}


def declared_quantity(variable: xr.Variable | xr.DataArray) -> str | None:
    """The standard name that a variable states, in its current spelling."""
    name = str(variable.attrs.get("standard_name", "")).strip()
    return _ALIASES.get(name, name) or None


def quantity_of(name: Hashable, variable: xr.Variable | xr.DataArray) -> str | None:
    """The standard name that a variable states, or that its name and its units imply."""
    declared, units = declared_quantity(variable), units_of(variable)
    if declared and not (declared in _OF_ANY_HEIGHT and place_by_name(name) == "surface"):
        return declared
    for dim in variable.dims:
        if quantity := _DIALECTS.get(str(dim), {}).get(str(name)):
            return quantity
    for quantity, (usual, *names) in _QUANTITIES.items():
        named = name in " ".join(names).split() and (not units or compatible(units, usual))
        if named or name == quantity:
            return quantity
    return declared


def usual_units(quantity: str) -> str:
    """The units that formulas take and give a quantity in."""
    return _QUANTITIES[quantity][0]


def measured_at_surface(quantity: str) -> bool:
    """Whether surface stations report a quantity, so that a report without a level may be one's."""
    return quantity in _QUANTITIES and bool(_QUANTITIES[quantity][3])


def only_at_surface(quantity: str | None) -> bool:
    """Whether a quantity exists nowhere but at the surface, whatever level its report bears."""
    return str(quantity).startswith(("surface_", "sea_surface_t", "air_pressure_at_mean"))


def place_by_name(name: Hashable) -> str | None:
    """ "surface" for a name such as `t2m`, "aloft" for one such as `t`, and else None."""
    return _PLACES.get(str(name))


def is_surface(array: xr.DataArray) -> bool:
    """Whether a variable is known to lie at the surface, or a few metres above it."""
    if place := place_by_name(array.name):
        return place == "surface"
    if vertical_dims(array):
        return False
    if "GRIB_typeOfLevel" in array.attrs:
        return array.attrs["GRIB_typeOfLevel"] in _GRIB_SURFACES
    named = only_at_surface(declared_quantity(array))
    return named or ("height" in array.coords and not array["height"].ndim)


def variant_of(
    name: Hashable, variable: xr.Variable | xr.DataArray
) -> tuple[int | None, str | None]:
    """What sets a variable apart from others of its quantity: its name's level, or an extreme."""
    levels = [
        int(number) for number in re.findall(r"\d+", str(name)) if int(number) >= _LEAST_LEVEL
    ]
    statistic = statistic_of(variable)
    return next(iter(levels), None), statistic if statistic in ("maximum", "minimum") else None


def find_quantity(
    ds: xr.Dataset, quantity: str, surface: bool, variant: tuple[Any, Any] = (None, None)
) -> str | None:
    """The variable that holds a `variant` of a quantity, at the `surface` or else on levels."""
    found = []
    for name, variable in ds.data_vars.variables.items():
        if quantity_of(name, variable) == quantity and variant_of(name, variable) == variant:
            layered, low = bool(vertical_dims(ds[name])), is_surface(ds[name])
            # GRIB also has the tropopause, layers, and the ground itself beside the air above it.
            kind = variable.attrs.get("GRIB_typeOfLevel")
            if kind and not (low or layered or kind.startswith("isobaric")):
                continue
            if kind == "surface" and quantity == "air_temperature" and not place_by_name(name):
                continue
            if (not layered and place_by_name(name) != "aloft") if surface else not low:
                found.append(((not (low or layered), not place_by_name(name)), str(name)))
    return min(found, key=lambda item: item[0])[1] if found else None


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
    quantity, units = quantity_of(name, variable) or "", units_of(variable)
    if not re.search("(from|to)_direction|^direction_of", quantity):
        return 0.0
    return 2 * np.pi if str(units).startswith("rad") else 360.0


def categories(ds: xr.Dataset, measured: Collection[str] = ()) -> list[str]:
    """The state's flags, and its integers without units that stand beside real numbers.

    An integer that is `measured` is a quantity like any other.
    """
    state = {name: ds.variables[name] for name in state_names(ds)}
    mixed, found = any(variable.dtype.kind == "f" for variable in state.values()), []
    for name, variable in state.items():
        units = units_of(variable)
        counts = variable.dtype.kind in "iu" and (
            units in (None, "1", "~") or not known(units or "")
        )
        counts = counts and mixed and name not in measured and "scale_factor" not in variable.attrs
        coded = name in _CODED or "code table" in str(units).lower()
        if counts or coded or {"flag_values", "flag_masks"} & set(variable.attrs):
            found.append(name)
    return found
