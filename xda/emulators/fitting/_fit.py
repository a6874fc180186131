"""Fitting a model to a history."""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import xarray as xr

from xda import cf
from xda.bridge import Layout, choose_device, to_numpy
from xda.diffusion import evenly
from xda.emulators._load import as_base
from xda.emulators.fitting._base_model import BaseModel
from xda.emulators.fitting._file import ModelFile
from xda.emulators.fitting._fitted import FittedModel
from xda.emulators.fitting._history import History, Symmetry
from xda.emulators.fitting._learnt import KINDS, FittedParts
from xda.emulators.fitting._matching import match_climate
from xda.emulators.fitting._record import Record
from xda.emulators.fitting._sizing import new_emulator, training_plan
from xda.emulators.networks._accumulation import FEWEST_RUNS, accumulation, held_out_runs
from xda.emulators.networks._emulator import Emulator
from xda.emulators.networks._training import Training, claim_checkpoint
from xda.emulators.priors._tiled_model import fit_tiled, is_showery
from xda.files import checksum
from xda.models import Model, StepLength
from xda.support import as_names, listing, one_of, positive, whole, within

_VALIDATION = 0.1
_PROBED = 4  # steps, over which a fit looks for errors that persist
_PERSISTENT = 1.4  # how much faster than noise they must add up, for the repr to say so


