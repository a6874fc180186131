"""Bounded and skewed variables, such as rain, as rising functions of Gaussian ones."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from xda import cf
from xda.bridge import Layout, bounds_of
from xda.support import XdaWarning, listing, warn

_KNOTS = 64  # of a table, evenly spaced in the latent value
_BEYOND = 20.0  # latent units, over which a table's ends go straight on
_PROBE = 0.1  # latent units, for a slope by differences
_OFTEN = 0.02  # the share of values at an end that makes a bound of it
_SKEWED = 1.5  # the skewness that does so for zero; the exponential distribution has 2
_CHANCE = 2.0  # the variance of a wet day's amount over its squared mean, with room for wet spells
_ROUNDING, _NOISE = 1e-6, 1e-3  # of the range: what is at a bound, and what packing leaves below 0


class Anamorphosis(nn.Module):
    """x = clip(T(u)) in some `channels`, where u is standard normal over the history.

    T is linear between knots, which are quantiles of the history. All of the u beyond some
    threshold give the bound, and a value at the bound is read as their mean. Where there is only
    a lower bound, each point has its own factor on the excess over it, for its wetter climate.
    """

    channels: Tensor
    amounts: Tensor  # (channel, 1, point): those factors
    levels: Tensor  # (channel, knot): x
    knots: Tensor  # the u of each
    bounds: Tensor  # (2, channel, 1), as are the next two
    thresholds: Tensor  # the u beyond which x is at a bound; infinite if it never is
    censored: Tensor  # the mean of those u
    # A model's own u are not quite normal. So `adjust` moves the knots, and gives each point a
    # `shift` of u and a further `gain` on its amount, which give back the history's climate.
    shift: Tensor
    gain: Tensor

    def __init__(self, count: int, shape: Sequence[int]) -> None:
        super().__init__()
        self.ndim = len(shape)  # of a state
        points = torch.ones(count, 1, math.prod(shape[1:]), device="cpu")
        for name, value in {"amounts": 1, "gain": 1, "shift": 0}.items():
            self.register_buffer(name, value * points)
        self.register_buffer("channels", torch.zeros(count, dtype=torch.int64, device="cpu"))
        sizes = dict.fromkeys(("levels", "knots"), (count, _KNOTS + 2))
        sizes_too = dict.fromkeys(("bounds", "thresholds", "censored"), (2, count, 1))
        for name, size in (*sizes.items(), *sizes_too.items()):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64, device="cpu"))

    def forward(self, latent: Tensor) -> Tensor:
        """The state (..., channel, *grid)."""
        u = (self._by_point(self.rows(latent)) + self.shift).flatten(1)
        x = _interpolate(u, self.knots, self.levels).clamp(*self.bounds)
        return self._with_rows(latent, self._scaled(x, self.amounts * self.gain))

    def latent(self, state: Tensor) -> Tensor:
        """The inverse, also of the adjustment, which would else build up from step to step."""
        x = self._scaled(self.rows(state), 1 / (self.amounts * self.gain))
        near = _ROUNDING * self._range + _ROUNDING / 4 * self.bounds.abs().nan_to_num(posinf=0)
        # Where many values are equal, they get the middle of their ranks.
        low, high = (_interpolate(x, self.levels, self.knots, side) for side in (False, True))
        u = (self._by_point((low + high) / 2) - self.shift).flatten(1)
        often = self.thresholds.isfinite()
        u = torch.where(often[0] & (x <= self.bounds[0] + near[0]), self.censored[0], u)
        u = torch.where(often[1] & (x >= self.bounds[1] - near[1]), self.censored[1], u)
        return self._with_rows(state, u)

    def _by_point(self, rows: Tensor) -> Tensor:
        return rows.unflatten(1, (-1, self.amounts.shape[2]))

    def _scaled(self, rows: Tensor, factors: Tensor) -> Tensor:
        low = self.bounds[0].nan_to_num(neginf=0)
        excess = self._by_point(rows - low) * factors
        return (low + excess.flatten(1)).where(self.bounds[1].isinf(), rows)

    @property
    def _range(self) -> Tensor:
        return self.levels[:, -2:-1] - self.levels[:, 1:2]

    @property
    def extent(self) -> Tensor:
        """About the range of each channel's values in the history."""
        return (self._range * self.amounts.amax(2))[:, 0]

    def spread_over(self, values: Tensor, channels: int, fill: float) -> Tensor:
        """One value for each of its channels as an array that broadcasts against a state."""
        out = values.new_full((channels,), fill).index_copy(0, self.channels, values.flatten())
        return out.view(-1, *(1,) * (self.ndim - 1))

    def rows(self, x: Tensor) -> Tensor:
        """Its channels of states, as (channel, value)."""
        own = x.movedim(-self.ndim, 0)[self.channels]
        return own.reshape(len(own), -1).double().contiguous()

    def _with_rows(self, x: Tensor, rows: Tensor) -> Tensor:
        moved = x.movedim(-self.ndim, 0)
        rows = rows.view(len(rows), *moved.shape[1:]).to(x.dtype)
        return moved.index_copy(0, self.channels, rows).movedim(0, -self.ndim)

    def adjust(self, drawn: Tensor, wanted: Tensor) -> None:
        """Give latent states like those `drawn` the climate of those `wanted`. NaN is skipped."""
        ours, theirs = (self._values(x) for x in (drawn, wanted))
        target = self._values(self(wanted))
        censored = self.thresholds.isfinite().any(0).nonzero()[:, 0].tolist()
        amounts = [k for k in censored if self.bounds[1, k].isinf()]
        for k in censored:
            known, knots = np.isfinite(theirs[k, 0]), self.knots[k].cpu().numpy()
            a, b = ours[k][:, known], theirs[k][:, known]
            if k in amounts:
                shift = _beyond_chance(partial(_quantile_gap, edge=knots[1]), a, b)
                self.shift[k, 0, known], a = torch.from_numpy(shift).float(), a + shift
            tail = -special.ndtri(min(4 / b.size, 0.25))  # the last few values are mostly chance
            shares = special.ndtr(np.linspace(-tail, tail, _KNOTS))
            at = np.quantile(b, shares)
            moved = knots + np.interp(knots, at, np.quantile(a, shares) - at)
            self.knots[k] = torch.from_numpy(np.maximum.accumulate(moved))

        # Each point's mean: by a factor on an amount, and otherwise by Newton's step in u.
        found, above, below = (self._values(self(drawn + u)) for u in (0, _PROBE, -_PROBE))
        for k in censored:
            if k in amounts:
                a, b = (x[k] - float(self.bounds[0, k]) for x in (found, target))
                wet = (a.mean(0) > 0) & (b.mean(0) > 0)
                gain = _beyond_chance(_mean_ratio, a[:, wet], b[:, wet])
                self.gain[k, 0, wet] = torch.from_numpy(np.exp(gain)).float()
            else:
                slope = (above[k] - below[k]).mean(0) / (2 * _PROBE)
                free = slope > _OFTEN * np.nanmax(slope)
                a, b = (x[k][:, free] / slope[free] for x in (found, target))
                shift = _beyond_chance(lambda a, b: b.mean(0) - a.mean(0), a, b)
                self.shift[k, 0, free] = torch.from_numpy(shift.clip(-1, 1)).float()

    def _values(self, x: Tensor) -> np.ndarray:
        return self._by_point(self.rows(x)).cpu().numpy()


