"""A stochastic interpolant from the last state to the next.

Chen and others (2024) weigh x₁ by s², for which the drift at s = 0 does not give the mean forecast
that the filter's weights need.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xda.diffusion import interpolant_time, per_member
from xda.emulators.networks._emulator import Emulator, size_of
from xda.emulators.networks._networks import Architecture, Backbone
from xda.emulators.networks._training import Samples, Training, train

_AT_START = 0.1  # s = 0 gives the mean, so about this share of the samples is trained there
_TRAINING = 0.95  # of the budget; the rest is for the covariance


class InterpolantEmulator(Emulator):
    """x_s = (1 − s) x₀ + s x₁ + (1 − s) W_s, with x₀ the last state and W a Wiener process.

    The network learns the drift b = E[x₁ − x₀ − W_s | x_s, x₀] of dX = b ds + (1 − s) dW, in units
    of a typical step. β = s, rather than s², makes E[x₁ | x₀] = x₀ + b(0). Since
    E[x₁ | x_s] = x_s + (1 − s) b, the drift is also a denoiser, so every guidance applies to it.
    """

    sampler = "interpolant"
    change: Tensor

    def __init__(self, networks: Sequence[dict[str, Any]], seed: int = 0, **state: Any) -> None:
        super().__init__(**state)
        shape = self.shape
        generator = torch.Generator().manual_seed(seed)
        size = Architecture(**networks[0])
        self.drift = Backbone(self.inputs + shape[0], shape[0], size, generator)
        self.register_buffer("change", self._per_channel())

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"networks": [asdict(self.drift.size)]}

    def predict(self, context: Tensor) -> tuple[Tensor, Tensor]:
        last = self._newest(context)
        step = self._drift(self.drift, torch.zeros_like(last), last.new_zeros(1), context)
        return last + self.change * step, torch.cat([step, context], 1)

    def denoise(self, z: Tensor, sigma: float, condition: Tensor) -> Tensor:
        step = condition[:, : self.shape[0]]
        context = condition[:, self.shape[0] :]
        s = interpolant_time(sigma)
        x = s * (step + z)
        return x + (1 - s) * self._drift(self.drift, x, z.new_full((1,), s), context) - step

    @staticmethod
    def _drift(network: nn.Module, x: Tensor, s: Tensor, context: Tensor) -> Tensor:
        return network(torch.cat([x, context], 1), 2 * s - 1).float()

    def fit(self, data: Samples, plan: Training) -> None:
        context, target = self._sample(data, data.training)
        self.change.copy_(0.5 * size_of(target - self._newest(context)))

        def loss(network: nn.Module, index: np.ndarray, generator: torch.Generator) -> Tensor:
            context, target = data.shuffle(list(data.batch(index)), generator)
            step = (target - self._newest(context)) / self.change
            draw = torch.rand(len(index), generator=generator, device="cpu").to(data.device)
            s = ((1 + _AT_START) * draw - _AT_START).clamp(min=0)
            noise = torch.randn(step.shape, generator=generator, device="cpu").to(data.device)
            share = per_member(s, step)
            wiener = share.sqrt() * noise
            drift = self._drift(network, share * step + (1 - share) * wiener, s, context)
            return (drift - (step - wiener)).square().mean()

        longer = replace(plan, steps=2 * plan.steps, seconds=_TRAINING * plan.seconds)
        train(self.drift, loss, data, longer, "drift")
        errors = self._errors(data, data.training, plan.batch)
        widening = self._widening(data, plan.batch, errors)
        self.scale.copy_(self.change)  # z keeps the units that the drift was trained in
        self._fit_covariance(errors * widening / self.scale, data)
