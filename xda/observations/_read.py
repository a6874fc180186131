"""Reading station reports from files and DataFrames."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import names, one_of
from xda._files import matching
from xda._warnings import ObservationWarning, warn
from xda.cf._open import is_netcdf, open_dataset
from xda.observations._dates import Dates, date_cells, shown_order
from xda.observations._decode import contents, decode
from xda.observations._delimited import read_text
from xda.observations._netcdf import read_dataset
from xda.observations._numbers import Numbers
from xda.observations._observations import Observations
from xda.observations._parse import Part, as_reports
from xda.observations._positions import POSITIONS, locate, station_ids, station_list
from xda.observations._table import Table, assign_columns, target_role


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
) -> Observations:
    """Read reports from delimited text (wide or long), CF NetCDF or a DataFrame.

    Compression, encoding, separator, header, units, missing values and the usual column names are
    found from the file. Where it is ambiguous, the error names the argument that settles it.

    Args:
        source: a path, a glob pattern, a DataFrame, a Dataset, or a list of these.
        stations: positions that the reports lack: a file or DataFrame with id, longitude and
            latitude, a mapping from id to (lon, lat), or one (lon, lat) for a single station.
        columns: maps the file's columns, or a long table's variables, to the state's names; only
            those are then read. The targets "time", "date", "clock", "station", "longitude",
            "latitude", "level", "variable", "value", "units" and "error" say what part a column
            plays.
        units: by variable, or for "level". They replace the file's.
        error: standard deviations, as for `Observations`.
        window: as for `Observations`.
        date_format: a `strptime` pattern, "unix", "unix_ms", "excel", or "number" for plain
            numbers.
        dayfirst: whether 01/02/2024 is in February.
        timezone: of times that name none, such as "Europe/Paris" or "+01:00"; by default UTC.
        decimal: "." or ",".
        separator: one character; " " for spaces or fixed widths.
        encoding: such as "cp1251"; by default Unicode, or else Windows-1252.
        missing: further marks for a missing value. They replace the usual numbers, such as -999.

    Returns:
        Observations along a `report` dimension, with the coordinates `time` (UTC), `station`,
        `longitude`, `latitude`, `elevation` and `level` where they are known.
    """
    one_of("decimal", decimal, (None, ".", ","))
    columns = (
        dict(columns) if isinstance(columns, Mapping) else {k: k for k in names(columns or ())}
    )
    if missing is not None:
        missing = tuple(missing) if isinstance(missing, list | tuple | set) else (missing,)
    numbers, dates = Numbers(decimal, missing), Dates(date_format, dayfirst, timezone)
    tables, archived = _tables(source, columns, separator, encoding)
    order = shown_order(tables)
    parts = [Part(table, columns, units or {}, numbers, dates, order) for table in tables]
    labels = pd.concat([part.labels for part in parts], ignore_index=True)
    if stations is not None or archived:
        labels = locate(labels, _sites(stations, archived, columns, numbers, encoding))
    values, errors = as_reports(parts, labels, columns, units or {})
    return Observations(values, error=errors if error is None else error, window=window)


def _tables(
    source: Any, columns: Mapping[str, str], separator: str | None, encoding: str | None
) -> tuple[list[Table], list[Table]]:
    """The tables in `source`, and apart from them the station lists that came in archives."""
    tables, lists = [], []
    for item in source if isinstance(source, list | tuple) else [source]:
        if isinstance(item, pd.DataFrame):
            tables.append(_read_frame(item, columns))
        elif isinstance(item, xr.Dataset):
            tables.append(read_dataset(item, "the Dataset", columns))
        else:
            for path in _paths(item):
                found = _read_file(path, columns, separator, encoding)
                dated = [t for t in found if date_cells(t) is not None] if len(found) > 1 else found
                tables += dated
                lists += [t for t in found if t not in dated and set(POSITIONS) <= set(t.roles)]
    if not tables:
        raise ValueError(f"{source} holds no table of reports")
    return tables, lists


def _paths(item: Any) -> list[Path]:
    if not isinstance(item, str | os.PathLike):
        raise TypeError(
            f"cannot read reports from a {type(item).__name__}: give a path or a DataFrame"
        )
    path = Path(item).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: name its files, as in '{path / '*.csv'}'")
    return [path for path in matching(item) if not path.is_dir()]


def _read_file(
    path: Path, columns: Mapping[str, str], separator: str | None, encoding: str | None
) -> list[Table]:
    if is_netcdf(path):
        with open_dataset(path) as ds:
            return [read_dataset(ds, str(path), columns)]
    files, tables, faults = contents(path), [], []
    for name, data in files.items():
        try:
            text, guessed = decode(data, name, encoding)
            tables.append(read_text(text, name, columns, separator))
        except ValueError as fault:  # an archive may hold notes beside its tables
            faults.append(fault)
            continue
        ids = station_ids(tables[-1]) if guessed else None
        if ids is not None and not "".join(pd.unique(ids)).isascii():
            warn(
                f"{name} is not Unicode; its code page was guessed. "
                "If station names look wrong, pass encoding=",
                ObservationWarning,
            )
    if faults and not tables:
        raise faults[0]
    for skipped in faults:
        warn(f"a file in an archive was passed over: {skipped}", ObservationWarning)
    return tables


def _read_frame(frame: pd.DataFrame, columns: Mapping[str, str]) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    titles = [str(name) for name in frame]
    roles, variables = assign_columns([[title] for title in titles], columns, "the DataFrame")
    parts = [
        pd.DataFrame({name: frame.iloc[:, k] for name, k in own.items()}, frame.index)
        for own in (roles, variables)
    ]
    return Table(
        "the DataFrame",
        titles,
        parts[0],
        parts[1],
        {role: titles[k] for role, k in roles.items()},
        {},
    )


def _sites(
    stations: Any,
    archived: list[Table],
    columns: Mapping[str, str],
    numbers: Numbers,
    encoding: str | None,
) -> pd.DataFrame:
    if isinstance(stations, Mapping):
        stations = pd.DataFrame(
            [(k, *v) for k, v in stations.items()], columns=["station", *POSITIONS]
        )
    elif isinstance(stations, list | tuple) and all(
        isinstance(v, int | float | np.number) for v in stations
    ):
        if len(stations) != 2:
            raise ValueError(f"one station's position is (lon, lat), not {stations!r}")
        stations = pd.DataFrame([stations], columns=POSITIONS)
    roles = {name: target for name, target in columns.items() if target_role(target)}
    tables = archived if stations is None else _tables(stations, roles, None, encoding)[0]
    return pd.concat([station_list(table, numbers) for table in tables], ignore_index=True)