def _quantile_gap(ours: np.ndarray, theirs: np.ndarray, edge: float) -> np.ndarray:
    """What each point of `ours` needs added, for as many to lie below `edge` as of `theirs`."""
    rank = ((theirs < edge).mean(0).clip(0.05, 0.95) * len(theirs)).astype(int)[None]
    a, b = (np.take_along_axis(np.sort(x, 0), rank, 0)[0] for x in (ours, theirs))
    return b - a


def _mean_ratio(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    cushion = _NOISE * theirs.mean() if theirs.size else 0
    return np.log((theirs.mean(0) + cushion) / (ours.mean(0) + cushion))


def _beyond_chance(
    statistic: Callable[[np.ndarray, np.ndarray], np.ndarray], ours: np.ndarray, theirs: np.ndarray
) -> np.ndarray:
    """A statistic of two samples at each point, shrunk by how far their two halves disagree."""
    whole = statistic(ours, theirs)
    first, second = (statistic(ours[k::2], theirs[k::2]) for k in (0, 1))
    chance = np.square(first - second).sum() / 4
    return whole * max(1 - chance / max(np.square(whole).sum(), 1e-300), 0)


def _interpolate(x: Tensor, knots: Tensor, values: Tensor, right: bool = False) -> Tensor:
    """Each row's own piecewise linear function, constant beyond its ends. NaN stays NaN."""
    after = torch.searchsorted(knots, x, right=right).clamp(1, knots.shape[1] - 1)
    low, high = knots.gather(1, after - 1), knots.gather(1, after)
    share = ((x - low) / (high - low).clamp(min=1e-300)).clamp(0, 1)
    return values.gather(1, after - 1).lerp(values.gather(1, after), share)


def fit_anamorphosis(
    sample: np.ndarray, layout: Layout, bounds: Mapping[str, Any] | None
) -> Anamorphosis | None:
    """That of states (sample, size) with NaN in masked cells; by default, `bounds` are found."""
    channels = layout.shape[0]
    if bounds is None:
        bounds = found_bounds(sample, layout)
    elif unknown := set(bounds if isinstance(bounds, Mapping) else ()) - set(layout.names):
        raise ValueError(f"bounds names {listing(unknown)}; the state has {listing(layout.names)}")
    lows, highs = (b.reshape(channels, -1) for b in bounds_of(layout, bounds))
    rows = sample.reshape(len(sample), channels, -1)
    tables, amounts = {}, []
    beyond: dict[str, float] = {}
    for k in range(channels):
        name, known = layout.name_at(k * rows.shape[2]), np.isfinite(rows[:, k])
        if name not in bounds or not known.any():
            continue
        low, high = (np.unique(b[k][known.any(0) & np.isfinite(b[k])]) for b in (lows, highs))
        if max(len(low), len(high)) > 1:
            raise ValueError(f"the bounds of {name!r} must be the same all over the grid")
        ends = low.min(initial=np.inf) if len(low) else -np.inf, high.min(initial=np.inf)
        values = rows[:, k][known]
        excess = np.abs(values - values.clip(*ends))
        if excess.max() > _NOISE * np.ptp(values):
            beyond[name] = max(beyond.get(name, 0), excess.max())
        values, amount = rows[:, k].clip(*ends), np.ones(rows.shape[2])
        if np.isfinite(ends[0]) and np.isinf(ends[1]):
            amount = _amounts(values - ends[0])
            values = ends[0] + (values - ends[0]) / amount
        tables[k] = _table(values[known], ends)
        amounts.append(amount)
    for name, excess in beyond.items():
        message = f"the history of {name!r} passes its bounds by up to {excess:.3g}"
        warn(f"{message}: such values count as lying at them", XdaWarning)
    if not tables:
        return None
    link = Anamorphosis(len(tables), layout.shape)
    link.amounts[:, 0] = torch.from_numpy(np.array(amounts))
    levels, knots, *rest = (
        torch.from_numpy(np.array(p)) for p in zip(*tables.values(), strict=True)
    )
    link.channels, link.levels = torch.tensor(list(tables), device="cpu"), levels
    link.knots = knots
    link.bounds, link.thresholds, link.censored = (end.T[..., None].contiguous() for end in rest)
    return link


def found_bounds(sample: np.ndarray, layout: Layout) -> dict[str, tuple[Any, Any]]:
    """An end at which many values lie, and zero for what is skewed and never negative."""
    found, categories = {}, cf.categories(layout.template[layout.names])
    for name, field in layout.fields.items():
        own = sample[:, field.span]
        values = own[:, np.ptp(own, axis=0) > 0].ravel()  # cells that change, and are not masked
        if name in categories or cf.full_turn(name, layout.template[name]) or not values.size:
            continue
        low, high, width = values.min(), values.max(), np.ptp(values)
        # A few frames, or coarse rounding, put some values at any end, but as many next to it.
        inner = np.unique(values[(low < values) & (values < high)], return_counts=True)[1]
        least = max(_OFTEN * values.size, 5, 2 * inner.max(initial=0))
        often = [(np.abs(values - end) <= _ROUNDING * width).sum() > least for end in (low, high)]
        from_zero = -_NOISE * width <= low < (std := values.std())
        skewed = from_zero and np.mean((values - values.mean()) ** 3) > _SKEWED * std**3
        if often[0] or skewed:
            low = max(low, 0) if often[0] and abs(low) < _NOISE * width else low * often[0]
            found[name] = (low, high if often[1] else None)
        elif often[1]:
            found[name] = (None, high)
    return found


def _amounts(excess: np.ndarray) -> np.ndarray:
    """Each point's mean (sample, point) above zero over the usual one, less what is chance."""
    wet = excess > _ROUNDING * np.nanmax(excess)
    counts, logs = wet.sum(0), np.zeros(excess.shape[1])
    if (some := counts > 0).sum() > 1:
        own = np.log(excess[:, some].sum(0) / counts[some])
        own, chance = own - np.average(own, weights=counts[some]), _CHANCE / counts[some]
        real = max(np.average(own**2 - chance, weights=counts[some]), 0)
        logs[some] = own * real / (real + chance)
    return np.exp(logs).astype(np.float32)


def _table(values: np.ndarray, ends: Sequence[float]) -> tuple[Any, ...]:
    """One channel's levels and knots, and its bounds, thresholds and censored means."""
    values, near = np.sort(values), _ROUNDING * np.ptp(values)
    at = np.array([(np.abs(values - end) <= near).mean() for end in ends])
    # Each end has a share of at least half a value, and so much is left between them.
    least = 0.5 / (len(values) + 1)
    tails = np.maximum(at * (1 - 3 * least), least)
    edges = special.ndtri(tails) * [1, -1]
    knots = np.linspace(edges[0], edges[1], _KNOTS)
    levels = np.quantile(values, special.ndtr(knots), method="hazen")
    levels[[0, -1]] = np.where(at > 0, ends, levels[[0, -1]])
    quarter = _KNOTS // 4
    slopes = (levels[[quarter, -1]] - levels[[0, -1 - quarter]]) / (knots[quarter] - knots[0])
    levels = np.r_[levels[0] - _BEYOND * slopes[0], levels, levels[-1] + _BEYOND * slopes[1]]
    knots = np.r_[knots[0] - _BEYOND, knots, knots[-1] + _BEYOND]
    means = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi) / tails * [-1, 1]
    return levels, knots, ends, np.where(at > 0, edges, [-np.inf, np.inf]), means
