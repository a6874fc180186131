"""Models from files, and those that come with the package."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from xda import cf
from xda.bridge import BFLOAT16_ROUNDING, Layout, is_reduced
from xda.diffusion import new_covariance
from xda.emulators.fitting._anamorphosis import Anamorphosis
from xda.emulators.fitting._base_model import BaseModel, Trial
from xda.emulators.fitting._climate import Climate
from xda.emulators.fitting._fitted import KINDS, FittedModel, Learnt
from xda.files import decode_dataset, read_file
from xda.models import Model
from xda.support import listing

_BUNDLED = Path(__file__).parent / "bundled"


def bundled_names() -> list[str]:
    """The names of the models that come with the package."""
    return sorted(path.stem for path in _BUNDLED.glob("*.safetensors"))


def load_model(
    path_or_name: str | os.PathLike[str], *, precision: str = "float32", base: Any = None
) -> Model:
    """Read what `model.save` wrote, or a bundled model by its name. No code is run.

    A string that is a bundled name means the bundled model; write "./name" for a file so called.
    With `precision="bfloat16"` the networks multiply in 16 bits, which is faster on recent
    processors.

    A model from `fit(base=)` needs the same `base` again. That is checked by repeating up to two
    of the forecasts which it made for the fit.

    Example:
        >>> xda.load_model("lorenz63").save("copy.safetensors")
        >>> xda.load_model("copy.safetensors").dt
        0.5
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
        parts = _parts(description, arrays)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"the model file {path} is damaged: {error!r:.200}") from None
    if parts["learnt"].emulator.anchored != (base is not None):
        if base is None:
            raise ValueError(
                f"the model {path} corrects a base, which files never hold: pass base="
            )
        raise ValueError(f"the model {path} was fitted without a base, so it takes none")
    if base is not None:
        base = BaseModel(as_base(base), parts["layout"], parts["step"], parts["forcings"])
    model = FittedModel(**parts, name=name, base=base)
    if not all(trial.matches(base, model._error) for trial in parts["trials"]):
        raise ValueError(
            f"the model {path} was fitted to another base: this one gives other forecasts from the "
            "same states. Pass the base that it was fitted to, or fit again"
        )
    for network in model._emulator.networks:
        network.reduced = reduced
    model.amend_traits(rounding=BFLOAT16_ROUNDING * reduced)
    return model


def as_base(base: Any) -> Any:
    """A base, loaded if it is given by its name or path."""
    return load_model(base) if isinstance(base, str | os.PathLike) else base


def _parts(description: Any, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """The arguments of a `FittedModel` that its file holds."""
    layout = Layout(decode_dataset(description["template"], arrays), description["variables"])
    emulator = KINDS[description["kind"]](**description["emulator"])
    emulator.covariance = new_covariance(layout.shape, **description["covariance"])
    emulator.scale = torch.from_numpy(arrays["emulator/scale"])  # by channel, or by point
    drivers = description.get("drivers")
    link = description.get("link")
    learnt = Learnt(
        Climate(**description["climate"]),
        emulator,
        drivers and Climate(**drivers),
        link and Anamorphosis(link, layout.shape),
    )
    for prefix, module in learnt.modules.items():
        own = {k.partition("/")[2]: v for k, v in arrays.items() if k.startswith(f"{prefix}/")}
        module.load_state_dict({k: torch.from_numpy(v) for k, v in own.items()})
    trials = [
        Trial(**trial | {"arrays": {name: arrays[f"trial{k}/{name}"] for name in trial["arrays"]}})
        for k, trial in enumerate(description.get("trials", ()))
    ]
    step = replace(cf.TimeStep.parse(description["dt"], "dt"), anchor=description.get("anchor"))
    labels = {"origin": description.get("origin", ""), "forcings": description.get("forcings", ())}
    return {"layout": layout, "step": step, "learnt": learnt, "trials": trials, **labels}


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
            "and from_function, from_denoiser and from_earth2studio in xda.models"
        )
    if model is not None and not hasattr(model, "traits"):
        raise TypeError(f"{type(model).__name__} must call super().__init__(template, dt)")
    return model
