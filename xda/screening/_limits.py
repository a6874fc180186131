"""The checks that need no forecast: the caller's bounds, and the stations' heights."""

import numpy as np

from xda import cf
from xda.matching import ObsTable
from xda.observations import Fate

_BOUND_ERRORS = 4  # a report of a value at its bound strays further once in 30,000 times


def check_bounds(table: ObsTable, low: np.ndarray, high: np.ndarray) -> None:
    """Reject values that lie beyond the state's bounds by more than their error explains."""
    value = table.value - table.offset
    error = table.laws.widest(np.arange(len(value)), table.error, table.value)
    steps = table.frames.sum(1).clip(1)  # a sum over several may exceed the bounds of one
    for number, variable in enumerate(table.variables):
        if variable.state_variable is None:
            continue
        span = table.layout.fields[variable.state_variable].span
        beyond = np.maximum(steps * low[span].min() - value, value - steps * high[span].max())
        judged = (table.variable == number) & (table.fate == Fate.USED) & (table.series < 0)
        table.fate[judged & (beyond > _BOUND_ERRORS * error)] = Fate.OUT_OF_BOUNDS


def check_heights(table: ObsTable, height: object) -> None:
    """Reject what would be corrected over more than `height`."""
    far = np.abs(table.rise) > cf.magnitude(height, "m", "height")
    table.fate[far & (table.fate == Fate.USED)] = Fate.HEIGHT_DIFFERENCE
