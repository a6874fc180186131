"""Fitting a model to a history."""

import json
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import choose_device, to_numpy
from xda.diffusion import evenly
from xda.emulators._load import as_base
from xda.emulators.fitting._base_model import BaseModel
from xda.emulators.fitting._fitted import KINDS, FittedModel, Learnt
from xda.emulators.fitting._history import History, Symmetry
from xda.emulators.fitting._matching import match_climate
from xda.emulators.fitting._record import Record
from xda.emulators.fitting._sizing import new_emulator, training_plan
from xda.emulators.networks._accumulation import accumulation
from xda.emulators.networks._emulator import Emulator
from xda.emulators.networks._training import Training
from xda.files import checksum
from xda.models import Model
from xda.support import as_names, one_of, positive, whole, within

_FEWEST_RUNS = 4  # that `accumulation` needs
_PROBED, _PERSISTENT = 4, 1.4  # steps, and how much faster errors must add up in them to be named


def fit(
    history: xr.Dataset,
    kind: str = "diffusion",
    *,
    base: Model | Callable[[xr.Dataset], xr.Dataset] | str | os.PathLike[str] | None = None,
    forcings: str | Iterable[str] = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    seed: int | None = None,
    dt: Any = None,
    frames: int = 1,
    static: str | Iterable[str] = (),
    validation: float = 0.1,
    horizon: int = 1,
    budget: Any = "18 min",
    steps: int | None = None,
    mean_steps: int | None = None,
    width: int | tuple[int, int] | None = None,
    patch: int | None = None,
    transport: bool | None = None,
    homogeneous: str | Iterable[str] = (),
    symmetries: Sequence[Symmetry] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Model:
    """Fit a model of p(next state | past states) to a history.

    The model learns anomalies about a seasonal and a daily cycle, where the history covers them.
    Only frames one step apart are paired, so gaps do no harm. A global longitude, or a coordinate
    with a `modulo` attribute, is periodic.

    Args:
        history: states over time, possibly lazy. A member dimension holds separate trajectories.
        kind: "diffusion" (a conditional EDM denoiser), "linear" (linear dynamics with Gaussian
            error, in seconds) or "interpolant" (a stochastic interpolant).
        base: a deterministic model, or a function `step(ds) -> ds`. The fit then learns its error:
            x′ = base(x) + r, with r drawn given x and base(x). The base is run once over the
            history, outside the `budget`, and is never differentiated.
        forcings: variables that vary in time but are given, not predicted. A step sees them at its
            start, and a run takes them from its own `forcings=`.
        bounds: `(low, high)` by variable, each a number, a string with units, or None. These
            variables are learnt as functions of Gaussian ones, and never leave their bounds. By
            default they are those that are often at an end of their range, or skewed and never
            negative; `{}` transforms none.
        seed: repeats a fit, unless the budget cuts it short.
        dt: the model's step; by default the history's usual spacing, which may be "1 month", or the
            base's step if that is longer.
        frames: the number of past states that a step sees.
        static: variables that do not evolve, besides those without time. Networks see them.
        validation: the latest share of the history, held out to stop training and set the spread.
        horizon: the number of steps after which a forecast's spread should match its error. A
            model whose errors persist from step to step spreads too little, and the noise of each
            step is then widened to make up for that. The model's repr says if they do.
        budget: the longest that the fit may take, in seconds or as a string such as "5 min".
        steps: optimiser steps; by default from the history's length.
        mean_steps: the same for a diffusion model's networks of the mean; by default as many
            as `steps`, or fewer if it would overfit.
        width: channels of the networks' finest level; by default from the history's size. A pair
            is for the mean and the denoiser; a narrow denoiser makes a filter much faster.
        patch: grid points a side that a network takes as one, which makes large grids cheap.
        transport: whether a diffusion model on a grid of two axes has a layer that learns a flow,
            and carries the fields along it. By default it has if the layer alone predicts held-out
            samples about as well as a network does, unless there is a base.
        homogeneous: periodic dimensions along which the dynamics are the same everywhere. Training
            shifts samples along them.
        symmetries: functions that map anomalies (batch, channel, *grid) to equally likely ones.
            Training applies each to half of the batches.
        checkpoint: a folder for the state of training. The same call resumes from it.
        device: by default CUDA if there is one.
        progress: show progress bars on a terminal or in a notebook.

    Example:
        >>> history = xda.systems.Lorenz96().simulate(500, seed=0)
        >>> model = xda.fit(history, "linear")
        >>> start = xda.ensemble(history.isel(time=-1), 8)
        >>> xda.forecast(start, model, steps=2, seed=0).state.shape
        (2, 8, 40)
    """
    start = time.monotonic()
    one_of("kind", kind, KINDS)
    seconds, frames = positive("budget", cf.duration(budget, "budget")[0]), whole("frames", frames)
    within("validation", validation, 0.001, 0.5)
    whole("horizon", horizon)
    one_of("transport", transport, (None, True, False))
    if transport and (kind != "diffusion" or base is not None):
        raise ValueError("transport=True is for a diffusion model without a base")
    history, base, forcings = (
        cf.as_dataset(history, "the history"),
        as_base(base),
        as_names(forcings),
    )
    if isinstance(base, Model):
        own = (cf.match_variable(name, history.data_vars) for name in base.traits.forcings)
        forcings = list(dict.fromkeys([*forcings, *filter(None, own)]))
    record = Record(
        history,
        dt,
        as_names(static),
        forcings,
        base.traits.time_step if isinstance(base, Model) else None,
    )
    first = None if base is None else BaseModel(base, record.layout, record.step, forcings)
    data = History(
        record,
        frames=max(frames, first.model.frames if first else 1),
        base=first,
        bounds=bounds,
        validation=validation,
        homogeneous=as_names(homogeneous),
        symmetries=symmetries,
        device=choose_device(device),
        progress=progress,
    )
    _check_horizon(data, horizon)
    start = time.monotonic() if first else start
    plan = training_plan(data, steps, mean_steps, 0 if checkpoint and seed is None else seed)
    plan = replace(plan, transport=transport if base is None else False, horizon=horizon)
    with torch.no_grad():
        emulator = new_emulator(kind, data, width, patch, plan).to(data.device)
        folder = None if checkpoint is None else _claim(Path(checkpoint), data, emulator, plan)
        left = max(seconds - (time.monotonic() - start), 0.1 * seconds)
        emulator.fit(data, replace(plan, seconds=left, checkpoint=folder, progress=progress))
        remark = _widen(emulator.eval(), data, horizon, plan.batch)
        learnt = Learnt(data.climate, emulator, data.drivers, data.link)
        if "lift" in data.climate.offsets:
            match_climate(learnt, data, plan)
    for module in learnt.modules.values():
        module.cpu()
    cut = any(getattr(module, "hurried", False) for module in emulator.modules())
    remark += "; its budget cut training short" * cut
    given: dict[str, Any] = {"forcings": forcings, "base": first, "trials": data.trials}
    return FittedModel(
        data.mean_state(), record.step, learnt, origin=data.summary + remark, **given
    )


def _check_horizon(data: History, horizon: int) -> None:
    """Raise before training unless the held-out samples can show how errors add up."""
    ends = data.validation
    for _ in range(min(horizon - 1, len(ends))):
        ends = np.intersect1d(data.past[ends, -1], data.validation)
    if horizon > 1 and len(ends) < _FEWEST_RUNS:
        raise ValueError(
            f"too few runs of {horizon} steps are held out to measure that horizon: pass a "
            "shorter horizon=, a larger validation= or a longer history"
        )


def _widen(emulator: Emulator, data: History, horizon: int, batch: int) -> str:
    """Widen the noise of a step to suit the `horizon`, and return what the repr should say."""
    if horizon == 1:
        persist = (accumulation(emulator, data, _PROBED, batch) or 1) > _PERSISTENT
        return "; its errors persist from step to step: see horizon=" * persist
    factor = accumulation(emulator, data, horizon, batch)
    assert factor is not None  # as `_check_horizon` found
    emulator.scale = emulator.scale * factor
    return f"; the error below is widened {factor:.2f} times, for a horizon of {horizon} steps"


def _claim(folder: Path, data: History, emulator: Emulator, plan: Training) -> Path:
    """Make the checkpoint folder, or check that it belongs to this fit."""
    sample = {"values": data.values[evenly(data.training, 16)], "training": data.training}
    if data.guesses is not None or data.drivers is not None:
        sample["context"] = to_numpy(data.batch(evenly(data.training, 16))[0]).round(2)
    wanted: dict[str, Any] = {"history": checksum("", sample), "kind": type(emulator).__name__}
    wanted |= emulator.settings() | {"steps": [plan.mean_steps, plan.steps], "seed": plan.seed}
    wanted["transport"] = plan.transport
    record = folder / "fit.json"
    if record.exists():
        found, wanted = json.loads(record.read_text()), json.loads(json.dumps(wanted))
        changed = ", ".join(key for key in wanted if wanted[key] != found.get(key))
        if changed:
            raise ValueError(f"the checkpoint {folder} is from a fit with other {changed}")
    else:
        folder.mkdir(parents=True, exist_ok=True)
        record.write_text(json.dumps(wanted))
    return folder
