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
_YEAR = 365 * cf.DAY  # a sum may have been running for so long
_SHOWERY = 0.01  # a field that is never negative, and somewhere below this share of its peak


class Runaways:
    """Tells them by each variable's peak, which is its largest size anywhere in a member.

    A known quantity runs away when it leaves what is possible far behind. Any other does when it
    dwarfs both all members before the step and some member after it, unless it comes in showers.
    """

    def __init__(self, layout: Layout) -> None:
        self._spans = [field.span for field in layout.fields.values()]
        limits = [_limit(layout.template[name]) for name in layout.names]
        self._limits = np.array(limits)
        self._from_zero = np.array([_is_amount(layout.template[name]) for name in layout.names])

    def among(self, before: Tensor, after: Tensor, comm: Communicator) -> np.ndarray:
        """Which of all members did, given this process's states (member, size) about a step."""
        peaks = self._peaks(after, comm)
        impossible, dwarfing = peaks > self._limits, peaks / _BEYOND_OTHERS > peaks.min(0)
        if not (impossible.any() or dwarfing.any()):
            return np.zeros(len(peaks), bool)
        earlier = self._peaks(before, comm).max(0)
        # A state that lay beyond the limit already is of some other quantity.
        known = np.isfinite(self._limits) & (earlier <= self._limits)
        dwarfing &= (peaks / _BEYOND_OTHERS > earlier) & (earlier > 0) & ~self._from_zero
        if dwarfing.any():
            lowest = [before[:, span].nan_to_num(torch.inf).amin(1) for span in self._spans]
            least = to_numpy(comm.gather(torch.stack(lowest, 1))).min(0)
            dwarfing &= (least < 0) | (least > _SHOWERY * earlier)
        return np.asarray(np.where(known, impossible, dwarfing).any(1))

    def _peaks(self, x: Tensor, comm: Communicator) -> np.ndarray:
        """Of shape (member, variable)."""
        peaks = [x[:, span].abs().nan_to_num_(0).amax(1) for span in self._spans]
        return to_numpy(comm.gather(torch.stack(peaks, 1)))


def _limit(array: xr.DataArray) -> float:
    quantity, units = cf.likely_quantity(array.name, array), cf.units_of(array)
    if quantity is None or not units:
        return np.inf
    return _BEYOND_POSSIBLE * float(np.abs(cf.possible_range(quantity, units, _YEAR)).max())


def _is_amount(array: xr.DataArray) -> bool:
    """Whether it is one such as cloud water, which may rise from next to nothing in one member."""
    quantity = cf.likely_quantity(array.name, array)
    return quantity is not None and quantity.bounds[0] == 0
