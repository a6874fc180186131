"""NOAA's Integrated Surface Database: raw, or as the global-hourly CSV."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.observations.readers._numbers import Numbers
from xda.observations.readers._positions import station_ids
from xda.observations.readers._reader import Reader
from xda.observations.readers.formats._reports import (
    Reports,
    dates,
    line_series,
    numbers,
    refuse_rows,
)
from xda.observations.readers.text._decode import first_lines, whole_text
from xda.observations.readers.text._delimited import read_text
from xda.observations.readers.text._lines import leave_out


class _Field(NamedTuple):
    characters: slice  # of a raw line; the flag follows them
    column: str  # of the CSV, in whose cell the flag follows the `part`
    part: int
    divisor: int
    missing: int
    units: str
    quantity: str | None


_FIELDS = {
    "wind_direction": _Field(slice(60, 63), "WND", 0, 1, 999, "degree", "wind_from_direction"),
    "wind_speed": _Field(slice(65, 69), "WND", 3, 10, 9999, "m s-1", "wind_speed"),
    "CIG": _Field(slice(70, 75), "CIG", 0, 1, 99999, "m", None),
    "VIS": _Field(slice(78, 84), "VIS", 0, 1, 999999, "m", "visibility_in_air"),
    "TMP": _Field(slice(87, 92), "TMP", 0, 10, 9999, "degC", "air_temperature"),
    "DEW": _Field(slice(93, 98), "DEW", 0, 10, 9999, "degC", "dew_point_temperature"),
    "SLP": _Field(slice(99, 104), "SLP", 0, 10, 99999, "hPa", "air_pressure_at_mean_sea_level"),
}
# Characters of a raw line, divisor, and the mark for a missing value.
_PLACE = {
    "latitude": (slice(28, 34), 1000, 99999),
    "longitude": (slice(34, 41), 1000, 999999),
    "elevation": (slice(46, 51), 1, 9999),
}
_RAW = re.compile(r"\d{4}\w{6}\d{17}.[-+]\d{5}[-+]\d{6}.{5}[-+]\d{4}")
_HEADER = re.compile(r"(?=.*\bDATE\b)(?=.*\b(WND|TMP|DEW|SLP)\b).*", re.IGNORECASE)
_CELL = re.compile(r'"[-+]?\d{3,6},\w[,"]|[-+](0\d{3}|9999),\w\b|\b\d{3},\w,[A-Z9],\d{4},\w')
_MANDATORY = 105  # characters that every raw line has
_TITLE_LINES = 50  # that may stand above the first whole report
_START = 10_000  # characters that tell the raw form from the CSV
_UNLIMITED = 22_000  # the code of a sky without a ceiling
_OPEN_SEA = 100  # metres: no station at 0° north and 0° east stands higher


class _Parsed(NamedTuple):
    """What the raw form and the CSV both give."""

    labels: dict[str, Any]
    fields: dict[str, tuple[pd.Series, pd.Series]]  # the digits and the flags, by name
    wind_types: np.ndarray


class ISDReader(Reader):
    """The mandatory fields. Flags 2 and 6 mean suspect, and 3 and 7 wrong."""

    exact = True

    def recognises(self, path: Path, head: bytes) -> bool:
        lines = first_lines(path)
        coded = any(map(_HEADER.match, lines)) and any(map(_CELL.search, lines))
        return bool(coded or any(map(_RAW.match, lines[:_TITLE_LINES])))

    def read(self, path: Path, **options: Any) -> xr.Dataset:
        text = whole_text(path, options.get("encoding"))
        parse = _raw if _RAW.search(text, 0, _START) else _csv
        labels, cells, wind_types = parse(text, path)
        if {"longitude", "latitude", "elevation"} <= set(labels):  # a mobile station's placeholders
            unknown = (labels["longitude"] == 0) & (labels["latitude"] == 0)
            unknown &= labels["elevation"] > _OPEN_SEA
            labels |= {k: np.where(unknown, np.nan, labels[k]) for k in _PLACE}
        reports = Reports(**labels)
        for name, (digits, flags) in cells.items():
            field = _FIELDS[name]
            values = numbers(digits, path, f"value of {name}")
            values = np.where(values == field.missing, np.nan, values / field.divisor)
            if name == "CIG":
                values[values == _UNLIMITED] = np.nan
            if name == "wind_speed":
                values[wind_types == "C"] = 0  # a calm
            verdict = flags.to_numpy(object), lambda code: code in ("2", "3", "6", "7")
            reports.add(name, values, field.units, field.quantity, verdict)
        return reports.dataset()


def _is_whole(line: str) -> bool:
    """Whether a raw line is one report, as long as its first four characters say."""
    if not _RAW.match(line) or _RAW.search(line, 1):
        return False
    return len(line.rstrip()) <= _MANDATORY + int(line[:4]) <= len(line)


def _raw(text: str, path: Path) -> _Parsed:
    lines = line_series(text)
    whole = np.array([_is_whole(line) for line in lines], bool)
    if not whole.any():
        refuse_rows(~whole, lines, path, "whole line of ISD")
    leave_out(lines.index[~whole], path, "cut short or run together with another")
    lines = lines[whole]
    labels = {"station": lines.str[4:15], "time": dates(lines.str[15:27], "%Y%m%d%H%M", path)}
    for role, (characters, divisor, missing) in _PLACE.items():
        values = numbers(lines.str[characters], path, role)
        labels[role] = np.where(values == missing, np.nan, values / divisor)
    cells = {k: (lines.str[f.characters], lines.str[f.characters.stop]) for k, f in _FIELDS.items()}
    return _Parsed(labels, cells, wind_types=lines.str[64].to_numpy())


def _csv(text: str, path: Path) -> _Parsed:
    fields = {field.column: field.column for field in _FIELDS.values()}
    whole = read_text(text.encode(), str(path), fields, None)
    table = whole.variables.astype(object)
    roles = whole.roles
    if "date" not in roles or table.empty:
        raise ValueError(f"{path} is not ISD: it has neither its fixed places nor its columns")
    # The times stay text, and are read as any table's.
    ids = station_ids(whole)
    labels = {
        "station": None if ids is None else np.asarray(ids),
        "time": roles["date"].astype(object),
    }
    for role in [role for role in _PLACE if role in roles]:
        values = Numbers().positions(whole, role)
        labels[role] = np.where(np.abs(values) >= 9999, np.nan, values)
    cells = {}
    wind_types = np.full(len(table), "")
    for name, field in _FIELDS.items():
        if field.column in table:
            column = table[field.column]
            parts = column.str.split(",")
            cut = (column != "") & (parts.str[field.part + 1].fillna("") == "")
            refuse_rows(cut.to_numpy(), column, path, f"value with its flag in {field.column}")
            cells[name] = parts.str[field.part], parts.str[field.part + 1]
            if field.column == "WND":
                wind_types = parts.str[2].to_numpy()
    return _Parsed(labels, cells, wind_types)
