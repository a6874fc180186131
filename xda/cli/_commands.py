"""What each command does."""

import argparse
import logging
from pathlib import Path

import xda
from xda.cli import _inputs, _models
from xda.cli._outputs import (
    RunOutputs,
    check_outputs,
    draw_to_files,
    plain_format,
    print_table,
    score_table,
    write_figure,
)
from xda.files import check_output, write_result
from xda.observations import write_table
from xda.support import safe_write

_log = logging.getLogger("xda")
_RUNNING = ("seed", "device", "store", "forcings", "extrapolate")


def fit(args: argparse.Namespace) -> None:
    """`xda fit`."""
    check_outputs([args.output], args.force)
    names = ("dt", "frames", "static", "forcings", "budget", "steps", "horizon", "transport")
    model = xda.fit(
        _inputs.span(args),
        args.kind,
        bounds=_inputs.bounds(args.bounds),
        base=_models.named(args.base),
        progress=not args.quiet,
        **_inputs.keywords(args, *names, "tiled", "checkpoint", "seed", "device"),
    )
    model.save(args.output, overwrite=args.force)
    _log.info("wrote %s", args.output)


def calibrate(args: argparse.Namespace) -> None:
    """`xda calibrate`."""
    check_outputs([args.output], args.force)
    history = _inputs.span(args)
    calibration = xda.calibrate(_inputs.observations(args), history, progress=not args.quiet)
    calibration.save(args.output, overwrite=args.force)
    _log.info("%r\nwrote %s", calibration, args.output)


def assimilate(args: argparse.Namespace) -> None:
    """`xda assimilate`."""
    outputs = RunOutputs(args)
    ds = _inputs.dataset(args.files, args.variables)
    if not args.obs and (args.departures or args.desroziers or not (args.until or args.store)):
        raise ValueError("pass --obs; only a run with --until or --store can do without reports")
    obs = _inputs.observations(args) if args.obs else None
    model = _models.model(args, ds)
    if args.time is not None:
        at_time = _inputs.period(ds, args.time, args.time)
        needs_past = model is not None and model.frames > 1
        ds = _inputs.period(ds, None, args.time) if needs_past else at_time
    ds = _inputs.members(ds, args)
    if args.output:
        check_output(args.output, args.files, ds)
    with _inputs.client(args.scheduler) as client:
        try:
            posterior = xda.assimilate(
                ds,
                obs,
                model,
                method=_inputs.method(args, model),
                qc=_inputs.quality(args),
                bounds=_inputs.bounds(args.bounds),
                learn_errors=not args.fixed_errors,
                parameters=_inputs.parameters(args),
                biases=_inputs.biases(args),
                keep=int(args.keep) if args.keep and args.keep.isdigit() else args.keep,
                overwrite=args.restart,
                client=client,
                progress=not args.quiet,
                **_inputs.keywords(args, "until", *_RUNNING),
            )
        except xda.DivergenceError as error:
            if args.output and error.result is not None:
                write_result(error.result, args.output, args.files, overwrite=args.force)
            raise
    outputs.write(posterior, obs)
    _log.info("wrote %s", args.output or args.store or args.write_back)


def hindcast(args: argparse.Namespace) -> None:
    """`xda hindcast`."""
    check_outputs([args.output], args.force)
    ds = _inputs.span(args)
    model = _models.model(args, ds)
    ds = _inputs.members(ds, args)
    if args.output:
        check_output(args.output, None, ds)
    with _inputs.client(args.scheduler) as client:
        forecasts = xda.hindcast(
            ds,
            model,
            bounds=_inputs.bounds(args.bounds),
            client=client,
            progress=not args.quiet,
            **_inputs.keywords(args, "steps", "every", *_RUNNING),
        )
    if args.output:
        write_result(forecasts, args.output, overwrite=args.force)
    _log.info("wrote %s", args.output or args.store)


