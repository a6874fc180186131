"""The models that `xda.fit` makes."""

import copy
import os
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from xda.bridge._device import to_numpy, to_tensor
from xda.bridge._layout import Layout
from xda.cf._calendar import as_duration
from xda.diffusion._covariance import Covariance
from xda.diffusion._edm import DiffusionEmulator
from xda.diffusion._emulator import Emulator
from xda.diffusion._interpolant import InterpolantEmulator
from xda.diffusion._linear import LinearEmulator
from xda.diffusion._noise import Noise
from xda.diffusion._transition import Transition
from xda.models._base import Instant, Model
from xda.models._climate import Climate
from xda.models._file import encode_dataset, write_file

KINDS: dict[str, type[Emulator]] = {
    "diffusion": DiffusionEmulator,
    "linear": LinearEmulator,
    "interpolant": InterpolantEmulator,
}


class FittedModel(Model):
    """An emulator of anomalies about a climate."""

    _masked = True

    def __init__(
        self, layout: Layout, dt: Any, climate: Climate, emulator: Emulator, origin: str
    ) -> None:
        super().__init__(layout, dt)
        self._origin = origin  # what it was fitted on, in words
        self._climate, self._emulator = climate, emulator.eval().requires_grad_(False)
        self._kind = next(k for k, kind in KINDS.items() if isinstance(emulator, kind))
        self.frames = emulator.frames
        on_grid = len(layout.shape) > 1
        self._sampler = emulator.sampler if on_grid or emulator.sampler != "moment" else "dpm2m"
        self._guidance = "covariance" if emulator.gaussian else "mmps"
        self._shrinkage = 0.3 if on_grid else 0.0
        self._cost = 16.0 if emulator.gaussian else 16.0 + 2000 / layout.shape[0]

    def _describe(self) -> str:
        weights = sum(weight.numel() for weight in self._emulator.parameters())
        name = f" {self._name!r}" if self._name else ""
        return f"fitted {self._kind} model{name}" + (f", {weights:,} weights" if weights else "")

    def _details(self) -> list[str]:
        layout, emulator = self._layout, self._emulator
        share = float(emulator.covariance.average(lambda value: value))
        variance = (
            to_numpy((self._climate.scale * emulator.scale).expand(layout.shape)) ** 2 * share
        )
        errors = (
            f"{k} {variance.ravel()[f.span].mean() ** 0.5:.2g}" for k, f in layout.fields.items()
        )
        origin = [f"fitted on: {self._origin}"] if self._origin else []
        return [*origin, f"expected error of a step: {', '.join(errors)}"]

    def _natural(self) -> np.ndarray:
        return to_numpy(self._climate.scale)

    def _strange(self, state: Tensor) -> list[str]:
        centre, *waves = self._climate.coefficients
        usual = 10 * self._climate.scale + 1e-5 * centre.abs() + 2 * sum(w.abs() for w in waves)
        excess = ((state - centre).abs() / usual).flatten()
        return [k for k, field in self._layout.fields.items() if excess[field.span].nanmedian() > 1]

    def _on(self, device: torch.device) -> Self:
        model = copy.copy(self)
        if device.type != "cpu":
            model._climate = copy.deepcopy(self._climate).to(device)
            model._emulator = copy.deepcopy(self._emulator).to(device)
        return model

    def _transition(self, past: Tensor, instant: Instant, noise: Noise) -> Transition:
        climate, emulator = self._climate, self._emulator
        times = instant.number - self._dt * np.arange(self.frames, -1, -1)
        terms = to_tensor(climate.terms(times, instant.calendar), past.device)
        cycle, scale = climate.cycle(terms).to(past.dtype), climate.scale.to(past.dtype)
        anomalies = ((past - cycle[:-1]) / scale).nan_to_num()
        mean, condition = emulator.predict(climate.context(anomalies, terms[-1:]))
        return Transition(
            mean=cycle[-1] + scale * mean,
            scale=scale * emulator.scale,
            condition=condition,
            denoiser=emulator.denoise,
            covariance=emulator.covariance,
            gaussian=emulator.gaussian,
        )

    def save(self, path: str | os.PathLike[str], *, half: bool = False) -> None:
        template, arrays = encode_dataset(self._layout.template)
        covariance = self._emulator.covariance
        description = {
            "kind": self._kind,
            "dt": as_duration(self._dt, self._dated),
            "origin": self._origin,
            "template": template,
            "variables": self._layout.names,
            "climate": self._climate.settings(),
            "emulator": self._emulator.settings(),
            "covariance": {"axes": covariance.axes, "rank": covariance.rank},
        }
        for prefix, module in (("climate", self._climate), ("emulator", self._emulator)):
            arrays |= {f"{prefix}/{k}": v.numpy() for k, v in module.state_dict().items()}
        if half:
            for name, weight in self._emulator.named_parameters():
                arrays[f"emulator/{name}"] = weight.half().numpy()
            for name, part in self._emulator.named_modules():
                if isinstance(part, Covariance):
                    arrays[f"emulator/{name}.basis"] = part.rounded_basis().numpy()
            arrays["climate/coefficients"] = arrays["climate/coefficients"].astype("f4")
        write_file(path, description, arrays)
