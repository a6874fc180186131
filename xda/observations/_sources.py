"""From paths, patterns, archives and DataFrames to tables."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xda._files import matching
from xda._warnings import ObservationWarning, warn
from xda.cf._open import is_netcdf, open_dataset
from xda.cf._units import known
from xda.observations._columns import assign_columns, bracket
from xda.observations._decode import contents, decode
from xda.observations._delimited import SAMPLE, read_text
from xda.observations._guesses import guess_roles
from xda.observations._netcdf import read_dataset
from xda.observations._positions import POSITIONS, station_ids
from xda.observations._table import Table
from xda.observations._time_cells import date_cells


def read_tables(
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
                dated = _of_reports(found)
                tables += dated
                lists += [t for t in found if t not in dated and set(POSITIONS) <= set(t.roles)]
    if not tables:
        raise ValueError(f"{source} holds no table of reports")
    return tables, lists


def _of_reports(tables: list[Table]) -> list[Table]:
    """Those of one file's tables that hold reports. An archive's notes may have dates too."""
    dated = [t for t in tables if len(tables) == 1 or date_cells(t) is not None]
    return [table for table in dated if "time" not in table.guesses] or dated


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
    cells = frame.set_axis(range(len(titles)), axis=1)
    samples = [cells[k].iloc[:SAMPLE] for k in cells]
    guesses = guess_roles(titles, samples, roles, variables, columns)
    brackets = {name: bracket(titles[k])[1] for name, k in (roles | variables).items()}
    units = {name: inside for name, inside in brackets.items() if known(inside)}
    return Table.of("the DataFrame", titles, cells, roles, variables, units=units, guesses=guesses)