def fit(
    history: xr.Dataset,
    kind: str = "diffusion",
    *,
    base: Model | Callable[[xr.Dataset], xr.Dataset] | str | os.PathLike[str] | None = None,
    forcings: str | Iterable[str] = (),
    bounds: Mapping[str, tuple[object, object]] | None = None,
    seed: int | None = None,
    dt: StepLength | None = None,
    frames: int = 1,
    static: str | Iterable[str] = (),
    validation: float = _VALIDATION,
    horizon: int = 1,
    budget: StepLength = "18 min",
    steps: int | None = None,
    mean_steps: int | None = None,
    width: int | tuple[int, int] | None = None,
    patch: int | None = None,
    transport: bool | None = None,
    tiled: bool | None = None,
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
            negative; `{}` transforms none. Bounds that the history passes by much are refused.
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
        tiled: whether to learn on tiles, as `fit_prior` does, with the past states as the given
            variables. The model then serves any grid of the same spacing. It is the default for
            showers: fields on a large grid that often lie at a bound, and are alike everywhere.
        homogeneous: periodic dimensions along which the dynamics are the same everywhere. Training
            shifts samples along them.
        symmetries: functions that map anomalies (batch, channel, *grid) to equally likely ones.
            Training applies each to half of the batches.
        checkpoint: a folder for the state of training. The same call resumes from it.
        device: by default CUDA if there is one.
        progress: show progress bars on a terminal or in a notebook.

    Note:
        A base may have other labels and units than the history, and a shorter step that divides the
        history's. A correction is kept only if the history clearly calls for it. Beyond the
        history's range the model follows its base, except in bounded variables.

        A lazy history is read once, into a temporary file if it exceeds 1.5 GB.

    Example:
        >>> history = xda.systems.Lorenz96().simulate(500, seed=0)
        >>> model = xda.fit(history, "linear")
        >>> start = xda.ensemble(history.isel(time=-1), 8)
        >>> xda.forecast(start, model, steps=2, seed=0).state.shape
        (2, 8, 40)
    """
    start = time.monotonic()
    one_of("kind", kind, KINDS)
    seconds = positive("budget", cf.duration(budget, "budget")[0])
    frames = whole("frames", frames)
    within("validation", validation, 0.001, 0.5)
    whole("horizon", horizon)
    one_of("transport", transport, (None, True, False))
    if transport and (kind != "diffusion" or base is not None):
        raise ValueError("transport=True is for a diffusion model without a base")
    history = cf.as_dataset(history, "the history")
    base = as_base(base)
    forcings = as_names(forcings)
    particular = {
        "kind='interpolant'": kind == "interpolant",
        "base": base is not None,
        "forcings": forcings,
        "static": static,
        "validation": validation != _VALIDATION,
        "horizon": horizon > 1,
        "mean_steps": mean_steps,
        "pair of widths": isinstance(width, tuple | list),
        "patch": patch,
        "transport": transport,
        "homogeneous": homogeneous,
        "symmetries": symmetries,
    }
    layout = _tiled_layout(history, tiled, bounds, [k for k, used in particular.items() if used])
    if layout is not None:
        options: dict[str, Any] = {"bounds": bounds, "seed": seed, "budget": budget}
        options |= {"steps": steps, "width": width, "checkpoint": checkpoint, "device": device}
        options |= {"progress": progress, "kind": "gaussian" if kind == "linear" else kind}
        return fit_tiled(history, layout, dt, frames, **options)

    base_step = None
    if isinstance(base, Model):
        base_step = base.traits.time_step
        needed = (cf.match_variable(name, history.data_vars) for name in base.traits.forcings)
        forcings = list(dict.fromkeys([*forcings, *filter(None, needed)]))
    record = Record(history, dt, as_names(static), forcings, base_step)
    base_model = None
    if base is not None:
        base_model = BaseModel(base, record.layout, record.step, forcings)
        frames = max(frames, base_model.model.frames)
        transport = False
    data = History(
        record,
        frames=frames,
        base=base_model,
        bounds=bounds,
        validation=validation,
        homogeneous=as_names(homogeneous),
        symmetries=symmetries,
        device=choose_device(device),
        progress=progress,
    )
    _check_horizon(data, horizon)
    if base is not None:  # its run over the history is outside the budget
        start = time.monotonic()

    plan = training_plan(data, steps, mean_steps, 0 if checkpoint and seed is None else seed)
    plan = replace(plan, transport=transport, horizon=horizon, progress=progress)
    with torch.no_grad():
        emulator = new_emulator(kind, data, width, patch, plan).to(data.device)
        folder = None if checkpoint is None else _claim(Path(checkpoint), data, emulator, plan)
        left = max(seconds - (time.monotonic() - start), 0.1 * seconds)
        learnt, origin = _learn(emulator, data, replace(plan, seconds=left, checkpoint=folder))
    content = ModelFile(data.mean_state(), record.step, learnt, origin, forcings, data.trials)
    return FittedModel(content, base=base_model)


def _tiled_layout(
    history: xr.Dataset, tiled: bool | None, bounds: object, particular: list[str]
) -> Layout | None:
    """The state's layout if it is learnt on tiles, which `particular` settings rule out."""
    one_of("tiled", tiled, (None, True, False))
    if tiled and particular:
        raise ValueError(f"tiled=True takes no {listing(particular)}")
    dim = cf.time_dim(history)
    if tiled is False or particular or dim is None:
        return None
    member = cf.find_member(history)
    first = history.isel({member: 0}, drop=True) if member else history
    layout = Layout.of(first, [str(k) for k in first if dim not in first[k].dims], "the history")
    return layout if tiled or is_showery(history, layout, bounds) else None


def _learn(emulator: Emulator, data: History, plan: Training) -> tuple[FittedParts, str]:
    """Train the emulator. The result is on the CPU, and comes with an account of it in words."""
    emulator.fit(data, plan)
    remarks = [data.summary, *_widen(emulator.eval(), data, plan.horizon, plan.batch)]
    if any(getattr(module, "hurried", False) for module in emulator.modules()):
        remarks.append("its budget cut training short")
    learnt = FittedParts(data.climate, emulator, data.drivers, data.link)
    if "lift" in data.climate.offsets:
        match_climate(learnt, data, plan)
    for module in learnt.modules.values():
        module.cpu()
    return learnt, "; ".join(remarks)


def _check_horizon(data: History, horizon: int) -> None:
    """Raise before training unless the held-out samples can show how errors add up."""
    if horizon > 1 and len(held_out_runs(data, horizon)) < FEWEST_RUNS:
        raise ValueError(
            f"too few runs of {horizon} steps are held out to measure that horizon: pass a "
            "shorter horizon=, a larger validation= or a longer history"
        )


def _widen(emulator: Emulator, data: History, horizon: int, batch: int) -> list[str]:
    """Widen the noise of a step to suit the `horizon`, and return any remark for the repr."""
    if horizon == 1:
        persist = (accumulation(emulator, data, _PROBED, batch) or 1) > _PERSISTENT
        return ["its errors persist from step to step: see horizon="] if persist else []
    factor = accumulation(emulator, data, horizon, batch)
    assert factor is not None  # as `_check_horizon` found
    emulator.scale = emulator.scale * factor
    return [f"the error below is widened {factor:.2f} times, for a horizon of {horizon} steps"]


def _claim(folder: Path, data: History, emulator: Emulator, plan: Training) -> Path:
    """Make the checkpoint folder, or check that it belongs to this fit."""
    sample = {"values": data.values[evenly(data.training, 16)], "training": data.training}
    if data.guesses is not None or data.drivers is not None:
        sample["context"] = to_numpy(data.batch(evenly(data.training, 16))[0]).round(2)
    wanted: dict[str, Any] = {"history": checksum("", sample), "kind": type(emulator).__name__}
    wanted |= emulator.settings() | {"steps": [plan.mean_steps, plan.steps], "seed": plan.seed}
    wanted["transport"] = plan.transport
    return claim_checkpoint(folder, wanted)
