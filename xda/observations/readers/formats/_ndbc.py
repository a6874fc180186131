"""The standard meteorological files of NOAA's National Data Buoy Center."""

import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations.readers._reader import Reader
from xda.observations.readers.formats._reports import (
    Reports,
    dates,
    line_series,
    numbers,
    refuse_rows,
)
from xda.observations.readers.text._decode import first_lines, whole_text
from xda.observations.readers.text._lines import CUT_SHORT, is_open_ended, lacks_decimals, leave_out

_WAVES = "sea_surface_wave_"
# The archive's mark for a missing value, units and standard name, under each spelling of a column.
_COLUMNS = {
    "WDIR WD": (999, "degree", "wind_from_direction"),
    "WSPD": (99, "m s-1", "wind_speed"),
    "GST": (99, "m s-1", "wind_speed_of_gust"),
    "WVHT": (99, "m", _WAVES + "significant_height"),
    "DPD": (99, "s", _WAVES + "period_at_variance_spectral_density_maximum"),
    "APD": (99, "s", _WAVES + "mean_period"),
    "MWD": (999, "degree", _WAVES + "from_direction"),
    "PRES BAR": (9999, "hPa", "air_pressure_at_mean_sea_level"),
    "ATMP": (999, "degC", "air_temperature"),
    "WTMP": (999, "degC", "sea_surface_temperature"),
    "DEWP": (999, "degC", "dew_point_temperature"),
    "VIS": (99, "nautical_mile", "visibility_in_air"),
    "PTDY": (99, "hPa", None),
    "TIDE": (99, "ft", None),
}
_KNOWN = {name: row for names, row in _COLUMNS.items() for name in names.split()}
_UNITS = re.compile(r"\s*#?\s*yr\s")
_STANDARD_UNITS = re.compile(r"\s*#yr +mo +dy +hr +mn +degT +m/s +m/s +m +sec\b")
_NDBC_UNITS = ("degT", "mi", "nmi", "sec")  # NDBC's for the units above
_HEADER = re.compile(r"\s*#?\s*YY(YY)?\s+MM\s+DD\s+hh(\s+mm)?((\s+\w+)+)\s*$")
_TITLE_LINES = 20  # among which the header stands
_HABIT = 50  # rows that show how the last one should end
_ID = re.compile(r"(\d{5}|[A-Za-z]{3}[A-Za-z0-9]\d|\d\d[A-Za-z]\d\d)(?=[a-z]\d{4}|[\W_]|$)")


class NDBCReader(Reader):
    """The archive and the real-time files. A file's name starts with its buoy's id."""

    exact = True

    def recognises(self, path: Path, head: bytes) -> bool:
        lines = first_lines(path)[:_TITLE_LINES]
        header = _header(lines)
        if header is None:  # it may be garbled, which `read` will say
            return any(_STANDARD_UNITS.match(line) for line in lines)
        names = header[3].split()
        return 2 * sum(name in _KNOWN for name in names) > len(names)

    def read(self, path: Path, **options: Any) -> xr.Dataset:
        text = whole_text(path, options.get("encoding"))
        lines = line_series(text)
        header = _header(lines)
        if header is None:
            raise ValueError(
                f"{path} lacks NDBC's header, which starts with 'YY MM DD hh': is it damaged?"
            )
        time_parts = 5 if header[2] else 4  # the oldest files have no minutes
        names = header[3].split()
        stated: list[str] = next(
            (line.split() for line in lines.iloc[:_TITLE_LINES] if _UNITS.match(line)), []
        )
        cells = _cells(_rows(lines, is_open_ended(text), path), time_parts + len(names), path)

        buoy = _ID.match(path.name)
        station = np.full(len(cells), buoy[1].upper()) if buoy else None
        reports = Reports(time=_times(cells.iloc[:, :time_parts], path), station=station)
        for k, name in enumerate(names, time_parts):
            values = numbers(cells[k].where(cells[k] != "MM", ""), path, f"value of {name}")
            nines = next((code for code in (9999, 999) if code in values), 99)
            missing, units, quantity = _KNOWN.get(name, (nines, None, None))
            if (
                len(stated) == cells.shape[1]
                and stated[k] not in _NDBC_UNITS
                and cf.known(stated[k])
            ):
                units = stated[k]
            reports.add(name, np.where(values == missing, np.nan, values), units, quantity)
        return reports.dataset()


def _cells(lines: pd.Series, width: int, path: Path) -> pd.DataFrame:
    """The rows' cells, of which the header names `width`."""
    rows = [line.split() for line in lines]
    widths = np.array([len(row) for row in rows])
    if len(rows) > 1 and (widths == widths[0]).all() and widths[0] != width:
        raise ValueError(
            f"{path}: its header names {width} columns, but its rows have {widths[0]} cells; "
            "is the header damaged?"
        )
    refuse_rows(widths != width, lines, path, f"row of {width} cells")
    return pd.DataFrame(rows, lines.index, range(width), dtype=object)


def _times(parts: pd.DataFrame, path: Path) -> np.ndarray:
    """From the columns of the year, month, day, hour and any minute."""
    stamps = [" ".join([*row, "0"][:5]) for row in parts.to_numpy()]
    cells = pd.Series(stamps, parts.index, object)
    cells = cells.str.replace(r"^(?=\d\d )", "19", regex=True)  # the oldest files' years
    return dates(cells, "%Y %m %d %H %M", path)


def _header(lines: Iterable[str]) -> re.Match[str] | None:
    return next(filter(None, map(_HEADER.match, islice(lines, _TITLE_LINES))), None)


def _rows(lines: pd.Series, open_ended: bool, path: Path) -> pd.Series:
    """The lines that hold reports. In files that were joined, the header must stay the same."""
    headers = lines[lines.str.match(_HEADER)]
    names = headers.str.replace("#", "").str.split().str[1:].str.join(" ")
    refuse_rows((names != names.iloc[0]).to_numpy(), headers, path, "repeat of the first header")
    last = lines.index[-1]
    lines = lines.loc[headers.index[0] :]
    lines = lines[~lines.str.match(r"\s*(#|YY|yr|```)")]
    if open_ended and last in lines.index:
        *above, cell = (line.split()[-1] for line in lines.iloc[-_HABIT:])
        lengths = {len(line) for line in lines.iloc[-_HABIT:-1]}
        whole_number = cell.isdigit() and not any("." in other for other in above)
        stops_early = len(lengths) == 1 and len(lines[last]) < min(lengths)
        if cell == "M" or lacks_decimals(cell, above, 0) or (whole_number and stops_early):
            leave_out([last], path, CUT_SHORT)
            lines = lines.drop(last)
    if not len(lines):
        raise ValueError(f"{path} has no whole row below its header")
    return lines
