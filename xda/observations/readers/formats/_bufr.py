"""WMO's BUFR: surface reports and soundings, through pdbufr.

A land station's thermometer outside its screen is a variable of its own, such as
`airTemperatureAt5cm`. Rain is read where its key names the period. Soundings keep the balloon's
drift. Quality information is not read.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.observations.readers._reader import Reader
from xda.observations.readers.formats._reports import Reports
from xda.support import ObservationWarning, counted, require, warn

# By ecCodes's key: units and standard name.
_QUANTITIES = {
    "airTemperature": ("K", "air_temperature"),
    "airTemperatureAt2M": ("K", "air_temperature"),
    "dewpointTemperature": ("K", "dew_point_temperature"),
    "dewpointTemperatureAt2M": ("K", "dew_point_temperature"),
    "relativeHumidity": ("%", "relative_humidity"),
    "specificHumidity": ("kg kg-1", "specific_humidity"),
    "windSpeed": ("m s-1", "wind_speed"),
    "windSpeedAt10M": ("m s-1", "wind_speed"),
    "windDirection": ("degree", "wind_from_direction"),
    "windDirectionAt10M": ("degree", "wind_from_direction"),
    "nonCoordinatePressure": ("Pa", "surface_air_pressure"),
    "pressureReducedToMeanSeaLevel": ("Pa", "air_pressure_at_mean_sea_level"),
    "nonCoordinateGeopotential": ("m2 s-2", "geopotential"),
    "nonCoordinateGeopotentialHeight": ("m", "geopotential_height"),
    "horizontalVisibility": ("m", "visibility_in_air"),
    "totalSnowDepth": ("m", "surface_snow_thickness"),
}
_RAIN = {"totalPrecipitationPast1Hour": 1}  # and its hours
_RAIN |= {f"totalPrecipitationPast{hours}Hours": hours for hours in (3, 6, 12, 24)}
_CLOCK = ["year", "month", "day", "hour", "minute"]
# Keys that give a label, best first.
_NAMES = ["shipOrMobileLandStationIdentifier", "shortStationName", "stationOrSiteName", "ident"]
_ELEVATIONS = ["heightOfStationGroundAboveMeanSeaLevel", "heightOfStation"]
_SENSOR = "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"
_DRIFT = {"latitude": "latitudeDisplacement", "longitude": "longitudeDisplacement"}
_KEYS = ["dataCategory", "blockNumber", "stationNumber", "pressure", _SENSOR, *_CLOCK, *_NAMES]
_KEYS += [*_ELEVATIONS, *_DRIFT, *_DRIFT.values(), *_QUANTITIES, *_RAIN]
_LAND = 0  # a data category, as are the next two
_SEA = 1
_SOUNDINGS = 2  # but for satellites'
_SCREEN = 1.0, 4.0  # metres: on land, other thermometers measure the air at the ground or on a mast


class BUFRReader(Reader):
    """Names are ecCodes's keys. A thermometer outside the screen gives its own, as `...At5cm`."""

    exact = True

    def recognises(self, path: Path, head: bytes) -> bool:
        return re.search(rb"BUFR...[\x02-\x04]", head[:256], re.DOTALL) is not None

    def read(self, path: Path, **options: Any) -> xr.Dataset:
        rows = _rows(path)
        aloft = rows["dataCategory"] == _SOUNDINGS
        labels = _labels(rows)
        labels["message"] = rows["count"]  # so that a bulletin which comes twice stays two
        if aloft.any():
            labels["level"] = rows["pressure"].where(aloft)
            labels["level_kind"] = np.where(aloft, "pressure", "surface")
        values = _values(rows, aloft)
        names = [name for name in values if values[name].notna().any()]
        if not names:
            raise ValueError(f"{path} holds none of the usual quantities of stations and soundings")

        table = _one_row_a_report(labels, values, names)
        reports = Reports(**table.drop(columns=["message", *names]))
        for name in names:
            if name in _RAIN:
                rain = table[name].clip(0)  # a trace is coded as -0.1
                reports.add(name, rain, "kg m-2", "precipitation_amount", cell_methods="time: sum")
            else:
                reports.add(name, table[name], *_QUANTITIES.get(name, ("K", None)))
        return reports.dataset()


