"""Adjusting a fit's transform, so that a free run has the history's mean and its dry days."""

import copy
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from xda.bridge import to_tensor
from xda.diffusion import Noise, batches, evenly
from xda.emulators.fitting._anamorphosis import Anamorphosis
from xda.emulators.fitting._history import History
from xda.emulators.fitting._learnt import FittedParts
from xda.emulators.networks._training import Training
from xda.models import draw

_LINEAR_VALUES = 2_000_000  # that a linear model draws in a round
_NETWORK_VALUES = 200_000  # the same for networks
_FEWEST = 32  # draws in a round
_REPEATS = 8  # draws for each sample, at most
_BATCH_VALUES = 100_000  # that go at once
_ROUNDS = 4  # an adjustment moves the edge of what is dry, which the next step feels a little
_LONGEST = 100  # steps of a run


def match_climate(learnt: FittedParts, data: History, plan: Training) -> None:
    """Adjust `learnt.link` by short runs beside the history; with a base, by single steps."""
    assert learnt.link is not None
    link = learnt.link
    first = copy.deepcopy(learnt.link)
    size = data.layout.size
    samples = np.append(data.training, data.validation)
    most = (_LINEAR_VALUES if learnt.emulator.gaussian else _NETWORK_VALUES) // size
    draws = min(max(most, _FEWEST), _REPEATS * len(samples))
    steps = 1 if data.guesses is not None else min(math.isqrt(draws), _LONGEST)
    starts = evenly(np.arange(len(samples) * _REPEATS), draws // steps // 2 * 2) // _REPEATS
    noise = Noise.seeded(plan.seed, "climate", len(starts), data.device)
    pairs: list[tuple[Tensor, Tensor]] = []  # of all rounds, lest the adjustments swing to and fro
    for k in range(_ROUNDS):
        for rows in batches(np.arange(len(starts)), max(_BATCH_VALUES // size // 2 * 2, 8)):
            index = samples[(starts[rows] + np.arange(steps)[:, None]) % len(samples)]
            batch_noise = noise.at(k).take(slice(rows[0], rows[-1] + 1))
            pairs += _run(learnt, first, data, index, batch_noise)
        link.load_state_dict(first.state_dict())
        link.cpu().adjust(*(torch.cat(part) for part in zip(*pairs, strict=True)))
        link.to(data.device)


def _run(
    learnt: FittedParts, first: Anamorphosis, data: History, index: np.ndarray, noise: Noise
) -> Iterator[tuple[Tensor, Tensor]]:
    """Latent draws and the history's own values, for samples (step, run).

    The history is in terms of the `first` transform. A run starts afresh from it after a gap.
    """
    assert learnt.link is not None
    link = learnt.link
    climate = data.climate
    shape = data.layout.shape
    mask = to_tensor(np.where(data.valid, 0, np.nan), data.device).view(shape)
    channels = data.frames * shape[0]
    sampler = learnt.sampler
    run_frames = None
    for k, now in enumerate(index):
        context, target = data.batch(now)
        terms = to_tensor(data.terms[now], data.device)
        cycles = climate.cycle(to_tensor(data.terms[data.past[now]], data.device))
        if data.guesses is not None:
            cycles = torch.cat([cycles, climate.cycle(terms, "bias")[:, None]], 1)
        past = first(cycles + climate.scale * context[:, :channels].view(cycles.shape))
        if run_frames is not None:
            going = torch.from_numpy(data.past[now, -1] == index[k - 1])
            past[going] = run_frames[going]
        anomalies = (link.latent(past) + mask - cycles) / climate.scale
        context[:, :channels] = anomalies.nan_to_num().flatten(1, 2)
        transition = learnt.transition(context, terms, torch.float64)
        drawn = draw(transition, sampler, noise.at(k))
        run_frames = torch.cat([past[:, 1:], link(drawn)[:, None]], 1)
        wanted = climate.cycle(terms, "lift") + climate.scale * target
        yield (drawn + mask).cpu(), (wanted + mask).cpu()
