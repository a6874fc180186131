"""Members that blow up in a step, though their values are still finite."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_numpy
from xda.filters._communicator import Communicator

_BEYOND_POSSIBLE = 3  # times the largest size that a quantity can have on Earth
_BEYOND_OTHERS = 1000  # times the largest size before the step, where that limit is not known
_NEXT_TO_ZERO = 0.01  # of the least that a temperature or a pressure can be
_HOUR = 3600.0
_YEAR = 365 * cf.DAY  # a sum may have been running for so long
_SHOWERY = 0.01  # a field that is never negative, and somewhere below this share of its peak


class Runaways:
    """Tells them by each variable's least and greatest value in a member, and its larger size.

    A known quantity runs away when it leaves what is possible far behind, or leaps out of it to
    either side, as to a fill value. Any other does when it dwarfs both all members before the step
    and some member after it, unless it comes in showers.
    """

    def __init__(self, layout: Layout) -> None:
        variables = [layout.template[name] for name in layout.names]
        self._spans = [field.span for field in layout.fields.values()]
        self._limits = np.array([_limit(variable) for variable in variables])
        self._is_amount = np.array([_is_amount(variable) for variable in variables])
        ranges = np.array([_ranges(variable) for variable in variables])
        self._possible = ranges[:, 0].T[:, None]  # like `_ends`, with one member
        self._far = ranges[:, 1].T[:, None]
        self._suspected = False  # at the last step

    def among(self, before: Tensor, after: Tensor, comm: Communicator) -> np.ndarray:
        """Which of all members did, given this process's states (member, size) about a step."""
        # A state that raises suspicion, as with zeros over land, does so at every step. Both states
        # are then measured at once, which saves a transfer.
        measured = self._ends([after, before] if self._suspected else [after], comm)
        ends = measured[0]
        peaks = ends.max(0).clip(0)
        strayed = ends > self._far
        impossible = peaks > self._limits
        dwarfing = peaks / _BEYOND_OTHERS > peaks.min(0)
        self._suspected = bool(impossible.any() or dwarfing.any() or strayed.any())
        if not self._suspected:
            return np.zeros(len(peaks), bool)

        ends_before = measured[1] if len(measured) > 1 else self._ends([before], comm)[0]
        ends_before = ends_before.max(1, keepdims=True)
        least_before = -ends_before[0]
        peak_before = ends_before.max(0).clip(0)
        # A state that lay beyond the limit already is of some other quantity.
        known = np.isfinite(self._limits) & (peak_before <= self._limits)
        impossible |= (strayed & (ends_before <= self._possible)).any(0)
        dwarfing &= (peaks / _BEYOND_OTHERS > peak_before) & (peak_before > 0) & ~self._is_amount
        dwarfing &= (least_before < 0) | (least_before > _SHOWERY * peak_before)
        return np.asarray(np.where(known, impossible, dwarfing).any(1))

    def _ends(self, states: list[Tensor], comm: Communicator) -> list[np.ndarray]:
        """For each state, minus its least values and its greatest: (2, member, variable)."""
        columns = []
        for x in states:
            for span in self._spans:
                columns.append(-x[:, span].nan_to_num(torch.inf).amin(1))
                columns.append(x[:, span].nan_to_num(-torch.inf).amax(1))
        ends = to_numpy(comm.gather(torch.stack(columns, 1)))
        return list(ends.reshape(len(ends), len(states), -1, 2).transpose(1, 3, 0, 2))


def _ranges(array: xr.DataArray) -> np.ndarray:
    """What is possible, and what lies far outside it, each as minus its least and its greatest."""
    quantity = cf.likely_quantity(array.name, array)
    units = cf.units_of(array)
    if quantity is None or not units or not cf.convertible(quantity.units, units):
        return np.full((2, 2), np.inf)
    low, high = map(float, cf.possible_range(quantity, quantity.units, _YEAR))
    width = float(cf.possible_range(quantity, quantity.units, _HOUR)[1]) - low
    far_below = _NEXT_TO_ZERO * low if low > 0 else low - width
    far_above = 2 * high - low
    ranges = np.array([(low, high), (far_below, far_above)])
    ranges = cf.convert(ranges, quantity.units, units, quantity.name)
    return np.asarray(ranges * [-1, 1])


def _limit(array: xr.DataArray) -> float:
    quantity = cf.likely_quantity(array.name, array)
    units = cf.units_of(array)
    if quantity is None or not units:
        return np.inf
    return _BEYOND_POSSIBLE * float(np.abs(cf.possible_range(quantity, units, _YEAR)).max())


def _is_amount(array: xr.DataArray) -> bool:
    """Whether it is one such as cloud water, which may rise from next to nothing in one member."""
    quantity = cf.likely_quantity(array.name, array)
    return quantity is not None and quantity.bounds[0] == 0
