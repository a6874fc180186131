"""Geoscience data assimilation on xarray. Start with `xda.assimilate`.

Importing xda adds the `.xda` accessor to Datasets and DataArrays. torch and cartopy are loaded only
when they are first needed.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from xda import accessor, errors, observations
from xda.files import open_ensemble, write_ensemble
from xda.observations import Observations, QualityControl, read_observations, write_observations
from xda.support import (
    DivergenceError,
    EnsembleWarning,
    ObservationWarning,
    XdaWarning,
    __version__,
)
from xda.verification import compare

if TYPE_CHECKING:
    from xda import filters, models, operators, plot, samplers, systems, testing, tutorial
    from xda.calibration import Calibration, calibrate, load_calibration
    from xda.driver import assimilate, ensemble, forecast, hindcast, plan, reconstruct
    from xda.emulators import fit, fit_prior, load_model
    from xda.filters import Plan, load_plan
    from xda.models import Parameter
    from xda.screening import Bias
    from xda.sensitivity import impact

__all__ = [
    "Bias",
    "Calibration",
    "DivergenceError",
    "EnsembleWarning",
    "ObservationWarning",
    "Observations",
    "Parameter",
    "Plan",
    "QualityControl",
    "XdaWarning",
    "__version__",
    "accessor",
    "assimilate",
    "calibrate",
    "compare",
    "ensemble",
    "errors",
    "filters",
    "fit",
    "fit_prior",
    "forecast",
    "hindcast",
    "impact",
    "load_calibration",
    "load_model",
    "load_plan",
    "models",
    "observations",
    "open_ensemble",
    "operators",
    "plan",
    "plot",
    "read_observations",
    "reconstruct",
    "samplers",
    "systems",
    "testing",
    "tutorial",
    "write_ensemble",
    "write_observations",
]
_HOMES = dict.fromkeys(["assimilate", "ensemble", "forecast", "hindcast", "plan"], "xda.driver")
_HOMES |= dict.fromkeys(["Plan", "load_plan"], "xda.filters")
_HOMES |= dict.fromkeys(["fit", "fit_prior", "load_model"], "xda.emulators")
_HOMES |= dict.fromkeys(["Calibration", "calibrate", "load_calibration"], "xda.calibration")
_HOMES |= {"Parameter": "xda.models", "Bias": "xda.screening"}
_HOMES |= {"impact": "xda.sensitivity", "reconstruct": "xda.driver"}

logging.getLogger("xda").addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name in __all__:
        return importlib.import_module(f"xda.{name}")
    raise AttributeError(f"module 'xda' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