def _values(rows: pd.DataFrame, aloft: pd.Series) -> pd.DataFrame:
    """A column for each quantity, and one for each thermometer outside the screen."""
    values = rows[[*_QUANTITIES, *_RAIN]].astype(float)
    # Beside a surface report, a geopotential is that of some standard level.
    values.loc[~aloft, [k for k in values if "Geopotential" in k]] = np.nan
    temperature = values["airTemperature"]
    apart = (rows[_SENSOR] < _SCREEN[0]) | (rows[_SENSOR] > _SCREEN[1])
    apart &= temperature.notna() & (rows["dataCategory"] == _LAND)
    for height, readings in temperature[apart].groupby(rows[_SENSOR][apart].round(2)):
        values[f"airTemperatureAt{100 * height:.0f}cm"] = readings
    values["airTemperature"] = temperature.mask(apart)
    return values


def _one_row_a_report(labels: pd.DataFrame, values: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """pdbufr repeats a value in each row that follows it. Each sum of rain gets its period."""
    parts = [pd.concat([labels, values.drop(columns=list(_RAIN))], axis=1)]
    for name, hours in _RAIN.items():
        parts.append(labels.assign(period=pd.Timedelta(hours=hours), **{name: values[name]}))
    table = pd.concat(parts).dropna(subset=names, how="all")
    keys = list(labels)
    if set(names) & set(_RAIN):
        keys.append("period")
    return table.groupby(keys, dropna=False, sort=False)[names].first().reset_index()


def _rows(path: Path) -> pd.DataFrame:
    """A row for each combination of the keys, in the messages of the categories that are read."""
    require("pdbufr", "bufr", f"reading {path}")
    import pdbufr

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows = pdbufr.read_bufr(path, columns=["count", *_KEYS], required_columns=False)
    except Exception as error:  # ecCodes has a type for each cause
        cause = "is it truncated, or does it need a centre's local tables?"
        raise ValueError(f"ecCodes cannot decode {path}: {cause} ({error})") from None
    rows = rows.reindex(columns=["count", *_KEYS])
    rows = rows.astype({k: float for k in _KEYS if k not in _NAMES})
    known = rows["dataCategory"].isin([_LAND, _SEA, _SOUNDINGS])
    kinds = ", ".join(f"{k:.0f}" for k in rows["dataCategory"][~known].dropna().unique())
    if not known.any():
        raise ValueError(
            f"{path} holds no surface reports or soundings, but BUFR of the data category "
            f"{kinds or 'none'}: read it with pdbufr, and pass the DataFrame"
        )
    if kinds:
        lost = counted(rows["count"][~known].nunique(), "message")
        warn(f"{path}: passed over {lost} of the data category {kinds}", ObservationWarning)
    return rows[known].reset_index(drop=True)


def _labels(rows: pd.DataFrame) -> pd.DataFrame:
    wmo = 1000 * rows["blockNumber"] + rows["stationNumber"]
    station = wmo.map("{:05.0f}".format).astype(object).where(wmo.notna(), "")
    for key in _NAMES:
        names = rows[key].map(lambda name: name.strip() if isinstance(name, str) else "")
        station = station.where(station != "", names)
    time = pd.to_datetime(rows[_CLOCK].fillna({"minute": 0}), errors="coerce")
    labels = {k: (rows[k] + rows[drift].fillna(0)).round(6) for k, drift in _DRIFT.items()}
    elevation = rows[_ELEVATIONS[0]].fillna(rows[_ELEVATIONS[1]])
    return pd.DataFrame({"station": station, "time": time, **labels, "elevation": elevation})
