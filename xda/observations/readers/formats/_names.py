"""What JEDI and DART call each quantity. Their readers and writers share these tables."""

import re
from typing import NamedTuple

OWN_NAME = "xda_name"  # the attribute that holds a variable's name, where a file needs another

# By standard name: JEDI's name and that near the surface, if it has one; its units; older names.
JEDI = {
    "air_temperature": ("airTemperature airTemperatureAt2M", "K", ""),
    "virtual_temperature": ("virtualTemperature virtualTemperatureAt2M", "K", ""),
    "air_potential_temperature": ("potentialTemperature", "K", ""),
    "dew_point_temperature": ("dewPointTemperature", "K", "dewpointTemperature"),
    "specific_humidity": ("specificHumidity specificHumidityAt2M", "kg kg-1", ""),
    "relative_humidity": ("relativeHumidity relativeHumidityAt2M", None, ""),  # or per cent
    "eastward_wind": ("windEastward windEastwardAt10M", "m s-1", ""),
    "northward_wind": ("windNorthward windNorthwardAt10M", "m s-1", ""),
    "wind_speed": ("windSpeed windSpeedAt10M", "m s-1", ""),
    "wind_from_direction": ("windDirection windDirectionAt10M", "degree", ""),
    "surface_air_pressure": ("stationPressure", "Pa", "surface_pressure"),
    "air_pressure_at_mean_sea_level": ("pressureReducedToMeanSeaLevel", "Pa", "seaLevelPressure"),
    "geopotential_height": ("geopotentialHeight", "m", ""),
    "visibility_in_air": ("horizontalVisibility", "m", ""),
    "surface_temperature": ("skinTemperature", "K", ""),
    "soil_temperature": ("soilTemperature", "K", ""),
    "surface_snow_thickness": ("totalSnowDepth", None, ""),
    "sea_surface_temperature": ("seaSurfaceTemperature", None, ""),  # kelvin or Celsius
    "sea_water_temperature": ("waterTemperature", None, ""),
    "sea_water_potential_temperature": ("waterPotentialTemperature", None, ""),
    "sea_water_salinity": ("salinity", "psu", ""),
    "sea_surface_salinity": ("seaSurfaceSalinity", "psu", ""),
    "eastward_sea_water_velocity": ("waterZonalVelocity", "m s-1", ""),
    "northward_sea_water_velocity": ("waterMeridionalVelocity", "m s-1", ""),
    "sea_ice_area_fraction": ("seaIceFraction", "1", ""),
    "toa_brightness_temperature": ("brightnessTemperature", "K", "brightness_temperature"),
}


class DartQuantity(NamedTuple):
    """How DART's types of one quantity end, their units, and the types that xda writes.

    DART refuses a whole file for one type that it does not know, so none is made up.
    """

    endings: str
    units: str
    surface: str | None = None
    aloft: str | None = None  # or below the sea's surface


def _conventional(endings: str, units: str) -> DartQuantity:
    usual = endings.split()[0]
    return DartQuantity(endings, units, f"LAND_SFC_{usual}", f"RADIOSONDE_{usual}")


def _marine(endings: str, units: str, written: str) -> DartQuantity:
    return DartQuantity(endings, units, written, written)


