"""The errors of a fitted mean, with noise added: what a denoiser learns from and is scored on."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xda.diffusion import LEVELS, batches, evenly, per_member
from xda.emulators.networks._training import Samples, Training

_SKEW = 0.85  # leans the levels of training toward high ones; by trial
_VALUES = 500_000  # that show a denoiser's error at one level
_SAMPLES = (16, 4096)  # the least and most, for the same


@dataclass(frozen=True, eq=False)
class Noisy:
    """Errors about `means` are smaller in training than after, so z has a scale for each."""

    data: Samples
    means: np.ndarray
    training_scale: Tensor
    held_out_scale: Tensor
    levels: tuple[float, float]  # the lowest and the highest

    def scale(self, training: bool) -> Tensor:
        """The unit of z."""
        return self.training_scale if training else self.held_out_scale

    def batch(
        self, index: np.ndarray, generator: torch.Generator, training: bool, level: float = 0.0
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """z₀, z, σ and the denoiser's condition; σ is random unless a `level` is given."""
        data = self.data
        low, high = map(math.log, self.levels)
        fields = [*data.batch(index), torch.from_numpy(self.means[index]).to(data.device)]
        context, target, mean = data.shuffle(fields, generator)
        clean = (target - mean) / self.scale(training)
        # A triangular law in log σ: the middle levels decide most of a sample.
        share = torch.rand(2, len(index), generator=generator, device="cpu").mean(0)
        sigma = (low + (high - low) * share**_SKEW).exp().to(data.device)
        if level:
            sigma = torch.full_like(sigma, level)
        noise = torch.randn(clean.shape, generator=generator, device="cpu").to(data.device)
        return clean, clean + per_member(sigma, clean) * noise, sigma, torch.cat([context, mean], 1)

    def errors(
        self, denoise: Callable[[Tensor, float, Tensor], Tensor], plan: Training
    ) -> Iterator[Tensor]:
        """Those of a denoiser on held-out samples, at each of the tables' levels."""
        data = self.data
        generator = torch.Generator().manual_seed(plan.seed)
        index = evenly(data.validation, int(np.clip(_VALUES // data.valid.size, *_SAMPLES)))
        valid = torch.from_numpy(data.valid).to(data.device).view(self.means.shape[1:])
        for level in LEVELS:
            parts = (
                self.batch(part, generator, False, level) for part in batches(index, plan.batch)
            )
            yield torch.cat([(denoise(z, level, given) - x) * valid for x, z, _, given in parts])
