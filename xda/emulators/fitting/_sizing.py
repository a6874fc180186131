"""How large a model a history calls for, and how long to train it."""

import math
from dataclasses import asdict
from typing import Any

from xda.bridge import has_bfloat16
from xda.emulators.fitting._history import History
from xda.emulators.fitting._learnt import KINDS
from xda.emulators.networks._emulator import Emulator
from xda.emulators.networks._networks import Architecture
from xda.emulators.networks._training import Training
from xda.support import choose_seed, whole

# All by trial, for a fit of minutes on two cores. A pair is the least and the most.
_BATCH_POINTS = 2**15  # grid points in a batch
_BATCH = (8, 32)  # samples in a batch, on a grid
_MLP_BATCH = 512  # the same without a grid
_EPOCHS = 40
_REUSE = 4  # symmetries allow that many times the epochs
_STEPS = (300, 20_000)
_PLENTY = 20_000  # samples; a history with fewer is scarce
_SCARCE_EPOCHS = (28, 70)  # for a network of the mean, and for the denoiser
_DROPOUT = 0.1  # if the history is scarce
_MEANS = 3  # likewise; networks that overfit do so in different ways
_HARMLESS = 8  # epochs, that are too few to overfit
_WIDTH = (32, 128)
_DEEP_WIDTH = 96
_MLP_WIDTH = (64, 512)
_PATCHES = 1500  # at a U-Net's finest level, at most
_PATTERNS = 400  # that a linear model regresses on

Widths = int | tuple[int, int] | None


def training_plan(
    data: History, steps: int | None, mean_steps: int | None, seed: int | None
) -> Training:
    """The batch and the numbers of steps, without a limit on time."""
    count = len(data.training)
    on_grid = len(data.layout.shape) > 1
    batch = _MLP_BATCH
    if on_grid:
        batch = _clip(_BATCH_POINTS // math.prod(data.layout.shape[1:]), *_BATCH)
    batch = min(batch, max(count // _BATCH[0], _BATCH[0]))
    reuse = _REUSE if data.rolled or data.symmetries else 1
    epochs = _SCARCE_EPOCHS if on_grid and _scarce(data) else (_EPOCHS * reuse,) * 2
    usual_mean, usual = (_clip(n * count // batch, *_STEPS) for n in epochs)
    if steps is not None:
        usual = whole("steps", steps)
        usual_mean = usual
    return Training(
        steps=usual,
        mean_steps=usual_mean if mean_steps is None else whole("mean_steps", mean_steps),
        seconds=math.inf,
        batch=batch,
        seed=choose_seed(seed),
        reduced=on_grid and has_bfloat16(data.device),
    )


def _scarce(data: History) -> bool:
    """Whether the history, rather than the time to train, limits what a network learns."""
    return len(data.training) < _PLENTY and not data.rolled


def new_emulator(
    kind: str, data: History, width: Widths, patch: int | None, plan: Training
) -> Emulator:
    """An emulator that has learnt nothing yet."""
    layout = data.layout
    wraps = [dim in layout.grid.periodic for dim in layout.grid_dims]
    settings: dict[str, Any] = {
        "shape": layout.shape,
        "inputs": data.batch(data.training[:1])[0].shape[1],
        "frames": data.frames,
        "forcings": 0 if data.drivers is None else data.drivers.shape[0],
        "anchored": data.guesses is not None,
        "periodic": layout.periodic_axes,
    }
    if kind == "linear":
        seen = data.frames * layout.size + settings["forcings"] * math.prod(layout.shape[1:])
        settings["rank"] = min(seen, len(data.training) // 2, _PATTERNS)
        return KINDS[kind](**settings)
    widths = list(width) if isinstance(width, tuple | list) else [width] * 2
    if len(widths) != 2:
        raise ValueError(f"width must be one number, or two for the mean and the denoiser: {width}")
    overfits = _scarce(data) and plan.mean_steps * plan.batch > _HARMLESS * len(data.training)
    dropout = _DROPOUT if overfits else 0.0
    mean, last = (asdict(architecture(layout.shape, wraps, w, patch, dropout)) for w in widths)
    means = _MEANS if overfits and wraps else 1
    networks = [mean] * means + [last] if kind == "diffusion" else [last]
    settings.update(networks=networks, seed=plan.seed)
    return KINDS[kind](**settings)


def architecture(
    shape: tuple[int, ...], wraps: list[bool], width: int | None, patch: int | None, dropout: float
) -> Architecture:
    """An MLP, or a U-Net whose finest level has at most `_PATCHES` patches."""
    channels, *grid = shape
    width = None if width is None else whole("width", width)
    if not grid:
        return Architecture((), (width or _clip(2 * channels, *_MLP_WIDTH),), 3, dropout=dropout)
    halvings = max(math.ceil(math.log(math.prod(grid) / _PATCHES, 2 ** len(grid))), 0)
    patch = whole("patch", patch or 2**halvings)
    width = width or _clip(3 * channels * patch ** len(grid), *_WIDTH) // 16 * 16
    levels = _clip(int(math.log2(max(max(grid) / patch, 1) / 4)) + 1, 1, 4)
    deep = max(min(2 * width, _DEEP_WIDTH), 3 * width // 2)
    return Architecture(wraps, [width, 3 * width // 2, deep, deep][:levels], 1, patch, dropout)


def _clip(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)
