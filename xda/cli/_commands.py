"""What each command does."""

import argparse
import logging
from pathlib import Path

import xda
from xda import cf
from xda.cli import _inputs, _models
from xda.cli._outputs import check_outputs, score_table, write_figure
from xda.files import check_output, write_result
from xda.observations import table_format, write_table
from xda.support import safe_write

_log = logging.getLogger("xda")


def fit(args: argparse.Namespace) -> None:
    """`xda fit`."""
    check_outputs([args.output], args.force)
    history = _inputs.period(_inputs.dataset(args.files, args.variables), args.start, args.end)
    names = ("seed", "dt", "frames", "static", "budget", "steps", "checkpoint", "device")
    options = {name: getattr(args, name) for name in (*names, "forcings", "transport", "horizon")}
    options["bounds"] = _inputs.bounds(args.bounds)
    options["base"] = _models.named(args.base)
    model = xda.fit(history, args.kind, progress=not args.quiet, **options)
    model.save(args.output, overwrite=args.force)
    _log.info("wrote %s", args.output)


def calibrate(args: argparse.Namespace) -> None:
    """`xda calibrate`."""
    check_outputs([args.output], args.force)
    history = _inputs.period(_inputs.dataset(args.files, args.variables), args.start, args.end)
    calibration = xda.calibrate(_inputs.observations(args), history, progress=not args.quiet)
    calibration.save(args.output, overwrite=args.force)
    _log.info("%r\nwrote %s", calibration, args.output)


def assimilate(args: argparse.Namespace) -> None:
    """`xda assimilate`."""
    check_outputs([args.output, args.departures, args.desroziers], args.force)
    if args.departures:
        departures = table_format(args.departures, args.departures_format, "csv")
    types = _inputs.types(args.departures_types)
    diagnosis = _table_format(args.desroziers)
    check_outputs([args.plan], force=True)
    if args.write_back and not args.force and any(Path(args.write_back).expanduser().glob("*")):
        raise ValueError(f"{args.write_back} is not empty: pass --force to replace files in it")
    ds, obs = _inputs.dataset(args.files, args.variables), _inputs.observations(args)
    model = _models.model(args, ds)
    if args.time is not None:
        at_time = _inputs.period(ds, args.time, args.time)
        ds = at_time if model is None or model.frames == 1 else _inputs.period(ds, None, args.time)
    ds = _inputs.members(ds, args)
    if args.output:
        check_output(args.output, args.files, ds)
    with _inputs.client(args.scheduler) as client:
        names = ("until", "seed", "device", "store", "forcings", "extrapolate")
        options = {name: getattr(args, name) for name in names}
        options |= {"method": _inputs.method(args, model), "qc": _inputs.quality(args)}
        options |= {"bounds": _inputs.bounds(args.bounds), "progress": not args.quiet}
        options["learn_errors"] = not args.fixed_errors
        try:
            posterior = xda.assimilate(ds, obs, model, client=client, **options)
        except xda.DivergenceError as error:
            if args.output:
                write_result(error.result, args.output, args.files, overwrite=args.force)
            raise
    if args.output:
        write_result(posterior, args.output, args.files, overwrite=args.force)
    if args.write_back:
        carry = args.carry or args.carry is not None
        xda.write_ensemble(
            posterior, args.write_back, like=args.files, overwrite=args.force, carry=carry
        )
    if args.departures:
        table = posterior.xda.departures(obs)
        xda.write_observations(
            table, args.departures, departures, overwrite=args.force, types=types
        )
    if args.plan:  # which has just been read as a plan, if it was there
        posterior.xda.plan.save(args.plan, overwrite=True)
    if args.desroziers:
        table = posterior.xda.desroziers(obs).reset_index()
        write_table(table, args.desroziers, diagnosis, overwrite=args.force)
    _log.info("wrote %s", args.output or args.store or args.write_back)


def hindcast(args: argparse.Namespace) -> None:
    """`xda hindcast`."""
    check_outputs([args.output], args.force)
    ds = _inputs.period(_inputs.dataset(args.files, args.variables), args.start, args.end)
    model, ds = _models.model(args, ds), _inputs.members(ds, args)
    if args.output:
        check_output(args.output, None, ds)
    with _inputs.client(args.scheduler) as client:
        names = ("steps", "every", "seed", "device", "store", "forcings", "extrapolate")
        options = {name: getattr(args, name) for name in names}
        options |= {"bounds": _inputs.bounds(args.bounds), "progress": not args.quiet}
        forecasts = xda.hindcast(ds, model, client=client, **options)
    if args.output:
        write_result(forecasts, args.output, overwrite=args.force)
    _log.info("wrote %s", args.output or args.store)


