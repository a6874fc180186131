"""Scores of one variable: a statistic at each point first, then the mean, then roots and ratios.

Balanced noise raises the ideal spread-to-skill ratio by up to N/(N − 1), since the spread is that
of the members as they are. Members that are centred on a given state, as those of `ensemble` or of
a square-root filter are, count as independent.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xda import cf
from xda.verification._pairs import Dims, Pair

_BLOCK = 65_536  # values that are sorted at once, so that they stay in the cache
_DOUBLE = float(np.finfo(float).eps)
_ROUNDINGS = 2  # units in the last place, that a value and its conversion may lose together
_ICE_POINT = 273.15  # which a temperature's conversion adds or takes away
_BALLS = 16  # to each trial of TARP, which smooth its curve
_STREAM = 0x7A9  # keeps their draws apart from any other with the same seed


def _truth(pair: Pair) -> xr.Variable:
    if pair.truth is None:
        raise ValueError("this score needs a truth")
    return pair.truth


def _squared_error(pair: Pair) -> xr.Variable:
    return (pair.members.variable.mean(pair.member, skipna=False, dtype=float) - _truth(pair)) ** 2


def _variance(pair: Pair) -> xr.Variable:
    if pair.members.sizes[pair.member] < 2:
        raise ValueError("a spread needs at least 2 members")
    return pair.members.variable.var(pair.member, ddof=1, skipna=False, dtype=float)


def skill(pair: Pair, dim: Dims) -> xr.DataArray:
    """√⟨(x̄ − truth)²⟩."""
    return pair.mean(_squared_error(pair), dim) ** 0.5


def spread(pair: Pair, dim: Dims) -> xr.DataArray:
    """√⟨Σ (xᵢ − x̄)²/(N − 1)⟩."""
    return pair.mean(_variance(pair), dim) ** 0.5


def ssr(pair: Pair, dim: Dims) -> xr.DataArray:
    """Spread over skill, both over the points that have a truth."""
    error = _squared_error(pair)
    return (pair.mean(_variance(pair).where(error.notnull()), dim) / pair.mean(error, dim)) ** 0.5


def crps(pair: Pair, dim: Dims, fair: bool) -> xr.DataArray:
    """⟨Σ |xᵢ − truth|/N − Σ Σ |xᵢ − xⱼ|/(2 N M)⟩, with M = N − 1 if fair and else N.

    The fair form presumes independent members. Those that drew balanced noise lie further apart,
    so it then takes the mean distance between members of different groups.
    """
    if fair and pair.members.sizes[pair.member] < 2:
        raise ValueError("the fair CRPS needs at least 2 members: pass fair=False")
    labels = pair.members[pair.member].values
    in_order = labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))
    group = pair.balanced if fair else 0
    values = xr.apply_ufunc(
        _crps,
        pair.members.variable,
        _truth(pair),
        input_core_dims=[[pair.member], []],
        kwargs={"distances": _Distances.of(len(labels), fair, group, in_order)},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    return pair.mean(values, dim)


@dataclass(frozen=True)
class _Distances:
    """The CRPS's second term: Σ |xᵢ − xⱼ| over all i < j but those within `groups`, by `weight`."""

    weight: float
    groups: tuple[slice, ...] = ()

    @classmethod
    def of(cls, count: int, fair: bool, group: int, in_order: bool) -> Self:
        """For members that are balanced within each `group`, and may be `in_order` still."""
        ordered_pairs = count * (count - 1 if fair else count)
        if group < 2:
            return cls(1 / ordered_pairs)
        sizes = np.diff([*range(0, count, group), count])
        within = int((sizes * (sizes - 1)).sum())
        if in_order and within < ordered_pairs:
            groups = tuple(slice(start, start + group) for start in range(0, count, group))
            return cls(1 / (ordered_pairs - within), groups)
        # No pair is known to be independent. Draws that correlate by −1/(G − 1) lie √(G/(G − 1))
        # times as far apart, which is the most that balancing does to Gaussian members.
        excess = math.sqrt(group / (group - 1)) - 1
        return cls(1 / (ordered_pairs + excess * within))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Of each row of `x`, which is sorted in place."""
        within = sum(_sum_of_distances(x[:, group].copy(), self.weight) for group in self.groups)
        return _sum_of_distances(x, self.weight) - within


def _sum_of_distances(x: np.ndarray, weight: float) -> np.ndarray:
    """By sorting, since the sum of |xᵢ − xⱼ| over i < j is Σ (2 i − N − 1) x₍ᵢ₎."""
    count = x.shape[-1]
    x.sort()
    return x @ (weight * (2 * np.arange(count) + 1 - count)).astype(x.dtype)


def _crps(members: np.ndarray, truth: np.ndarray, distances: _Distances) -> np.ndarray:
    """In blocks, to spare memory."""
    count = members.shape[-1]
    dtype = np.result_type(members, truth, np.float32)
    shares = np.full(count, 1 / count, dtype)
    members, truth = np.broadcast_arrays(members, np.asarray(truth)[..., None])
    out = np.empty(members.shape[:-1])

    def fill(x: np.ndarray, y: np.ndarray, result: np.ndarray) -> None:
        if x.size > _BLOCK and x.ndim > 1:
            rows = _BLOCK * len(x) // x.size
            for k in range(0, len(x), max(rows, 1)):
                part = (slice(k, k + rows) if rows else k, ...)
                fill(x[part], y[part], result[part])
            return
        errors = np.ascontiguousarray(np.subtract(x, y, dtype=dtype)).reshape(-1, count)
        scatter = distances(errors)
        result[...] = (np.abs(errors, out=errors) @ shares - scatter).reshape(result.shape)

    fill(members, truth, out)
    return out


def brier(pair: Pair, dim: Dims, threshold: object) -> xr.DataArray:
    """⟨(share of members above the threshold − whether the truth is above it)²⟩."""
    from properscoring import brier_score

    chance, happened = exceedances(pair, threshold)
    values = xr.apply_ufunc(
        brier_score,
        happened.fillna(0),
        chance.fillna(0),
        dask="parallelized",
        output_dtypes=[float],
    )
    return pair.mean(values.where(happened.notnull()), dim)


def threshold_of(pair: Pair, threshold: object) -> xr.Variable:
    """A threshold for all variables or by variable, in this pair's labels and units."""
    name = pair.members.name
    if isinstance(threshold, Mapping):
        if name not in threshold:
            raise ValueError(f"no threshold is given for {name!r}")
        threshold = threshold[name]
    return cf.labelled(threshold, pair.members, f"the threshold of {name!r}", difference=False)


