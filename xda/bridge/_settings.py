"""Per-variable settings, such as a noise level or a bound, spread over a state."""

from collections.abc import Collection, Mapping

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge._layout import Layout
from xda.support import listing

_HALVINGS = 24  # of a bisection, for single precision
_LEAST_FILL = 99  # an impossible value of at least this size is taken for a fill value


def per_value(
    layout: Layout, given: object, what: str, fill: float, *, difference: bool = True
) -> np.ndarray:
    """A (channel, *grid) array from one setting for all variables, or from one for each.

    A setting is a number, a string or quantity with units, or a DataArray.
    """
    settings = given if isinstance(given, Mapping) else dict.fromkeys(layout.names, given)
    unknown = [k for k in settings if k not in layout.template.variables]
    if unknown and not isinstance(given, xr.Dataset):
        raise ValueError(f"{what} names {listing(unknown)}; the state has {listing(layout.names)}")
    values = {}
    for name in [k for k in layout.names if settings.get(k) is not None]:
        like = layout.template[name]
        values[name] = cf.labelled(
            settings[name], like, f"{what} of {name!r}", difference=difference
        )
    out = np.where(layout.valid, layout.broadcast(values, fill), fill)
    if np.isnan(out).any():
        raise ValueError(f"{what} of {layout.name_at(int(np.isnan(out).argmax()))!r} is NaN")
    return out.reshape(layout.shape)


def bounds_of(layout: Layout, bounds: object) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value at each place, from `(low, high)` by variable."""
    if not isinstance(bounds, Mapping) or not all(map(_is_pair, bounds.values())):
        raise ValueError(f"bounds must map each variable to (low, high), not {bounds!r}")
    lows = {name: low for name, (low, _) in bounds.items()}
    highs = {name: high for name, (_, high) in bounds.items()}
    low = per_value(layout, lows, "a bound", -np.inf, difference=False).ravel()
    high = per_value(layout, highs, "a bound", np.inf, difference=False).ravel()
    if (low > high).any():
        name = layout.name_at(int((low > high).argmax()))
        raise ValueError(f"the bounds of {name!r} are reversed")
    return low, high


def _is_pair(value: object) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def state_bounds(
    layout: Layout, bounds: Mapping[str, tuple[object, object]] | None, fixed: Collection[str] = ()
) -> tuple[np.ndarray, np.ndarray] | None:
    """The bounds that a state is kept within, or None if it has none.

    A variable has those of its quantity, unless it is `fixed` or `bounds` names it. `{}` lifts all.
    """
    if bounds is not None and not bounds:
        return None
    low, high = bounds_of(layout, bounds or {})
    masks = cf.sea_masks(layout.template)
    for name in set(layout.names) - {*(bounds or ()), *fixed}:
        array = layout.template[name]
        span = layout.fields[name].span
        wet = masks.get(name, xr.Variable((), True))
        least, most = cf.physical_bounds(array.where(wet).assign_attrs(array.attrs))
        if np.isfinite([least, most]).any():
            # Land, or a fill value such as −9999, is no amount and stays as it is.
            filled = (abs(array.variable) >= _LEAST_FILL) & cf.impossible(name, array)
            free = layout.broadcast({name: filled | ~wet}, 0)[span] > 0
            low[span] = np.where(free, -np.inf, least)
            high[span] = np.where(free, np.inf, most)
    return (low, high) if np.isfinite(low).any() or np.isfinite(high).any() else None


def within_bounds(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The nearest members x (member, ...) within bounds that keep their mean, if it lies within.

    They are shifted together and then clipped. To clip alone would make rain out of nothing.
    """
    # The shift is found by bisection here, since scipy's root finders cannot run on a GPU.
    mean = x.mean(0)
    reach = x.amax(0) - x.amin(0)
    least = -reach
    most = reach
    for _ in range(_HALVINGS):
        shift = (least + most) / 2
        over = (x + shift).clamp(low, high).mean(0) > mean
        least = torch.where(over, least, shift)
        most = torch.where(over, shift, most)
    moved = (x + (least + most) / 2).clamp(low, high)
    # Where the mean itself is at a bound or beyond it, all members lie exactly on that bound.
    moved = torch.where((mean <= low) | (mean >= high), mean.clamp(low, high), moved)
    return torch.where(((x < low) | (x > high)).any(0), moved, x)
