"""What became of the reports: the record that a result carries, the log, and warnings."""

import logging

import numpy as np
import pandas as pd

from xda import cf
from xda.matching._record import RECORD
from xda.matching._table import ObsTable
from xda.matching.sets._set import ObsVariable
from xda.observations import Fate
from xda.support import ObservationWarning, counted, listing, warn

_log = logging.getLogger("xda")
_MOST_CAUSES = 3  # that one message gives
# The fates that a caller would not expect, each with the end of "left out 3 reports ...".
_SURPRISING_FATES = {
    Fate.BAD_POSITION: "with a missing or impossible position",
    Fate.OUTSIDE_DOMAIN: "outside the domain, beyond its levels or among masked cells",
    Fate.OUT_OF_BOUNDS: "with a value that is infinite or out of bounds",
    Fate.NOT_IN_STATE: "of variables that the state does not have",
    Fate.HEIGHT_DIFFERENCE: "too far above or below the model's ground (see QualityControl)",
    Fate.BAD_ERROR: "whose own error is missing or not positive (error= replaces it)",
    Fate.WRONG_PERIOD: "over a period that the state cannot form",
    Fate.TOO_LATE: "that came too late, as keep= lets the store go back no further",
}
_NO_LABELS = ("variable", "value", "error", "error_law", "units", "key", "report", "flagged")


def record_rows(table: ObsTable, rows: np.ndarray) -> np.ndarray:
    """One entry for each of some steps' rows that was its station's best."""
    rows = rows[(table.fate[rows] != Fate.NOT_NEAREST) & (table.fate[rows] != Fate.DUPLICATE)]
    record = np.empty(len(rows), RECORD)
    record["key"] = table.keys[rows]
    record["fate"] = table.fate[rows]
    record["time"] = np.where(
        table.at_start[rows], table.axis.frames[0], table.axis.times[table.step[rows]]
    )
    record["departure"] = table.departures(rows, table.background[rows]).clip(-1e38, 1e38)
    record["spread"] = table.spread[rows]
    record["analysis_spread"] = table.analysis_spread[rows]
    record["analysis"] = table.analysis[rows]
    record["innovation"] = table.innovation[rows].clip(-1e38, 1e38)
    record["error"] = table.effective_error[rows].clip(max=1e38)
    return record


def summarise(table: ObsTable, steps: int) -> None:
    """Log the count of each fate, and warn of reports that the caller would not expect to lose."""
    counts = np.bincount(table.fate, minlength=len(Fate))
    parts = [f"{counts[fate]:,} {fate.label}" for fate in Fate if counts[fate]]
    _log.info("%s reports: %s", f"{counts.sum():,}", ", ".join(parts))
    for fate, cause in _SURPRISING_FATES.items():
        if counts[fate]:
            names = _names(table.to_dataframe()[table.fate == fate], fate)
            message = f"left out {counted(counts[fate], 'report')} {cause}: {names}"
            message += "".join(f"; {detail}" for detail in causes_of(table, fate))
            _log.info(message, extra={"warned": True})
            warn(message, ObservationWarning)
    if table.clockless:
        warn(
            "the reports have no time of day, and most stations have several values for one time: "
            "if a column was missed, name it, as in columns={'NAME': 'time'} or 'clock'",
            ObservationWarning,
        )
    _check_windows(table, steps)


def causes_of(table: ObsTable, fate: Fate) -> list[str]:
    """What is known in words of why rows have a fate."""
    if fate == Fate.NOT_IN_STATE:
        lost = [table.variables[k] for k in np.unique(table.variable[table.fate == fate])]
        return list(filter(None, (v.set.lacking.get(v.name) for v in lost)))
    return [cause for cause, its_fate in table.causes.items() if its_fate == fate][:_MOST_CAUSES]