def exceedances(pair: Pair, threshold: object) -> tuple[xr.Variable, xr.Variable]:
    """The share of members above a threshold, and 1 or 0 for the truth; NaN where one is."""
    limit = threshold_of(pair, threshold)
    members = pair.members.variable
    truth = _truth(pair)
    # A value that equals the threshold is not above it, whatever units and precision each is in.
    limit = limit + _slack(pair, limit, max(pair.rounding, _DOUBLE))
    above, happened = (
        x > limit.astype(np.result_type(x.dtype, np.float32)) for x in (members, truth)
    )
    known = _squared_error(pair).notnull()
    return above.mean(pair.member).where(known), happened.astype(float).where(known)


def _slack(pair: Pair, values: xr.Variable, rounding: float) -> xr.Variable:
    """How far `values` may lie from the same values that came by way of other units."""
    zero = _ICE_POINT if cf.compatible(cf.units_of(pair.members), "K") else 0.0
    return _ROUNDINGS * rounding * (abs(values.astype(float)) + zero)


def rank_histogram(pair: Pair, dim: Dims) -> xr.DataArray:
    """The share of points at which the truth has each rank; a tie is split among its ranks."""
    members = pair.members.variable
    truth = _truth(pair)
    slack = _slack(pair, truth, pair.rounding) if pair.rounding else 0
    below = (members < truth - slack).sum(pair.member)
    ties = (members <= truth + slack).sum(pair.member) - below
    share = (1 / (ties + 1)).where(_squared_error(pair).notnull())
    ranks = np.arange(members.sizes[pair.member] + 1)
    bars = [pair.mean(share * ((below <= k) & (k <= below + ties)), dim) for k in ranks]
    return xr.concat(bars, "rank").assign_coords(rank=ranks).transpose(..., "rank")


def coverage(pair: Pair, dim: Dims, seed: int) -> xr.DataArray:
    """TARP: how often the truth lies in a random ball that holds a given share of members."""
    members = pair.members.variable.compute()
    truth = _truth(pair).compute()
    inner = pair.reduced(dim)
    known = members.notnull().all(pair.member) & truth.notnull()
    outer = [d for d in known.dims if d not in inner]
    generator = np.random.default_rng([seed, _STREAM])
    count = members.sizes[pair.member]
    shares = []
    if count < 4:
        raise ValueError("the coverage test needs at least 4 members")
    for _ in range(_BALLS):
        # Two members place the centre near the posterior, and so cannot be ranked themselves.
        first, second, *rest = generator.permutation(count)
        centre = 2 * members.isel({pair.member: first}) - members.isel({pair.member: second})
        others = members.isel({pair.member: rest})
        ours, theirs = (((x - centre) ** 2).where(known).sum(inner) for x in (others, truth))
        tie = xr.Variable(outer, generator.random([known.sizes[d] for d in outer]))
        rank = (ours < theirs).sum(pair.member) + tie * ((ours == theirs).sum(pair.member) + 1)
        shares.append(rank.where(known.any(inner)).values.ravel() / (count - 1))
    ranks = np.concatenate(shares)
    levels = np.linspace(0, 1, 21)
    covered = ranks[np.isfinite(ranks), None] <= levels
    return xr.DataArray(covered.mean(0), {"credibility": levels})
