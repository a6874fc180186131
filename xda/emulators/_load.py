"""Models from files, and those that come with the package."""

import os
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from xda.bridge import BFLOAT16_ROUNDING, is_reduced
from xda.emulators.fitting._base_model import BaseModel
from xda.emulators.fitting._file import read_model
from xda.emulators.fitting._fitted import FittedModel
from xda.emulators.priors._fitted import FittedPrior
from xda.emulators.priors._learnt import read_prior
from xda.emulators.priors._tiled_model import TiledModel
from xda.files import is_of_kind
from xda.models import Model, Prior
from xda.support import listing

_BUNDLED = Path(__file__).parent / "bundled"

Base = Model | Callable[[xr.Dataset], xr.Dataset] | str | os.PathLike[str]


def bundled_names() -> list[str]:
    """The names of the models that come with the package."""
    return sorted(path.stem for path in _BUNDLED.glob("*.safetensors"))


def load_model(
    path_or_name: str | os.PathLike[str], *, precision: str = "float32", base: Base | None = None
) -> Model:
    """Read a model or a prior that `save` wrote, or a bundled model by its name. No code is run.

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
    if is_of_kind(path, "prior"):
        return _load_prior(path, reduced, base)
    content = read_model(path)
    emulator = content.learnt.emulator
    if emulator.anchored and base is None:
        raise ValueError(f"the model {path} corrects a base, which files never hold: pass base=")
    if base is not None and not emulator.anchored:
        raise ValueError(f"the model {path} was fitted without a base, so it takes none")
    base_model = None
    if base is not None:
        base_model = BaseModel(as_base(base), content.layout, content.step, content.forcings)
    model = FittedModel(content, name=name, base=base_model)
    if not model.knows_its_base():
        raise ValueError(
            f"the model {path} was fitted to another base: this one gives other forecasts from the "
            "same states. Pass the base that it was fitted to, or fit again"
        )
    for network in emulator.networks:
        network.reduced = reduced
    model.amend_traits(rounding=BFLOAT16_ROUNDING if reduced else 0.0)
    return model


def _load_prior(path: Path, reduced: bool, base: Base | None) -> Model:
    if base is not None:
        raise ValueError(f"{path} was fitted without a base, so it takes none")
    parts = read_prior(path)
    if parts.network is not None:
        parts.network.backbone.reduced = reduced
    return FittedPrior(parts) if parts.step is None else TiledModel(parts)


def as_base(base: Base | None) -> Base | None:
    """A base, loaded if it is given by its name or path."""
    return load_model(base) if isinstance(base, str | os.PathLike) else base


def choose_model(model: object, ds: object) -> Model | None:
    """The model given, or the bundled one that `ds` names."""
    if model is None:
        model = getattr(ds, "attrs", {}).get("xda_model")
        if model is not None and str(model) not in bundled_names():
            raise ValueError(
                f"attrs['xda_model'] is {model!r}, but may only name a bundled model "
                f"({listing(bundled_names())}): pass the model itself, or delete the attribute"
            )
    if isinstance(model, str | os.PathLike):
        model = load_model(model)
    if isinstance(model, Prior):
        raise TypeError("this is a prior, which takes no step in time: pass it to xda.reconstruct")
    if model is not None and not isinstance(model, Model):
        raise TypeError(
            f"model must be an xda model, not {type(model).__name__}: see xda.fit, "
            "and from_function, from_denoiser and from_earth2studio in xda.models"
        )
    if model is not None and not hasattr(model, "traits"):
        raise TypeError(f"{type(model).__name__} must call super().__init__(template, dt)")
    return model
