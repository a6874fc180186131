"""Models of one time step: fitted, loaded, or wrapped round your own code."""

from xda.diffusion import Noise, Transition
from xda.models._base import Context, Model, StepTime
from xda.models._dynamics import COPIED, Dynamics, check_climate_range
from xda.models._forcings import Forcings, as_forcings
from xda.models._load import choose_model, load_model
from xda.models.adapters._denoiser import from_denoiser
from xda.models.adapters._function import from_function
from xda.models.adapters._numerical import NumericalModel
from xda.models.earth2studio._model import from_earth2studio
from xda.models.fitting._anamorphosis import found_bounds
from xda.models.fitting._climate import anomalies_of
from xda.models.fitting._file import decode_dataset, encode_dataset, read_file, write_file
from xda.models.fitting._fit import fit
from xda.models.gencast._model import GenCast

__all__ = [
    "Context",
    "GenCast",
    "Model",
    "Noise",
    "StepTime",
    "Transition",
    "fit",
    "from_denoiser",
    "from_earth2studio",
    "from_function",
    "load_model",
]
