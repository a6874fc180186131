"""What became of the reports: the record that a result carries, the log, and warnings."""

import base64
import logging
import zlib

import numpy as np
import pandas as pd

from xda import cf
from xda.matching._table import ObsTable
from xda.observations import Fate
from xda.support import ObservationWarning, counted, listing, warn

_ROW = np.dtype(
    [("key", "<u8"), ("time", "<f8"), ("fate", "u1"), ("departure", "<f4"), ("spread", "<f4")]
)
_log = logging.getLogger("xda")
_ENOUGH = 5  # stations with several values, which pairs of instruments seldom explain


def record_rows(table: ObsTable, rows: np.ndarray, keys: np.ndarray, time: float) -> np.ndarray:
    """One entry for each of a step's rows that was its station's best."""
    rows = rows[(table.fate[rows] != Fate.NOT_NEAREST) & (table.fate[rows] != Fate.DUPLICATE)]
    record = np.empty(len(rows), _ROW)
    record["key"], record["fate"], record["time"] = keys[rows], table.fate[rows], time
    record["departure"] = (table.value[rows] - table.background[rows]).clip(-1e38, 1e38)
    record["spread"] = table.spread[rows]
    return record


def encode_record(record: np.ndarray) -> str:
    """The record as text: its format version, then its rows, compressed, in base 64."""
    return "1:" + base64.b64encode(zlib.compress(record.tobytes(), 1)).decode()


def decode_record(text: str | None) -> np.ndarray:
    """The inverse of `encode_record`; empty for no text."""
    if not text:
        return np.empty(0, _ROW)
    version, _, body = text.partition(":")
    if version != "1":
        raise ValueError(f"the attribute {cf.RECORD_ATTRIBUTE} is from a newer xda: upgrade")
    return np.frombuffer(zlib.decompress(base64.b64decode(body)), _ROW)


def summarise(table: ObsTable, labels: pd.DataFrame, steps: int) -> None:
    """Log the count of each fate, and warn of reports that the caller would not expect to lose."""
    counts = np.bincount(table.fate, minlength=len(Fate))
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
            names = _names(labels[table.fate == fate], fate)
            message = f"left out {counted(counts[fate], 'report')} {cause}: {names}"
            _log.info(message, extra={"warned": True})
            warn(message, ObservationWarning)
    _check_times_of_day(table)
    _check_windows(table, steps)


def _check_times_of_day(table: ObsTable) -> None:
    """Warn if most stations have several values for one day, and none has a time of day."""
    stations = np.array([own.sites is not None for own in table.sets])
    rows = np.flatnonzero((table.step >= 0) & stations[table.set])
    timeless = np.isnan(table.time[rows]) | (table.time[rows] % cf.DAY == 0)
    if not timeless.all() or (table.calendar == cf.PLAIN and not np.isnan(table.time).all()):
        return
    labels = [column[rows] for column in (table.variable, table.output, table.step)]
    labels.append(np.nan_to_num(table.time[rows]))
    several = pd.Series(table.value[rows]).groupby(labels).nunique() > 1
    if several.mean() > 0.5 and (several.sum() >= _ENOUGH or (table.fate == Fate.DUPLICATE).any()):
        warn(
            "the reports have no time of day, and most stations have several values for one time: "
            "if a column was missed, name it, as in columns={'NAME': 'time'} or 'clock'",
            ObservationWarning,
        )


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
    labels = [k for k in rows if k not in ("variable", "value", "error", "units", "key", "report")]
    labels = [k for k in labels if "time" not in k.lower()]
    if fate == Fate.NOT_IN_STATE or not labels:
        return listing(rows["variable"].unique())
    if "station" in rows and rows["station"].notna().all():
        return "stations " + listing(rows["station"].unique())
    sites = rows[labels].drop_duplicates().head(5).to_dict("records")
    return "; ".join(", ".join(f"{k} {v}" for k, v in site.items()) for site in sites)
