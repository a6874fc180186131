"""Models of one time step: fitted, loaded, or wrapped round your own code."""

from collections.abc import Callable

import xda
from xda.diffusion import Noise, Transition
from xda.models._base import Context, FixedError, Model, StepLength, StepTime, draw
from xda.models._dynamics import COPIED, Dynamics, check_climate_range
from xda.models._forcings import Forcings, Given, as_forcings
from xda.models._parameters import Parameter, WithParameters
from xda.models._prior import Prior, oriented, template_like, with_values
from xda.models._traits import Traits
from xda.models.adapters._denoiser import from_denoiser
from xda.models.adapters._diffusers import from_diffusers
from xda.models.adapters._function import from_function
from xda.models.adapters._neuralgcm import NeuralGCM
from xda.models.adapters._numerical import NumericalModel
from xda.models.earth2studio._model import from_earth2studio
from xda.models.gencast._model import GenCast
from xda.models.programs._model import from_command

__all__ = [
    "Context",
    "GenCast",
    "Model",
    "NeuralGCM",
    "Noise",
    "Prior",
    "StepTime",
    "Transition",
    "fit",
    "from_command",
    "from_denoiser",
    "from_diffusers",
    "from_earth2studio",
    "from_function",
    "load_model",
]


def __getattr__(name: str) -> Callable[..., Model]:
    """Every way to get a model is listed here. These two belong to the emulators, a floor up."""
    if name in ("fit", "load_model"):
        return getattr(xda, name)
    raise AttributeError(f"module 'xda.models' has no attribute {name!r}")
