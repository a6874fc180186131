"""Per-variable settings, such as a noise level or a bound, spread over a state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda._checks import listing
from xda.bridge._layout import Layout
from xda.cf._labels import conform, match_dim
from xda.cf._units import conversion, magnitude, units_of


def per_value(
    layout: Layout, given: Any, what: str, fill: float, *, difference: bool = True
) -> np.ndarray:
    """A (channel, *grid) array from one setting for all variables, or from one for each.

    A setting is a number, a string or quantity with units, or a DataArray.
    """
    each = given if isinstance(given, Mapping) else dict.fromkeys(layout.names, given)
    unknown = [k for k in each if k not in layout.template.variables]
    if unknown and not isinstance(given, xr.Dataset):
        raise ValueError(f"{what} names {listing(unknown)}; the state has {listing(layout.names)}")
    values = {}
    for name in [k for k in layout.names if each.get(k) is not None]:
        value, like, about = each[name], layout.template[name], f"{what} of {name!r}"
        if isinstance(value, xr.DataArray):
            values[name] = _labelled(value, like, about, difference)
        else:
            number = magnitude(value, units_of(like), about, difference=difference)
            values[name] = xr.Variable(like.dims, np.broadcast_to(number, like.shape))
    out = np.where(layout.valid, layout.spread_out(values, fill), fill)
    if np.isnan(out).any():
        raise ValueError(f"{what} of {layout.name_at(int(np.isnan(out).argmax()))!r} is NaN")
    return out.reshape(layout.shape)


def _labelled(value: xr.DataArray, like: xr.DataArray, what: str, difference: bool) -> xr.Variable:
    absent = [d for d in like.dims if match_dim(d, like, value) is None]
    scale, offset = conversion(units_of(value), units_of(like), what)
    return conform(value, like, what, absent).variable * scale + (0 if difference else offset)
