"""The command line's arguments."""

import argparse
from typing import NoReturn

from xda.cli._flags import (
    MODEL,
    Flags,
    members_flags,
    model_flags,
    observations_flags,
    running_flags,
    truth_flags,
)
from xda.support import __version__

_EDGES = ("W", "E", "S", "N")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xda: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    top = _Parser(prog="xda", description="Data assimilation on NetCDF, Zarr and GRIB files.")
    top.epilog = (
        "Exit codes: 0 done, 1 bad input, 2 bad usage, 3 the store is another run's, 4 the truth "
        "was lost, 75 the store is in use, 130 interrupted."
    )
    top.add_argument("--version", action="version", version=f"xda {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_flags, purpose, example) in _COMMANDS.items():
        epilog = f"Example: xda {name} {example}"
        add = Flags(commands.add_parser(name, help=purpose, description=purpose, epilog=epilog))
        add.switch("-f --force --overwrite", "replace existing output")
        add.switch("-q --quiet", "show only warnings and errors")
        add.switch("--traceback", "show where an error arose")
        add_flags(add)
    return top


def _fit(add: Flags) -> None:
    add.many("files", "states over time; patterns are expanded", "HISTORY")
    add.one("-o --output", "the model file", required=True)
    kinds = ("diffusion", "linear", "interpolant")
    add.one("--kind", "default: diffusion", default="diffusion", choices=kinds)
    add.one("--start", "the first time to use, such as 2000 or 2000-01-01")
    add.one("--end", "the last time to use")
    add.many("--variables", "default: all", "NAME")
    add.many("--static", "variables that do not evolve", "NAME", default=[])
    add.one("--horizon", "steps after which the spread should be right", type=int, default=1)
    add.one("--base", f"learn the error of this model: {MODEL}", "MODEL")
    add.many("--forcings", "variables that are given, not predicted", "NAME", default=[])
    add.many("--bounds", "such as tp=0: or none; default: found in the history", "NAME=LOW:HIGH")
    add.one("--dt", "the model's step, such as 12h or '1 month'; default: the history's spacing")
    add.one("--frames", "past states that a step sees", type=int, default=1)
    add.one("--budget", "the longest that the fit may take; default: 18 min", default="18 min")
    add.one("--steps", "optimiser steps; default: from the history's length", type=int)
    advect = "learn a flow that carries the fields; default: if that lowers the held-out error"
    add.switch("--transport", advect, argparse.BooleanOptionalAction)
    tiles = "learn on tiles, for any grid of this spacing; default: for showers on a large grid"
    add.switch("--tiled", tiles, argparse.BooleanOptionalAction)
    add.one("--checkpoint", "keeps the state of training, to resume from", "FOLDER")
    running_flags(add)


def _fit_prior(add: Flags) -> None:
    add.many("files", "snapshots, in any order; patterns are expanded", "ARCHIVE")
    add.one("-o --output", "the prior's file", required=True)
    add.many("--dim", "along which the snapshots lie; default: time", "NAME", default=["time"])
    add.one("--kind", "default: diffusion", default="diffusion", choices=("diffusion", "gaussian"))
    add.one("--start", "the first time to use, such as 2000 or 2000-01-01")
    add.one("--end", "the last time to use")
    add.many("--variables", "default: all", "NAME")
    add.many("--given", "variables that are known at each use", "NAME", default=[])
    add.many("--bounds", "such as tp=0: or none; default: found in the archive", "NAME=LOW:HIGH")
    add.one("--budget", "the longest that the fit may take; default: 25 min", default="25 min")
    add.one("--steps", "optimiser steps; default: from the archive's size", type=int)
    either = argparse.BooleanOptionalAction
    add.switch("--homogeneous", "the fields are alike everywhere; default: measured", either)
    add.switch("--symmetric", "their mirror images are as likely; default: measured", either)
    add.one("--checkpoint", "keeps the state of training, to resume from", "FOLDER")
    running_flags(add)


def _reconstruct(add: Flags) -> None:
    add.one("prior", "a file of xda fit-prior", "PRIOR")
    add.one("-o --output", "the members: .nc or .zarr", required=True)
    add.one("--members", "default: 32", type=int, default=32)
    add.many("--like", "anything on the result's grid; default: the prior's own", "FILE")
    add.many("--given", "the variables that the prior is given", "FILE")
    add.many("--times", "of the result; default: the reports' own", "TIME")
    add.one("--departures", "also write each report's fate and departures", "CSV")
    add.one("--guidance", "default: by the prior", choices=("mmps", "covariance", "dps"))
    add.one("--steps", "of the sampler", type=int)
    add.switch("--no-qc", "turn the background check off")
    observations_flags(add.group("observations; without any, the prior is drawn"), required=False)
    running_flags(add)


def _calibrate(add: Flags) -> None:
    add.many("files", "states at the times of the reports; patterns are expanded", "HISTORY")
    add.one("-o --output", "the calibration file", required=True)
    add.one("--start", "the first time to use, such as 2000 or 2000-01-01")
    add.one("--end", "the last time to use")
    add.many("--variables", "that the regressions see; default: all", "NAME")
    observations_flags(add.group("observations"), required=True, calibrated=False)


def _assimilate(add: Flags) -> None:
    add.many("files", "the ensemble, or with --members a state", "ENSEMBLE")
    output = add.either()
    output.one("-o --output", "the posterior: .nc or .zarr, or .grib from GRIB input")
    output.one("--write-back", "the same, as copies of the ensemble's own files", "FOLDER")
    output.one("--store", "the same, step by step; the same command takes new and late reports")
    add.one("--keep", "how far the store may go back, such as 2D; default: 10 steps", "TIME")
    add.switch("--restart", "start the store afresh, and delete the run that it holds")
    carried = "fields that --write-back keeps at a later time, though not stepped; no name: all"
    add.one("--carry", carried, "NAME", nargs="*")
    add.one("--scheduler", "of a dask cluster, or its scheduler file", "ADDRESS")
    add.one("--departures", "also write each report's fate and departures", "FILE")
    formats = ("csv", "parquet", "netcdf", "ioda", "obs_seq")
    add.one("--departures-format", "default: by the file's name, and else csv", choices=formats)
    typed = "DART's type for each variable in an obs_seq; an empty one leaves it out"
    add.many("--departures-types", typed, "VARIABLE=TYPE")
    add.one("--desroziers", "also write the diagnosed errors of the reports", "CSV")
    model_flags(add, "; without one, analyse each time")
    add.one("--time", "the time to start from, or to analyse")
    add.many("--variables", "of the ensemble; default: all", "NAME")
    add.one("--until", "the time to cycle to; default: the last observation's")
    add.many("--bounds", "such as q=0: or none; default: each quantity's own", "NAME=LOW:HIGH")
    members_flags(add.group("members from a single state"))
    method = add.group("method")
    method.one("--method", "faapf, letkf, enkf, bpf, ensf, enff or flowdas; default: by the model")
    plan = "go on from the plan in this file if there is one, and save what is learnt to it"
    method.one("--plan", plan, "FILE")
    method.one("--radius", "half-width of the localisation, such as '500 km'")
    method.one("--vertical-radius", "the same in log pressure, or inf", "SIZE", type=float)
    method.one("--inflation", "of faapf, letkf and enkf", type=float)
    method.one("--relaxation", "of letkf and enkf", type=float)
    method.one("--tempering", "of faapf's look-ahead: above 0, at most 1", type=float)
    method.one(
        "--hybrid", "faapf's shared error, or the others' weight of a static one", type=float
    )
    method.one("--outer-loops", "runs of the model from a corrected start", "N", type=int)
    method.one("--ancestors", "how faapf looks ahead", choices=("resample", "kalman"))
    method.switch("--fixed-errors", "take the reports' errors as stated, and learn no factor")
    method.one("--guidance", "of faapf and flowdas", choices=("mmps", "covariance", "dps"))
    method.one("--jacobian", "how MMPS differentiates", choices=("backward", "differences"))
    method.one("--steps", "of the sampler", type=int)
    method.one("--lag", "steps of smoothing", type=int)
    method.switch("--no-qc", "turn the background check off")
    method.one("--thin", "keep one report in each box, such as '100 km'", "SIZE")
    method.one("--height", "the largest gap from a station to the model's ground; default: 500 m")
    method.one("--average", "average the reports in each box", "SIZE")
    estimated = add.group("what else to estimate")
    estimated.many("--parameters", "variables that the model only reads", "NAME=SPREAD[:DRIFT]")
    estimated.many("--biases", "observed variables whose reports have any", "NAME=SPREAD[:DRIFT]")
    estimated.one("--biases-by", "what shares a bias, or all; default: station", "LABEL")
    observations_flags(add.group("observations"), required=False)
    running_flags(add)


def _hindcast(add: Flags) -> None:
    add.many("files", "the analyses to start from", "ENSEMBLE")
    output = add.either()
    output.one("-o --output", "the forecasts: .nc or .zarr")
    output.one("--store", "the same, kept start by start; the same command resumes or extends it")
    add.one("--scheduler", "of a dask cluster, or its scheduler file", "ADDRESS")
    model_flags(add, "")
    add.one("--steps", "of each forecast", type=int, required=True)
    add.one("--every", "start from every N-th time", "N", type=int, default=1)
    add.one("--start", "the first time to start from")
    add.one("--end", "the last")
    add.many("--variables", "of the ensemble; default: all", "NAME")
    add.many("--bounds", "such as q=0: or none; default: each quantity's own", "NAME=LOW:HIGH")
    members_flags(add.group("members from single states"))
    running_flags(add)


def _score(add: Flags) -> None:
    add.many("files", "what is scored", "ENSEMBLE")
    truth_flags(add)
    add.many("--threshold", "adds the Brier score and the weighted CRPS above it", "[NAME=]VALUE")
    add.many("--fss-window", "adds the fractions skill score", "CELLS", type=int, default=[])
    add.one("-o --output", "also write the scores at each time", "CSV")
    observations_flags(add.group("observations"), required=False)


def _compare(add: Flags) -> None:
    add.one("a", "the first run; a quoted pattern may name several files", "A")
    add.one("b", "the second", "B")
    truth_flags(add)
    add.one("--score", "default: crps", default="crps", choices=("crps", "rmse", "skill", "brier"))
    add.many("--threshold", "of the Brier score, such as 'tp=1 mm'", "[NAME=]VALUE")
    add.many("--variables", "default: all", "NAME")
    add.one("--start", "the first time to compare")
    add.one("--end", "the last")
    add.one("-o --output", "also write the table", "CSV")
    add.one("--scorecard", "also draw it", "PICTURE")
    observations_flags(add.group("observations"), required=False)


def _influence(add: Flags) -> None:
    add.many("files", "a result of xda assimilate", "RUN")
    add.one("-o --output", "also write the table of all reports", "CSV")
    add.many("--by", "what to sum by: station (the default), variable, time or a column", "NAME")
    add.one("--ranking", "also draw the sums as bars", "PICTURE")
    add.one("--map", "also draw the sum at each place", "PICTURE")
    observations_flags(add.group("the run's observations"), required=True)


def _impact(add: Flags) -> None:
    _influence(add)
    model_flags(add, "")
    add.one("--steps", "of each forecast", type=int, required=True)
    add.many("--truth", "gridded truth; default: the later analyses", "FILE")
    add.many("--prior", "the ensemble that the run was given, as the first background", "FILE")
    _target(add, "all, each relative to its own error")
    add.many("--bounds", "such as q=0: or none; default: each quantity's own", "NAME=LOW:HIGH")
    running_flags(add)


def _siting(add: Flags) -> None:
    add.many("files", "analyses, or any other ensemble", "ENSEMBLE")
    add.one("--variable", "what the new station reports", required=True)
    add.one("--error", "of its reports, such as '0.5 K'", "SIZE", required=True)
    add.one("--count", "of sites; default: 1", type=int, default=1)
    _target(add, "the one reported")
    add.one("--within", "where a site may lie, in degrees", _EDGES, type=float, nargs=4)
    add.one("--level", "of the sites; default: any")
    add.one("--radius", "half-width of the localisation; default: the run's, or a fitted one")
    add.one("--start", "the first time to average over")
    add.one("--end", "the last")
    add.one("-o --output", "also write the map and the sites: .nc or .zarr")
    add.one("--map", "also draw them", "PICTURE")


def _target(add: Flags, default: str) -> None:
    add.many("--target", f"the variables that are judged; default: {default}", "NAME")
    add.one("--region", "where they are judged, in degrees", _EDGES, type=float, nargs=4)


def _plot(add: Flags) -> None:
    add.many("files", "what is drawn", "ENSEMBLE")
    add.one("-o --output", "a picture (.png, .pdf, .svg), or all times (.gif, .mp4)", required=True)
    add.one("--variable", "needed if there are several")
    kinds = ("mean", "spread", "member", "error", "departures", "lead")
    add.one("--kind", "default: mean; lead is a hindcast's skill against lead time", choices=kinds)
    add.one("--time", "default: the last")
    add.one("--level", "needed if there are several")
    add.one("--member", "a member's label")
    add.many("--truth", "for the error", "FILE")
    add.one("--in-units", "of the colours, such as degC", "UNITS")
    add.one("--extent", "degrees", _EDGES, type=float, nargs=4)
    add.one("--contours", "the interval between lines, such as isobars", "STEP", type=float)
    add.one("--title", "replaces the default")
    observations_flags(add.group("observations"), required=False)


def _report(add: Flags) -> None:
    add.many("files", "a result of xda assimilate", "RUN")
    add.one("-o --output", "default: report.html", default="report.html")
    add.many("--truth", "gridded truth to score against; without it, the reports serve", "FILE")
    add.many("--variables", "default: all", "NAME")
    add.one("--level", "of maps and charts; default: the middle one")
    add.one("--title", "default: the run's file name")
    observations_flags(add.group("observations"), required=False)


def _demo(add: Flags) -> None:
    cases = ("atmosphere", "europe", "lorenz63")
    add.one(
        "case",
        "default: atmosphere; europe is real weather",
        nargs="?",
        default="atmosphere",
        choices=cases,
    )
    add.one("--seed", "of the truth, the observations and the filter", type=int, default=0)
    add.one("--members", "the ensemble's size", type=int)
    add.one("--steps", "the number of analyses", type=int)


def _fetch(add: Flags) -> None:
    add.many("patterns", "such as msl_ei.nc, 'synop.2009*' or postesSynop.csv", "NAME")


def _doctor(add: Flags) -> None:
    add.one("--device", "the one to check; default: cuda if there is one")


# Each command's flags, its purpose and an example. Its function has its name.
_COMMANDS = {
    "fit": (_fit, "Fit a model to a history.", "era5/*.nc --end 2008 --seed 0 -o model.xda"),
    "fit-prior": (
        _fit_prior,
        "Learn what fields look like from snapshots of them.",
        "radar/*.nc --seed 0 -o prior.xda",
    ),
    "reconstruct": (
        _reconstruct,
        "Draw fields from a prior that agree with observations.",
        "prior.xda --obs gauges.csv --error '0.1 mm' --period 1h -o rain.nc",
    ),
    "calibrate": (
        _calibrate,
        "Learn each station's operator, bias and error from its past reports.",
        "era5/*.nc --obs synop/*.csv --columns pmer=msl t=t2m -o stations.xda",
    ),
    "assimilate": (
        _assimilate,
        "Update an ensemble with observations.",
        "ensemble.grib --obs synop.csv --columns pmer=msl --error '0.6 hPa' -o posterior.nc",
    ),
    "hindcast": (
        _hindcast,
        "Run forecasts from an ensemble's times, for scores by lead time.",
        "posterior.nc --model model.xda --steps 5 --every 2 -o forecasts.nc",
    ),
    "score": (
        _score,
        "Score an ensemble against a truth or reports.",
        "posterior.nc --truth era5/*.nc",
    ),
    "compare": (
        _compare,
        "Say whether the scores of two runs really differ.",
        "new.nc old.nc --truth era5/*.nc --scorecard card.png",
    ),
    "influence": (
        _influence,
        "Say how strongly the analyses follow each report.",
        "posterior.nc --obs synop.csv --columns pmer=msl --map influence.png",
    ),
    "impact": (
        _impact,
        "Estimate what each report did to the error of a forecast.",
        "posterior.nc --obs synop.csv --model model.xda --steps 1 --ranking stations.png",
    ),
    "siting": (
        _siting,
        "Find where new stations would remove the most variance.",
        "posterior.nc --variable msl --error '0.6 hPa' --count 5 --map sites.png",
    ),
    "plot": (
        _plot,
        "Draw a map of an ensemble.",
        "posterior.nc --variable msl --kind spread -o map.png",
    ),
    "report": (
        _report,
        "Write one HTML page with a run's maps, scores and reports.",
        "posterior.nc --obs synop.csv --columns pmer=msl -o report.html",
    ),
    "demo": (_demo, "Run a ready case, and write posterior.nc and posterior.png here.", "europe"),
    "fetch": (
        _fetch,
        "Print the paths of the Europe case's files, downloading them once.",
        "'*_ei.nc'",
    ),
    "doctor": (
        _doctor,
        "Show versions and devices, and check a device against the CPU.",
        "--device cuda",
    ),
}
