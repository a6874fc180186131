"""Errors that persist from step to step, and so add up faster than a model's own noise does."""

import numpy as np
import torch

from xda.diffusion import batches, evenly
from xda.emulators.networks._emulator import Emulator
from xda.emulators.networks._training import Samples

_VALUES = 30_000_000  # that the estimate rests on
FEWEST_RUNS = 4  # for the same
_MOST_RUNS = 1000


def held_out_runs(data: Samples, horizon: int) -> np.ndarray:
    """The indices (run, step) of each `horizon` held-out samples in a row, latest first."""
    runs = data.validation[:, None]
    while len(runs) and runs.shape[1] < horizon:
        earlier = data.past[runs[:, -1], -1]
        runs = np.column_stack([runs, earlier])[np.isin(earlier, data.validation)]
    return runs


def accumulation(emulator: Emulator, data: Samples, horizon: int, batch: int) -> float | None:
    """√(E|Σ e|² / Σ E|e|²) for the mean's errors e in `horizon` steps in a row, and at least 1.

    It is None if the latest samples, which networks were not trained on, have too few such runs.
    """
    if horizon == 1:
        return 1.0
    runs = held_out_runs(data, horizon)
    if len(runs) < FEWEST_RUNS:
        return None
    count = int(np.clip(_VALUES // (horizon * data.valid.size), FEWEST_RUNS, _MOST_RUNS))
    valid = torch.from_numpy(data.valid).to(data.device).view(emulator.shape)
    together = 0.0
    apart = 0.0
    for part in batches(evenly(np.arange(len(runs)), count), batch):
        pairs = (data.batch(index) for index in runs[part].T)
        errors = torch.stack([target - emulator.predict(context)[0] for context, target in pairs])
        errors = errors / emulator.scale * valid
        together += float(errors.sum(0).square().sum())
        apart += float(errors.square().sum())
    return max(together / apart, 1) ** 0.5 if apart else 1.0