def check_usable(table: ObsTable, on_periods: str = "") -> None:
    """Raise if periods or quantities are why no report is left, with any advice `on_periods`."""
    if (table.fate == Fate.USED).any():
        return
    if causes := causes_of(table, Fate.WRONG_PERIOD):
        raise ValueError("; ".join(causes) + on_periods)
    if len(table.fate) and (table.fate == Fate.NOT_IN_STATE).all():
        causes = causes_of(table, Fate.NOT_IN_STATE) or ["the calibration knows none of them"]
        raise ValueError(f"no report can be compared with the state: {'; '.join(causes)}")
    flagged = table.fate == Fate.FLAGGED
    if flagged.any() and flagged[table.step >= 0].all():
        warn("their provider has flagged all the reports at these times", ObservationWarning)


def check_assimilable(table: ObsTable) -> None:
    """Raise for reports without an error, and warn of corrections that could not be made."""
    uncalibrated = (table.fate == Fate.USED) & (table.series < 0)
    unmoved = []
    unsummed = []
    for variable in table.variables:
        rows = table.rows_of(variable)
        rows = rows[uncalibrated[rows]]
        if np.isnan(table.error[rows]).any():
            where = ""
            if variable.set.obs.regressions:
                where = " at stations that the calibration does not know"
            raise ValueError(f"the observed {variable.name!r} have no error{where}: pass error=")
        if rows.size and _lacks_height_correction(variable):
            unmoved.append(variable.name)
        # Reports at several times have shown by their rate that their periods are the state's.
        if _lacks_period(variable) and np.unique(table.time[rows]).size == 1:
            unsummed.append(variable.name)
    if unmoved:
        cause = "their operator has none: give Stations its elevation="
        if cf.orography(table.layout.template, table.layout.grid.dims) is None:
            cause = "the state has no orography: add it as 'orog', in metres"
        warn(
            f"the stations have elevations, but {listing(unmoved)} got a wider error and no height "
            f"correction, as {cause}",
            ObservationWarning,
        )
    if unsummed:
        warn(
            f"the state's {listing(unsummed)} is a sum over time, and the reports give no period, "
            "so theirs is taken to be the same: pass period=",
            ObservationWarning,
        )


def _lacks_height_correction(variable: ObsVariable) -> bool:
    """Whether its stations have elevations that matter, and that could not be used."""
    if not (variable.recipe and variable.recipe.moved) or variable.rise is not None:
        return False
    given = variable.set.obs.values.coords.get("elevation")
    elevation = variable.output.coords.get("elevation", given)
    return elevation is not None and bool(elevation.notnull().any())


def _lacks_period(variable: ObsVariable) -> bool:
    """Whether the state holds sums, and the reports do not say over what period theirs are."""
    if variable.periods is None or variable.periods.statistic != "sum":
        return False
    return variable.set.obs.operator is None and not variable.set.period_of(variable.name)


def _check_windows(table: ObsTable, steps: int) -> None:
    """Warn if many steps had reports nearby, and used none of them."""
    missed = np.setdiff1d(table.nearest_step[table.nearest_step >= 0], table.step)
    if len(missed) > steps / 4 and (table.step >= 0).any():
        warn(
            f"{len(missed)} of {steps} steps used no report, as all those nearest to them lie "
            "outside the window: check the observations' timezone=, or widen their window=",
            ObservationWarning,
        )


def _names(rows: pd.DataFrame, fate: Fate) -> str:
    """Some reports in a few words: by their variables, their stations or their first places."""
    labels = [name for name in rows if name not in _NO_LABELS and "time" not in name.lower()]
    if fate == Fate.NOT_IN_STATE or not labels:
        return listing(rows["variable"].unique())
    if "station" in rows and rows["station"].notna().all():
        return "stations " + listing(rows["station"].drop_duplicates().convert_dtypes())
    sites = rows[labels].drop_duplicates().head(5).to_dict("records")
    return "; ".join(", ".join(f"{k} {v}" for k, v in site.items()) for site in sites)
