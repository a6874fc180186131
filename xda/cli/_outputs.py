"""Writing results and tables of scores: atomically, and never over a file unless asked."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

import xda
from xda import cf
from xda.cli import _inputs
from xda.files import write_result
from xda.observations import table_format, write_table
from xda.support import is_zarr, listing, require, safe_write
from xda.verification import Dims, pairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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


def plain_format(path: str | None) -> str:
    """The format, by its name, of a table that holds no reports."""
    kind = None if path is None else cf.kind_by_suffix(path)
    if kind not in (None, "text", "Parquet"):
        raise ValueError(f"cannot write a table as {path}: name it .csv or .parquet")
    if path and kind == "Parquet":
        return table_format(path, "parquet", None)
    return "csv"


class RunOutputs:
    """What `xda assimilate` writes. To make one checks, before any work, that all of it can be."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        check_outputs([args.output, args.departures, args.desroziers], args.force)
        check_outputs([args.plan], force=True)
        self.departures_format = None
        if args.departures:
            self.departures_format = table_format(args.departures, args.departures_format, "csv")
        self.departures_types = _inputs.types(args.departures_types)
        self.desroziers_format = plain_format(args.desroziers)
        folder = args.write_back
        if folder and not args.force and any(Path(folder).expanduser().glob("*")):
            raise ValueError(f"{folder} is not empty: pass --force to replace files in it")

    def write(self, posterior: xr.Dataset, obs: xda.Observations | None) -> None:
        """Write each of them that the flags ask for."""
        args = self.args
        if args.output:
            write_result(posterior, args.output, args.files, overwrite=args.force)
        if args.write_back:
            carry = True if args.carry == [] else args.carry or False  # a bare --carry means all
            xda.write_ensemble(
                posterior, args.write_back, like=args.files, overwrite=args.force, carry=carry
            )
        if args.departures:
            xda.write_observations(
                posterior.xda.departures(obs),
                args.departures,
                self.departures_format,
                overwrite=args.force,
                types=self.departures_types,
            )
        if args.plan:  # which has just been read as a plan, if it was there
            posterior.xda.plan.save(args.plan, overwrite=True)
        if args.desroziers:
            table = posterior.xda.desroziers(obs).reset_index()
            write_table(table, args.desroziers, self.desroziers_format, overwrite=args.force)


def draw_to_files() -> None:
    """Let matplotlib open no window."""
    import matplotlib

    matplotlib.use("agg")


def write_figure(ax: "Axes", path: str, overwrite: bool) -> None:
    """Write the figure of some axes in the format that the name's ending gives, or else as PNG."""
    import matplotlib.pyplot as plt

    figure = ax.figure
    assert isinstance(figure, plt.Figure)
    try:
        with safe_write(path, overwrite=overwrite) as scratch:
            figure.savefig(scratch, format=scratch.suffix[1:] or "png", dpi=130)
    finally:
        plt.close(figure)


def print_table(table: pd.DataFrame) -> None:
    """Show a table without its index, and with four digits."""
    print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format))


def _event_scores(
    ds: xr.Dataset,
    truth: object,
    threshold: str | dict[str, str] | None,
    windows: Sequence[int],
    dim: Dims,
) -> dict[str, xr.Dataset]:
    """The scores that need a threshold, of the variables that have one."""
    if not threshold:
        if windows:
            raise ValueError("--fss-window needs a --threshold")
        return {}
    if isinstance(threshold, dict):
        scored = [name for name, _ in pairs(ds, truth)]
        if unknown := set(threshold) - set(scored):
            raise ValueError(f"--threshold names {listing(unknown)}, not {listing(scored)}")
        others = [name for name in scored if name not in threshold]
        ds = ds.drop_vars(others, errors="ignore")
    scores = {
        "brier": ds.xda.brier(truth, threshold, dim=dim),
        "twcrps": ds.xda.twcrps(truth, threshold, dim=dim),
    }
    return scores | {f"fss_{n}": ds.xda.fss(truth, threshold, n, dim=dim) for n in windows}


def score_table(
    ds: xr.Dataset,
    truth: object,
    threshold: str | dict[str, str] | None = None,
    windows: Sequence[int] = (),
    *,
    by_time: bool,
) -> pd.DataFrame:
    """Skill, spread, SSR and CRPS by variable, level and lead: at each time, or over all."""
    dim = None
    time = None if cf.find_cube(ds) else cf.find_time(ds)
    if time is not None and time.labelled and time.dim is not None and time.dim not in ds.coords:
        ds = ds.assign_coords({time.dim: time.values})
    if not by_time:
        dim = list({"time", *(d for _, pair in pairs(ds, truth) for d in pair.reduced(None))})
    methods = (ds.xda.skill, ds.xda.ssr, ds.xda.crps)
    skill, ssr, crps = (score(truth, dim=dim).compute() for score in methods)
    events = _event_scores(ds, truth, threshold, windows, dim)
    tables = []
    for name in skill.data_vars:
        columns = (skill[name], skill[name] * ssr[name], ssr[name], crps[name])
        further = {title: score[name] for title, score in events.items() if name in score}
        scores = xr.Dataset(dict(zip(_SCORES, columns, strict=True)) | further)
        scores = scores.reset_coords(drop=True)
        rows = scores.expand_dims(variable=[name]).to_dataframe().reset_index()
        tables.append(rows.assign(units=skill[name].attrs.get("units", "")))
    table = pd.concat(tables, ignore_index=True)
    last = ["units", *_SCORES, *events]
    return table[[*table.columns.drop(last), *last]]
