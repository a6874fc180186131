"""What became of the reports, for the log and for warnings."""

import logging

import numpy as np
import pandas as pd

from xda._checks import counted, listing
from xda._warnings import ObservationWarning, warn
from xda.cf._calendar import DAY, PLAIN
from xda.cycling._reports import Reports
from xda.observations._fates import Fate

_log = logging.getLogger("xda")


def summarise(reports: Reports, table: pd.DataFrame, steps: int) -> None:
    """Log the count of each fate, and warn of reports that the caller would not expect to lose."""
    counts = np.bincount(reports.fate, minlength=len(Fate))
    parts = [f"{counts[fate]:,} {fate.label}" for fate in Fate if counts[fate]]
    _log.info("%s reports: %s", f"{counts.sum():,}", ", ".join(parts))
    causes = {
        Fate.BAD_POSITION: "with a missing or impossible position",
        Fate.OUTSIDE_DOMAIN: "outside the domain or among masked cells",
        Fate.OUT_OF_BOUNDS: "with a value that is infinite or out of bounds",
        Fate.NOT_IN_STATE: "of variables that the state does not have",
    }
    for fate, cause in causes.items():
        if counts[fate]:
            names = _names(table[reports.fate == fate], fate)
            message = f"left out {counted(counts[fate], 'report')} {cause}: {names}"
            _log.info(message, extra={"warned": True})
            warn(message, ObservationWarning)
    _check_times_of_day(reports)
    _check_windows(reports, steps)


def _check_times_of_day(reports: Reports) -> None:
    """Warn if most stations have several values for one day, and none has a time of day."""
    stations = np.array([source.tie.sites is not None for source in reports.sources])
    rows = np.flatnonzero((reports.step >= 0) & stations[reports.source])
    timeless = np.isnan(reports.time[rows]) | (reports.time[rows] % DAY == 0)
    if not timeless.all() or (reports.calendar == PLAIN and not np.isnan(reports.time).all()):
        return
    labels = [column[rows] for column in (reports.variable, reports.place, reports.step)]
    labels.append(np.nan_to_num(reports.time[rows]))
    several = pd.Series(reports.value[rows]).groupby(labels).nunique() > 1
    if several.mean() > 0.5 and (several.sum() >= 5 or (reports.fate == Fate.DUPLICATE).any()):
        warn(
            "the reports have no time of day, and most stations have several values for one time: "
            "if a column was missed, name it, as in columns={'NAME': 'time'} or 'clock'",
            ObservationWarning,
        )


def _check_windows(reports: Reports, steps: int) -> None:
    """Warn if many steps had reports nearby, and used none of them."""
    missed = np.setdiff1d(reports.nearby[reports.nearby >= 0], reports.step)
    if len(missed) > steps / 4 and (reports.step >= 0).any():
        warn(
            f"{len(missed)} of {steps} steps used no report, as all those nearest to them lie "
            "outside the window: check the observations' timezone=, or widen their window=",
            ObservationWarning,
        )


def _names(rows: pd.DataFrame, fate: Fate) -> str:
    labels = [k for k in rows if k not in ("variable", "value", "error", "units", "key", "report")]
    labels = [k for k in labels if "time" not in k.lower()]
    if fate == Fate.NOT_IN_STATE or not labels:
        return listing(rows["variable"].unique())
    if "station" in rows and rows["station"].notna().all():
        return "stations " + listing(rows["station"].unique())
    sites = rows[labels].drop_duplicates().head(5).to_dict("records")
    return "; ".join(", ".join(f"{k} {v}" for k, v in site.items()) for site in sites)
