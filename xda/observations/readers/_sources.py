"""From paths, patterns, archives and DataFrames to tables."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xda import cf
from xda.observations.readers._formats import choose_reader
from xda.observations.readers._netcdf import read_dataset
from xda.observations.readers._positions import POSITIONS
from xda.observations.readers._reader import Reader
from xda.observations.readers.columns._guesses import guess_roles
from xda.observations.readers.columns._roles import assign_columns
from xda.observations.readers.columns._table import Table
from xda.observations.readers.columns._titles import bracket, with_factor
from xda.observations.readers.formats._ocean import by_convention
from xda.observations.readers.text._delimited import SAMPLE
from xda.observations.readers.times._cells import date_cells
from xda.support import matching


def read_tables(
    source: object, columns: Mapping[str, str], format: str | Reader | None = None, **options: Any
) -> tuple[list[Table], list[Table]]:
    """The tables in `source`, and apart from them the station lists that came in archives."""
    tables = []
    station_lists = []
    for item in source if isinstance(source, list | tuple) else [source]:
        if isinstance(item, pd.DataFrame | xr.Dataset):
            tables.append(_as_table(item, f"the {type(item).__name__}", columns))
            continue
        for path in _paths(item):
            in_file = _read_file(path, choose_reader(path, format), columns, **options)
            reports = _of_reports(in_file)
            tables += reports
            others = [table for table in in_file if table not in reports]
            station_lists += [table for table in others if set(POSITIONS) <= set(table.roles)]
    if not tables:
        raise ValueError(f"{source} holds no table of reports")
    return tables, station_lists


def _read_file(
    path: Path, reader: Reader, columns: Mapping[str, str], **options: Any
) -> list[Table]:
    result = reader.read(path, columns=columns, **options)
    parts = result if isinstance(result, list) else [result]
    tables = [_as_table(part, str(path), columns) for part in parts]
    for table in tables:
        table.exact = reader.exact
    return tables


def _of_reports(tables: list[Table]) -> list[Table]:
    """Those of one file's tables that hold reports. An archive's notes may have dates too."""
    if len(tables) == 1:
        return tables
    dated = [table for table in tables if date_cells(table) is not None]
    return [table for table in dated if "time" not in table.guesses] or dated


def _paths(item: object) -> list[Path]:
    if not isinstance(item, str | os.PathLike):
        raise TypeError(f"reports need a path or a DataFrame, not a {type(item).__name__}")
    path = Path(item).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: name its files, as in '{path / '*.csv'}'")
    return [path for path in matching(item) if not path.is_dir()]


def _as_table(data: object, source: str, columns: Mapping[str, str]) -> Table:
    if isinstance(data, pd.DataFrame):
        return _read_frame(data, source, columns)
    if isinstance(data, xr.Dataset):
        return read_dataset(by_convention(data), source, columns)
    if not isinstance(data, Table):
        raise TypeError(f"the reader of {source} must give a DataFrame or a Dataset, not {data!r}")
    return data


def _read_frame(frame: pd.DataFrame, source: str, columns: Mapping[str, str]) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    titles = [str(name) for name in frame]
    roles, variables = assign_columns([[title] for title in titles], columns, source)
    cells = frame.set_axis(range(len(titles)), axis=1)
    samples = [cells[k].iloc[:SAMPLE] for k in cells]
    guesses = guess_roles(titles, samples, roles, variables, columns)
    brackets = {name: bracket(titles[k])[1] for name, k in (roles | variables).items()}
    units = {name: inside for name, inside in brackets.items() if cf.known(with_factor(inside)[1])}
    return Table.of(source, titles, cells, roles, variables, units=units, guesses=guesses)
