"""A paired comparison of two runs."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.files import Paths, opened
from xda.support import XdaWarning, listing, one_of, warn
from xda.verification import _scores as scores
from xda.verification._intervals import FEWEST_TIMES, margin_of_mean
from xda.verification._pairs import Pair, pairs

_SCORES = ("crps", "skill", "rmse", "brier")
_ROOTS = ("skill", "rmse")  # whose squares are means
_COLUMNS = ["units", "times", "a", "b", "difference", "low", "high", "better"]


def compare(
    a: cf.Labelled | Paths,
    b: cf.Labelled | Paths,
    truth: object,
    score: str = "crps",
    *,
    threshold: object = None,
) -> pd.DataFrame:
    """Score two runs at the times that they share, and say whether their difference is real.

    The runs are paired time by time, so that weather which is hard for both cancels. The 95%
    interval of the mean difference allows for its correlation from one time to the next.

    The interval needs a series about twenty times as long as its memory. With fewer than ten such
    lengths it is too narrow, and fewer than four times give none. Leave out the steps in which the
    runs still settle, since a trend widens it. Each row is a test of its own.

    Args:
        a: an ensemble over time, a single run without members, or forecasts as from `hindcast`.
        b: another.
        truth: a Dataset or `Observations`, as for any score.
        score: "crps", "rmse" (also called "skill") or "brier".
        threshold: of the Brier score, as for `ds.xda.brier`.

    Returns:
        A table by variable, with a row for each `level` and `lead_time` if it has those. The
        columns are the `units`, the number of `times`, the scores `a` and `b`, their `difference`
        a − b, its interval from `low` to `high`, and which is `better`: "a", "b" or "neither".
        Lower scores are better. `xda.plot.scorecard` draws the table.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=20)
        >>> runs = xda.assimilate(ds, obs, seed=0), xda.forecast(ds, steps=20, seed=0)
        >>> xda.compare(*runs, truth).loc["state", "better"]
        'a'
    """
    one_of("score", score, _SCORES)
    if (score == "brier") != (threshold is not None):
        raise ValueError("threshold= goes with score='brier', which needs one")
    if truth is None:
        raise ValueError("a comparison needs a truth: a Dataset, or Observations")
    runs = _at_shared_times(_as_run(a, "a"), _as_run(b, "b"))
    first, second = (dict(pairs(run, truth)) for run in runs)
    rows: list[dict[str, object]] = []
    for name, pair in first.items():
        match = cf.match_variable(name, second)
        if match is not None:
            rows += _rows(name, *_at_shared_points(pair, second[match]), score, threshold)
    if not rows:
        raise ValueError(
            f"the runs have nothing to compare: a has scores of {listing(first)}, and b of "
            f"{listing(second)}"
        )
    table = pd.DataFrame(rows).set_index("variable")
    if (table["times"] < FEWEST_TIMES).any():
        warn(f"some scores have no interval, as that needs {FEWEST_TIMES} times", XdaWarning)
    table = table[[*table.columns.drop(_COLUMNS), *_COLUMNS]]
    table.attrs["score"] = "rmse" if score in _ROOTS else score
    return table


def _as_run(given: cf.Labelled | Paths, what: str) -> xr.Dataset:
    ds = cf.as_dataset(opened(given), f"the run {what}")
    return ds if cf.find_member(ds) else ds.expand_dims(member=1)


def _at_shared_times(a: xr.Dataset, b: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Both at the times, or the starts of forecasts, that both have, and in their order."""
    if (cf.find_cube(a) is None) != (cf.find_cube(b) is None):
        raise ValueError("one run has forecasts by lead time, and the other does not")
    dim_a, times_a = _times(a, "a")
    dim_b, times_b = _times(b, "b")
    calendar = cf.calendar_of(times_a)
    numbers = cf.to_number(times_a)
    in_b = cf.match_times(cf.to_number(times_b, calendar, "the run b"), numbers, calendar)
    in_a = np.unique(numbers, return_index=True)[1]
    in_a = in_a[in_b[in_a] >= 0]
    if not in_a.size:
        raise ValueError(f"the runs share no time: a has {_span(times_a)}, and b {_span(times_b)}")
    return a.isel({dim_a: in_a}), b.isel({dim_b: in_b[in_a]})


def _times(ds: xr.Dataset, what: str) -> tuple[str, np.ndarray]:
    """The dimension along which a run is paired, and its labels."""
    if cube := cf.find_cube(ds):
        return cube[0], ds[cube[0]].values
    time = cf.find_time(ds)
    if time is None or time.dim is None:
        raise ValueError(f"a comparison pairs the runs' times, but {what} has no time dimension")
    return time.dim, time.values


