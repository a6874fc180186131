"""Models of one time step: fitted, loaded, or wrapped round your own code."""

from xda.models._base import Model
from xda.models._denoiser import from_denoiser
from xda.models._fit import fit
from xda.models._function import from_function
from xda.models._gencast._model import GenCast
from xda.models._load import load_model

__all__ = ["GenCast", "Model", "fit", "from_denoiser", "from_function", "load_model"]
