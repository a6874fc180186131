"""One station's regression, regularised by leave-one-out cross-validation."""

from typing import NamedTuple

import numpy as np

from xda.support import leave_one_out

LEAST_REPORTS = 20  # from which a regression is made: an error is then known to a sixth
_RIDGES = np.logspace(-8, 2, 21)  # to try, over the leading power: from rounding to no regression
_NEARLY_BEST = 1.03  # the strongest ridge within this of the least squared error; by trial
_WILD = 15  # standard deviations from the median, beyond which a report is a gross error
_OUTLIER = 6  # the same, from the fit
_ROUNDS = 3  # of fitting and dropping outliers
_MAD_TO_SIGMA = 1.4826
_DEGENERATE = 1e-9  # of the leading power: terms that the record cannot tell apart


class Fit(NamedTuple):
    """y = terms · bias + predictors · slopes, with the `residuals` of the reports `kept`."""

    bias: np.ndarray
    slopes: np.ndarray
    kept: np.ndarray
    residuals: np.ndarray


def regress(y: np.ndarray, terms: np.ndarray, predictors: np.ndarray) -> Fit | None:
    """The slopes are shrunk, and the bias is not. Gross errors are left out; None if few remain."""
    distance = np.abs(y - np.median(y))
    kept = np.flatnonzero(distance <= _WILD * _MAD_TO_SIGMA * (np.median(distance) or np.inf))
    for attempt in range(_ROUNDS):
        if len(kept) < LEAST_REPORTS:
            return None
        part = slice(None) if len(kept) == len(y) else kept
        bias, slopes, residuals = _ridge(y[part], terms[part], predictors[part])
        sound = np.abs(residuals) <= _OUTLIER * residuals.std()
        if sound.all() or attempt == _ROUNDS - 1:
            break
        kept = kept[sound]
    return Fit(bias, slopes, kept, residuals)


def _ridge(y: np.ndarray, terms: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """The bias, the slopes and the leave-one-out residuals."""
    # The terms are not shrunk, so they are first taken out of both sides.
    power, axes = np.linalg.eigh(terms.T @ terms)
    distinct = power > _DEGENERATE * power[-1]
    to_basis = axes[:, distinct] / np.sqrt(power[distinct])
    basis = terms @ to_basis  # orthonormal
    cycle_x = basis.T @ x
    cycle_y = basis.T @ y
    x = x - basis @ cycle_x
    y = y - basis @ cycle_y

    # The principal axes of the standardised predictors, without those that are all cycle.
    gram = x.T @ x
    sizes = gram.diagonal()
    scale = np.where(sizes > _DEGENERATE**2 * (cycle_x**2).sum(0), sizes, np.inf) ** -0.5
    power, axes = np.linalg.eigh(scale[:, None] * gram * scale)
    axes = scale[:, None] * axes

    # All ridges are tried at once, one in each column.
    scores = x @ axes
    shrink = 1 / (power.clip(0)[:, None] + max(power[-1], 1) * _RIDGES)
    weights = (scores.T @ y)[:, None] * shrink
    leverage = np.square(scores) @ shrink + np.square(basis).sum(1, keepdims=True)
    residuals = leave_one_out(y[:, None] - scores @ weights, leverage, _DEGENERATE)
    losses = np.square(residuals).mean(0)
    best = np.flatnonzero(losses <= _NEARLY_BEST * losses.min())[-1]
    slopes = axes @ weights[:, best]
    return to_basis @ (cycle_y - cycle_x @ slopes), slopes, residuals[:, best]
