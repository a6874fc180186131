"""The command line's arguments."""

import argparse
from typing import Any, NoReturn

from xda._version import __version__

_MANY: dict[str, Any] = {"action": "extend", "nargs": "+"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xda: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    top = _Parser(
        prog="xda",
        description="Data assimilation on NetCDF, Zarr and GRIB files.",
        epilog="Exit codes: 0 done, 1 bad input, 2 bad usage, 130 interrupted.",
    )
    top.add_argument("--version", action="version", version=f"xda {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=purpose, description=purpose, epilog=f"Example: xda {name} {example}"
        )
        own.add_argument(
            "-f", "--force", "--overwrite", action="store_true", help="replace existing output"
        )
        own.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")
        own.add_argument("--traceback", action="store_true", help="show where an error arose")
        return own

    _fit(command("fit", "Fit a model to a history.", "era5/*.nc --end 2008 --seed 0 -o model.xda"))
    _assimilate(
        command(
            "assimilate",
            "Update an ensemble with observations.",
            "ensemble.grib --obs synop.csv --columns pmer=msl --error '0.6 hPa' -o posterior.nc",
        )
    )
    _score(
        command(
            "score",
            "Score an ensemble against a truth or reports.",
            "posterior.nc --truth era5/*.nc",
        )
    )
    _plot(
        command(
            "plot",
            "Draw a map of an ensemble.",
            "posterior.nc --variable msl --kind spread -o map.png",
        )
    )
    demo = command(
        "demo", "Run a twin experiment, and write posterior.nc and posterior.png here.", "lorenz63"
    )
    demo.add_argument(
        "case",
        nargs="?",
        default="atmosphere",
        choices=("atmosphere", "lorenz63"),
        help="default: atmosphere",
    )
    demo.add_argument(
        "--seed", type=int, default=0, help="of the truth, the observations and the filter"
    )
    demo.add_argument("--members", type=int, help="the ensemble's size")
    demo.add_argument("--steps", type=int, help="the number of analyses")
    return top


def _fit(own: argparse.ArgumentParser) -> None:
    own.add_argument(
        "files", nargs="+", metavar="HISTORY", help="states over time; patterns are expanded"
    )
    own.add_argument("-o", "--output", required=True, help="the model file")
    own.add_argument(
        "--kind",
        default="diffusion",
        choices=("diffusion", "linear", "interpolant"),
        help="default: diffusion",
    )
    own.add_argument("--start", help="the first time to use, such as 2000 or 2000-01-01")
    own.add_argument("--end", help="the last time to use")
    own.add_argument("--variables", **_MANY, metavar="NAME", help="default: all")
    own.add_argument(
        "--static", **_MANY, default=[], metavar="NAME", help="variables that do not evolve"
    )
    own.add_argument("--dt", help="the model's step, such as 12h; default: the history's spacing")
    own.add_argument("--frames", type=int, default=1, help="past states that a step sees")
    own.add_argument(
        "--budget", default="18 min", help="the longest that the fit may take; default: 18 min"
    )
    own.add_argument(
        "--steps", type=int, help="optimiser steps; default: from the history's length"
    )
    own.add_argument(
        "--checkpoint", metavar="FOLDER", help="keeps the state of training, to resume from"
    )
    _running(own)


def _assimilate(own: argparse.ArgumentParser) -> None:
    own.add_argument(
        "files", nargs="+", metavar="ENSEMBLE", help="the ensemble, or with --members a state"
    )
    output = own.add_mutually_exclusive_group(required=True)
    output.add_argument("-o", "--output", help="the posterior: .nc or .zarr")
    output.add_argument(
        "--store", help="the same, written step by step; the same command resumes or extends it"
    )
    own.add_argument(
        "--scheduler", metavar="ADDRESS", help="of a dask cluster, or its scheduler file"
    )
    own.add_argument(
        "--departures", metavar="CSV", help="also write each report's fate and departures"
    )
    own.add_argument(
        "--model", help="a model file or a bundled name; without one, analyse each time"
    )
    own.add_argument(
        "--stats", metavar="FOLDER", help="GenCast's statistics; --model is then its checkpoint"
    )
    own.add_argument("--time", help="the time to start from, or to analyse")
    own.add_argument("--members", type=int, help="repeat a single state this many times")
    own.add_argument("--variables", **_MANY, metavar="NAME", help="of the ensemble; default: all")
    own.add_argument(
        "--static", **_MANY, default=[], metavar="NAME", help="not repeated by --members"
    )
    own.add_argument("--until", help="the time to cycle to; default: the last observation's")
    own.add_argument(
        "--bounds", **_MANY, metavar="NAME=LOW:HIGH", help="physical bounds, such as q=0:"
    )
    method = own.add_argument_group("method")
    method.add_argument(
        "--method", help="faapf, letkf, enkf, bpf, ensf, enff or flowdas; default: by the model"
    )
    method.add_argument("--radius", help="half-width of the localisation, such as '500 km'")
    method.add_argument("--inflation", type=float, help="of letkf and enkf")
    method.add_argument(
        "--guidance", choices=("mmps", "covariance", "dps"), help="of faapf and flowdas"
    )
    method.add_argument("--steps", type=int, help="of the sampler")
    method.add_argument("--lag", type=int, help="steps of smoothing")
    method.add_argument("--no-qc", action="store_true", help="turn the background check off")
    method.add_argument(
        "--thin", metavar="SIZE", help="keep one report in each box, such as '100 km'"
    )
    method.add_argument("--average", metavar="SIZE", help="average the reports in each box")
    _observations(own, required=True)
    _running(own)


def _score(own: argparse.ArgumentParser) -> None:
    own.add_argument("files", nargs="+", metavar="ENSEMBLE", help="what is scored")
    own.add_argument("--truth", **_MANY, metavar="FILE", help="gridded truth; or give --obs")
    own.add_argument("--accepted", metavar="RUN", help="skip the reports that this result rejected")
    own.add_argument("-o", "--output", metavar="CSV", help="also write the scores at each time")
    _observations(own, required=False)


def _plot(own: argparse.ArgumentParser) -> None:
    own.add_argument("files", nargs="+", metavar="ENSEMBLE", help="what is drawn")
    own.add_argument("-o", "--output", required=True, help="the picture: .png, .pdf or .svg")
    own.add_argument("--variable", help="needed if there are several")
    own.add_argument("--kind", choices=("mean", "spread", "member", "error"), help="default: mean")
    own.add_argument("--time", help="default: the last")
    own.add_argument("--level", help="needed if there are several")
    own.add_argument("--member", help="a member's label")
    own.add_argument("--truth", **_MANY, metavar="FILE", help="for the error")
    own.add_argument("--in-units", metavar="UNITS", help="of the colours, such as degC")
    own.add_argument("--extent", type=float, nargs=4, metavar=("W", "E", "S", "N"), help="degrees")
    own.add_argument("--title", help="replaces the default")
    _observations(own, required=False)


def _running(own: argparse.ArgumentParser) -> None:
    own.add_argument("--seed", type=int, help="makes the result repeatable")
    own.add_argument("--device", help="cpu or cuda; default: cuda if there is one")


def _observations(own: argparse.ArgumentParser, required: bool) -> None:
    group = own.add_argument_group("observations")
    group.add_argument(
        "--obs", **_MANY, required=required, metavar="FILE", help="reports: text or NetCDF"
    )
    group.add_argument(
        "--stations", metavar="FILE", help="a table of positions, or LON,LAT of one station"
    )
    group.add_argument(
        "--columns", **_MANY, metavar="COLUMN=NAME", help="what to read, such as pmer=msl"
    )
    group.add_argument("--units", **_MANY, metavar="NAME=UNITS", help="such as msl=hPa")
    group.add_argument(
        "--error", **_MANY, metavar="[NAME=]SIZE", help="standard deviation, such as 'msl=0.6 hPa'"
    )
    group.add_argument("--only-stations", **_MANY, metavar="ID", help="use these stations alone")
    group.add_argument("--skip-stations", **_MANY, metavar="ID", help="leave these stations out")
    group.add_argument("--window", help="how far a report may lie from a step, such as '30 min'")
    group.add_argument("--date-format", help="a strptime pattern, unix, unix_ms or excel")
    group.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February"
    )
    group.add_argument("--timezone", help="of times that name none; default: UTC")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    group.add_argument("--separator", help="between cells")
    group.add_argument("--encoding", help="such as cp1251")
    group.add_argument(
        "--missing", **_MANY, metavar="MARK", help="further marks for a missing value"
    )
