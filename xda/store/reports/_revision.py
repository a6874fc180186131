"""What a call's reports mean for the steps that a store has finished."""

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from xda.matching import RECORD, ObsTable, decode_record, hashed
from xda.observations import Fate
from xda.store._journal import Journal

# The hashes that a step keeps of each of its reports.
FINGERPRINT = np.dtype(
    [
        ("name", "<u8"),  # what, where and when: see `report_names`
        ("content", "<u8"),  # that, with its value and all that is said of its error
        ("reading", "<u8"),  # its variable, time and value alone, which stay if it is moved
        ("use", "<u8"),  # what the step was given of it, which other reports may change
    ]
)


def fingerprints(table: ObsTable, names: np.ndarray) -> np.ndarray:
    """Those of a table that is not yet matched, and so without their `use`."""
    prints = np.zeros(len(names), FINGERPRINT)
    prints["name"] = names
    for variable in table.variables:
        rows = table.rows_of(variable)
        obs = variable.set.obs
        options = repr([obs.timing, obs.window, obs.correlation]) + variable.error_shape.label
        value, error = _rounded(table, rows)
        flagged = table.fate[rows] == Fate.FLAGGED
        prints["content"][rows] = hashed(options, names[rows], value, error, flagged)
        prints["reading"][rows] = hashed(variable.target, table.end[rows], value)
    return prints


def add_uses(prints: np.ndarray, table: ObsTable) -> None:
    """Complete the fingerprints, once the table is matched."""
    values = _rounded(table, np.arange(len(prints)))
    prints["use"] = hashed(prints["content"], *values, table.fate, table.share.astype("f4"))


def _rounded(table: ObsTable, rows: np.ndarray) -> list[np.ndarray]:
    """Values and errors in single precision, so that another processor's rounding is no change."""
    return [column[rows].clip(-1e38, 1e38).astype("f4") for column in (table.value, table.error)]


def stored_prints(journal: Journal, step: int) -> np.ndarray | None:
    """Those of a finished step; None if it was taken before stores kept any."""
    data = journal.detail(step, "reports")
    return None if data is None else np.frombuffer(data, FINGERPRINT)


def stored_record(journal: Journal, step: int) -> np.ndarray:
    """What became of the reports of a finished step."""
    data = journal.detail(step, "record")
    return np.empty(0, RECORD) if data is None else decode_record(json.loads(data))


@dataclass
class Revision:
    """How a call differs from the finished steps.

    Attributes:
        first: the step from which the run must go on.
        too_late: by step, the rows that are new there, but for which the run cannot go back.
        changed: by step, how many of the store's reports the call gives otherwise.
    """

    first: int
    too_late: dict[int, np.ndarray] = field(default_factory=dict)
    changed: dict[int, int] = field(default_factory=dict)


def revise(table: ObsTable, prints: np.ndarray, keys: np.ndarray, journal: Journal) -> Revision:
    """Compare the rows with the finished steps that they belong to. No other step is read."""
    done = len(journal.entries)
    revision = Revision(done)
    for step in np.unique(table.step[table.rows(0, done)]).tolist():
        rows = table.rows(step)
        known = stored_prints(journal, step)
        if known is None:  # its record knows the reports by their labels and value
            record = stored_record(journal, step)
            new = table.usable(step)
            new = new[~np.isin(keys[new], record["key"][record["fate"] != Fate.TOO_LATE])]
            changed = min(len(new), int((~np.isin(record["key"], keys[rows])).sum()))
        else:
            new = rows[~np.isin(prints["content"][rows], known["content"])]
            changed = _count_changed(known, prints[rows], prints[new])
        if changed:
            revision.changed[step] = changed
        if known is None or step < journal.oldest:
            revision.too_late[step] = new[table.fate[new] == Fate.USED]
        elif not np.isin(prints["use"][rows], known["use"]).all():
            revision.first = min(revision.first, step)
    return revision


def _count_changed(known: np.ndarray, given: np.ndarray, new: np.ndarray) -> int:
    """How many `known` reports are among the `new` with another value, or at another place."""
    corrected = np.isin(known["name"], new["name"]) & ~np.isin(known["content"], given["content"])
    elsewhere = new[~np.isin(new["name"], known["name"])]
    # Many gauges read zero, so only a value that occurs once tells that a report was moved.
    telling = ~pd.Series(known["reading"]).duplicated(keep=False).to_numpy()
    moved = telling & np.isin(known["reading"], elsewhere["reading"])
    return int(corrected.sum() + (moved.sum() if moved.sum() > 1 else 0))
