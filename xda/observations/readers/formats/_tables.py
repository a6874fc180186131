"""Parquet files and Excel workbooks."""

import datetime
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from xda.observations.readers._reader import Reader
from xda.observations.readers._refusals import check_size, memory_for_reading
from xda.observations.readers.columns._table import Table
from xda.observations.readers.text._cells import join_cells
from xda.observations.readers.text._delimited import read_text
from xda.observations.readers.times._cells import date_cells
from xda.support import TooLargeError, listing, require


class ParquetReader(Reader):
    """A table, read as a DataFrame is."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"PAR1")

    def read(self, path: Path, **options: Any) -> pd.DataFrame:
        import pyarrow.parquet

        try:
            metadata = pyarrow.parquet.read_metadata(path)
        except Exception as error:  # pyarrow has many types
            raise ValueError(f"{path} is damaged or truncated: {error}") from None
        size = 8 * metadata.num_rows * metadata.num_columns
        check_size(size, str(path), f"has {metadata.num_rows:,} rows", path.stat().st_size)
        try:
            return pd.read_parquet(path, engine="pyarrow")
        except Exception as error:
            raise ValueError(f"{path} is damaged or truncated: {error}") from None


class ExcelReader(Reader):
    """A sheet, read as text is: titles and units may stand above its rows."""

    def recognises(self, path: Path, head: bytes) -> bool:
        if not (head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path)):
            return False
        try:
            with zipfile.ZipFile(path) as archive:
                return "xl/workbook.xml" in archive.namelist()
        except (zipfile.BadZipFile, NotImplementedError):
            return False

    def read(self, path: Path, **options: Any) -> list[Table]:
        sheets = _sheets(path)
        wanted = _sheet_title(options.get("sheet"), list(sheets), path)
        tables = {}
        faults = []
        for title, text in sheets.items():
            layout = options["columns"], "\t", options.get("names")
            try:
                tables[title] = read_text(text.encode(), f"{path}:{title}", *layout)
            except ValueError as fault:  # a sheet of notes
                if title == wanted:
                    raise
                faults.append(fault)
        if not tables:
            raise faults[0]
        dated = [title for title, table in tables.items() if date_cells(table) is not None]
        if wanted is None and len(dated or tables) > 1:
            raise ValueError(f"{path} has reports on {listing(dated or tables)}: choose by sheet=")
        if wanted is not None and wanted not in dated:
            return [tables[wanted]]
        # A sheet without times may list the stations.
        return [t for title, t in tables.items() if wanted in (None, title) or title not in dated]


def _sheet_title(sheet: str | int | None, titles: list[str], path: Path) -> str | None:
    """The title of the sheet that the caller names or counts, if any."""
    if sheet is None:
        return None
    if isinstance(sheet, str) and sheet in titles:
        return sheet
    if isinstance(sheet, str) and sheet.isdigit():  # from the command line
        sheet = int(sheet)
    if isinstance(sheet, int) and -len(titles) <= sheet < len(titles):
        return titles[sheet]
    raise ValueError(f"{path} has no sheet {sheet!r}, only {listing(titles)}")


def _sheets(path: Path) -> dict[str, str]:
    """Each sheet as text with tabs."""
    require("openpyxl", "excel", f"reading {path}")
    import openpyxl

    stored = path.stat().st_size
    sheets = {}
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        check_size(size, str(path), "unpacks to a very large workbook", stored)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles, which do not matter here
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # which some programs state wrongly
                sheets[sheet.title] = _as_text(sheet.iter_rows(values_only=True), path, stored)
        except TooLargeError:
            raise
        except Exception as error:  # from the archive, its XML or openpyxl
            raise ValueError(f"{path} is no whole Excel workbook: {error}") from None
    return sheets


def _as_text(rows: Iterable[tuple[object, ...]], path: Path, stored: int) -> str:
    """A line for each row, without the columns that are empty: a stray cell then costs nothing."""
    filled: dict[int, dict[int, str]] = {}
    passed = 0
    limit = memory_for_reading(stored)
    for number, row in enumerate(rows):
        passed += 8 * max(len(row), 1)
        if passed > limit:
            check_size(passed, str(path), "has a sheet of very many cells", stored)
        cells = {k: _text(cell) for k, cell in enumerate(row) if cell is not None}
        if cells:
            filled[number] = cells
    used = sorted({k for cells in filled.values() for k in cells})
    check_size(8 * len(used) * len(filled), str(path), "has a sheet of very many cells", stored)
    lines = [""] * (max(filled, default=0) + 2)
    for number, cells in filled.items():
        lines[number] = join_cells([cells.get(k, "") for k in used], "\t")
    return "\n".join(lines)


def _text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):  # a date alone is one at midnight
        return f"{pd.Timestamp(cell).round('s')}".removesuffix(" 00:00:00")
    return " ".join(str(cell).split())
