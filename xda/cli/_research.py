"""The commands that say what reports did, and where the next should be."""

import argparse

import pandas as pd
import xarray as xr

import xda
from xda import cf
from xda.cli import _inputs, _models
from xda.cli._outputs import check_outputs, draw_to_files, plain_format, print_table, write_figure
from xda.files import write_result
from xda.observations import write_table
from xda.support import listing

_ROWS = 20  # of a ranking that are printed: its best and its worst


def influence(args: argparse.Namespace) -> None:
    """`xda influence`."""
    _check(args)
    table = _inputs.dataset(args.files).xda.influence(_inputs.observations(args))
    _present(table, "influence", args)


def impact(args: argparse.Namespace) -> None:
    """`xda impact`."""
    _check(args)
    ds = _inputs.dataset(args.files)
    table = xda.impact(
        ds,
        _inputs.observations(args),
        _models.model(args, ds),
        truth=_inputs.dataset(args.truth) if args.truth else None,
        target=_target(args, ds),
        prior=_inputs.dataset(args.prior) if args.prior else None,
        bounds=_inputs.bounds(args.bounds),
        progress=not args.quiet,
        **_inputs.keywords(args, "steps", "seed", "device", "forcings", "extrapolate"),
    )
    _present(table, "impact", args)


def siting(args: argparse.Namespace) -> None:
    """`xda siting`."""
    check_outputs([args.output, args.map], args.force)
    ds = _inputs.period(_inputs.dataset(args.files), args.start, args.end)
    result = ds.xda.siting(
        args.variable,
        args.error,
        target=_target(args, ds),
        where=_where(args, ds),
        **_inputs.keywords(args, "count", "radius"),
    )
    sites = result.drop_dims(result["reduction"].dims).drop_vars("variance")
    sites = sites[[name for name in sites.data_vars if "rank" in sites[name].dims]]
    table = sites.reset_coords(drop=True).to_dataframe().reset_index()
    print_table(table.rename(columns=lambda name: name.removeprefix("site_")))
    if args.output:
        write_result(result, args.output, overwrite=args.force)
    if args.map:
        draw_to_files()
        write_figure(xda.plot.siting(result), args.map, args.force)


def _check(args: argparse.Namespace) -> None:
    check_outputs([args.output, args.ranking, args.map], args.force)
    plain_format(args.output)


def _present(table: pd.DataFrame, column: str, args: argparse.Namespace) -> None:
    """Write the table, print its sums, and draw them."""
    if args.output:
        write_table(table, args.output, plain_format(args.output), overwrite=args.force)
    draw_to_files()
    by = args.by or ["station"]
    sums = xda.plot.ranked(table, by, column).reset_index()
    if len(sums) > _ROWS:
        print(f"The best and the worst of {len(sums):,}:")
        sums = pd.concat([sums.head(_ROWS // 2), sums.tail(_ROWS // 2)])
    print_table(sums)
    if args.ranking:
        ax = xda.plot.ranking(table, by[0] if len(by) == 1 else by)
        write_figure(ax, args.ranking, args.force)
    if args.map:
        write_figure(xda.plot.impact_map(table), args.map, args.force)


def _target(args: argparse.Namespace, ds: xr.Dataset) -> object:
    """The variables of `--target`, within any `--region`."""
    if args.region is None:
        return args.target
    region = _box(ds, args.region, "--region")
    if args.target is None:
        return region
    if len(args.target) > 1:
        raise ValueError("--region goes with one --target, or with none")
    return {args.target[0]: region}


def _where(args: argparse.Namespace, ds: xr.Dataset) -> xr.DataArray | None:
    """The places that `--within` and `--level` allow."""
    where = None if args.within is None else _box(ds, args.within, "--within")
    if args.level is None or args.variable not in ds:
        return where
    dims = cf.vertical_dims(ds[args.variable])
    if not dims:
        raise ValueError(f"{args.variable!r} has no levels: drop --level")
    levels = ds[dims[0]].reset_coords(drop=True)
    number, units = cf.split(args.level, "--level")
    wanted = xr.DataArray(number, attrs=cf.units_attr(units or cf.vertical_units(levels)))
    (index,) = cf.match_labels(levels, wanted)
    if index < 0:
        raise ValueError(f"there is no level {args.level}, only {listing(levels.values, 16)}")
    chosen = levels == levels.values[index]
    return chosen if where is None else where & chosen


def _box(ds: xr.Dataset, edges: list[float], flag: str) -> xr.DataArray:
    """Which of the grid's points lie within (west, east, south, north)."""
    grid = cf.find_grid(ds)
    if grid.lon is None or grid.lat is None:
        raise ValueError(f"{flag} needs a grid with longitude and latitude")
    west, east, south, north = edges
    width = (east - west) % 360 or 360
    inside = ((grid.lon - west) % 360 <= width) & (grid.lat >= south) & (grid.lat <= north)
    if not inside.any():
        raise ValueError(f"no grid point lies within {flag}, which takes west, east, south, north")
    return xr.DataArray(inside, {dim: ds[dim].variable for dim in inside.dims if dim in ds.coords})
