"""Reading station reports from files and DataFrames."""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import pandas as pd

from xda.observations._observations import Observations
from xda.observations.readers._columns import Table, target_role
from xda.observations.readers._formats import Reader
from xda.observations.readers._numbers import Numbers
from xda.observations.readers._parse import Part, as_reports
from xda.observations.readers._positions import POSITIONS, locate, station_list
from xda.observations.readers._sources import read_tables
from xda.observations.readers.times._dates import Dates, shown_order
from xda.support import as_names, one_of


def read_observations(
    source: Any,
    *,
    stations: Any = None,
    columns: Mapping[str, str] | Iterable[str] | None = None,
    units: Mapping[str, str] | None = None,
    error: Any = None,
    window: Any = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    missing: Any = None,
    format: str | Reader | None = None,
    timing: str = "nearest",
    correlation: Any = None,
    period: Any = None,
) -> Observations:
    """Read reports from delimited text (wide or long), CF NetCDF or a DataFrame.

    Compression, encoding, separator, header, units, missing values and the usual column names are
    found from the file. Where it is ambiguous, the error names the argument that settles it.

    Args:
        source: a path, a glob pattern, a DataFrame, a Dataset, or a list of these.
        stations: positions that the reports lack: a file or DataFrame with id, longitude and
            latitude, a mapping from id to (lon, lat), or one (lon, lat) for a single station.
        columns: maps the file's columns, or a long table's variables, to the state's names; only
            those are then read. The targets "time", "date", "clock", "timezone", "station",
            "longitude", "latitude", "level", "elevation", "period", "variable", "value", "units"
            and "error" say what part a column plays.
        units: by variable, or for "level", "elevation" or "period". They replace the file's.
        error: standard deviations, as for `Observations`.
        window: as for `Observations`.
        date_format: a `strptime` pattern, "unix", "unix_ms", "excel", or "number" for plain
            numbers.
        dayfirst: whether 01/02/2024 is in February.
        timezone: of times whose cell and title name none, such as "Europe/Paris" or "+01:00"; by
            default UTC.
        decimal: "." or ",".
        separator: one character; " " for spaces or fixed widths.
        encoding: such as "cp1251"; by default Unicode, or else Windows-1252.
        missing: further marks for a missing value. They replace the usual numbers, such as -999.
        format: "text", "netcdf", the name of a registered reader, or a `Reader`; by default it is
            guessed from each file.
        timing: as for `Observations`.
        correlation: likewise.
        period: likewise.

    Returns:
        Observations along a `report` dimension, with the coordinates `time` (UTC), `station`,
        `longitude`, `latitude`, `elevation`, `level` and `period` where they are known.
    """
    one_of("decimal", decimal, (None, ".", ","))
    if not isinstance(columns, Mapping):
        columns = {name: name for name in as_names(columns or ())}
    if missing is not None:
        missing = tuple(missing) if isinstance(missing, list | tuple | set) else (missing,)
    numbers, dates = Numbers(decimal, missing), Dates(date_format, dayfirst, timezone)
    tables, archived = read_tables(source, columns, format, separator=separator, encoding=encoding)
    order = shown_order(tables)
    parts = [Part(t, columns, units or {}, numbers, dates.times(t, order)) for t in tables]
    labels = pd.concat([part.labels for part in parts], ignore_index=True)
    if stations is not None or archived:
        lists = archived if stations is None else _station_tables(stations, columns, encoding)
        sites = pd.concat([station_list(table, numbers) for table in lists], ignore_index=True)
        labels = locate(labels, sites)
    values, errors = as_reports(parts, labels, columns, units or {})
    options = {"window": window, "timing": timing, "correlation": correlation, "period": period}
    obs = Observations(values, error=errors if error is None else error, **options)
    obs._titles = {role: title for role, title in tables[0].titles.items() if target_role(role)}
    return obs


def as_observations(obs: Any) -> list[Observations]:
    """One Observations, a Dataset or a DataFrame, or a list of these, as a list of Observations."""
    sets = []
    for item in obs if isinstance(obs, list | tuple) else [obs]:
        if isinstance(item, str | os.PathLike):
            raise TypeError(f"read the file first, by xda.read_observations({str(item)!r}, error=)")
        if isinstance(item, pd.DataFrame):
            item = read_observations(item)
        sets.append(item if isinstance(item, Observations) else Observations(item, error=None))
    return sets


def _station_tables(stations: Any, columns: Mapping[str, str], encoding: str | None) -> list[Table]:
    if isinstance(stations, Mapping):
        rows = [(name, *position) for name, position in stations.items()]
        stations = pd.DataFrame(rows, columns=["station", *POSITIONS])
    elif isinstance(stations, list | tuple) and all(isinstance(v, Real) for v in stations):
        if len(stations) != 2:
            raise ValueError(f"one station's position is (lon, lat), not {stations!r}")
        stations = pd.DataFrame([stations], columns=POSITIONS)
    roles = {name: target for name, target in columns.items() if target_role(target)}
    return read_tables(stations, roles, encoding=encoding)[0]
