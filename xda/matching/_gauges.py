"""Reports of sums and means whose periods are shorter than the state's, or are not stated.

Of the short reports that fill a period, the last is used with their total and the root of their
summed squared errors, and the others have the fate "averaged". If one is missing, none is used.
"""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf

_ALIKE = 0.11  # the share by which two periods may differ, as months do
_ROUNDING = 1e-6
_TITLED = re.compile(
    r"(?:(?<![\d.])(\d+)[ -]?|\b(?=hourly|daily))(min|h|da)(?:ute|our|r|y|i)?(?:s|ly)?\b"
)
_SECONDS = {"min": 60.0, "h": 3600.0, "da": cf.DAY}
_UNSTATED = (
    "the state does not say what period it sums: pass period= and give the state time bounds"
)


def shortest_spans(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The length of the shortest period that ends at each state; a running sum is differenced."""
    running = np.append(False, np.diff(starts) == 0)
    return np.where(running, np.diff(ends, prepend=np.nan), ends - starts)


def added_up(reports: pd.DataFrame, ends: np.ndarray, spans: np.ndarray) -> pd.DataFrame:
    """The short reports that together fill one of the state's periods, in order of time.

    `reports` has the columns `site`, `end` and `period`. The result adds a number for each such
    `group`, and the `span` that it fills.
    """
    order = np.argsort(ends)
    after = np.searchsorted(ends[order], reports["end"] - _ROUNDING * reports["period"])
    frame = order[after.clip(max=len(ends) - 1)]
    # How many of its own periods lie between a report and the end of the state's.
    slot = (ends[frame] - reports["end"]) / reports["period"]
    reports = reports.assign(frame=frame, span=spans[frame], slot=slot.round())
    needed = reports["span"] / reports["period"]
    fits = (needed > 1.5) & ((needed - needed.round()).abs() < _ROUNDING * needed)
    fits &= ((slot - slot.round()).abs() < _ROUNDING * needed) & slot.between(-0.5, needed - 0.5)
    keys = ["site", "frame", "period"]
    parts = reports[fits].drop_duplicates([*keys, "slot"], keep="last")
    groups = parts.groupby(keys)
    whole = groups["slot"].transform("size") == (parts["span"] / parts["period"]).round()
    return parts.assign(group=groups.ngroup())[whole].sort_values("end")


def least_gaps(site: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For each report, the time to the nearest other of its site, or infinity."""
    reports = pd.DataFrame({"site": site, "time": time})
    distinct = reports.dropna().drop_duplicates().sort_values(["site", "time"])
    times = distinct.groupby("site")["time"]
    distinct["gap"] = np.fmin(times.diff(), -times.diff(-1))
    return reports.merge(distinct, how="left")["gap"].fillna(np.inf).to_numpy()


def titled_period(array: xr.DataArray) -> float:
    """The seconds that a name or a title such as "Hourly rain" or "rain_24h" suggests, or NaN."""
    said = f"{array.name}, {array.attrs.get('long_name', '')}".replace("_", " ").lower()
    lengths = {int(count or 1) * _SECONDS[unit] for count, unit in _TITLED.findall(said)}
    return lengths.pop() if len(lengths) == 1 else np.nan


def against_title(name: str, titled: float, lengths: np.ndarray) -> tuple[np.ndarray, str]:
    """Which sums are `titled` with a period that may not be the state's `lengths`, and why."""
    doubtful = ~(np.abs(titled - lengths) <= _ALIKE * titled)
    if not doubtful.any():
        return doubtful, ""
    length = cf.show_duration(titled, True)
    seen = f"reports of {name!r} are titled as over {length} and give no period"
    if np.isnan(lengths[doubtful]).any():
        return doubtful, f"{seen}, but {_UNSTATED}"
    theirs = cf.show_duration(lengths[doubtful].min(), True)
    cause = f"the state's sums are over {theirs}: pass period=, such as '{length}'"
    return doubtful, f"{seen}, but {cause}"


def unstated_periods(
    name: str, gaps: np.ndarray, lengths: np.ndarray, fastest: float, step: float, dated: bool
) -> tuple[np.ndarray, str]:
    """Which sums without a period come at another rate than the state's `lengths`, and why.

    Such a gauge may give what fell since its last report, or a sum like the state's. One that
    reports once is in the same doubt if the state's sum is over more than a `step`. `gaps` are as
    by `rates`, `fastest` is the least in the whole network, and `lengths` are NaN where
    the state does not say.
    """
    # One station may have missed some reports, but hardly all stations at every other time.
    doubtful = gaps < (1 - _ALIKE) * lengths
    if np.isfinite(fastest):
        doubtful |= ((fastest > (1 + _ALIKE) * lengths) & (lengths > 0)) | np.isnan(lengths)
    else:
        doubtful |= lengths > (1 + _ALIKE) * step
    if not doubtful.any():
        return doubtful, ""
    gap, length = (cf.show_duration(a[doubtful].min(), dated) for a in (gaps, lengths))
    if not np.isfinite(fastest):
        return doubtful, f"reports of {name!r} need period=, as the state's sum is over {length}"
    seen = f"reports of {name!r} come every {gap} and give no period"
    if np.isnan(lengths[doubtful]).any():
        return doubtful, f"{seen}, and {_UNSTATED}"
    return doubtful, (
        f"{seen}, but the state's sums are over {length}: pass period=, such as '{gap}' if each is "
        "what fell since the one before"
    )


def rates(site: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For each report, the least gap at its site. One that reports once has the others' usual."""
    gaps = pd.Series(least_gaps(site, time)).groupby(site).min()
    known = np.isfinite(gaps)
    usual = gaps[known].quantile(0.5, interpolation="higher") if known.any() else np.inf
    return gaps.where(known, usual).loc[site].to_numpy()
