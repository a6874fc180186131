"""Models as the command line names them."""

import argparse
import importlib
import os
import re
import shlex
import sys
from typing import TYPE_CHECKING, Any

import xarray as xr

import xda
from xda.cli import _inputs

if TYPE_CHECKING:  # this loads torch
    from xda.models import Model

_OF_A_PROGRAM = ("dt", "timeout", "noise", "jobs", "scratch")


def named(name: str | None) -> Any:
    """The object that MODULE:NAME names, looked for in this folder too; any other name as it is."""
    if name is None or os.path.exists(name) or not re.fullmatch(r"[\w.]+:\w+", name):
        return name
    module, _, attribute = name.partition(":")
    sys.path.insert(0, os.getcwd())
    try:
        model = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot find the model {name}: {error}") from None
    finally:
        sys.path.remove(os.getcwd())
    return xda.models.from_earth2studio(model) if hasattr(model, "input_coords") else model


def model(args: argparse.Namespace, ds: xr.Dataset) -> "Model | None":
    """The model that the flags describe, or that `ds` names."""
    from xda.emulators import choose_model

    if args.program is not None:
        return _program(args, ds)
    stray = [name for name in _OF_A_PROGRAM if getattr(args, name) is not None]
    if stray:
        raise ValueError(f"--{stray[0]} goes with --program")
    if bool(args.stats) != str(args.model).endswith(".npz"):
        raise ValueError("GenCast needs both --model CHECKPOINT.npz and --stats FOLDER")
    if args.base and (args.stats or not args.model):
        raise ValueError("--base goes with a --model file that was fitted to it")
    if args.base:
        return xda.load_model(args.model, base=named(args.base))
    given = xda.models.GenCast.load(args.model, args.stats) if args.stats else named(args.model)
    if callable(given) and not isinstance(given, xda.models.Model):
        raise ValueError(
            f"{args.model} is a function, which has no step length: name a model that "
            "xda.models.from_function made of it, or fit its error with xda fit --base"
        )
    return choose_model(given, ds)


def _program(args: argparse.Namespace, ds: xr.Dataset) -> "Model":
    """Quotes group the words of --program as they would in a shell, but nothing is expanded."""
    if args.model or args.base or args.stats:
        raise ValueError("--program is the model, so leave out --model, --base and --stats")
    if args.dt is None:
        raise ValueError("--program needs --dt, the length of its step")
    try:
        arguments = shlex.split(args.program)
    except ValueError as error:
        raise ValueError(f"cannot split --program into words: {str(error).lower()}") from None
    return xda.models.from_command(
        arguments,
        ds,
        args.dt,
        noise=_inputs.one_or_each(args.noise, "--noise"),
        **_inputs.keywords(args, "timeout", "jobs", "scratch"),
    )
