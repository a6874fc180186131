"""Finding the bounded variables of a history, and fitting their transform."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from xda import cf
from xda.bridge import Layout, bounds_of
from xda.emulators.fitting._anamorphosis import KNOTS, NOISE, OFTEN, ROUNDING, Anamorphosis
from xda.support import listing

_BEYOND = 20.0  # latent units, over which a table's ends go straight on
_SKEWED = 1.5  # the skewness that makes a bound of zero; the exponential distribution has 2
_CHANCE = 2.0  # the variance of a wet day's amount over its squared mean, with room for wet spells
_HARMLESS = 0.02  # standard deviations: about the sampling error of a mean of 2,500 values

Bounds = tuple[float | None, float | None]


class _Table(NamedTuple):
    """One channel's part of the `Anamorphosis` buffers of these names."""

    levels: np.ndarray
    knots: np.ndarray
    bounds: np.ndarray
    thresholds: np.ndarray
    censored: np.ndarray


def fit_anamorphosis(
    sample: np.ndarray, layout: Layout, bounds: Mapping[str, object] | None, local: bool = True
) -> Anamorphosis | None:
    """That of states (sample, size) with NaN in masked cells; by default, `bounds` are found.

    Unless it is `local`, it is the same at every point, and so serves any grid.
    """
    if bounds is None:
        bounds = {
            name: ends
            for name, ends in found_bounds(sample, layout).items()
            if _holds_everywhere(sample[:, layout.fields[name].span], ends)
        }
    elif isinstance(bounds, Mapping):
        unknown = set(bounds) - set(layout.names)
        if unknown:
            raise ValueError(
                f"bounds names {listing(unknown)}; the state has {listing(layout.names)}"
            )
    lows, highs = bounds_of(layout, bounds)
    for name in bounds:
        span = layout.fields[name].span
        _check_clipping(name, sample[:, span], lows[span], highs[span])

    rows = sample.reshape(len(sample), layout.shape[0], -1)
    lows = lows.reshape(rows.shape[1:])
    highs = highs.reshape(rows.shape[1:])
    tables = {}
    amounts = []
    for k in range(layout.shape[0]):
        name = layout.name_at(k * rows.shape[2])
        known = np.isfinite(rows[:, k])
        if name not in bounds or not known.any():
            continue
        low = _uniform_bound(name, lows[k][known.any(0)], -np.inf)
        high = _uniform_bound(name, highs[k][known.any(0)], np.inf)
        values = rows[:, k].clip(low, high)
        amount = np.ones(rows.shape[2] if local else 1)
        if local and np.isfinite(low) and np.isinf(high):
            amount = _amounts(values - low)
            values = low + (values - low) / amount
        tables[k] = _table(values[known], np.array([low, high]))
        amounts.append(amount)
    shape = layout.shape if local else (1,) * len(layout.shape)
    return _assembled(tables, amounts, shape) if tables else None


def _holds_everywhere(values: np.ndarray, ends: Bounds) -> bool:
    """Whether bounds also hold in the cells that never change, such as land with a fill value."""
    values = values[np.isfinite(values)]
    return bool(np.abs(values - values.clip(*ends)).max() <= NOISE * np.ptp(values))


