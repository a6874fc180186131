"""What became of the reports: a summary for the log, and a record that travels with the result."""

import base64
import logging
import zlib

import numpy as np
import pandas as pd

from xda._checks import listing
from xda._warnings import ObservationWarning, warn
from xda.cycling._reports import Reports
from xda.observations._fates import Fate

RECORD_ATTRIBUTE = "xda_reports"
_ROW = np.dtype(
    [("key", "<u8"), ("time", "<f8"), ("fate", "u1"), ("departure", "<f4"), ("spread", "<f4")]
)
_log = logging.getLogger("xda")


def record_rows(reports: Reports, rows: np.ndarray, keys: np.ndarray, time: float) -> np.ndarray:
    """One entry for each of a step's rows that was its station's best."""
    rows = rows[(reports.fate[rows] != Fate.NOT_NEAREST) & (reports.fate[rows] != Fate.DUPLICATE)]
    record = np.empty(len(rows), _ROW)
    record["key"], record["fate"], record["time"] = keys[rows], reports.fate[rows], time
    record["departure"] = (reports.value[rows] - reports.background[rows]).clip(-1e38, 1e38)
    record["spread"] = reports.spread[rows]
    return record


def encode(record: np.ndarray) -> str:
    """The record as text: its format version, then its rows, compressed, in base 64."""
    return "1:" + base64.b64encode(zlib.compress(record.tobytes(), 1)).decode()


def decode(text: str | None) -> np.ndarray:
    """The inverse of `encode`; empty for no text."""
    if not text:
        return np.empty(0, _ROW)
    version, _, body = text.partition(":")
    if version != "1":
        raise ValueError(f"the attribute {RECORD_ATTRIBUTE} is from a newer xda: upgrade")
    return np.frombuffer(zlib.decompress(base64.b64decode(body)), _ROW)


def summarise(reports: Reports, table: pd.DataFrame) -> None:
    """Log the count of each fate, and warn of reports that the caller would not expect to lose."""
    counts = np.bincount(reports.fate, minlength=len(Fate))
    parts = [f"{counts[fate]:,} {fate.label}" for fate in Fate if counts[fate]]
    _log.info("%s reports: %s", f"{counts.sum():,}", ", ".join(parts))
    causes = {
        Fate.BAD_POSITION: "have a missing or impossible position",
        Fate.OUTSIDE_DOMAIN: "lie outside the domain or among masked cells",
        Fate.OUT_OF_BOUNDS: "are infinite or out of bounds",
        Fate.NOT_IN_STATE: "are of variables that the state does not have",
    }
    for fate, cause in causes.items():
        if counts[fate]:
            names = _names(table[reports.fate == fate], fate)
            message = f"{counts[fate]:,} of the reports {cause} and were left out: {names}"
            _log.info(message)
            warn(message, ObservationWarning)


def _names(rows: pd.DataFrame, fate: Fate) -> str:
    labels = [k for k in rows if k not in ("variable", "value", "error", "units", "key", "report")]
    labels = [k for k in labels if "time" not in k.lower()]
    if fate == Fate.NOT_IN_STATE or not labels:
        return listing(rows["variable"].unique())
    if "station" in rows and rows["station"].notna().all():
        return "stations " + listing(rows["station"].unique())
    sites = rows[labels].drop_duplicates().head(5).to_dict("records")
    return "; ".join(", ".join(f"{k} {v}" for k, v in site.items()) for site in sites)
