"""The commands that learn a prior, and draw from it."""

import argparse
import logging

import xda
from xda.cli import _inputs
from xda.cli._outputs import check_outputs, plain_format
from xda.files import write_result
from xda.observations import write_table

_log = logging.getLogger("xda")


def fit_prior(args: argparse.Namespace) -> None:
    """`xda fit-prior`."""
    check_outputs([args.output], args.force)
    names = "kind", "given", "budget", "steps", "homogeneous", "symmetric", "checkpoint"
    prior = xda.fit_prior(
        _inputs.span(args),
        args.dim,
        bounds=_inputs.bounds(args.bounds),
        progress=not args.quiet,
        **_inputs.keywords(args, *names, "seed", "device"),
    )
    prior.save(args.output, overwrite=args.force)
    _log.info("%r\nwrote %s", prior, args.output)


def reconstruct(args: argparse.Namespace) -> None:
    """`xda reconstruct`."""
    check_outputs([args.output, args.departures], args.force)
    kind = plain_format(args.departures)
    if args.departures and not args.obs:
        raise ValueError("--departures needs --obs")
    obs = _inputs.observations(args) if args.obs else None
    result = xda.reconstruct(
        obs,
        args.prior,
        args.members,
        like=_inputs.dataset(args.like) if args.like else None,
        given=_inputs.dataset(args.given) if args.given else None,
        method=xda.filters.Reconstruction(**_inputs.keywords(args, "guidance", "steps")),
        qc=not args.no_qc,
        progress=not args.quiet,
        **_inputs.keywords(args, "times", "seed", "device"),
    )
    write_result(result, args.output, overwrite=args.force)
    if args.departures:
        write_table(result.xda.departures(obs), args.departures, kind, overwrite=args.force)
    _log.info("wrote %s", args.output)