def _check_clipping(name: str, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Raise if values beyond the bounds, which count as lying at them, would change the climate."""
    known = np.isfinite(values)
    clipped = values.clip(low, high)[known]
    excess = np.abs(values[known] - clipped)
    if known.any() and excess.mean() > _HARMLESS * clipped.std():
        raise ValueError(
            f"the history of {name!r} passes its bounds by up to {excess.max():.3g}, and by "
            f"{excess.mean():.3g} on average, so the model would have another climate: correct "
            "bounds=, or clip the history if that is meant"
        )


def _uniform_bound(name: str, bounds: np.ndarray, none: float) -> float:
    """The one finite bound that some points have, or else `none`."""
    distinct = np.unique(bounds[np.isfinite(bounds)])
    if len(distinct) > 1:
        raise ValueError(f"the bounds of {name!r} must be the same all over the grid")
    return distinct[0] if len(distinct) else none


def _assembled(
    tables: dict[int, _Table], amounts: list[np.ndarray], shape: tuple[int, ...]
) -> Anamorphosis:
    link = Anamorphosis(len(tables), shape)
    link.amounts[:, 0] = torch.from_numpy(np.array(amounts))
    link.channels = torch.tensor(list(tables), device="cpu")
    levels, knots, *pairs = (
        torch.from_numpy(np.array(part)) for part in zip(*tables.values(), strict=True)
    )
    link.levels = levels
    link.knots = knots
    link.bounds, link.thresholds, link.censored = (pair.T[..., None].contiguous() for pair in pairs)
    return link


def found_bounds(sample: np.ndarray, layout: Layout) -> dict[str, Bounds]:
    """An end at which many values lie, and zero for what is skewed and never negative."""
    bounds = {}
    categories = cf.categories(layout.template[layout.names])
    for name, field in layout.fields.items():
        cells = sample[:, field.span]
        values = cells[:, np.fmax.reduce(cells) > np.fmin.reduce(cells)]  # those that change
        values = values[np.isfinite(values)]
        if name in categories or cf.full_turn(name, layout.template[name]) or not values.size:
            continue
        ends = _ends(values)
        if ends != (None, None):
            bounds[name] = ends
    return bounds


def _ends(values: np.ndarray) -> Bounds:
    low = values.min()
    high = values.max()
    width = high - low
    # A few frames, or coarse rounding, put some values at any end, but as many next to it.
    inner = np.unique(values[(low < values) & (values < high)], return_counts=True)[1]
    least = max(OFTEN * values.size, 5, 2 * inner.max(initial=0))

    def is_frequent(end: float) -> bool:
        return bool((np.abs(values - end) <= ROUNDING * width).sum() > least)

    upper = high if is_frequent(high) else None
    if is_frequent(low):
        return (max(low, 0) if abs(low) < NOISE * width else low), upper
    spread = values.std()
    from_zero = -NOISE * width <= low < spread
    skewed = from_zero and np.mean((values - values.mean()) ** 3) > _SKEWED * spread**3
    return (0.0 if skewed else None), upper


def _amounts(excess: np.ndarray) -> np.ndarray:
    """Each point's mean (sample, point) above zero over the usual one, less what is chance."""
    counts = (excess > ROUNDING * np.nanmax(excess)).sum(0)
    wet = counts > 0
    logs = np.zeros(excess.shape[1])
    if wet.sum() > 1:
        counts = counts[wet]
        measured = np.log(excess[:, wet].sum(0) / counts)
        measured = measured - np.average(measured, weights=counts)
        chance = _CHANCE / counts
        real = max(np.average(measured**2 - chance, weights=counts), 0)
        logs[wet] = measured * real / (real + chance)
    return np.exp(logs).astype(np.float32)


def _table(values: np.ndarray, ends: np.ndarray) -> _Table:
    """The transform that gives a standard normal variable the distribution of some values."""
    values = np.sort(values)
    near = ROUNDING * np.ptp(values)
    at = np.array([(np.abs(values - end) <= near).mean() for end in ends])
    # Each end has a share of at least half a value, and so much is left between them.
    least = 0.5 / (len(values) + 1)
    tails = np.maximum(at * (1 - 3 * least), least)
    edges = special.ndtri(tails) * [1, -1]
    knots = np.linspace(edges[0], edges[1], KNOTS)
    levels = np.quantile(values, special.ndtr(knots), method="hazen")
    levels[[0, -1]] = np.where(at > 0, ends, levels[[0, -1]])
    quarter = KNOTS // 4
    slopes = (levels[[quarter, -1]] - levels[[0, -1 - quarter]]) / (knots[quarter] - knots[0])
    levels = np.r_[levels[0] - _BEYOND * slopes[0], levels, levels[-1] + _BEYOND * slopes[1]]
    knots = np.r_[knots[0] - _BEYOND, knots, knots[-1] + _BEYOND]
    means = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi) / tails * [-1, 1]
    return _Table(levels, knots, ends, np.where(at > 0, edges, [-np.inf, np.inf]), means)
