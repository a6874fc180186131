"""How large a model a history calls for, and how long to train it."""

import math
from dataclasses import asdict
from typing import Any

import torch

from xda._checks import choose_seed, whole
from xda.diffusion._emulator import Emulator
from xda.diffusion._networks import Architecture
from xda.diffusion._training import Training
from xda.models._fitted import KINDS
from xda.models._history import History


def training_plan(
    data: History, steps: int | None, mean_steps: int | None, seed: int | None
) -> Training:
    """The batch and the numbers of steps, without a limit on time."""
    count, on_grid = len(data.training), len(data.layout.shape) > 1
    batch = min(max(2**15 // math.prod(data.layout.shape[1:]), 8), 32) if on_grid else 512
    batch = min(batch, max(count // 8, 8))
    reuse = 4 if data.rolled or data.symmetries else 1
    epochs = (28, 70) if on_grid and _scarce(data) else (40 * reuse,) * 2
    usual_mean, usual = (min(max(n * count // batch, 300), 20_000) for n in epochs)
    if steps is not None:
        usual_mean = usual = whole("steps", steps)
    return Training(
        steps=usual,
        mean_steps=usual_mean if mean_steps is None else whole("mean_steps", mean_steps),
        seconds=math.inf,
        batch=batch,
        seed=choose_seed(seed),
        reduced=on_grid and _has_bfloat16(data.device),
    )


def _scarce(data: History) -> bool:
    """Whether the history, rather than the time to train, limits what a network learns."""
    return len(data.training) < 20_000 and not data.rolled


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported()
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def new_emulator(
    kind: str, data: History, frames: int, width: int | None, patch: int | None, seed: int
) -> Emulator:
    """An emulator that has learnt nothing yet."""
    layout = data.layout
    wraps = [dim in layout.grid.periodic for dim in layout.grid_dims]
    settings: dict[str, Any] = {
        "shape": layout.shape,
        "inputs": data.batch(data.training[:1])[0].shape[1],
        "frames": frames,
        "periodic": [axis for axis, wrapped in enumerate(wraps, 2) if wrapped],
    }
    if kind == "linear":
        settings["rank"] = min(frames * layout.size, len(data.training) // 2, 400)
        return KINDS[kind](**settings)
    width = None if width is None else whole("width", width)
    size = _architecture(layout.shape, wraps, width, patch, 0.1 if _scarce(data) else 0.0)
    means = 3 if _scarce(data) and wraps else 1  # networks that overfit do so in different ways
    settings.update(networks=[asdict(size)] * (means + 1 if kind == "diffusion" else 1), seed=seed)
    return KINDS[kind](**settings)


def _architecture(
    shape: tuple[int, ...], wraps: list[bool], width: int | None, patch: int | None, dropout: float
) -> Architecture:
    """An MLP, or a U-Net whose finest level has at most about 1,500 patches."""
    channels, *grid = shape
    if not grid:
        return Architecture((), (width or max(64, min(2 * channels, 512)),), 3, dropout=dropout)
    halvings = max(math.ceil(math.log(math.prod(grid) / 1500, 2 ** len(grid))), 0)
    patch = whole("patch", patch or 2**halvings)
    width = width or max(32, min(3 * channels * patch ** len(grid), 128) // 16 * 16)
    levels = min(max(int(math.log2(max(max(grid) / patch, 1) / 4)) + 1, 1), 4)
    deep = max(min(2 * width, 96), 3 * width // 2)
    return Architecture(wraps, [width, 3 * width // 2, deep, deep][:levels], 1, patch, dropout)
