"""A conditional EDM denoiser, preconditioned by the fitted covariance."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xda.diffusion._batched import batches, per_member
from xda.diffusion._covariance import Covariance, fit_span, posterior_variance
from xda.diffusion.emulators._emulator import Emulator, size_of
from xda.diffusion.emulators._linear import gaussian_denoiser
from xda.diffusion.emulators._networks import Architecture, Backbone
from xda.diffusion.emulators._training import Samples, Training, train

_LOWEST, _HIGHEST = 0.01, 30.0  # the noise levels of training: from negligible to dominant
_DROWNED = 4  # training goes on to this many standard deviations of Q's leading direction
_SKEW = 0.85  # leans the levels of training toward high ones; by trial
_IN_SPAN = 0.01  # of a step's change, that may lie outside the span and pass for rounding
_TRAINING, _DONE, _LEAST = 0.9, 0.97, 0.1  # shares of the budget; the rest is for covariances


class DiffusionEmulator(Emulator):
    """The average of some networks gives the conditional mean, and a last denoises the error z.

    D(z, σ) = G z + c_out F(G z / a, (z − G z) / (σ √(1 + σ²)), context), with G = Q (Q + σ² I)⁻¹,
    a² the variance of G z, and c_out = a √(mean eigenvalue of σ² G). This is EDM's preconditioning
    with a covariance in the place of σ_data². An untrained F leaves the exact Gaussian denoiser,
    and σ² ∂D/∂z stays bounded as σ grows, which MMPS needs.
    """

    change: Tensor
    limits: Tensor  # of the context in training; beyond them, an anchored mean follows its base

    def __init__(
        self, networks: Sequence[dict[str, Any]], seed: int = 0, span: int = 0, **state: Any
    ) -> None:
        super().__init__(**state)
        shape, inputs, periodic = self.shape, self.inputs, self.periodic
        *first, last = (Architecture(**size) for size in networks)
        channels = shape[0]
        # The first mean takes the seed 2·seed, the denoiser the next, and further means the rest.
        generators = [torch.Generator().manual_seed(2 * seed + k) for k in range(len(networks))]
        for_denoiser = generators.pop(1)
        pairs = zip(first, generators, strict=True)
        self.means = nn.ModuleList(Backbone(inputs, channels, *own) for own in pairs)
        self.denoiser = Backbone(inputs + 3 * channels, channels, last, for_denoiser)
        self.span = Covariance(shape, periodic, span) if span else None
        self.register_buffer("slope", self._per_channel())
        self.register_buffer("change", self._per_channel())
        if self.anchored:
            limits = torch.zeros(2, inputs, *(1,) * (len(shape) - 1), device="cpu")
            self.register_buffer("limits", limits)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"span": self.span.rank if self.span else 0}

    def predict(self, context: Tensor) -> tuple[Tensor, Tensor]:
        if self.span is not None:  # networks never saw what lies outside it, and would amplify that
            count = self.frames * self.shape[0]
            past = self.span.project(context[:, :count].reshape(-1, *self.shape))
            context = torch.cat([past.reshape(context[:, :count].shape), context[:, count:]], 1)
        mean = torch.stack([self._mean(network, context) for network in self.means]).mean(0)
        if not self.anchored:
            return mean, torch.cat([context, mean], 1)
        familiar = context.clamp(*self.limits)
        return mean, torch.cat([familiar, mean + self._persistence(familiar - context)], 1)

    def denoise(self, z: Tensor, sigma: float, condition: Tensor) -> Tensor:
        return self._denoise(self.denoiser, z, z.new_full((1,), sigma), condition)[0]

    def _mean(self, network: nn.Module, context: Tensor) -> Tensor:
        familiar = context.clamp(*self.limits) if self.anchored else context
        change = network(familiar, context.new_zeros(1)).float()
        return self._persistence(context) + self.change * change

    def _denoise(
        self, network: nn.Module, z: Tensor, sigma: Tensor, condition: Tensor
    ) -> tuple[Tensor, Tensor]:
        """D, and the error variance that the Gaussian denoiser would have."""
        level = sigma[:, None]
        with torch.autocast(z.device.type, enabled=False):
            smooth = gaussian_denoiser(self.covariance, z, level)
        left = per_member(self.covariance.average(posterior_variance(level)), z)
        seen = per_member(self.covariance.average(lambda v: v**2 / (v + level**2)), z).sqrt()
        rough = (z - smooth) * per_member(1 / (sigma * (1 + sigma**2).sqrt()), z)
        code = sigma.clamp(_LOWEST, self._highest).log() / 4
        out = network(torch.cat([smooth / seen, rough, condition], 1), code).float()
        return smooth + seen * left.sqrt() * out, left

    @property
    def _highest(self) -> float:
        return max(_DROWNED * math.sqrt(self.covariance.largest), _HIGHEST)

    def _fit_span(self, data: Samples, states: Tensor) -> Covariance | None:
        """The subspace of some training `states`, if held-out states lie in it too."""
        span = fit_span(states, self.periodic) if data.valid.all() else None
        if span is None:
            return None
        later = self._sample(data, data.validation)[1]
        return (
            span if (size_of(later - span.project(later)) < _IN_SPAN * self.change).all() else None
        )

    def fit(self, data: Samples, plan: Training) -> None:
        start = time.monotonic()
        self._fit_baseline(data)
        share = _TRAINING * plan.mean_steps / (len(self.means) * plan.mean_steps + plan.steps)
        self._fit_means(data, replace(plan, steps=plan.mean_steps, seconds=share * plan.seconds))

        errors = self._errors(data, data.training, plan.batch)
        trained_scale = self._fit_errors(errors, data)
        self.scale = trained_scale * self._widening(data, plan.batch, errors)
        means = data.scratch()
        for part in batches(np.append(data.training, data.validation), plan.batch):
            means[part] = self.predict(data.batch(part)[0])[0].cpu().numpy()

        left = max(_DONE * plan.seconds - (time.monotonic() - start), _LEAST * plan.seconds)
        self._fit_denoiser(data, replace(plan, seconds=left), means, trained_scale)

    def _fit_baseline(self, data: Samples) -> None:
        """What needs no network: damped persistence, and the span."""
        context, target = self._sample(data, data.training)
        self._fit_persistence(context, target)
        self.change = size_of(target - self._persistence(context))
        if self.anchored:
            ends = context.movedim(1, 0).flatten(1).aminmax(dim=1)
            self.limits = torch.stack(ends).view_as(self.limits)
        self.span = self._fit_span(data, target)

    def _fit_means(self, data: Samples, plan: Training) -> None:
        def mean_loss(network: nn.Module, index: np.ndarray, generator: torch.Generator) -> Tensor:
            context, target = data.shuffle(list(data.batch(index)), generator)
            return ((self._mean(network, context) - target) / self.change).square().mean()

        for k, network in enumerate(self.networks[:-1], 1):
            train(network, mean_loss, data, plan, f"mean {k}")
        if self.anchored:
            context, target = self._sample(data, data.validation)
            errors = self._errors(data, data.validation, plan.batch)
            plain = target - self._persistence(context)
            if not self._worth_it(plain / self.change, errors / self.change):
                self.change.zero_()

    def _fit_denoiser(
        self, data: Samples, plan: Training, means: np.ndarray, trained_scale: Tensor
    ) -> None:
        """Errors about `means` are smaller in training than after, so each has its own scale."""
        low, high = math.log(_LOWEST), math.log(self._highest)

        def loss(network: nn.Module, index: np.ndarray, generator: torch.Generator) -> Tensor:
            fields = [*data.batch(index), torch.from_numpy(means[index]).to(data.device)]
            context, target, mean = data.shuffle(fields, generator)
            clean = (target - mean) / (trained_scale if network.training else self.scale)
            # A triangular law in log σ: the middle levels decide most of a sample.
            share = torch.rand(2, len(index), generator=generator, device="cpu").mean(0)
            sigma = (low + (high - low) * share**_SKEW).exp().to(data.device)
            noise = torch.randn(clean.shape, generator=generator, device="cpu").to(data.device)
            noisy = clean + per_member(sigma, clean) * noise
            estimate, left = self._denoise(network, noisy, sigma, torch.cat([context, mean], 1))
            return ((estimate - clean).square() / left).mean()

        train(self.denoiser, loss, data, plan, "denoiser")