DART_AIR = {
    "eastward_wind": _conventional("U_WIND_COMPONENT U_10_METER_WIND U_WIND", "m s-1"),
    "northward_wind": _conventional("V_WIND_COMPONENT V_10_METER_WIND V_WIND", "m s-1"),
    "virtual_temperature": DartQuantity("VIRTUAL_TEMPERATURE", "K"),
    "air_potential_temperature": DartQuantity("POTENTIAL_TEMPERATURE", "K"),
    "toa_brightness_temperature": DartQuantity("BRIGHTNESS_TEMPERATURE TB", "K"),
    "surface_temperature": DartQuantity("SKIN_TEMPERATURE", "K"),
    "soil_temperature": DartQuantity("SOIL_TEMPERATURE", "K"),
    "air_temperature": _conventional("TEMPERATURE TEMPERATURE_2_METER", "K"),
    "dew_point_temperature": _conventional("DEWPOINT DEWPOINT_2_METER", "K"),
    "specific_humidity": _conventional("SPECIFIC_HUMIDITY SPECIFIC_HUMIDITY_2_METER", "kg kg-1"),
    "relative_humidity": _conventional("RELATIVE_HUMIDITY RELATIVE_HUMIDITY_2_METER", "1"),
    "altimeter_setting": DartQuantity("ALTIMETER", "hPa", "LAND_SFC_ALTIMETER"),
    "surface_air_pressure": DartQuantity(
        "SURFACE_PRESSURE SFC_PRESSURE", "Pa", "LAND_SFC_PRESSURE", "RADIOSONDE_SURFACE_PRESSURE"
    ),
    "air_pressure_at_mean_sea_level": DartQuantity("SEA_LEVEL_PRESSURE", "Pa"),
    "geopotential_height": DartQuantity(
        "GEOPOTENTIAL_HGT", "m", aloft="RADIOSONDE_GEOPOTENTIAL_HGT"
    ),
    "wind_speed": DartQuantity("WIND_SPEED", "m s-1"),
    "wind_from_direction": DartQuantity("WIND_DIRECTION", "degree"),
}
DART_SEA = {
    "sea_surface_temperature": _marine(
        "SST SEA_SURFACE_TEMPERATURE", "degC", "SATELLITE_BLENDED_SST"
    ),
    "sea_water_temperature": _marine("TEMPERATURE", "degC", "FLOAT_TEMPERATURE"),
    "sea_surface_salinity": _marine("SSS SEA_SURFACE_SALINITY", "psu", "SATELLITE_SSS"),
    "sea_water_salinity": _marine("SALINITY", "psu", "FLOAT_SALINITY"),
    "eastward_sea_water_velocity": _marine("U_CURRENT_COMPONENT", "m s-1", "U_CURRENT_COMPONENT"),
    "northward_sea_water_velocity": _marine("V_CURRENT_COMPONENT", "m s-1", "V_CURRENT_COMPONENT"),
}
DART_SALINITY = 1e-3  # kg/kg, which DART's files hold, in one unit of practical salinity
_SEA_PLATFORMS = (
    "ARGO|ADCP|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|T?CTD|STD|XCTD|[MXD]BT|APB|DOPPLER|FERRYBOX"
)
_AT_SEA = re.compile(
    rf"^({_SEA_PLATFORMS})_(?!RADIAL|.*WIND)|^TEMPERATURE$|SS[HST]$|SEA_SURFACE|SALINITY|CURRENT"
)
_PLATFORM = re.compile(
    rf"({_SEA_PLATFORMS}|RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|AIREP|PILOT|PROFILER|BOGUS"
    r"|LAND_SFC|MARINE_SFC|METAR|SYNOP|SHIP|BUOY|SAT|SATEM|SATELLITE|ATOV|AIRS|QKSWND|OI|HFRADAR)_"
)
DART_SURFACE = re.compile(r"SFC|SURFACE|METAR|_METER|ALTIMETER|SEA_LEVEL|SS[HST]$")
DART_LEVELS = {
    -2: "",
    -1: "surface",
    1: "model level",
    2: "pressure",
    3: "height",
    4: "scale height",
}
DART_MISSING = -888888.0
DART_EPOCH = 134774  # days from 1601 to 1970
STATE_ELEMENT = "STATE_ELEMENT"  # stands for all types that are an index into the state vector


def jedi_quantity(name: str) -> tuple[str | None, str | None]:
    """The standard name and the usual units of a variable. Older files use that name itself."""
    for quantity, (names, units, older) in JEDI.items():
        if name in (quantity, *names.split(), *older.split()):
            return quantity, units
    return None, None


def is_marine(kind: str) -> bool:
    """Whether one of DART's types is measured in the sea."""
    return _AT_SEA.search(kind) is not None


def has_platform(kind: str) -> bool:
    """Whether a name starts as DART's types do, with the platform that observes."""
    return _PLATFORM.match(kind) is not None


def dart_quantity(kind: str) -> tuple[str | None, str | None]:
    """The standard name and the units of one of DART's types."""
    for quantity, (endings, units, *_) in (DART_SEA if is_marine(kind) else DART_AIR).items():
        if any(re.search(f"(^|_){ending}$", kind) for ending in endings.split()):
            return quantity, units
    return None, None
