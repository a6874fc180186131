"""Models from files, and those that come with the package."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from xda.bridge import Layout, is_reduced
from xda.diffusion import Covariance
from xda.models._base import Model
from xda.models.fitting._climate import Climate
from xda.models.fitting._file import decode_dataset, read_file
from xda.models.fitting._fitted import KINDS, FittedModel
from xda.support import listing

_BUNDLED = Path(__file__).parent / "bundled"


def bundled_names() -> list[str]:
    """The names of the models that come with the package."""
    return sorted(path.stem for path in _BUNDLED.glob("*.safetensors"))


def load_model(path_or_name: str | os.PathLike[str], *, precision: str = "float32") -> Model:
    """Read what `model.save` wrote, or a bundled model by its name. No code is run.

    A string that is a bundled name means the bundled model; write "./name" for a file so called.
    With `precision="bfloat16"` the networks multiply in 16 bits, which is faster on recent
    processors.
    """
    reduced = is_reduced(precision)
    name = str(path_or_name) if path_or_name in bundled_names() else ""
    path = _BUNDLED / f"{name}.safetensors" if name else Path(path_or_name).expanduser()
    if not path.exists():
        raise FileNotFoundError(
            f"there is no model file {path}; the bundled models are {listing(bundled_names())}"
        )
    description, arrays = read_file(path)
    try:
        model = _assemble(description, arrays, name)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"the model file {path} is damaged: {error!r:.200}") from None
    for network in model._emulator.networks:
        network.reduced = reduced
    return model


def _assemble(description: Any, arrays: dict[str, np.ndarray], name: str) -> FittedModel:
    layout = Layout(decode_dataset(description["template"], arrays), description["variables"])
    climate = Climate(**description["climate"])
    emulator = KINDS[description["kind"]](**description["emulator"])
    emulator.covariance = Covariance(layout.shape, **description["covariance"])
    emulator.scale = torch.from_numpy(arrays["emulator/scale"])  # by channel, or by point
    for prefix, module in (("climate/", climate), ("emulator/", emulator)):
        own = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        module.load_state_dict({k: torch.from_numpy(v) for k, v in own.items()})
    origin = description.get("origin", "")
    return FittedModel(layout, description["dt"], climate, emulator, origin, name)


def choose_model(model: Any, ds: Any) -> Model | None:
    """The model given, or the bundled one that `ds` names."""
    if model is None:
        model = getattr(ds, "attrs", {}).get("xda_model")
        if model is not None and str(model) not in bundled_names():
            raise ValueError(
                f"attrs['xda_model'] is {model!r}, but may only name a bundled model "
                f"({listing(bundled_names())}): pass the model itself, or delete the attribute"
            )
    if isinstance(model, str | os.PathLike):
        return load_model(model)
    if model is not None and not isinstance(model, Model):
        raise TypeError(
            f"model must be an xda model, not {type(model).__name__}: see xda.fit, "
            "xda.models.from_function and xda.models.from_denoiser"
        )
    if model is not None and not hasattr(model, "_layout"):
        raise TypeError(f"{type(model).__name__} must call super().__init__(template, dt)")
    return model
