"""Files and flags as the objects of the Python interface."""

import argparse
import copy
import dataclasses
import os
import re
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

import xda
from xda import cf
from xda.errors import outside_brackets
from xda.support import listing, require

if TYPE_CHECKING:  # these load torch or dask
    from distributed import Client

    from xda.filters import Filter, Plan
    from xda.models import Model

_SETTINGS = (
    "outer_loops",
    "ancestors",
    "radius",
    "vertical",
    "inflation",
    "relaxation",
    "tempering",
    "hybrid",
    "guidance",
    "jacobian",
    "steps",
    "lag",
)
_FLAGS = {"outer_loops": "outer-loops", "vertical": "vertical-radius"}  # unlike their settings
# The flags that go to `read_observations` as they are.
_READING = (
    "format",
    "window",
    "date_format",
    "dayfirst",
    "timezone",
    "decimal",
    "encoding",
    "names",
    "sheet",
    "correlation",
)


def keywords(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Flags that are keywords of the Python interface, under the same names."""
    return {name: getattr(args, name) for name in names}


def dataset(patterns: list[str], variables: list[str] | None = None) -> xr.Dataset:
    """The files as `open_ensemble` opens them, with just some of their fields."""
    ds = xda.open_ensemble(patterns)
    missing = [name for name in variables or () if name not in ds.data_vars]
    if missing:
        raise ValueError(f"there is no variable {listing(missing)}, only {listing(ds, 40)}")
    spare = [k for k, v in ds.data_vars.items() if variables and k not in variables and v.ndim > 1]
    return ds.drop_vars(set(spare) - cf.fixed_names(ds))


def span(args: argparse.Namespace) -> xr.Dataset:
    """The files' `--variables`, from `--start` to `--end`."""
    return period(dataset(args.files, args.variables), args.start, args.end)


def period(ds: xr.Dataset, start: str | None, end: str | None) -> xr.Dataset:
    """`ds` from `start` to `end`, each of which may name a whole year or day."""
    time = cf.find_time(ds)
    if start is None and end is None:
        return ds
    if time is None:
        raise ValueError("the files have no time to choose by")
    places = xr.DataArray(np.arange(len(time.values)), {"time": time.values}).sortby("time")
    try:
        plain = cf.calendar_of(time.values) == cf.PLAIN
        ends = [float(t) if t and plain else t for t in (start, end)]
        chosen = places.sel(time=slice(*ends)).values
    except (KeyError, TypeError, ValueError):
        given = " or ".join(filter(None, (start, end)))
        raise ValueError(f"cannot read {given} as a time") from None
    if not chosen.size:
        extent = " to ".join(cf.show(t) for t in places["time"].values[[0, -1]])
        asked = f"{start or 'the start'} to {end or 'the end'}"
        raise ValueError(f"no time lies from {asked}; the files hold {extent}")
    return ds.isel({time.dim: chosen}) if time.dim else ds


def members(ds: xr.Dataset, args: argparse.Namespace) -> xr.Dataset:
    """`ds`, or the members that the flags make of it."""
    given = keywords(args, "length", "vertical", "history")
    given["spread"] = one_or_each(args.spread, "--spread")
    given = {name: value for name, value in given.items() if value is not None}
    if args.members is not None:
        limits = bounds(args.bounds)
        # A store goes on only from the members that began it.
        seed = 0 if args.seed is None and getattr(args, "store", None) else args.seed
        return xda.ensemble(ds, args.members, args.static, bounds=limits, seed=seed, **given)
    if given:
        raise ValueError(f"--{next(iter(given))} makes members of one state: pass --members too")
    if cf.find_member(ds) is None:
        raise ValueError(
            f"there is no member dimension among {listing(ds.dims)}: pass --members, with --spread "
            "or --history unless a model's noise will part them"
        )
    return ds


def pairs(items: list[str] | None, flag: str, bare: bool = False) -> dict[str, str] | None:
    """NAME=VALUE items, which commas may also separate. With `bare`, NAME alone means NAME=NAME."""
    if items is None:
        return None
    values = {}
    for item in items:
        for part in re.split(r",(?=[^,=]+=)", item) if item.count("=") > 1 else [item]:
            name, equals, value = part.rpartition("=")
            if not (equals or bare):
                hint = "; a map's own units are --in-units" if flag == "--units" else ""
                raise ValueError(f"{flag} takes NAME=VALUE, not {part!r}{hint}")
            values[name or part] = value
    return values


def observations(args: argparse.Namespace) -> xda.Observations:
    """The reports that the flags describe."""
    stations = args.stations
    if stations and re.fullmatch(r"[-+\d.]+,[-+\d.]+", stations):
        stations = tuple(map(float, stations.split(",")))
    obs = xda.read_observations(
        args.obs,
        stations=stations,
        columns=pairs(args.columns, "--columns", bare=True),
        units=pairs(args.units, "--units"),
        error=_errors(args.error),
        period=one_or_each(args.period, "--period"),
        missing=_marks(args.missing),
        scale=_factors(args.scale),
        flags=False if args.no_flags else args.flags or True,
        timing=args.timing or "nearest",
        separator="\t" if args.separator in ("\\t", "tab") else args.separator,
        **keywords(args, *_READING),
    )
    if args.obs_time is not None:
        obs = _at_time(obs, args.obs_time, args.timezone)
    if args.only_stations:
        obs = obs.sel(station=",".join(args.only_stations).split(","))
    if args.skip_stations:
        obs = obs.drop_sel(station=",".join(args.skip_stations).split(","))
    calibration = getattr(args, "calibration", None)
    return xda.load_calibration(calibration).apply(obs) if calibration else obs


def _at_time(obs: xda.Observations, text: str, timezone: str | None) -> xda.Observations:
    """Reports whose file has no time, at a date or, for a state without dates, at a number."""
    if cf.time_variable(obs.values) is not None:
        raise ValueError("the reports have times of their own: drop --obs-time")
    time: float | np.datetime64
    if re.fullmatch(r"[-+]?\d{0,7}(\.\d*)?", text) and re.search(r"\d", text):
        time = float(text)  # eight digits are a date
    else:
        cf.parse_time(text, "standard", "--obs-time")  # it explains what is no date
        stamp = pd.Timestamp(re.sub(r"^(\d{8})(\d+)$", r"\1T\2", text))
        if stamp.tzinfo is None:
            stamp = stamp.tz_localize(timezone or "UTC")
        time = stamp.tz_convert(None).to_datetime64()
    timed = copy.copy(obs)
    timed.values = obs.values.assign_coords(time=time)
    return timed


def _marks(items: list[str] | None) -> list[str] | dict[str, list[str]] | None:
    """Marks for all columns, or COLUMN=MARK items."""
    if not items or not all(re.fullmatch(r"[^=]+=.+", item) for item in items):
        return items
    marks: dict[str, list[str]] = {}
    for column, _, mark in (item.rpartition("=") for item in items):
        marks.setdefault(column, []).append(mark)
    return marks


def _factors(items: list[str] | None) -> dict[str, float]:
    given = pairs(items, "--scale") or {}
    try:
        return {column: float(factor) for column, factor in given.items()}
    except ValueError:
        raise ValueError(f"--scale takes COLUMN=FACTOR, not {listing(items or ())}") from None


def one_or_each(items: list[str] | None, flag: str) -> str | dict[str, str] | None:
    return items[0] if items and len(items) == 1 and "=" not in items[0] else pairs(items, flag)


def _errors(items: list[str] | None) -> str | dict[str, str] | None:
    """As `one_or_each`, but a law may have commas and keywords within its brackets."""
    if not items or not any(re.search(r"(^|=)\s*[A-Za-z][\w.]*\(", item) for item in items):
        return one_or_each(items, "--error")
    errors = {}
    for part in (part for item in items for part in outside_brackets(item)):
        named = re.fullmatch(r"\s*([^=(]+)=(.*)", part)
        if named:
            errors[named[1]] = named[2]
        elif [part] == items:
            return part
        else:
            raise ValueError(f"--error takes NAME=VALUE, not {part!r}")
    return errors


def truth(args: argparse.Namespace) -> xr.Dataset | xda.Observations:
    """What is scored against: `--truth`, or those of the `--obs` that a run has `--accepted`."""
    if bool(args.truth) == bool(args.obs):
        raise ValueError("give either --truth or --obs")
    if args.accepted and args.truth:
        raise ValueError("--accepted goes with --obs")
    if args.truth:
        return dataset(args.truth)
    obs = observations(args)
    return dataset([args.accepted]).xda.accepted(obs) if args.accepted else obs


def threshold(args: argparse.Namespace) -> str | dict[str, str] | None:
    """That of the Brier score, for all variables or for each."""
    return one_or_each(args.threshold, "--threshold")


def quality(args: argparse.Namespace) -> xda.QualityControl:
    """The quality control that the flags describe."""
    usual = xda.QualityControl(thin=args.thin, average=args.average)
    usual = dataclasses.replace(usual, height=args.height or usual.height)
    return dataclasses.replace(usual, threshold=None) if args.no_qc else usual


def method(args: argparse.Namespace, model: "Model | None") -> "Filter | Plan":
    """The filter with the settings that were given, within any plan that there is to go on from."""
    from xda.filters import load_plan, named_filter

    plan = load_plan(args.plan) if args.plan and Path(args.plan).expanduser().exists() else None
    chosen = named_filter(args.method or (plan.method if plan else None), model)
    given = {}
    for name in _SETTINGS:
        flag = _FLAGS.get(name, name)
        if (value := getattr(args, flag.replace("-", "_"))) is not None:
            if name not in vars(chosen):
                kind = type(chosen).__name__
                raise ValueError(f"--{flag} is no setting of {kind}: choose another --method")
            given[name] = value
    chosen = dataclasses.replace(chosen, **given)  # type: ignore[type-var]
    return chosen if plan is None else dataclasses.replace(plan, method=chosen)


def bounds(items: list[str] | None) -> dict[str, tuple[str | None, str | None]] | None:
    """NAME=LOW:HIGH items, in which either side may be empty; or "none", for no bounds at all."""
    if items == ["none"]:
        return {}
    out = {}
    for name, limits in (pairs(items, "--bounds") or {}).items():
        low, colon, high = limits.partition(":")
        if not colon:
            raise ValueError(f"--bounds takes NAME=LOW:HIGH, not {name}={limits}")
        out[name] = (low or None, high or None)
    return out or None


def parameters(args: argparse.Namespace) -> "dict[str, xda.Parameter] | None":
    """Those of --parameters. Their bounds are among --bounds."""
    sizes = _spreads_and_drifts(args.parameters, "--parameters")
    return {name: xda.Parameter(*pair) for name, pair in sizes.items()} or None


def biases(args: argparse.Namespace) -> "dict[str, xda.Bias]":
    """Those of --biases."""
    by = None if args.biases_by == "all" else args.biases_by or "station"
    sizes = _spreads_and_drifts(args.biases, "--biases")
    return {name: xda.Bias(*pair, by=by) for name, pair in sizes.items()}


def _spreads_and_drifts(items: list[str] | None, flag: str) -> dict[str, tuple[str, str]]:
    parts = {name: text.partition(":") for name, text in (pairs(items, flag) or {}).items()}
    return {name: (spread, drift or "0") for name, (spread, _, drift) in parts.items()}


def types(items: list[str] | None) -> dict[str, str | None] | None:
    """VARIABLE=TYPE items, in which an empty type is None."""
    given = pairs(items, "--departures-types")
    return {name: kind or None for name, kind in given.items()} if given else None


def client(scheduler: str | None) -> "AbstractContextManager[Client | None]":
    """A client of the scheduler at an address or in a file; None without one."""
    if scheduler is None:
        return nullcontext()
    require("distributed", "cluster", "--scheduler")
    from distributed import Client

    if os.path.isfile(scheduler):
        return Client(scheduler_file=scheduler, set_as_default=False)
    return Client(scheduler, set_as_default=False)
