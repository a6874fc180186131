"""The elements of GHCN-Daily, with their scales and units."""

import re
from typing import NamedTuple


class Element(NamedTuple):
    """What the whole numbers of one element mean."""

    divisor: int
    units: str | None
    quantity: str | None = None
    statistic: str = ""  # over the day
    days: str | None = None  # the element that counts the days, if there are several

    @property
    def has_period(self) -> bool:
        """Whether it is a sum or a mean, or spans several days."""
        return self.statistic in ("sum", "mean") or self.days is not None


_RAIN = "lwe_thickness_of_precipitation_amount"
_SNOW = "thickness_of_snowfall_amount"
# By a pattern of their names. Any other, such as a type of weather, is read as it stands.
_ELEMENTS = {
    "TMAX": Element(10, "degC", "air_temperature", "maximum"),
    "TMIN": Element(10, "degC", "air_temperature", "minimum"),
    "TAVG|TAXN": Element(10, "degC", "air_temperature", "mean"),
    "TOBS": Element(10, "degC", None, "point"),  # at an hour that is not known in UTC
    "MDTX": Element(10, "degC", "air_temperature", "maximum", "DATX"),
    "MDTN": Element(10, "degC", "air_temperature", "minimum", "DATN"),
    "ADPT": Element(10, "degC", "dew_point_temperature", "mean"),
    "AWBT": Element(10, "degC", "wet_bulb_temperature", "mean"),
    "MXPN": Element(10, "degC", None, "maximum"),  # of the water in an evaporation pan
    "MNPN": Element(10, "degC", None, "minimum"),
    r"SX\d\d": Element(10, "degC", "soil_temperature", "maximum"),
    r"SN\d\d": Element(10, "degC", "soil_temperature", "minimum"),
    "PRCP": Element(10, "mm", _RAIN, "sum"),
    "MDPR": Element(10, "mm", _RAIN, "sum", "DAPR"),
    "SNOW": Element(1, "mm", _SNOW, "sum"),
    "MDSF": Element(1, "mm", _SNOW, "sum", "DASF"),
    "WESF": Element(10, "mm", "lwe_thickness_of_snowfall_amount", "sum"),
    "EVAP": Element(10, "mm", None, "sum"),
    "MDEV": Element(10, "mm", None, "sum", "DAEV"),
    "SNWD": Element(1, "mm", "surface_snow_thickness", "point"),
    "WESD": Element(10, "mm", "lwe_thickness_of_surface_snow_amount", "point"),
    "THIC": Element(10, "mm", None, "point"),
    "FRG[BT]|FRTH|GAHT": Element(1, "cm", None, "point"),
    "ASLP": Element(10, "hPa", "air_pressure_at_mean_sea_level", "mean"),
    "ASTP": Element(10, "hPa", "surface_air_pressure", "mean"),
    "RHAV": Element(1, "%", "relative_humidity", "mean"),
    "RHMX": Element(1, "%", "relative_humidity", "maximum"),
    "RHMN": Element(1, "%", "relative_humidity", "minimum"),
    "AC[MS][CH]|PSUN": Element(1, "%"),
    "TSUN": Element(1, "min", "duration_of_sunshine", "sum"),
    "AWND": Element(10, "m s-1", "wind_speed", "mean"),
    "WSF[12M]": Element(10, "m s-1", "wind_speed", "maximum"),
    "WSF[5GI]": Element(10, "m s-1", "wind_speed_of_gust", "maximum"),
    "AWDR|WDF[125GIM]": Element(1, "degree"),
    "WDMV": Element(1, "km", None, "sum"),
    "MDWM": Element(1, "km", None, "sum", "DAWM"),
    "DA(EV|PR|SF|TN|TX|WM)|DWPR": Element(1, "day"),
}


def element_named(name: str) -> Element:
    """The element of a name such as "PRCP"."""
    matches = (element for names, element in _ELEMENTS.items() if re.fullmatch(names, name))
    return next(matches, Element(1, None))
