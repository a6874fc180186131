"""Linear dynamics with Gaussian error."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xda.diffusion import Covariance, leading_directions
from xda.emulators.networks._emulator import Emulator
from xda.emulators.networks._training import Samples, Training
from xda.support import leave_one_out

_RIDGES = np.logspace(-7, 1, 17)  # to try, over the leading power: from rounding to no regression


def gaussian_denoiser(covariance: Covariance, z: Tensor, sigma: float | Tensor) -> Tensor:
    """Q (Q + σ² I)⁻¹ z, the exact denoiser of N(0, Q)."""
    return covariance.fixed_times(z, lambda value: value / (value + sigma**2))


class LinearEmulator(Emulator):
    """mean = slope · last state + a ridge regression on the past's `rank` leading patterns."""

    gaussian = True
    patterns: Tensor
    responses: Tensor

    def __init__(self, rank: int, **state: Any) -> None:
        super().__init__(**state)
        self.rank = rank
        size = math.prod(self.shape)
        self._seen = self.frames * self.shape[0] + self.forcings  # channels of the context
        seen = self._seen * math.prod(self.shape[1:])
        self.register_buffer("slope", self._per_channel())
        self.register_buffer("patterns", torch.zeros(seen, rank, device="cpu"))
        self.register_buffer("responses", torch.zeros(rank, size, device="cpu"))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"rank": self.rank}

    def predict(self, context: Tensor) -> tuple[Tensor, Tensor]:
        change = self._past(context) @ self.patterns @ self.responses
        return self._persistence(context) + change.view(-1, *self.shape), context[:, :0]

    def denoise(self, z: Tensor, sigma: float, condition: Tensor) -> Tensor:
        return gaussian_denoiser(self.covariance, z, sigma)

    def fit(self, data: Samples, plan: Training) -> None:
        """Leave-one-out errors choose the ridge and give Q, so no sample need be held out."""
        self._fit_persistence(*self._sample(data, data.training))
        context, target = self._sample(data, np.append(data.training, data.validation))
        change = (target - self._persistence(context)).flatten(1)
        self.patterns.copy_(leading_directions(self._past(context), self.rank))
        scores = self._past(context) @ self.patterns
        power = scores.square().sum(0)
        products = scores.T @ change

        def errors(ridge: float) -> Tensor:
            gains = scores / (power + ridge)
            leverage = (gains * scores).sum(1, keepdim=True)
            return leave_one_out(change - gains @ products, leverage, 1e-3)

        ridges = (float(power.max()) + 1e-12) * _RIDGES
        ridge = min(ridges.tolist(), key=lambda r: float(errors(r).square().mean()))
        if not self._worth_it(change, errors(ridge)):
            ridge = math.inf
        self.responses.copy_(products / (power + ridge)[:, None])
        self.scale = self._fit_errors(errors(ridge).view(target.shape), data)

    def _past(self, context: Tensor) -> Tensor:
        return context[:, : self._seen].flatten(1)
