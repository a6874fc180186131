"""Writing results: atomically, and never over a file unless asked."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xda._checks import require
from xda._files import atomic


def check_outputs(paths: list[str | None], force: bool) -> None:
    """Raise before any work if an output could not, or should not, be written."""
    given = [Path(path).expanduser() for path in paths if path]
    if len({path.resolve() for path in given}) < len(given):
        raise ValueError("two outputs have the same path")
    for path in given:
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"cannot write {path}: its folder is missing or read-only")
        if path.is_dir() and not any((path / mark).exists() for mark in ("zarr.json", ".zgroup")):
            raise ValueError(f"cannot write {path}: it is a folder")
        if path.exists() and not force:
            raise ValueError(f"{path} exists: pass --force to replace it")
        if path.suffix == ".zarr":
            require("zarr", "zarr", f"writing {path}")


def write_dataset(ds: xr.Dataset, path: str) -> None:
    """Write Zarr if the name ends in .zarr, and else NetCDF."""
    with atomic(path) as scratch:
        if scratch.suffix == ".zarr":
            ds.to_zarr(str(scratch), consolidated=False)
        else:
            ds.to_netcdf(scratch)


def write_table(table: pd.DataFrame, path: str) -> None:
    """Write CSV in which no text can pass for a spreadsheet's formula."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and re.match(r"[\t\r]|\s*[-=+@]", cell)
        return f"'{cell}" if risky else cell

    text = {k: column.map(inert) for k, column in table.items() if column.dtype.kind == "O"}
    with atomic(path) as scratch:
        table.assign(**text).rename(columns=inert).to_csv(scratch, index=False)  # type: ignore[arg-type]


def write_figure(figure: Any, path: str) -> None:
    """Write a picture in the format that the name's ending gives; PNG if it has none."""
    import matplotlib.pyplot as plt

    try:
        with atomic(path) as scratch:
            figure.savefig(scratch, format=scratch.suffix[1:] or "png", dpi=130)
    finally:
        plt.close(figure)
