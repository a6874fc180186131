"""Reading station reports from files and DataFrames."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.errors import taken_apart
from xda.observations._errors import by_variable
from xda.observations._observations import Observations
from xda.observations.readers._join import as_reports
from xda.observations.readers._numbers import Numbers
from xda.observations.readers._parse import Part
from xda.observations.readers._positions import POSITIONS, locate, station_list
from xda.observations.readers._reader import Reader
from xda.observations.readers._sources import read_tables
from xda.observations.readers.columns._roles import target_role
from xda.observations.readers.columns._table import Table
from xda.observations.readers.columns._titles import plain
from xda.observations.readers.times._dates import Dates, shown_order
from xda.support import as_names, listing, one_of

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset
Position = Sequence[float]  # longitude and latitude


def read_observations(
    source: Source | Sequence[Source],
    *,
    stations: Source | Sequence[Source] | Mapping[str, Position] | Position | None = None,
    columns: Mapping[str, str] | Iterable[str] | None = None,
    units: Mapping[str, str] | None = None,
    error: object = None,
    window: object = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    missing: object = None,
    format: str | Reader | None = None,
    timing: str = "nearest",
    correlation: object = None,
    period: object = None,
    flags: bool | Iterable[object] = True,
    scale: Mapping[str, float] | None = None,
    names: Iterable[str] | None = None,
    sheet: str | int | None = None,
) -> Observations:
    """Read reports from a table (wide or long), from CF NetCDF, or from a provider's own format.

    Tables are delimited text, Excel workbooks, Parquet files and DataFrames. Their compression,
    encoding, separator, header, units, missing values and usual column names are found from the
    file. Where it is ambiguous, the error names the argument that settles it. IODA, DART's obs_seq,
    BUFR, ISD, GHCN, NDBC, Argo and GHRSST files bring their own units, flags and standard names.

    A file may mix kinds of level. `level_kind` is then "pressure" (in Pa), "height" or "depth" (in
    metres), "sea pressure" (in dbar), "surface", "model level" or "scale height". Units may stand
    in a column such as `t_units`, or end a title, as in `temp_f` or `wind_speed_kt`.

    Args:
        source: a path, a glob pattern, a DataFrame, a Dataset, or a list of these.
        stations: positions that the reports lack: a file or DataFrame with id, longitude and
            latitude, a mapping from id to (lon, lat), or one (lon, lat) for a single station.
        columns: maps the file's columns, or a long table's variables, to the state's names; only
            those are then read. The targets "time", "date", "clock", "timezone", "station",
            "longitude", "latitude", "level", "elevation", "period", "variable", "value", "units",
            "error" and "flag" say what part a column plays.
        units: by variable, or for "level", "elevation" or "period". They replace the file's.
        error: standard deviations or laws, as for `Observations`. They replace the file's.
        window: as for `Observations`.
        date_format: a `strptime` pattern, "unix", "unix_ms", "excel", or "number" for plain
            numbers.
        dayfirst: whether 01/02/2024 is in February.
        timezone: of times for which the file names none, such as "Europe/Paris" or "+01:00"; by
            default UTC.
        decimal: "." or ",".
        separator: one character; " " for spaces or fixed widths.
        encoding: such as "cp1251"; by default Unicode, or else Windows-1252.
        missing: further marks for a missing value, for all columns or by a column's name in the
            file. Any numbers among them replace the usual ones, such as -999.
        format: "text", "excel", "parquet", "netcdf", "ioda", "obs_seq", "bufr", "isd", "ghcn",
            "ndbc", "argo", "ghrsst", the name of a registered reader, or a `Reader`; by default it
            is guessed from each file.
        timing: as for `Observations`.
        correlation: likewise.
        period: likewise.
        flags: True lets the format's convention, or the flags' own words, say which reports are
            bad, and those get the fate "flagged". False ignores the flags, and a list gives the
            values to accept.
        scale: a factor for single columns, by their names in the file, such as {"T": 0.1}.
        names: those of the columns of a text file or a sheet that has no header.
        sheet: a workbook's sheet, by name or counted from 0.

    Returns:
        Observations along a `report` dimension, with the coordinates `time` (UTC), `station`,
        `longitude`, `latitude`, `elevation`, `level`, `level_kind` and `period` where they are
        known.

    Example:
        >>> with open("reports.csv", "w") as file:
        ...     print("Date;Lat;Lon;Temp (degC)", file=file)
        ...     print("2024-01-31 12:00;48,8;2,3;4,5", file=file)
        >>> obs = xda.read_observations("reports.csv", columns={"Temp": "t2m"}, error="1 K")
        >>> obs.to_dataframe()[["latitude", "variable", "value", "units"]].values.tolist()
        [[48.8, 't2m', 4.5, 'degC']]
    """
    one_of("decimal", decimal, (None, ".", ","))
    if not isinstance(columns, Mapping):
        columns = {name: name for name in as_names(columns or ())}
    units = units or {}
    numbers = _numbers(decimal, missing, scale)
    dates = Dates(date_format, dayfirst, timezone)
    tables, archived = read_tables(
        source,
        columns,
        format,
        names=None if names is None else as_names(names),
        separator=separator,
        encoding=encoding,
        sheet=sheet,
        **asdict(dates),
    )
    _check_columns(tables, {"missing": numbers.marks, "scale": numbers.scale})
    order = shown_order(tables)
    parts = [Part(table, columns, units, numbers, dates.times(table, order)) for table in tables]
    labels = pd.concat([part.labels for part in parts], ignore_index=True)
    if stations is not None or archived:
        lists = archived if stations is None else _station_tables(stations, columns, encoding)
        sites = pd.concat([station_list(table, numbers) for table in lists], ignore_index=True)
        labels = locate(labels, sites)
    values, errors = as_reports(parts, labels, columns, units, _flags(flags))

    # A provider's file has many variables, of which the caller may want just a few.
    partly = bool(errors) or any(table.exact or len(table.attrs) > 1 for table in tables)
    obs = Observations(
        values,
        error=None if partly else error,
        window=window,
        timing=timing,
        correlation=correlation,
        period=period,
    )
    if partly and (errors or error is not None):
        given = {} if error is None else by_variable(error, values, _suited(error, obs))
        obs.error = obs._stated_errors(errors) | given
    obs.column_titles = {
        role: title for role, title in tables[0].titles.items() if target_role(role)
    }
    return obs


def _flags(flags: object) -> bool | tuple[object, ...]:
    """Whether to use the flags, or else those to accept."""
    if flags is None:
        return True
    return flags if isinstance(flags, bool) else _several(flags)


def _several(values: object) -> tuple[object, ...]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return tuple(values)
    return (values,)


def _numbers(decimal: str | None, missing: object, scale: Mapping[str, float] | None) -> Numbers:
    if not isinstance(scale, Mapping | None):
        raise TypeError(f"scale must map columns to factors, as in {{'T': 0.1}}, not {scale!r}")
    for name, factor in (scale or {}).items():
        if not isinstance(factor, Real) or not np.isfinite(float(factor)) or not factor:
            raise ValueError(f"the scale of {name!r} must be a number other than 0, not {factor!r}")
    if isinstance(missing, Mapping):
        return Numbers(decimal, None, {k: _several(v) for k, v in missing.items()}, scale or {})
    return Numbers(decimal, None if missing is None else _several(missing), {}, scale or {})


def _check_columns(tables: list[Table], arguments: Mapping[str, Mapping[str, object]]) -> None:
    """Raise if an argument that goes by column names one that no table has."""
    for argument, entries in arguments.items():
        unknown = list(entries)
        for table in tables:
            if not unknown:
                break
            long = table.roles["variable"].unique() if "variable" in table.roles else ()
            known = set(map(plain, [*table.header, *long]))
            unknown = [name for name in unknown if plain(name) not in known]
        if unknown:
            raise ValueError(
                f"{argument}= names {listing(unknown)}, but goes by the file's own columns: "
                f"{listing(tables[0].header, 40)}"
            )


def _suited(error: object, obs: Observations) -> list[str]:
    """The variables that an error is given for: by name, or by its units."""
    suited = []
    if isinstance(error, Mapping):
        suited = [name for name in obs.variables if name in error]
    else:
        shape, size = taken_apart(error)
        size = shape.threshold if shape.binary else size
        error_units = cf.split(size, "the error")[1] if isinstance(size, str) else None
        for name in obs.variables:
            units = cf.units_of(obs.values[name])
            if not error_units or not units or cf.compatible(units, error_units):
                suited.append(name)
    return suited or obs.variables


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


def _station_tables(
    stations: object, columns: Mapping[str, str], encoding: str | None
) -> list[Table]:
    if isinstance(stations, Mapping):
        rows = [(name, *position) for name, position in stations.items()]
        stations = pd.DataFrame(rows, columns=["station", *POSITIONS])
    elif isinstance(stations, list | tuple) and all(isinstance(v, Real) for v in stations):
        if len(stations) != 2:
            raise ValueError(f"one station's position is (lon, lat), not {stations!r}")
        stations = pd.DataFrame([stations], columns=POSITIONS)
    roles = {name: target for name, target in columns.items() if target_role(target)}
    return read_tables(stations, roles, encoding=encoding)[0]
