"""All that a law says of an error but its size, in the one form that the other rooms handle."""

import math
from dataclasses import dataclass

import numpy as np

from xda import cf

SHAPE_ATTRIBUTE = "error_law"  # of an error's array, and a table's column: see `Shape.text`
Limit = float | str | None  # a number in the values' units, or text with its own


@dataclass(frozen=True)
class Shape:
    """y = h + √(size² + (share · h)²) ε, where ε is Student's t with `dof` degrees of freedom.

    y is then cut off at `below` and `above`. With a `threshold`, y is 1 if h is above that and else
    0, but for the share of reports that are `wrong`.
    """

    share: float = 0.0
    dof: float = math.inf
    below: Limit = None
    above: Limit = None
    threshold: Limit = None
    wrong: float = 0.0

    @property
    def binary(self) -> bool:
        """Whether the reports are yes or no."""
        return self.threshold is not None

    @property
    def limits(self) -> tuple[Limit, Limit]:
        """The lower and the upper one. A threshold is both."""
        return (self.threshold, self.threshold) if self.binary else (self.below, self.above)

    def text(self, size: str = "error") -> str:
        """The call that makes this law around a `size`."""
        if self.binary:
            return f"Exceeds({self.threshold}, wrong={self.wrong})"
        text = f"Relative({self.share}, {size})" if self.share else size
        if self.dof < math.inf:
            text = f"StudentT({text}, dof={self.dof})"
        limits = {"below": self.below, "above": self.above}
        given = "".join(f", {k}={limit}" for k, limit in limits.items() if limit is not None)
        return f"Censored({text}{given})" if given else text

    @property
    def label(self) -> str:
        """Its `text` for a table, in which a Gaussian has none."""
        return "" if self == GAUSSIAN else self.text()

    def draw(
        self, exact: np.ndarray, size: np.ndarray, units: str | None, random: np.random.Generator
    ) -> np.ndarray:
        """Reports of the `exact` values, which are in `units`, as the error's `size` is."""
        below, above = (
            end if limit is None else cf.magnitude(limit, units, "the limit of the error")
            for limit, end in zip(self.limits, (-np.inf, np.inf), strict=True)
        )
        if self.binary:
            answer = (exact > above) ^ (random.random(exact.shape) < self.wrong)
            return np.where(np.isnan(exact), np.nan, answer)
        if self.dof < math.inf:
            noise = random.standard_t(self.dof, exact.shape)
        else:
            noise = random.standard_normal(exact.shape)
        return np.clip(exact + noise * np.hypot(size, self.share * exact), below, above)

    def widest(self, size: np.ndarray, value: np.ndarray, stds: float = 4) -> np.ndarray:
        """The Gaussian error that reaches as far in `stds` deviations, for checks of a `value`."""
        from scipy import special

        if self.binary:
            return np.full(np.shape(size), np.inf)
        tails = special.stdtrit(self.dof, special.ndtr(-stds)) / -stds if self.dof < math.inf else 1
        return tails * np.hypot(size, self.share * value)


GAUSSIAN = Shape()
