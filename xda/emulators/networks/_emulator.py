"""What the fitted models share: a conditional mean, and a covariance of the error about it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xda.diffusion import Covariance, batches, evenly, fit_covariance, suits_layers
from xda.emulators.networks._networks import Backbone
from xda.emulators.networks._training import Samples, Training

_SAMPLE_VALUES = 100_000_000  # how much of the history a covariance or a regression sees
_COVARIANCE_VALUES = 600_000  # the size of a fitted covariance
# The most samples that a decomposition takes in some seconds, for states up to each size.
_MOST_SAMPLES = (256, 100_000), (4096, 4096), (math.inf, 2048)
_POOLED = 0.1  # of a point's variance that is its channel's, so that none is near zero
_SIGNIFICANT = 3  # standard errors, by which the history must call for a change to a base


class Emulator(nn.Module):
    """p(next | context) in normalised units: next = mean + scale · z, where z has covariance Q.

    States have `shape`. The context has `inputs` channels, and starts with `frames` past states
    and `forcings` channels. If it is `anchored`, the newest of those frames is another model's
    forecast, and the mean departs from that only as far as the samples clearly call for.
    """

    gaussian = False  # whether z is exactly N(0, Q)
    sampler = "moment"
    scale: Tensor
    slope: Tensor
    forced: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        inputs: int,
        frames: int,
        periodic: Sequence[int],
        forcings: int = 0,
        anchored: bool = False,
    ) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.inputs = inputs
        self.frames = frames
        self.periodic = tuple(periodic)  # axes of (member, *shape)
        self.covariance = Covariance(shape)
        self.register_buffer("scale", self._per_channel())
        self.forcings = forcings
        self.anchored = anchored
        if forcings:
            self.register_buffer("forced", torch.zeros(forcings, shape[0], device="cpu"))

    def predict(self, context: Tensor) -> tuple[Tensor, Tensor]:
        """The conditional mean, and what `denoise` needs to know of the context."""
        raise NotImplementedError

    def denoise(self, z: Tensor, sigma: float, condition: Tensor) -> Tensor:
        """E[z₀ | z = z₀ + σ ε]."""
        raise NotImplementedError

    def fit(self, data: Samples, plan: Training) -> None:
        """Learn from `data`."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON can hold them."""
        return {
            "shape": self.shape,
            "inputs": self.inputs,
            "frames": self.frames,
            "periodic": self.periodic,
            "forcings": self.forcings,
            "anchored": self.anchored,
        }

    @property
    def networks(self) -> list[Backbone]:
        """The networks, in the order in which the constructor takes their sizes."""
        return [module for module in self.modules() if isinstance(module, Backbone)]

    def _per_channel(self) -> Tensor:
        return torch.ones(self.shape[0], *(1,) * (len(self.shape) - 1), device="cpu")

    def _newest(self, context: Tensor) -> Tensor:
        return context[:, (self.frames - 1) * self.shape[0] : self.frames * self.shape[0]]

    def _subset(self, index: np.ndarray) -> np.ndarray:
        """As many samples as a decomposition can take."""
        size = math.prod(self.shape)
        most = next(count for values, count in _MOST_SAMPLES if size <= values)
        return evenly(index, max(min(most, _SAMPLE_VALUES // size), 16))

    def _sample(self, data: Samples, index: np.ndarray) -> tuple[Tensor, Tensor]:
        """The context and the target of a `_subset`."""
        return data.batch(self._subset(index))

    def _forcing(self, context: Tensor) -> Tensor:
        return context[:, self.frames * self.shape[0] :][:, : self.forcings]

    def _persisting(self, context: Tensor) -> Tensor:
        """The state that the mean starts from."""
        return self._newest(context)

    def _persistence(self, context: Tensor) -> Tensor:
        """Each channel's regression on its own last value, and on the forcings at that point."""
        mean = self.slope * self._persisting(context)
        if self.forcings:
            mean = mean + _mixed(self._forcing(context), self.forced)
        return mean

    def _fit_persistence(self, context: Tensor, target: Tensor) -> None:
        last = self._persisting(context)
        if self.forcings:  # the slope is that of what the forcings leave unexplained
            forcing = self._forcing(context)
            last_response, target_response = _responses(forcing, last, target)
            last = last - _mixed(forcing, last_response)
            target = target - _mixed(forcing, target_response)
        power = _channel_mean(last**2).clamp(min=1e-12)
        slope = _channel_mean(last * target) / power
        if self.anchored:  # shrink the slope toward 1, by how far chance could explain it
            scores = (last * (target - slope * last)).reshape(len(last), len(slope), -1).mean(-1)
            variance = scores.square().mean(0).view_as(slope) / (len(last) * power**2)
            share = 1 - _SIGNIFICANT**2 * variance / (slope - 1).square().clamp(min=1e-12)
            slope = 1 + (slope - 1) * share.clamp(min=0)
        self.slope = slope
        if self.forcings:
            self.forced = target_response - last_response * slope.flatten()

    def _worth_it(self, before: Tensor, after: Tensor) -> bool:
        """Whether a correction that turns the errors `before` into those `after` is to be kept."""
        if not self.anchored:
            return True
        gain = (before.square() - after.square()).flatten(1).mean(1)
        # A coefficient that lies t standard errors from zero gains t / 2 standard errors of gain.
        return bool(gain.mean() > _SIGNIFICANT / 2 * gain.std() / math.sqrt(len(gain)))

    @torch.no_grad()
    def _errors(self, data: Samples, index: np.ndarray, size: int) -> Tensor:
        pairs = (data.batch(part) for part in batches(self._subset(index), size))
        return torch.cat([target - self.predict(context)[0] for context, target in pairs])

    def _suits_layers(self, data: Samples) -> bool:
        count = len(self._subset(data.training))
        fits = suits_layers(count, self.shape, self.periodic, _COVARIANCE_VALUES)
        return fits and bool(data.valid.all())

    def _fit_covariance(self, z: Tensor, data: Samples) -> None:
        z = z * torch.from_numpy(data.valid).to(z).view(self.shape)
        masked = int((~data.valid).sum())
        self.covariance = fit_covariance(z, self.periodic, _COVARIANCE_VALUES, masked)

    def _fit_errors(self, errors: Tensor, data: Samples) -> Tensor:
        """Fit Q, and return the scale that it goes with: each channel's, or each point's.

        Errors that vary in size along a periodic axis may be stationary once divided by their own.
        """
        scales = [size_of(errors)]
        if self.periodic and not data.rolled and data.valid.all():
            variance = (1 - _POOLED) * errors.square().mean(0) + _POOLED * scales[0] ** 2
            scales.append(variance.sqrt())
        options = []
        for scale in scales:
            self._fit_covariance(errors / scale, data)
            volume = self.covariance.average(torch.log) + 2 * scale.log().mean()
            options.append((float(volume), scale, self.covariance))
        _, scale, self.covariance = min(options, key=lambda option: option[0])
        return scale

    def _widening(self, data: Samples, batch: int, errors: Tensor) -> Tensor:
        """How much the mean's error on new samples exceeds its `errors` in training."""
        return (size_of(self._errors(data, data.validation, batch)) / size_of(errors)).clamp(min=1)


def size_of(x: Tensor) -> Tensor:
    """Each channel's root mean square, of shape (channel, 1, ...) and never zero."""
    return _channel_mean(x**2).sqrt().clamp(min=1e-7)


def _responses(forcing: Tensor, *fields: Tensor) -> list[Tensor]:
    """The coefficients (forcing, channel) of each field's regression on the forcings."""
    predictors = forcing.movedim(1, 0).flatten(1)
    inverse = torch.linalg.pinv(predictors @ predictors.T, rtol=1e-5, hermitian=True)
    return [inverse @ (predictors @ field.movedim(1, 0).flatten(1).T) for field in fields]


def _mixed(x: Tensor, weights: Tensor) -> Tensor:
    """Channels that are sums of those of x, with `weights` (of x, new)."""
    return (x.movedim(1, -1) @ weights).movedim(-1, 1)


def _channel_mean(x: Tensor) -> Tensor:
    """The mean over samples and grid, of shape (channel, 1, ...)."""
    return x.mean([0, *range(2, x.ndim)], keepdim=True)[0]