def score(args: argparse.Namespace) -> None:
    """`xda score`."""
    if bool(args.truth) == bool(args.obs):
        raise ValueError("give either --truth or --obs")
    if args.accepted and args.truth:
        raise ValueError("--accepted goes with --obs")
    check_outputs([args.output], args.force)
    kind, ds = _table_format(args.output), _inputs.dataset(args.files)
    truth = _inputs.dataset(args.truth) if args.truth else _inputs.observations(args)
    truth = _inputs.dataset([args.accepted]).xda.accepted(truth) if args.accepted else truth
    summary = score_table(ds, truth, by_time=False)
    print(summary.to_string(index=False, na_rep="", float_format="{:.4g}".format))
    if args.output:
        write_table(score_table(ds, truth, by_time=True), args.output, kind, overwrite=args.force)


def plot(args: argparse.Namespace) -> None:
    """`xda plot`."""
    check_outputs([args.output], args.force)
    _draw_to_files()
    ds, obs = _inputs.dataset(args.files), _inputs.observations(args) if args.obs else None
    if args.kind == "lead":
        if bool(args.truth) == bool(args.obs):
            raise ValueError("--kind lead needs either --truth or --obs")
        truth = _inputs.dataset(args.truth) if args.truth else obs
        ax = xda.plot.lead(ds, truth, args.variable, level=args.level)
    elif args.kind != "departures":
        labels = {k: getattr(args, k) for k in ("time", "level", "member", "title", "extent")}
        labels["contours"] = args.contours
        truth = _inputs.dataset(args.truth) if args.truth else None
        options = {"truth": truth, "obs": obs, "units": args.in_units, **labels}
        if Path(args.output).suffix.lower() in xda.plot.CODECS:
            given = {name: value for name, value in options.items() if value is not None}
            ds.xda.animate(args.output, args.variable, args.kind, overwrite=args.force, **given)
            _log.info("wrote %s", args.output)
            return
        ax = ds.xda.plot(args.variable, args.kind, **options)
    elif obs is None:
        raise ValueError("--kind departures needs --obs")
    else:
        ax = xda.plot.departures(ds, obs, args.variable, units=args.in_units)
    write_figure(ax.figure, args.output, args.force)
    _log.info("wrote %s", args.output)


def report(args: argparse.Namespace) -> None:
    """`xda report`."""
    check_outputs([args.output], args.force)
    if Path(args.output).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"a report is a web page: name it .html, unlike {args.output}")
    _draw_to_files()
    from xda.cli._report import page

    ds, obs = _inputs.dataset(args.files, args.variables), args.obs and _inputs.observations(args)
    truth = _inputs.dataset(args.truth) if args.truth else None
    text = page(ds, args.title or Path(args.files[0]).name, truth, obs, args.level)
    with safe_write(args.output, overwrite=args.force) as scratch:
        scratch.write_text(text, "utf-8")
    _log.info("wrote %s", args.output)


def demo(args: argparse.Namespace) -> None:
    """`xda demo`."""
    check_outputs(["posterior.nc", "posterior.png"], args.force)
    _draw_to_files()
    from xda.cli._demo import run

    posterior, figure = run(args.case, args.members, args.steps, args.seed, not args.quiet)
    write_result(posterior, "posterior.nc", overwrite=args.force)
    write_figure(figure, "posterior.png", args.force)
    print("\nWrote posterior.nc and posterior.png")


def fetch(args: argparse.Namespace) -> None:
    """`xda fetch`."""
    print(*xda.tutorial.fetch(*args.patterns), sep="\n")


def doctor(args: argparse.Namespace) -> None:
    """`xda doctor`."""
    from xda.cli import _doctor

    _doctor.describe()
    _doctor.examine(args.device)


def _table_format(path: str | None) -> str:
    """That of a table which holds no reports."""
    if path is not None and cf.kind_by_suffix(path) not in (None, "text", "Parquet"):
        raise ValueError(f"cannot write a table as {path}: name it .csv or .parquet")
    return (
        table_format(path, "parquet", None)
        if path and cf.kind_by_suffix(path) == "Parquet"
        else "csv"
    )


def _draw_to_files() -> None:
    import matplotlib

    matplotlib.use("agg")
