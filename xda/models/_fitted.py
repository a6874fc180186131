"""Models that `xda.fit` makes, and their files."""

import copy
import os
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from xda._checks import listing, one_of
from xda.bridge._device import to_tensor
from xda.bridge._layout import Layout
from xda.diffusion._covariance import Covariance
from xda.diffusion._edm import DiffusionEmulator
from xda.diffusion._emulator import Emulator
from xda.diffusion._interpolant import InterpolantEmulator
from xda.diffusion._linear import LinearEmulator
from xda.diffusion._networks import Backbone
from xda.diffusion._noise import Noise
from xda.diffusion._transition import Transition
from xda.models._base import Model, Moment
from xda.models._climate import Climate
from xda.models._file import decode_dataset, encode_dataset, read_file, write_file

KINDS: dict[str, type[Emulator]] = {
    "diffusion": DiffusionEmulator,
    "linear": LinearEmulator,
    "interpolant": InterpolantEmulator,
}
_BUNDLED = Path(__file__).parent / "bundled"


class FittedModel(Model):
    """An emulator of anomalies about a climate."""

    _masked = True

    def __init__(self, layout: Layout, dt: Any, climate: Climate, emulator: Emulator) -> None:
        super().__init__(layout, dt)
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

    def _on(self, device: torch.device) -> Self:
        model = copy.copy(self)
        if device.type != "cpu":
            model._climate = copy.deepcopy(self._climate).to(device)
            model._emulator = copy.deepcopy(self._emulator).to(device)
        return model

    def _transition(self, past: Tensor, moment: Moment, noise: Noise) -> Transition:
        climate, emulator = self._climate, self._emulator
        times = moment.number - self._dt * np.arange(self.frames, -1, -1)
        terms = to_tensor(climate.terms(times, moment.calendar), past.device)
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
            "dt": f"{round(self._dt * 1e6)}us" if self._dated else self._dt,
            "template": template,
            "variables": self._layout.names,
            "climate": self._climate.settings(),
            "emulator": self._emulator.settings(),
            "covariance": {"axes": covariance.axes, "rank": covariance.rank},
        }
        for prefix, module in (("climate", self._climate), ("emulator", self._emulator)):
            arrays |= {f"{prefix}/{k}": v.numpy() for k, v in module.state_dict().items()}
        if half:
            arrays |= {
                f"emulator/{k}": v.half().numpy() for k, v in self._emulator.named_parameters()
            }
            arrays |= {k: v.rounded_basis().numpy() for k, v in _bases(self._emulator).items()}
            arrays["climate/coefficients"] = arrays["climate/coefficients"].astype("f4")
        write_file(path, description, arrays)


def bundled_names() -> list[str]:
    """The names of the models that come with the package."""
    return sorted(path.stem for path in _BUNDLED.glob("*.safetensors"))


def load_model(path_or_name: str | os.PathLike[str], *, precision: str = "float32") -> Model:
    """Read what `model.save` wrote, or a bundled model by its name. No code is run.

    A string that is a bundled name means the bundled model; write "./name" for a file so called.
    With `precision="bfloat16"` the networks multiply in 16 bits, which is faster on recent
    processors.
    """
    one_of("precision", precision, ("float32", "bfloat16"))
    name = path_or_name if path_or_name in bundled_names() else None
    path = _BUNDLED / f"{name}.safetensors" if name else Path(path_or_name).expanduser()
    if not path.exists():
        raise FileNotFoundError(
            f"there is no model file {path}; the bundled models are {listing(bundled_names())}"
        )
    description, arrays = read_file(path)
    try:
        model = _assemble(description, arrays)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"the model file {path} is damaged: {error!r:.200}") from None
    for network in model._emulator.modules():
        if isinstance(network, Backbone):
            network.reduced = precision == "bfloat16"
    model._name = None if name is None else str(name)
    return model


def _bases(emulator: Emulator) -> dict[str, Covariance]:
    """The modules that have a basis, by its name in the file."""
    modules = emulator.named_modules()
    return {f"emulator/{k}.basis": v for k, v in modules if isinstance(v, Covariance)}


def _assemble(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> FittedModel:
    layout = Layout(decode_dataset(description["template"], arrays), description["variables"])
    climate = Climate(**description["climate"])
    emulator = KINDS[description["kind"]](**description["emulator"])
    emulator.covariance = Covariance(layout.shape, **description["covariance"])
    emulator.scale = torch.from_numpy(arrays["emulator/scale"])  # by channel, or by point
    bases = _bases(emulator)
    rounded = {k: torch.from_numpy(arrays[k]) for k in bases if arrays[k].dtype.kind == "i"}
    arrays = arrays | {k: bases[k].basis.numpy() for k in rounded}
    for prefix, module in (("climate/", climate), ("emulator/", emulator)):
        own = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        module.load_state_dict({k: torch.from_numpy(v) for k, v in own.items()})
    for name, columns in rounded.items():
        bases[name].restore_basis(columns)
    return FittedModel(layout, description["dt"], climate, emulator)