def score(args: argparse.Namespace) -> None:
    """`xda score`."""
    check_outputs([args.output], args.force)
    kind = plain_format(args.output)
    truth = _inputs.truth(args)
    ds = _inputs.dataset(args.files)
    events = _inputs.threshold(args), args.fss_window
    print_table(score_table(ds, truth, *events, by_time=False))
    if args.output:
        table = score_table(ds, truth, *events, by_time=True)
        write_table(table, args.output, kind, overwrite=args.force)


def compare(args: argparse.Namespace) -> None:
    """`xda compare`."""
    check_outputs([args.output, args.scorecard], args.force)
    kind = plain_format(args.output)
    truth = _inputs.truth(args)
    a, b = (_inputs.dataset([path], args.variables) for path in (args.a, args.b))
    a = _inputs.period(a, args.start, args.end)
    table = xda.compare(a, b, truth, args.score, threshold=_inputs.threshold(args))
    print_table(table.reset_index())
    if args.output:
        write_table(table.reset_index(), args.output, kind, overwrite=args.force)
    if args.scorecard:
        draw_to_files()
        names = Path(args.a).stem, Path(args.b).stem
        if names[0] == names[1]:
            names = args.a, args.b
        write_figure(xda.plot.scorecard(table, names), args.scorecard, args.force)


def plot(args: argparse.Namespace) -> None:
    """`xda plot`."""
    check_outputs([args.output], args.force)
    draw_to_files()
    ds = _inputs.dataset(args.files)
    obs = _inputs.observations(args) if args.obs else None
    truth = _inputs.dataset(args.truth) if args.truth else None
    options = _inputs.keywords(args, "time", "level", "member", "title", "extent", "contours")
    options |= {"truth": truth, "obs": obs, "units": args.in_units}
    if args.kind == "lead":
        if bool(args.truth) == bool(args.obs):
            raise ValueError("--kind lead needs either --truth or --obs")
        ax = xda.plot.lead(ds, truth if args.truth else obs, args.variable, level=args.level)
        write_figure(ax, args.output, args.force)
    elif args.kind == "departures":
        if obs is None:
            raise ValueError("--kind departures needs --obs")
        ax = xda.plot.departures(ds, obs, args.variable, units=args.in_units)
        write_figure(ax, args.output, args.force)
    elif Path(args.output).suffix.lower() in xda.plot.CODECS:
        given = {name: value for name, value in options.items() if value is not None}
        ds.xda.animate(args.output, args.variable, args.kind, overwrite=args.force, **given)
    else:
        write_figure(ds.xda.plot(args.variable, args.kind, **options), args.output, args.force)
    _log.info("wrote %s", args.output)


def report(args: argparse.Namespace) -> None:
    """`xda report`."""
    check_outputs([args.output], args.force)
    if Path(args.output).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"a report is a web page: name it .html, unlike {args.output}")
    draw_to_files()
    from xda.cli._report import page

    ds = _inputs.dataset(args.files, args.variables)
    obs = _inputs.observations(args) if args.obs else None
    truth = _inputs.dataset(args.truth) if args.truth else None
    text = page(ds, args.title or Path(args.files[0]).name, truth, obs, args.level)
    with safe_write(args.output, overwrite=args.force) as scratch:
        scratch.write_text(text, "utf-8")
    _log.info("wrote %s", args.output)


def demo(args: argparse.Namespace) -> None:
    """`xda demo`."""
    check_outputs(["posterior.nc", "posterior.png"], args.force)
    draw_to_files()
    from xda.cli._demo import run

    posterior, figure = run(args.case, args.members, args.steps, args.seed, not args.quiet)
    write_result(posterior, "posterior.nc", overwrite=args.force)
    write_figure(figure.axes[0], "posterior.png", args.force)
    print("\nWrote posterior.nc and posterior.png")


def fetch(args: argparse.Namespace) -> None:
    """`xda fetch`."""
    print(*xda.tutorial.fetch(*args.patterns), sep="\n")


def doctor(args: argparse.Namespace) -> None:
    """`xda doctor`."""
    from xda.cli import _doctor

    _doctor.describe()
    _doctor.examine(args.device)
