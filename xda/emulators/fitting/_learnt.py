"""What a fit learns."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from xda.diffusion import Sampler, Transition, suited_sampler
from xda.emulators.fitting._anamorphosis import Anamorphosis
from xda.emulators.fitting._climate import Climate
from xda.emulators.networks._edm import DiffusionEmulator
from xda.emulators.networks._emulator import Emulator
from xda.emulators.networks._interpolant import InterpolantEmulator
from xda.emulators.networks._linear import LinearEmulator

KINDS: dict[str, type[Emulator]] = {
    "diffusion": DiffusionEmulator,
    "linear": LinearEmulator,
    "interpolant": InterpolantEmulator,
}


@dataclass(frozen=True, eq=False)
class FittedParts:
    """All that a fit learns, which is all that its file holds besides labels."""

    climate: Climate
    emulator: Emulator
    drivers: Climate | None = None  # the climate of the forcings
    link: Anamorphosis | None = None

    @property
    def kind(self) -> str:
        """The emulator's name in `KINDS`."""
        return next(name for name, kind in KINDS.items() if type(self.emulator) is kind)

    @property
    def modules(self) -> dict[str, nn.Module]:
        """The parts that it has."""
        return {name: part for name, part in vars(self).items() if part is not None}

    @property
    def sampler(self) -> str | Sampler:
        """The shortest that keeps the emulator's distribution."""
        emulator = self.emulator
        if emulator.sampler != "moment":
            return emulator.sampler
        return suited_sampler(emulator.covariance, on_grid=len(emulator.shape) > 1)

    def arrays(self) -> dict[str, np.ndarray]:
        """All its numbers, by the names that they have in a file."""
        return {
            f"{prefix}/{name}": tensor.numpy()
            for prefix, module in self.modules.items()
            for name, tensor in module.state_dict().items()
        }

    def to(self, device: torch.device) -> Self:
        """A copy on `device`."""
        moved: dict[str, Any] = {
            name: copy.deepcopy(module).to(device) for name, module in self.modules.items()
        }
        return replace(self, **moved)

    def transition(self, context: Tensor, terms: Tensor, dtype: torch.dtype) -> Transition:
        """That of the latent state, from the networks' `context` and the next time's `terms`."""
        emulator = self.emulator
        scale = self.climate.scale.to(dtype)
        mean, condition = emulator.predict(context)
        return Transition(
            mean=self.climate.cycle(terms, "lift").to(dtype) + scale * mean,
            scale=scale * emulator.scale,
            condition=condition,
            denoiser=emulator.denoise,
            covariance=emulator.covariance,
            gaussian=emulator.gaussian,
        )
