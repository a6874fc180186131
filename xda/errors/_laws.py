"""The laws of errors, as users write them."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from xda import cf
from xda.errors._shape import GAUSSIAN, Limit, Shape
from xda.support import internal, positive


@internal("taken_apart")
class Law:
    """Base class of the laws."""

    def taken_apart(self) -> tuple[Shape, object]:
        """Its shape, and its size in any form that a standard deviation may have."""
        raise NotImplementedError


@dataclass(frozen=True)
class StudentT(Law):
    """Heavy tails: y = h(x) + scale · ε, where ε follows Student's t distribution.

    A report counts the less, the farther it lies from the forecast and from its neighbours.

    Args:
        scale: in any form that a standard deviation takes, or a `Relative`. The standard deviation
            itself is scale · √(dof / (dof − 2)).
        dof: the degrees of freedom. Fewer give heavier tails.

    Example:
        A Gaussian error would move the mean half way to this report:

        >>> ds = xr.Dataset({"t": ("member", np.random.default_rng(0).normal(size=5000))})
        >>> error = xda.errors.StudentT(1.0)
        >>> round(float(xda.assimilate(ds, xr.Dataset({"t": 10.0}), error=error).t.mean()), 1)
        0.5
    """

    scale: object
    dof: float = 4

    def __post_init__(self) -> None:
        if self.dof != math.inf:
            positive("dof", self.dof)
        _check_size("scale", self.scale, (Relative,))

    def taken_apart(self) -> tuple[Shape, object]:
        shape, size = _inner(self.scale)
        return replace(shape, dof=float(self.dof)), size


@dataclass(frozen=True)
class Relative(Law):
    """A Gaussian error that grows with the true value: its deviation is √(floor² + (share · h)²).

    It follows the true value h(x), and not the report, so that low reports do not count for more.

    Args:
        share: such as 0.2 for 20%.
        floor: the error of a value of zero, in any form that a standard deviation takes.

    Example:
        >>> truth = xr.Dataset({"tp": ("x", np.full(4000, 10.0), {"units": "mm"})})
        >>> error = xda.errors.Relative(0.2, "0.1 mm")
        >>> obs = xda.operators.Subsample(x=1).observe(truth, error, seed=0)
        >>> round(float(obs.values.tp.std()))
        2
    """

    share: float
    floor: object

    def __post_init__(self) -> None:
        if not isinstance(self.share, Real) or not 0 <= float(self.share) < math.inf:
            raise ValueError(f"share must be a number such as 0.2 for 20%, not {self.share!r}")
        _check_size("floor", self.floor, ())

    def taken_apart(self) -> tuple[Shape, object]:
        return Shape(share=float(self.share)), self.floor


@dataclass(frozen=True)
class Censored(Law):
    """A report at a limit, or past it, says only that the measurement was "this or beyond".

    Its likelihood is the probability that h(x) plus the error lies beyond that limit. Between the
    limits, a report has its ordinary `error`.

    Args:
        error: a standard deviation in any form, a `Relative` or a `StudentT`.
        below: the lower limit, such as "0.1 mm" for a gauge. A number is in the values' units.
        above: the upper one, as of a sensor that saturates.

    Example:
        >>> ds = xr.Dataset({"t": ("member", np.random.default_rng(0).normal(size=5000))})
        >>> error = xda.errors.Censored(0.01, above=0)
        >>> round(float(xda.assimilate(ds, xr.Dataset({"t": 0.0}), error=error).t.mean()), 1)
        0.8
    """

    error: object
    below: object = None
    above: object = None

    def __post_init__(self) -> None:
        _check_size("error", self.error, (Relative, StudentT))
        if self.taken_apart()[0].limits == (None, None):
            raise ValueError("Censored needs a limit: give below=, above= or both")
        if self.below is None or self.above is None:
            return
        low, units = cf.split(self.below, "below")
        comparable = bool(units) == bool(cf.split(self.above, "above")[1])
        if comparable and not low < cf.magnitude(self.above, units, "above"):
            raise ValueError(f"below={self.below!r} must be less than above={self.above!r}")

    def taken_apart(self) -> tuple[Shape, object]:
        shape, size = _inner(self.error)
        below = None if self.below is None else _limit("below", self.below)
        above = None if self.above is None else _limit("above", self.above)
        return replace(shape, below=below, above=above), size


@dataclass(frozen=True)
class Exceeds(Law):
    """A report of 1 says that h(x) is above a threshold, and one of 0 that it is not.

    The reports bear the name of the variable that they tell of, such as "tp" for rain or none.

    Args:
        threshold: such as "0.1 mm". A number is in the reports' units, or else in the state's.
        wrong: the probability that a report gives the wrong answer, which is less than a half.

    Example:
        >>> ds = xr.Dataset({"t": ("member", np.random.default_rng(0).normal(size=5000))})
        >>> error = xda.errors.Exceeds(0.0)
        >>> round(float(xda.assimilate(ds, xr.Dataset({"t": 0}), error=error).t.mean()), 1)
        -0.8
    """

    threshold: object
    wrong: float = 0.01

    def __post_init__(self) -> None:
        _limit("threshold", self.threshold)
        if not isinstance(self.wrong, Real) or not 0 <= float(self.wrong) < 0.5:
            raise ValueError(f"wrong must be a probability of less than 0.5, not {self.wrong!r}")

    def taken_apart(self) -> tuple[Shape, object]:
        return Shape(threshold=_limit("threshold", self.threshold), wrong=float(self.wrong)), 0.0


def _inner(size: object) -> tuple[Shape, object]:
    return size.taken_apart() if isinstance(size, Law) else (GAUSSIAN, size)


def _check_size(name: str, size: object, allowed: tuple[type, ...]) -> None:
    """One that varies is checked once its reports are known."""
    if isinstance(size, Law) and not isinstance(size, allowed):
        order = "they nest as in Censored(StudentT(Relative(share, floor)), below=)"
        raise TypeError(f"{name} cannot be {type(size).__name__}: {order}")
    if size is None or isinstance(size, dict):
        raise TypeError(f"{name} cannot be {size!r}: give each variable a law with its own size")
    if isinstance(size, Real | str):
        positive(name, cf.split(size, name)[0])


def _limit(name: str, given: object) -> Limit:
    number, units = cf.split(given, name)
    units = units or getattr(given, "attrs", {}).get("units")
    if np.ndim(number) or np.asarray(number).dtype.kind not in "fiu" or not np.isfinite(number):
        raise ValueError(f"{name} must be one finite number, with or without units, not {given!r}")
    return f"{float(number)!r} {units}" if units else float(number)
