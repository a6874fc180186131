"""Reports that say the same thing twice: each function marks those that a table leaves out."""

import numpy as np
import pandas as pd

from xda import cf
from xda.matching._identity import hashed, report_names
from xda.matching._rows import ObsRows
from xda.observations import ASSIMILATED, Fate

_MANY_STATIONS = 5  # with several values, which pairs of instruments seldom explain


def keep_nearest(table: ObsRows, gap: np.ndarray) -> None:
    """Keep each station's report with the least `gap` to its step, and the last of duplicates."""
    rows = np.flatnonzero(table.fate == Fate.USED)
    group = _rivals(table, rows)
    contested = pd.Series(group).duplicated(keep=False).to_numpy()
    rows = rows[contested]
    reports = pd.DataFrame(
        {"group": group[contested], "time": np.nan_to_num(table.time[rows]), "gap": gap[rows]}
    )
    best_time = reports.sort_values(["gap", "time"]).groupby("group")["time"].transform("first")
    table.fate[rows[(reports["time"] != best_time.sort_index()).to_numpy()]] = Fate.NOT_NEAREST

    # Without ids, different values at one place and time are different instruments.
    named = np.array([obs_set.sites is None or obs_set.sites.named for obs_set in table.sets])
    reports["value"] = np.where(named[table.set[rows]], 0, table.value[rows])
    table.fate[rows[reports.duplicated(keep="last").to_numpy()]] = Fate.DUPLICATE


def _rivals(table: ObsRows, rows: np.ndarray) -> np.ndarray:
    """A number that rows share if they are compared with the same value of the same state."""
    frame = np.where(table.at_start[rows], 0, table.step[rows] + 1)
    group = frame * len(table.variables) + table.variable[rows]
    group = group * (table.output.max(initial=0) + 1) + table.site[rows]
    if (table.period[rows] > 0).any() or (table.share[rows] < 1).any():
        keys = {"group": group, "period": table.period[rows], "share": table.share[rows]}
        return pd.DataFrame(keys).groupby(list(keys), dropna=False).ngroup().to_numpy()
    return group


def drop_clockless(table: ObsRows) -> bool:
    """Whether most stations have several values for one day, and none has a time of day.

    Among many stations these are no corrections, and none of them can be told to be the one, so
    all are left out.
    """
    of_stations = np.array([obs_set.sites is not None for obs_set in table.sets])
    rows = np.flatnonzero((table.step >= 0) & of_stations[table.set])
    time = table.time[rows]
    if not (np.isnan(time) | (time % cf.DAY == 0)).all():
        return False
    if table.calendar == cf.PLAIN and not np.isnan(table.time).all():
        return False
    keys = [table.variable[rows], table.output[rows], table.step[rows], np.nan_to_num(time)]
    groups = pd.Series(table.value[rows]).groupby(keys)
    several = groups.nunique() > 1
    if not several.mean() > 0.5:
        return False
    if several.sum() < _MANY_STATIONS:
        return bool((table.fate == Fate.DUPLICATE).any())
    rows = rows[(groups.transform("nunique") > 1).to_numpy()]
    table.fate[rows[table.fate[rows] == Fate.USED]] = Fate.DUPLICATE
    return True


def drop_copies(table: ObsRows) -> None:
    """Keep the last of any report that several sets hold, as files that overlap do."""
    if len(table.sets) < 2:
        return
    operators = [id(obs_set.obs.operator) for obs_set in table.sets]
    rows = np.flatnonzero(table.fate == Fate.USED)
    reports = pd.Series(hashed(report_names(table, operators), table.value)[rows])
    table.fate[rows[reports.duplicated(keep="last").to_numpy()]] = Fate.DUPLICATE


def drop_assimilated(table: ObsRows, had: np.ndarray | None) -> None:
    """Leave out the reports that the members have `had`, by the entries of their own record."""
    if had is None or not had.size:
        return
    again = np.isin(table.keys, had["key"][np.isin(had["fate"], ASSIMILATED)])
    table.fate[again & (table.step >= 0) & (table.fate == Fate.USED)] = Fate.ALREADY_ASSIMILATED
    # Those of the origin's time belong to the run that made it, whatever it did with them.
    earlier = table.at_start & np.isin(table.keys, had["key"])
    table.fate[earlier & ~again] = Fate.OUTSIDE_WINDOW
    table.step[earlier & ~again] = -1
    table.at_start[earlier & ~again] = False
