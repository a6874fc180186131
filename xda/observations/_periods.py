"""The periods of sums and means, from the forms in which users give them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.support import listing


def periods_by_variable(period: object, variables: list[str]) -> dict[str, object]:
    if not isinstance(period, Mapping):
        return dict.fromkeys(variables, period)
    unknown = set(period) - set(variables)
    if unknown:
        raise ValueError(f"period= names {listing(unknown)}, not {listing(variables)}")
    return dict(period)


def lengths_of(periods: xr.Variable, dated: bool) -> xr.Variable:
    """Durations in any form as seconds, or as plain numbers if time is not `dated`."""
    values = periods.values
    units = cf.units_of(periods)
    if values.dtype.kind == "m":
        lengths = values / np.timedelta64(1, "s")
    elif values.dtype.kind in "fiu" and (units or not dated):
        lengths = cf.convert(values.astype(float), units, "s" if dated else None, "the period")
    else:
        codes, unique = pd.factorize(values.ravel())
        distinct = [_length_of(period, dated) for period in unique]
        lengths = np.array([*distinct, np.nan])[codes].reshape(values.shape)
    return xr.Variable(periods.dims, np.abs(lengths))  # WMO's codes count them backward


def _length_of(period: object, dated: bool) -> float:
    if period == "":
        return np.nan
    length, in_seconds = cf.duration(period, "a period")
    if length and in_seconds != dated:
        advice = "units, as in '6h' or units={'period': 'h'}" if dated else "to be a plain number"
        raise ValueError(f"a period such as {listing([period])} needs {advice}")
    return length
