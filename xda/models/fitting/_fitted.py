"""The models that `xda.fit` makes."""

import copy
import os
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from xda import cf, diffusion
from xda.bridge import Layout, to_numpy, to_tensor
from xda.diffusion import Covariance, Emulator, Transition
from xda.models._base import Context, Model
from xda.models.fitting._climate import Climate
from xda.models.fitting._file import encode_dataset, write_file

_SHRINKAGE = 0.3  # of MMPS's covariance toward the fitted one on a grid, set by trial
_STATES, _ACTIVATIONS = 16.0, 2000  # rough working memory: copies of a state, and fields of a U-Net
_FAMILIAR = 10  # standard deviations of the climate, which no weather exceeds over half the grid
KINDS: dict[str, type[Emulator]] = {
    "diffusion": diffusion.DiffusionEmulator,
    "linear": diffusion.LinearEmulator,
    "interpolant": diffusion.InterpolantEmulator,
}


class FittedModel(Model):
    """An emulator of anomalies about a climate."""

    _masked = True
    _curvature = 4.0  # by trial on three-hourly pressures in daily steps; from 4 to 16 serve alike

    def __init__(
        self, layout: Layout, dt: Any, climate: Climate, emulator: Emulator, origin: str, name: str
    ) -> None:
        super().__init__(layout, dt)
        self._origin = origin  # what it was fitted on, in words
        self._climate, self._emulator = climate, emulator.eval().requires_grad_(False)
        self._kind = next(k for k, kind in KINDS.items() if isinstance(emulator, kind))
        self.frames = emulator.frames
        on_grid = len(layout.shape) > 1
        self.sampler = emulator.sampler if on_grid or emulator.sampler != "moment" else "dpm2m"
        self._guidance = "covariance" if emulator.gaussian else "mmps"
        self._shrinkage = _SHRINKAGE if on_grid else 0.0
        self._cost = _STATES + (0 if emulator.gaussian else _ACTIVATIONS / layout.shape[0])
        centre, *waves = climate.coefficients
        width = _FAMILIAR * climate.scale + 1e-5 * centre.abs() + 2 * sum(w.abs() for w in waves)
        self._climate_range, self._climate_spread = (centre, width), to_numpy(climate.scale)
        weights = sum(weight.numel() for weight in emulator.parameters())
        title = f"fitted {self._kind} model" + (f" {name!r}" if name else "")
        self._name, self._title = (
            name or None,
            title + (f", {weights:,} weights" if weights else ""),
        )

    def __repr__(self) -> str:
        layout, emulator = self._layout, self._emulator
        share = float(emulator.covariance.average(lambda value: value))
        variance = share * to_numpy(self._climate.scale * emulator.scale) ** 2
        variance = np.broadcast_to(variance, layout.shape)
        errors = (
            f"{k} {variance.ravel()[f.span].mean() ** 0.5:.2g}" for k, f in layout.fields.items()
        )
        origin = [f"fitted on: {self._origin}"] if self._origin else []
        step = f"expected error of a step: {', '.join(errors)}"
        return "\n  ".join([super().__repr__(), *origin, step])

    def to(self, device: torch.device) -> Self:
        model = copy.copy(self)
        if device.type != "cpu":
            model._climate = copy.deepcopy(self._climate).to(device)
            model._emulator = copy.deepcopy(self._emulator).to(device)
        return model

    def transition(self, past: Tensor, context: Context) -> Transition:
        climate, emulator = self._climate, self._emulator
        times = context.time.numeric_end - self._dt * np.arange(self.frames, -1, -1)
        terms = to_tensor(climate.terms(times, context.time.calendar), past.device)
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
            "dt": cf.as_duration(self._dt, self._dated),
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
