"""Bounded and skewed variables, such as rain, as rising functions of Gaussian ones."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

KNOTS = 64  # of a table, evenly spaced in the latent value
OFTEN = 0.02  # the share of values at an end that makes a bound of it
ROUNDING = 1e-6  # of the range: a value this near to a bound lies at it
NOISE = 1e-3  # of the range: what packing leaves below 0
_PROBE = 0.1  # latent units, for a slope by differences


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
        for name in ("levels", "knots"):
            table = torch.zeros(count, KNOTS + 2, dtype=torch.float64, device="cpu")
            self.register_buffer(name, table)
        for name in ("bounds", "thresholds", "censored"):
            self.register_buffer(name, torch.zeros(2, count, 1, dtype=torch.float64, device="cpu"))

    def forward(self, latent: Tensor) -> Tensor:
        """The state (..., channel, *grid)."""
        u = (self._by_point(self.rows(latent)) + self.shift).flatten(1)
        x = _interpolate(u, self.knots, self.levels).clamp(*self.bounds)
        return self._with_rows(latent, self._scaled(x, self.amounts * self.gain))

    def latent(self, state: Tensor) -> Tensor:
        """The inverse, also of the adjustment, which would else build up from step to step."""
        x = self._scaled(self.rows(state), 1 / (self.amounts * self.gain))
        near = ROUNDING * self._range + ROUNDING / 4 * self.bounds.abs().nan_to_num(posinf=0)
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

    def state_bounds(self, channels: int) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest state of that many channels, as a model's traits hold them."""
        low = self.spread_over(self.bounds[0], channels, -np.inf)
        high = self.spread_over(self.bounds[1], channels, np.inf)
        return low.cpu().numpy(), high.cpu().numpy()

    def rows(self, x: Tensor) -> Tensor:
        """Its channels of states, as (channel, value)."""
        chosen = x.movedim(-self.ndim, 0)[self.channels]
        return chosen.reshape(len(chosen), -1).double().contiguous()

    def _with_rows(self, x: Tensor, rows: Tensor) -> Tensor:
        moved = x.movedim(-self.ndim, 0)
        rows = rows.view(len(rows), *moved.shape[1:]).to(x.dtype)
        return moved.index_copy(0, self.channels, rows).movedim(0, -self.ndim)

    def adjust(self, drawn: Tensor, wanted: Tensor) -> None:
        """Give latent states like those `drawn` the climate of those `wanted`. NaN is skipped."""
        ours = self._values(drawn)
        theirs = self._values(wanted)
        target = self._values(self(wanted))
        censored = self.thresholds.isfinite().any(0).nonzero()[:, 0].tolist()
        for k in censored:
            self._match_quantiles(k, ours[k], theirs[k])
        states, above, below = (self._values(self(drawn + u)) for u in (0, _PROBE, -_PROBE))
        for k in censored:
            if self._is_amount(k):
                self._scale_means(k, states[k], target[k])
            else:
                slope = (above[k] - below[k]).mean(0) / (2 * _PROBE)
                self._shift_means(k, states[k], target[k], slope)

    def _is_amount(self, k: int) -> bool:
        """Whether channel k has no upper bound, as rain has none."""
        return bool(self.bounds[1, k].isinf())

    def _match_quantiles(self, k: int, ours: np.ndarray, theirs: np.ndarray) -> None:
        """Move channel k's knots, so that latent values (sample, point) map as `theirs` did."""
        known = np.isfinite(theirs[0])
        ours = ours[:, known]
        theirs = theirs[:, known]
        knots = self.knots[k].cpu().numpy()
        if self._is_amount(k):
            shift = _beyond_chance(partial(_quantile_gap, edge=knots[1]), ours, theirs)
            self.shift[k, 0, known] = torch.from_numpy(shift).float()
            ours = ours + shift
        tail = -special.ndtri(min(4 / theirs.size, 0.25))  # the last few values are mostly chance
        shares = special.ndtr(np.linspace(-tail, tail, KNOTS))
        at = np.quantile(theirs, shares)
        moved = knots + np.interp(knots, at, np.quantile(ours, shares) - at)
        self.knots[k] = torch.from_numpy(np.maximum.accumulate(moved))

    def _scale_means(self, k: int, ours: np.ndarray, theirs: np.ndarray) -> None:
        """Match each point's mean amount by a factor."""
        ours = ours - float(self.bounds[0, k])
        theirs = theirs - float(self.bounds[0, k])
        wet = (ours.mean(0) > 0) & (theirs.mean(0) > 0)
        gain = _beyond_chance(_mean_ratio, ours[:, wet], theirs[:, wet])
        self.gain[k, 0, wet] = torch.from_numpy(np.exp(gain)).float()

    def _shift_means(self, k: int, ours: np.ndarray, theirs: np.ndarray, slope: np.ndarray) -> None:
        """Match each point's mean by one Newton step in u, where the mean has that `slope`."""
        free = slope > OFTEN * np.nanmax(slope)
        ours = ours[:, free] / slope[free]
        theirs = theirs[:, free] / slope[free]
        shift = _beyond_chance(lambda a, b: b.mean(0) - a.mean(0), ours, theirs)
        self.shift[k, 0, free] = torch.from_numpy(shift.clip(-1, 1)).float()

    def _values(self, x: Tensor) -> np.ndarray:
        return self._by_point(self.rows(x)).cpu().numpy()


def _quantile_gap(ours: np.ndarray, theirs: np.ndarray, edge: float) -> np.ndarray:
    """What each point of `ours` needs added, for as many to lie below `edge` as of `theirs`."""
    rank = ((theirs < edge).mean(0).clip(0.05, 0.95) * len(theirs)).astype(int)[None]
    a, b = (np.take_along_axis(np.sort(x, 0), rank, 0)[0] for x in (ours, theirs))
    return b - a


def _mean_ratio(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    cushion = NOISE * theirs.mean() if theirs.size else 0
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
    low = knots.gather(1, after - 1)
    high = knots.gather(1, after)
    share = ((x - low) / (high - low).clamp(min=1e-300)).clamp(0, 1)
    return values.gather(1, after - 1).lerp(values.gather(1, after), share)
