"""The laws of a table's errors, where they are not Gaussian."""

from collections.abc import Iterator

import numpy as np

from xda.errors import GAUSSIAN, Shape
from xda.matching.sets._set import ObsVariable

_ROUNDING = 1e-6  # of a limit, within which a report in single precision is at it


class ErrorLaws:
    """Those of a table's rows, in the units of its values.

    Attributes:
        shapes: by variable.
        has_law: for each row, whether its error is not Gaussian.
    """

    def __init__(
        self, variables: list[ObsVariable], variable: np.ndarray, period: np.ndarray
    ) -> None:
        self.shapes = [v.error_shape if v.layout is not None else GAUSSIAN for v in variables]
        self._variable = variable
        self.has_law = np.array([shape != GAUSSIAN for shape in self.shapes])[variable]
        unlimited = np.array([[-np.inf], [np.inf]])
        self._limits = np.broadcast_to(unlimited, (2, len(variable)))
        if self.has_law.any():
            limits = [v.limits(period[variable == k]) for k, v in enumerate(variables)]
            self._limits = np.concatenate(limits, 1)

    def column(self, name: str, rows: np.ndarray) -> np.ndarray:
        """One attribute of each row's `Shape`."""
        return np.array([getattr(shape, name) for shape in self.shapes])[self._variable[rows]]

    def limited(self, rows: np.ndarray) -> np.ndarray:
        """Which rows are of an instrument that has a limit or a threshold."""
        return np.isfinite(self._limits[:, rows]).any(0)

    def within_limits(self, values: np.ndarray) -> np.ndarray:
        """All rows' `values`, where any past a limit are at it."""
        rows = np.arange(len(values))
        return np.where(self.column("binary", rows), values, self.sides(rows, values)[1])

    def sides(self, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether the rows' `values` say above (1), below (−1) or at (0), and of which value."""
        below, above = self._limits[:, rows]
        slack = _ROUNDING * np.abs(values)
        side = (values + slack >= above).astype(float) - (values - slack <= below)
        side = np.where(self.column("binary", rows), 2 * values - 1, side)
        return side, np.select([side > 0, side < 0], [above, below], values)

    def as_reported(self, rows: np.ndarray, hx: np.ndarray) -> np.ndarray:
        """What instruments without error would report of the values `hx` (..., row)."""
        if not self.has_law[rows].any():
            return hx
        below, above = self._limits[:, rows]
        answers = np.where(np.isnan(hx), np.nan, hx > above)
        return np.where(self.column("binary", rows), answers, hx.clip(below, above))

    def widest(self, rows: np.ndarray, error: np.ndarray, value: np.ndarray) -> np.ndarray:
        """See `Shape.widest`."""
        error = error.copy()
        for shape, alike in self._by_shape(rows):
            error[alike] = shape.widest(error[alike], value[alike])
        return error

    def _by_shape(self, rows: np.ndarray) -> Iterator[tuple[Shape, np.ndarray]]:
        for number, shape in enumerate(self.shapes):
            if shape != GAUSSIAN:
                yield shape, self._variable[rows] == number