def _span(times: np.ndarray) -> str:
    return f"{cf.show(times.min())} to {cf.show(times.max())}"


def _at_shared_points(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    """On one grid, neither run is scored where the other is masked."""
    assert a.truth is not None and b.truth is not None
    in_a = a.members.notnull().any(a.member)
    in_b = b.members.notnull().any(b.member)
    if dict(in_a.sizes) != dict(in_b.sizes):
        return a, b
    if not all(in_a[dim].variable.equals(in_b[dim].variable) for dim in in_a.dims):
        return a, b
    shared = in_a.variable & in_b.variable
    return replace(a, truth=a.truth.where(shared)), replace(b, truth=b.truth.where(shared))


def _rows(
    name: str, a: Pair, b: Pair, score: str, threshold: object
) -> Iterator[dict[str, object]]:
    """The table's rows of one variable: one for each level and lead time that both runs have."""
    units = "1" if score == "brier" else cf.units_of(a.members)
    ours = _over_time(a, score, threshold)
    theirs = _over_time(b, score, threshold)
    if score != "brier":
        what = f"{name!r} of the run b"
        factor = cf.conversion(cf.units_of(b.members), units, what)[0]
        theirs = theirs * (factor**2 if score in _ROOTS else factor)
    # A time counts by how much of it could be scored, as in a score over the whole run.
    assert a.truth is not None
    known = a.members.variable.notnull().any(a.member) & a.truth.notnull()
    weights = a.mean(known.astype(float), None).transpose(*ours.dims).compute()

    matches = {dim: _matches(ours, theirs, dim, name) for dim in ours.dims[1:]}
    if ours.ndim != theirs.ndim:
        raise ValueError(f"{name!r} has levels in just one run: select the same one in both")
    for index in product(*(range(ours.sizes[dim]) for dim in matches)):
        here = dict(zip(matches, index, strict=True))
        there = {other: places[here[dim]] for dim, (other, places) in matches.items()}
        if min(there.values(), default=0) < 0:
            continue
        series = np.array([ours[here].values, theirs[there].values, weights[here].values])
        series = series[:, np.isfinite(series).all(0)]
        if series.size:
            labels = {
                "lead_time" if dim == a.lead else "level": ours[dim].values[k]
                for dim, k in here.items()
            }
            summary = _summary(series, root=score in _ROOTS)
            yield {"variable": name, **labels, "units": units or "", **summary}


def _over_time(pair: Pair, score: str, threshold: object) -> xr.DataArray:
    """The part of a score that is a mean, by time first, and then by lead time and level."""
    if pair.time not in pair.members.dims:
        raise ValueError(f"{pair.members.name!r} has no times to pair: drop it from the runs")
    if score == "brier":
        values = scores.brier(pair, None, threshold)
    elif score == "crps":  # that of a single run is its absolute error
        values = scores.crps(pair, None, fair=pair.members.sizes[pair.member] > 1)
    else:
        values = scores.skill(pair, None) ** 2
    return values.transpose(pair.time, ...).compute()


def _matches(
    ours: xr.DataArray, theirs: xr.DataArray, dim: Hashable, name: str
) -> tuple[Hashable, np.ndarray]:
    """Their name for one of our dimensions, and their index of each of our labels, or -1."""
    other = cf.match_dim(dim, ours, theirs)
    if other is None:
        raise ValueError(f"{name!r} runs along {dim!r} in just one run: select the same in both")
    return other, cf.match_labels(theirs[other], ours[dim])


def _summary(series: np.ndarray, root: bool) -> dict[str, object]:
    """Two series' weighted means, or their `root`s, and the interval of their difference."""
    a, b, weights = series
    mean_a = np.average(a, weights=weights)
    mean_b = np.average(b, weights=weights)
    margin = margin_of_mean((a - b - (mean_a - mean_b)) * weights / weights.mean())
    if root:  # √A − √B = (A − B) / (√A + √B)
        mean_a = np.sqrt(mean_a)
        mean_b = np.sqrt(mean_b)
        margin /= (mean_a + mean_b) or 1
    difference = mean_a - mean_b
    better = "neither"
    if abs(difference) > margin:
        better = "a" if difference < 0 else "b"
    return {
        "times": len(a),
        "a": mean_a,
        "b": mean_b,
        "difference": difference,
        "low": difference - margin,
        "high": difference + margin,
        "better": better,
    }
