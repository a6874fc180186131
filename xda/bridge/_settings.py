"""Per-variable settings, such as a noise level or a bound, spread over a state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda._checks import listing
from xda.bridge._layout import Layout
from xda.cf._labels import labelled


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
    values = {
        name: labelled(
            each[name], layout.template[name], f"{what} of {name!r}", difference=difference
        )
        for name in layout.names
        if each.get(name) is not None
    }
    out = np.where(layout.valid, layout.spread_out(values, fill), fill)
    if np.isnan(out).any():
        raise ValueError(f"{what} of {layout.name_at(int(np.isnan(out).argmax()))!r} is NaN")
    return out.reshape(layout.shape)


def bounds_of(layout: Layout, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value at each place, from `(low, high)` by variable."""
    if not isinstance(bounds, Mapping) or any(
        not isinstance(b, tuple | list) or len(b) != 2 for b in bounds.values()
    ):
        raise ValueError(f"bounds must map each variable to (low, high), not {bounds!r}")
    low, high = (
        per_value(
            layout, {k: b[side] for k, b in bounds.items()}, "a bound", fill, difference=False
        ).ravel()
        for side, fill in enumerate((-np.inf, np.inf))
    )
    if (low > high).any():
        raise ValueError(
            f"the bounds of {layout.name_at(int((low > high).argmax()))!r} are reversed"
        )
    return low, high
