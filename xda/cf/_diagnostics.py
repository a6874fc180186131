"""Per-step diagnostics, which a result carries as coordinates along time."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.cf._units import units_attr

RECORD_ATTRIBUTE = "xda_reports"  # says what became of the reports
ERRORS_ATTRIBUTE = "xda_errors"  # their root mean square by variable, if the call replaced theirs
PLAN_ATTRIBUTE = "xda_plan"  # the filter's settings, and what it has learnt
_MARK = "xda_diagnostic"  # an attribute, with one of the next two values
_PER_STEP = 1
_PAST = 2
_MEANINGS = {
    "n_obs": "reports assimilated",
    "n_rejected": "reports rejected",
    "n_replaced": "members replaced because they became NaN or infinite, or blew up",
    "ess": "effective sample size",
    "tempering": "power of the likelihood in the look-ahead",
    "inflation": "factor on the anomalies before their Kalman update",
    "radius": "half-width of the localisation",
    "vertical_radius": "vertical half-width of the localisation",
    "hybrid": "weight of the static covariance",
    "model_error": "factor on the size of the model's noise",
    "outer_loops": "runs of the model from a corrected start",
}
_COUNTS = ("n_obs", "n_rejected", "n_replaced")


def diagnostic(name: str, dims: list[str], values: np.ndarray, units: str | None) -> xr.Variable:
    """A coordinate that is marked as a diagnostic."""
    values = values.astype(np.int32) if name in _COUNTS else values
    meaning = _MEANINGS.get(name, name.replace("error_factor_", "factor on the stated error of "))
    attrs = {"long_name": meaning, _MARK: _PER_STEP}
    return xr.Variable(dims, values, attrs | units_attr(units))


def restart_variable(variable: xr.Variable, **marks: object) -> xr.Variable:
    """What a continued run needs, marked to go with the diagnostics and never to be stale."""
    attrs = {"long_name": "what a run that continues needs of the last members", _MARK: _PAST}
    return xr.Variable(variable.dims, variable.values.copy(), attrs | marks)


def diagnostic_names(obj: xr.Dataset | xr.DataArray, per_step: bool = False) -> list[Hashable]:
    """The coordinates that a run added; if `per_step`, without those for a restart."""
    kinds = (_PER_STEP,) if per_step else (_PER_STEP, _PAST)
    return [k for k, coord in obj.coords.variables.items() if coord.attrs.get(_MARK) in kinds]
