"""NOAA's GHCN-Daily: its long CSV, its monthly lines, and its list of stations."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xda.observations.readers._columns import plain
from xda.observations.readers._reader import Reader
from xda.observations.readers.formats._reports import (
    Reports,
    dates,
    numbered_lines,
    numbers,
    refuse_rows,
)
from xda.observations.readers.text._decode import first_lines, whole_text

# Divisor, units, standard name and statistic over the day. Other elements are read as they stand.
_ELEMENTS = {
    "TMAX": (10, "degC", "air_temperature", "maximum"),
    "TMIN": (10, "degC", "air_temperature", "minimum"),
    "TAVG": (10, "degC", "air_temperature", "mean"),
    "TOBS": (10, "degC", None, "point"),  # at an hour that is not known in UTC
    "PRCP": (10, "mm", "lwe_thickness_of_precipitation_amount", "sum"),
    "SNOW": (1, "mm", "thickness_of_snowfall_amount", "sum"),
    "SNWD": (1, "mm", "surface_snow_thickness", "point"),
    "WESD": (10, "mm", "lwe_thickness_of_surface_snow_amount", "point"),
    "AWND": (10, "m s-1", "wind_speed", "mean"),
}
_ID = r"[A-Z]{2}[A-Za-z0-9_-]{9}"
_LONG = re.compile(
    rf'[ "]*{_ID}[ "]*([,;\t])[ "]*\d{{4}}-?\d\d-?\d\d[ "]*\1[ "]*[A-Z][A-Z0-9]{{3}}[ "]*\1'
    r'[ "]*-?\d+[ "]*(\1[^,;\t]*){3,}$'
)
_MONTH = re.compile(rf"{_ID}\d{{6}}[A-Z][A-Z0-9]{{3}}[ \d-]{{5}}")
_STATION = re.compile(rf"{_ID} [ \d-]{{3}}\.\d{{4}} [ \d-]{{4}}\.\d{{4}} [ \d-]{{4}}\.\d")
_PLACE = {"latitude": slice(12, 20), "longitude": slice(21, 30), "elevation": slice(31, 37)}
_COLUMNS = ["station", "date", "element", "value", "measurement", "quality"]
_TITLES = "id|station(id)?", "date", "element", "(data)?value", "mflag", "qflag", "sflag"
_MISSING = -9999
_TITLE_LINES = 10  # that may stand above the rows, with the header


class GHCNReader(Reader):
    """Each element is a variable, dated 00:00 of the station's own day. Any quality flag is bad."""

    exact = True

    def recognises(self, path: Path, head: bytes) -> bool:
        lines = first_lines(path, head)
        fixed = _MONTH.match(lines[0]) or _STATION.match(lines[0])
        return bool(fixed or any(map(_LONG.match, _in_usual_order(lines[:_TITLE_LINES]))))

    def read(self, path: Path, **options: Any) -> Any:
        lines = numbered_lines(whole_text(path, options.get("encoding")))
        if not len(lines):
            raise ValueError(f"{path} is empty")
        if _STATION.match(lines.iloc[0]):
            places = {k: numbers(lines.str[span], path, k) for k, span in _PLACE.items()}
            return pd.DataFrame({"station": lines.str[:11], **places})
        table = (_months if _MONTH.match(lines.iloc[0]) else _days)(lines, path)
        values = numbers(table["value"], path, "value")
        table, values = table[values != _MISSING], values[values != _MISSING]
        kinds = {k: _ELEMENTS.get(k, (1, None, None, "")) for k in table["element"].unique()}
        daily = [k for k, kind in kinds.items() if kind[3] in ("sum", "mean")]
        period = np.where(table["element"].isin(daily), *np.array([1, "NaT"], "timedelta64[D]"))
        times = dates(table["date"].str.replace("-", ""), "%Y%m%d", path)
        reports = Reports(station=table["station"], time=times, period=period if daily else None)
        verdict = table["quality"].to_numpy(object), lambda code: True
        for name, (divisor, units, quantity, statistic) in kinds.items():
            own = np.where(table["element"] == name, values / divisor, np.nan)
            attrs = {"cell_methods": f"time: {statistic}"} if statistic else {}
            reports.add(name, own, units, quantity, verdict, **attrs)
        return reports.dataset()


def _in_usual_order(lines: list[str]) -> list[str]:
    """The lines with their columns in NOAA's order, if a header names them in another."""
    for top, line in enumerate(lines[:_TITLE_LINES]):
        mark = max(",;\t", key=line.count)
        names = [plain(cell) for cell in line.split(mark)]
        found = [next((k for k, n in enumerate(names) if re.fullmatch(t, n)), -1) for t in _TITLES]
        if min(*found[:4], found[5]) >= 0 and found != list(range(len(found))):
            rows = ([*row.split(mark), ""] for row in lines[top:])
            moved = (
                mark.join(row[k] for k in found) if len(row) > len(names) else "?" for row in rows
            )
            return [*lines[:top], *moved]
    return lines


def _days(lines: pd.Series, path: Path) -> pd.DataFrame:
    lines = pd.Series(_in_usual_order(lines.tolist()), lines.index, object)
    top = lines.iloc[:_TITLE_LINES].str.contains(r'[,;\t][ "]*\d{4}-?\d\d-?\d\d[ "]*[,;\t]')
    lines = lines.iloc[int(top.argmax()) if top.any() else 1 :]
    whole = np.array([_LONG.match(line) is not None for line in lines], bool)
    refuse_rows(~whole, lines, path, "row of GHCN-Daily")
    if not len(lines):
        raise ValueError(f"{path} has no rows of GHCN-Daily")
    mark = max(",;\t", key=lines.iloc[0].count)
    rows = [line.replace('"', "").replace(" ", "").split(mark)[: len(_COLUMNS)] for line in lines]
    return pd.DataFrame(rows, lines.index, _COLUMNS, dtype=object)


def _months(lines: pd.Series, path: Path) -> pd.DataFrame:
    refuse_rows((lines.str.len() < 266).to_numpy(), lines, path, "whole month of GHCN-Daily")
    shared = {"station": lines.str[:11], "element": lines.str[17:21]}
    days = [
        pd.DataFrame(
            shared
            | {"date": lines.str[11:17] + f"{day:02}", "value": lines.str[start : start + 5]}
            | {"quality": lines.str[start + 6 : start + 7]}
        )
        for day, start in enumerate(range(21, 269, 8), 1)
    ]
    return pd.concat(days).sort_index(kind="stable")
