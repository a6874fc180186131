"""A conditional EDM denoiser, preconditioned by the fitted covariance."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from xda.diffusion import (
    Covariance,
    LayeredCovariance,
    at_level,
    evenly,
    fit_span,
    per_member,
    posterior_variance,
)
from xda.emulators.networks._accumulation import accumulation
from xda.emulators.networks._advection import fit_shooting, fit_transport, new_shooting
from xda.emulators.networks._damping import fit_damping
from xda.emulators.networks._emulator import Emulator, size_of
from xda.emulators.networks._linear import gaussian_denoiser
from xda.emulators.networks._networks import Architecture, Backbone
from xda.emulators.networks._noisy import Noisy
from xda.emulators.networks._shooting import Shooting
from xda.emulators.networks._training import Samples, Training, tabulate, train
from xda.emulators.networks._transport import Resolution, Transport

_LOWEST = 0.01  # noise level of training, which is negligible
_HIGHEST = 30.0  # noise level of training, at least
_DROWNED = 4  # training goes on to this many standard deviations of Q's leading direction
_IN_SPAN = 0.01  # of a step's change, that may lie outside the span and pass for rounding
# Shares of the time budget.
_TRAINING = 0.9  # for all networks; the rest is for covariances
_DONE = 0.97  # by which the denoiser is to be trained
_LEAST = 0.1  # that a late stage gets, even if earlier ones overran
_TRANSPORT = 0.1
_SHOOTING = 0.4  # of the denoiser's part
_SMALLEST = 8  # points along each axis of a grid that may have a transport
_FEW = 512  # samples that are enough for a slope or a spectrum
_prepared = WeakTensorKeyDictionary()  # by condition, which a sampler passes at each of its levels


class DiffusionEmulator(Emulator):
    """The average of some networks gives the conditional mean, and a last denoises the error z.

    D(z, σ) = G z + c_out F(G z / a, (z − G z) / (σ √(1 + σ²)), context), with G = Q (Q + σ² I)⁻¹,
    a² the variance of G z, and c_out = a √(mean eigenvalue of σ² G). This is EDM's preconditioning
    with a covariance in the place of σ_data². An untrained F leaves the exact Gaussian denoiser,
    and σ² ∂D/∂z stays bounded as σ grows, which MMPS needs.

    Where the fields move, a `transport` carries the last state on for the networks of the mean, and
    the estimate of a `shooting` may take the place of G z. A state of many layers may have a
    `damping` of its mean.
    """

    change: Tensor
    limits: Tensor  # of the context in training; beyond them, an anchored mean follows its base

    def __init__(
        self,
        networks: Sequence[dict[str, Any]],
        seed: int = 0,
        span: int = 0,
        transport: dict[str, Any] | None = None,
        shooting: dict[str, Any] | None = None,
        damping: bool = False,
        **state: Any,
    ) -> None:
        super().__init__(**state)
        shape = self.shape
        inputs = self.inputs
        periodic = self.periodic
        *first, last = (Architecture(**size) for size in networks)
        channels = shape[0]
        # The first mean takes the seed 2·seed, the denoiser the next, and further means the rest.
        generators = [torch.Generator().manual_seed(2 * seed + k) for k in range(len(networks))]
        for_denoiser = generators.pop(1)
        mean_inputs = inputs + channels if transport else inputs
        self.means = nn.ModuleList(
            Backbone(mean_inputs, channels, size, generator)
            for size, generator in zip(first, generators, strict=True)
        )
        self.denoiser = Backbone(inputs + 3 * channels, channels, last, for_denoiser)
        self.span = Covariance(shape, periodic, span) if span else None
        self.damping = LayeredCovariance(shape, periodic) if damping else None
        self.transport = Transport(shape, **transport) if transport else None
        self.shooting = (
            Shooting(self.transport, **shooting) if self.transport and shooting else None
        )
        self.register_buffer("slope", self._per_channel())
        self.register_buffer("change", self._per_channel())
        if self.anchored:
            limits = torch.zeros(2, inputs, *(1,) * (len(shape) - 1), device="cpu")
            self.register_buffer("limits", limits)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "networks": [asdict(network.size) for network in self.networks],
            "span": self.span.rank if self.span else 0,
            "transport": self.transport.settings() if self.transport else None,
            "shooting": self.shooting.settings() if self.shooting else None,
            "damping": self.damping is not None,
        }

    def predict(self, context: Tensor) -> tuple[Tensor, Tensor]:
        return self._predict(context)

    def _predict(self, context: Tensor, *carried: Tensor) -> tuple[Tensor, Tensor]:
        """As `predict`, but the transport's result may be given, as `carried`."""
        if self.span is not None:  # networks never saw what lies outside it, and would amplify that
            count = self.frames * self.shape[0]
            past = self.span.project(context[:, :count].reshape(-1, *self.shape))
            context = torch.cat([past.reshape(context[:, :count].shape), context[:, count:]], 1)
        if self.transport is not None and not carried:
            carried = (self.transport(self._newest(context)),)
        seen = torch.cat([context, *carried], 1)
        mean = torch.stack([self._mean(network, seen) for network in self.means]).mean(0)
        if self.damping is not None:
            mean = self.damping.project(mean)
        if not self.anchored:
            return mean, torch.cat([context, mean], 1)
        familiar = context.clamp(*self.limits)
        return mean, torch.cat([familiar, mean + self._persistence(familiar - context)], 1)

    def denoise(self, z: Tensor, sigma: float, condition: Tensor) -> Tensor:
        prepared = _prepared.get(condition)
        if prepared is None:
            prepared = self.denoiser.prepared(condition)
            if not prepared.requires_grad:
                _prepared[condition] = prepared
        level = z.new_full((1,), sigma)
        return self._denoise(self.denoiser, z, level, condition, prepared, self.scale)[0]

    def _persisting(self, context: Tensor) -> Tensor:
        return self._newest(context) if self.transport is None else context[:, self.inputs :]

    def _mean(self, network: nn.Module, context: Tensor) -> Tensor:
        familiar = context.clamp(*self.limits) if self.anchored else context
        change = network(familiar, context.new_zeros(1)).float()
        return self._persistence(context) + self.change * change

    def _denoise(
        self,
        network: nn.Module,
        z: Tensor,
        sigma: Tensor,
        condition: Tensor,
        prepared: Tensor,
        scale: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """D, and the error variance that it would have without the network."""
        level = sigma[:, None]
        with torch.autocast(z.device.type, enabled=False):
            left = self.covariance.average(posterior_variance(level))
            if self.shooting is None:
                smooth = gaussian_denoiser(self.covariance, z, level)
            else:
                smooth = self._shooting_estimate(self.shooting, z, sigma, condition, scale)[0]
                left = left * at_level(self.shooting.left, sigma).exp()
        left = per_member(left, z)
        seen = per_member(self.covariance.average(lambda v: v**2 / (v + level**2)), z).sqrt()
        rough = (z - smooth) * per_member(1 / (sigma * (1 + sigma**2).sqrt()), z)
        code = sigma.clamp(_LOWEST, self._highest).log() / 4
        out = network(torch.cat([smooth / seen, rough], 1), code, prepared).float()
        return smooth + seen * left.sqrt() * out, left

    def _shooting_estimate(
        self, layer: nn.Module, z: Tensor, sigma: Tensor, condition: Tensor, scale: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The estimate of a `Shooting`, and the z that it reached, in units of `scale`."""
        assert isinstance(layer, Shooting)
        last = self._newest(condition)
        mean = condition[:, self.inputs :]
        reached = layer(z, sigma, last, mean, scale)
        return layer.estimate(z, sigma, reached, self.covariance), reached

    @property
    def _highest(self) -> float:
        return max(_DROWNED * math.sqrt(self.covariance.largest), _HIGHEST)

    def _fit_span(self, data: Samples, states: Tensor) -> Covariance | None:
        """The subspace of some training `states`, if held-out states lie in it too."""
        span = fit_span(states, self.periodic) if data.valid.all() else None
        if span is None:
            return None
        later = self._sample(data, data.validation)[1]
        outside = size_of(later - span.project(later))
        return span if (outside < _IN_SPAN * self.change).all() else None

    def fit(self, data: Samples, plan: Training) -> None:
        start = time.monotonic()
        self._fit_baseline(data)
        resolutions, carried = self._fit_means(data, plan, start)
        self.damping, divisors = self._fit_damping(data, plan) or (None, 1)

        errors = self._errors(data, data.training, plan.batch)
        trained_scale = self._fit_errors(errors, data)
        self.scale = trained_scale * self._widening(data, plan.batch, errors)
        means = tabulate(lambda *given: self._predict(*given)[0], data, plan.batch, *carried)
        noisy = Noisy(data, means, trained_scale, self.scale, (_LOWEST, self._highest))

        def seconds_left() -> float:
            return max(_DONE * plan.seconds - (time.monotonic() - start), _LEAST * plan.seconds)

        if resolutions:
            assert self.transport is not None
            some = errors[:: len(errors) // _FEW + 1] / trained_scale
            layer = new_shooting(self.transport, resolutions, some)
            brief = replace(plan, seconds=_SHOOTING * seconds_left())
            self.shooting = fit_shooting(
                layer, self._shooting_estimate, self.covariance, noisy, brief
            )
        self._fit_denoiser(noisy, replace(plan, seconds=seconds_left()))
        self.covariance.measure(noisy.errors(self.denoise, plan), float(data.valid.mean()))
        if self.damping:  # only now, or the denoiser would learn to undo it
            self.damping.values /= divisors

    def _fit_damping(
        self, data: Samples, plan: Training
    ) -> tuple[LayeredCovariance, Tensor] | None:
        if self.span or self.transport or self.anchored or not self._suits_layers(data):
            return None

        def pair(index: np.ndarray) -> tuple[Tensor, Tensor]:
            states = self._sample(data, index)[1]
            return states, states - self._errors(data, index, plan.batch)

        widening = accumulation(self, data, plan.horizon, plan.batch) or 1
        return fit_damping(pair(data.training), pair(data.validation), self.periodic, widening)

    def _fit_baseline(self, data: Samples) -> None:
        """Fit what needs no network: the regression on the last state, and the span."""
        context, target = self._sample(data, data.training)
        self._fit_persistence(context, target)
        self.change = size_of(target - self._persistence(context))
        if self.anchored:
            ends = context.movedim(1, 0).flatten(1).aminmax(dim=1)
            self.limits = torch.stack(ends).view_as(self.limits)
        self.span = self._fit_span(data, target)

    def _fit_means(
        self, data: Samples, plan: Training, start: float
    ) -> tuple[list[Resolution], list[np.ndarray]]:
        """Train the networks of the mean, on top of a transport if that does better.

        Returns:
            The resolutions that any transport could run at, and the states that it carried on.
        """
        share = _TRAINING * plan.mean_steps / (len(self.means) * plan.mean_steps + plan.steps)
        mean_plan = replace(plan, steps=plan.mean_steps, seconds=share * plan.seconds)
        grid = self.shape[1:]
        planar = len(grid) == 2 and min(grid) >= _SMALLEST
        if plan.transport and not planar:
            raise ValueError(f"transport needs a grid of two axes, of {_SMALLEST} points or more")
        rival = math.inf if plan.transport else self._train_mean(0, data, mean_plan)
        transport = None
        if planar and plan.transport is not False:
            brief = replace(mean_plan, seconds=_TRANSPORT * plan.seconds)
            periodic = self.denoiser.size.periodic
            transport = fit_transport(data, brief, periodic, self._newest, self.change, rival)

        resolutions: list[Resolution] = []
        carried = []
        untrained = range(1, len(self.means))
        if transport is not None:
            layer, resolutions = transport
            carried.append(self._adopt(layer, data, plan.batch))
            untrained = range(len(self.means))
            seconds = max(plan.seconds - (time.monotonic() - start), _LEAST * plan.seconds)
            mean_plan = replace(mean_plan, seconds=share * seconds)
        for k in untrained:
            self._train_mean(k, data, mean_plan, *carried)
        if self.anchored and not self._networks_help(data, plan.batch):
            self.change.zero_()
        return resolutions, carried

    def _networks_help(self, data: Samples, batch: int) -> bool:
        """Whether the networks of the mean clearly lower its error on held-out samples."""
        context, target = self._sample(data, data.validation)
        errors = self._errors(data, data.validation, batch)
        plain = target - self._persistence(context)
        return self._worth_it(plain / self.change, errors / self.change)

    def _adopt(self, layer: Transport, data: Samples, batch: int) -> np.ndarray:
        """Start the means afresh from the states that `layer` carries on, and return those."""
        self.transport = layer
        inputs = self.inputs + self.shape[0]
        wider = (
            Backbone(inputs, self.shape[0], old.size, old.generator) for old in self.networks[:-1]
        )
        self.means = nn.ModuleList(wider).to(data.device)
        carried = tabulate(lambda context: layer(self._newest(context)), data, batch)
        index = evenly(self._subset(data.training), _FEW)
        context, target = data.batch(index)
        context = torch.cat([context, torch.from_numpy(carried[index]).to(data.device)], 1)
        self._fit_persistence(context, target)
        self.change = size_of(target - self._persistence(context))
        return carried

    def _train_mean(self, k: int, data: Samples, plan: Training, *carried: np.ndarray) -> float:
        def loss(network: nn.Module, index: np.ndarray, generator: torch.Generator) -> Tensor:
            more = [torch.from_numpy(table[index]).to(data.device) for table in carried]
            context, target, *more = data.shuffle([*data.batch(index), *more], generator)
            mean = self._mean(network, torch.cat([context, *more], 1))
            return ((mean - target) / self.change).square().mean()

        name = f"mean {k + 1}" + (", with transport" if carried else "")
        return train(self.networks[k], loss, data, plan, name)

    def _fit_denoiser(self, noisy: Noisy, plan: Training) -> None:
        def loss(network: nn.Module, index: np.ndarray, generator: torch.Generator) -> Tensor:
            assert isinstance(network, Backbone)
            clean, z, sigma, condition = noisy.batch(index, generator, network.training)
            prepared = network.prepared(condition)
            scale = noisy.scale(network.training)
            estimate, left = self._denoise(network, z, sigma, condition, prepared, scale)
            return ((estimate - clean).square() / left).mean()

        train(self.denoiser, loss, noisy.data, plan, "denoiser")
