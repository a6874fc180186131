"""What JEDI and DART call each quantity. Their readers and writers share these tables."""

import re

# By standard name: JEDI's names, the first of which is written, and its units.
JEDI = {
    "air_temperature": ("airTemperature airTemperatureAt2M", "K"),
    "virtual_temperature": ("virtualTemperature virtualTemperatureAt2M", "K"),
    "dew_point_temperature": ("dewpointTemperature dewPointTemperature", "K"),
    "specific_humidity": ("specificHumidity specificHumidityAt2M", "kg kg-1"),
    "relative_humidity": ("relativeHumidity relativeHumidityAt2M", None),  # a share, or per cent
    "eastward_wind": ("windEastward windEastwardAt10M", "m s-1"),
    "northward_wind": ("windNorthward windNorthwardAt10M", "m s-1"),
    "wind_speed": ("windSpeed windSpeedAt10M", "m s-1"),
    "wind_from_direction": ("windDirection windDirectionAt10M", "degree"),
    "surface_air_pressure": ("stationPressure surface_pressure", "Pa"),
    "air_pressure_at_mean_sea_level": ("pressureReducedToMeanSeaLevel seaLevelPressure", "Pa"),
    "geopotential_height": ("geopotentialHeight", "m"),
    "surface_snow_thickness": ("totalSnowDepth", None),
    "sea_surface_temperature": ("seaSurfaceTemperature", None),  # kelvin or Celsius
    "sea_water_temperature": ("waterTemperature", None),
    "sea_water_salinity": ("salinity", "psu"),
    "sea_ice_area_fraction": ("seaIceFraction", "1"),
    "toa_brightness_temperature": ("brightnessTemperature brightness_temperature", "K"),
}

# By standard name: how DART's types end, the first of which is written, and their units.
DART_AIR = {
    "eastward_wind": ("U_WIND_COMPONENT U_10_METER_WIND U_WIND", "m s-1"),
    "northward_wind": ("V_WIND_COMPONENT V_10_METER_WIND V_WIND", "m s-1"),
    "virtual_temperature": ("VIRTUAL_TEMPERATURE", "K"),
    "air_potential_temperature": ("POTENTIAL_TEMPERATURE", "K"),
    "toa_brightness_temperature": ("BRIGHTNESS_TEMPERATURE TB", "K"),
    "surface_temperature": ("SKIN_TEMPERATURE", "K"),
    "soil_temperature": ("SOIL_TEMPERATURE", "K"),
    "air_temperature": ("TEMPERATURE TEMPERATURE_2_METER", "K"),
    "dew_point_temperature": ("DEWPOINT DEWPOINT_2_METER", "K"),
    "specific_humidity": ("SPECIFIC_HUMIDITY SPECIFIC_HUMIDITY_2_METER", "kg kg-1"),
    "relative_humidity": ("RELATIVE_HUMIDITY RELATIVE_HUMIDITY_2_METER", "1"),
    "altimeter_setting": ("ALTIMETER", "hPa"),
    "surface_air_pressure": ("SURFACE_PRESSURE SFC_PRESSURE", "Pa"),
    "air_pressure_at_mean_sea_level": ("SEA_LEVEL_PRESSURE", "Pa"),
    "geopotential_height": ("GEOPOTENTIAL_HGT", "m"),
    "wind_speed": ("WIND_SPEED", "m s-1"),
    "wind_from_direction": ("WIND_DIRECTION", "degree"),
}
DART_SEA = {
    "sea_surface_temperature": ("SST", "degC"),
    "sea_water_temperature": ("TEMPERATURE", "degC"),
    "sea_water_salinity": ("SALINITY", "psu"),
    "eastward_sea_water_velocity": ("U_CURRENT_COMPONENT", "m s-1"),
    "northward_sea_water_velocity": ("V_CURRENT_COMPONENT", "m s-1"),
}
_AT_SEA = re.compile(
    r"^(ARGO|ADCP|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|T?CTD|STD|XCTD|[MXD]BT|APB|DOPPLER|FERRYBOX)_"
    r"(?!RADIAL|.*WIND)|SST$|SALINITY|CURRENT"
)
DART_SURFACE = re.compile(r"SFC|SURFACE|METAR|_METER|ALTIMETER|SEA_LEVEL|SST$")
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
    for quantity, (names, units) in JEDI.items():
        if name in (quantity, *names.split()):
            return quantity, units
    return None, None


def is_marine(kind: str) -> bool:
    """Whether one of DART's types is measured in the sea."""
    return _AT_SEA.search(kind) is not None


def dart_quantity(kind: str) -> tuple[str | None, str | None]:
    """The standard name and the units of one of DART's types."""
    for quantity, (endings, units) in (DART_SEA if is_marine(kind) else DART_AIR).items():
        if any(re.search(f"(^|_){ending}$", kind) for ending in endings.split()):
            return quantity, units
    return None, None
