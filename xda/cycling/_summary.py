"""What became of the reports, for the log and for warnings."""

import logging

import numpy as np
import pandas as pd

from xda._checks import counted, listing
from xda._warnings import ObservationWarning, warn
from xda.cycling._reports import Reports
from xda.observations._fates import Fate

_log = logging.getLogger("xda")


def summarise(reports: Reports, table: pd.DataFrame) -> None:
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
    undated = (reports.fate == Fate.DUPLICATE) & np.isnan(reports.time)
    if undated.any():
        warn(
            f"the reports have no time, and {undated.sum():,} repeat a station, whose last row "
            "alone was used: if they have a time column, name it in columns=",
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
