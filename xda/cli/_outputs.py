"""Writing results and tables of scores: atomically, and never over a file unless asked."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xda import cf
from xda.support import is_zarr, require, safe_write
from xda.verification import pairs

_SCORES = ["skill", "spread", "ssr", "crps"]


def check_outputs(paths: list[str | None], force: bool) -> None:
    """Raise before any work if an output could not, or should not, be written."""
    given = [Path(path).expanduser() for path in paths if path]
    if len({path.resolve() for path in given}) < len(given):
        raise ValueError("two outputs have the same path")
    for path in given:
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"cannot write {path}: its folder is missing or read-only")
        if path.is_dir() and not is_zarr(path):
            raise ValueError(f"cannot write {path}: it is a folder")
        if path.exists() and not force and (path.is_dir() or path.stat().st_size):
            raise ValueError(f"{path} exists: pass --force to replace it")
        if path.suffix == ".zarr":
            require("zarr", "zarr", f"writing {path}")


def write_figure(figure: Any, path: str, overwrite: bool) -> None:
    """Write a picture in the format that the name's ending gives; PNG if it has none."""
    import matplotlib.pyplot as plt

    try:
        with safe_write(path, overwrite=overwrite) as scratch:
            figure.savefig(scratch, format=scratch.suffix[1:] or "png", dpi=130)
    finally:
        plt.close(figure)


def score_table(ds: xr.Dataset, truth: Any, *, by_time: bool) -> pd.DataFrame:
    """Skill, spread, SSR and CRPS by variable, level and lead: at each time, or over all."""
    dim, time = None, None if cf.find_cube(ds) else cf.find_time(ds)
    if time is not None and time.dim is not None and time.dim not in ds.coords:
        ds = ds.assign_coords({time.dim: time.values}) if time.labelled else ds
    if not by_time:
        dim = list({"time", *(d for _, pair in pairs(ds, truth) for d in pair.reduced(None))})
    methods = (ds.xda.skill, ds.xda.ssr, ds.xda.crps)
    skill, ssr, crps = (score(truth, dim=dim).compute() for score in methods)
    tables = []
    for name in skill.data_vars:
        columns = (skill[name], skill[name] * ssr[name], ssr[name], crps[name])
        scores = xr.Dataset(dict(zip(_SCORES, columns, strict=True))).reset_coords(drop=True)
        rows = scores.expand_dims(variable=[name]).to_dataframe().reset_index()
        tables.append(rows.assign(units=skill[name].attrs.get("units", "")))
    table = pd.concat(tables, ignore_index=True)
    last = ["units", *_SCORES]
    return table[[*table.columns.drop(last), *last]]
