"""Per-step diagnostics, which a result carries as coordinates along time."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

_MARK = "xda_diagnostic"
_MEANINGS = {
    "n_obs": "reports assimilated",
    "n_rejected": "reports rejected",
    "n_replaced": "members replaced because they became NaN or infinite",
    "ess": "effective sample size",
    "tempering": "exponent of the tempered weights",
    "radius": "half-width of the localisation",
    "ancestor": "the member at the time before from which this one descends",
}
COUNTS = ("n_obs", "n_rejected", "n_replaced")


def diagnostic(name: str, dims: list[str], values: np.ndarray) -> xr.Variable:
    """A coordinate that is marked as a diagnostic."""
    values = values.astype(np.int32) if name in COUNTS else values
    return xr.Variable(dims, values, {"long_name": _MEANINGS[name], _MARK: 1})


def diagnostic_names(obj: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """The coordinates that a run added."""
    return [name for name, coord in obj.coords.variables.items() if _MARK in coord.attrs]
