"""A store's reports: which are new, how far back they send the run, and their record."""

import json

import numpy as np
import xarray as xr

from xda import cf
from xda.cycling import RunConfig, RunLog
from xda.matching import RECORD, ObsTable, decode_record, encode_record, record_rows
from xda.observations import Fate, Observations
from xda.store._errors import damaged, other_run
from xda.store._journal import BACKLOG, Journal
from xda.store._place import place_of
from xda.store._zarr import Zarr
from xda.store.reports._backlog import Backlog
from xda.store.reports._revision import add_uses, fingerprints, revise, stored_prints, stored_record

EARLIER_ATTRIBUTE = "xda_earlier_reports"  # the number of steps whose record only the journal has
# A Zarr store's attributes are written at every call, so they hold only so much of its record.
_RECENT_STEPS = 256
_RECENT_REPORTS = 20_000
_CONTEXT = 3  # steps before the oldest whose reports are kept too, since they bear on later ones


class StoredReports:
    """A run calls `merged`, `note_table` and `first_step` in turn, and only then `save`."""

    def __init__(self, journal: Journal, address: str) -> None:
        self._journal = journal
        self._address = address
        self._table: ObsTable | None = None
        self._too_late: dict[int, np.ndarray] = {}
        self._backlog = Backlog()
        if journal.length and journal.local(BACKLOG).exists():
            try:
                self._backlog.load(journal.local(BACKLOG))
            except ValueError:
                raise damaged(address, f"its file {BACKLOG} has changed") from None

    def merged(self, given: ObsTable | None) -> list[Observations]:
        """The sets of a call, which is not yet matched, with the store's own recent reports."""
        if given is not None:
            self._backlog.add(given)
        sets, self._identities = self._backlog.usable()
        return sets

    def note_table(self, table: ObsTable) -> None:
        """Take the table of the `merged` sets, before it is matched."""
        self._table = table
        table.keys = self._identities["key"]  # those of the reports as they were first given
        self._prints = fingerprints(table, self._identities["name"])

    def first_step(self, config: RunConfig, frames_before: int) -> int:
        """The step from which the run must go on, now that the table is matched.

        Rows of earlier steps get their fates. So far, reports reached `frames_before` steps back.
        """
        journal = self._journal
        table = self._table
        first = len(journal.entries)
        if table is not None:
            add_uses(self._prints, table)
            revision = revise(table, self._prints, table.keys, journal)
            self._check_changes(revision.changed, config)
            self._too_late = revision.too_late
            # Reports that reach further back than any before need more frames than were saved.
            lacking = config.frames_back - frames_before if config.model else 0
            first = max(revision.first - lacking, min(journal.oldest, revision.first))
            finished = table.rows(0, first)
            table.fate[finished[table.fate[finished] == Fate.USED]] = Fate.ALREADY_ASSIMILATED
            for rows in self._too_late.values():
                table.fate[rows] = Fate.TOO_LATE
        self._check_operators(first, config)
        return first

    def _check_changes(self, changed: dict[int, int], config: RunConfig) -> None:
        count = sum(changed.values())
        total = sum(entry["count"] for entry in self._journal.entries)
        if count > total / 2:
            first = cf.show(config.steps[min(changed)].end)
            raise other_run(
                self._address,
                f"it was made with other observations, errors or operators: {count:,} of its "
                f"{total:,} reports would change, first at {first}",
            )

    def _check_operators(self, first: int, config: RunConfig) -> None:
        """Raise if the steps from `first` on need reports whose operator this call lacks."""
        done = len(self._journal.entries)
        for title, identities in self._backlog.without_operators():
            again = (stored_prints(self._journal, step) for step in range(first, done))
            needed = any(
                p is not None and np.isin(identities["name"], p["name"]).any() for p in again
            )
            start = config.steps[done - 1].numeric_end + config.spacing / 2 if done else -np.inf
            to_come = (identities["time"] > start) & (
                identities["time"] <= config.steps[-1].numeric_end
            )
            if needed or to_come.any():
                raise ValueError(
                    f"the store {self._address} must use its reports through {title} from "
                    f"{cf.show(config.steps[first].end)} on, and cannot hold that itself: pass a "
                    "set with it too, which may be empty, as obs.sel(time=[]) is"
                )

    def save(self) -> None:
        """Keep the call's reports, and the fates of those that came too late."""
        self._save_backlog()
        for step, rows in self._too_late.items():
            assert self._table is not None
            if not rows.size:
                continue
            record = stored_record(self._journal, step)
            noted = np.isin(self._table.keys[rows], record["key"][record["fate"] == Fate.TOO_LATE])
            self._table.fate[rows[noted]] = Fate.NOT_ASSIMILATED  # an earlier call has warned
            rows = rows[~np.isin(self._table.keys[rows], record["key"])]
            if rows.size:
                record = np.concatenate([record, record_rows(self._table, rows)])
                self._journal.amend(step, {"record": _encoded(record)})

    def trim(self, config: RunConfig) -> None:
        """Forget the reports that no step can need again."""
        oldest = self._journal.oldest - _CONTEXT - config.frames_back
        if oldest > 0:
            self._backlog.forget_before(min(step.numeric_end for step in config.steps[oldest:]))
        self._save_backlog()

    def _save_backlog(self) -> None:
        if self._backlog.changed:
            self._backlog.save(self._journal.folder / BACKLOG)
            self._journal.keep(self._journal.folder / BACKLOG)

    def details(self, step: int, log: RunLog) -> tuple[int, dict[str, bytes]]:
        """The number of reports in the step just taken, and what the journal keeps of them."""
        if self._table is None:
            return 0, {"reports": b""}
        prints = self._prints[self._table.rows(step)]
        return len(prints), {"reports": prints.tobytes(), "record": _encoded(log.record(step))}

    def record(self, whole: bool) -> tuple[int, np.ndarray]:
        """How many finished steps a result's record leaves out, and the record of the others."""
        first = len(self._journal.entries)
        records: list[np.ndarray] = []
        count = 0
        while first and (whole or (len(records) < _RECENT_STEPS and count < _RECENT_REPORTS)):
            first -= 1
            records.append(stored_record(self._journal, first))
            count += len(records[-1])
        return first, np.concatenate([np.empty(0, RECORD), *reversed(records)])


def _encoded(record: np.ndarray) -> bytes:
    return json.dumps(encode_record(record)).encode()


def whole_record(ds: xr.Dataset) -> np.ndarray:
    """A result's record of its reports, with any earlier part that lies in its store's journal."""
    record = decode_record(ds.attrs.get(cf.RECORD_ATTRIBUTE))
    omitted = int(ds.attrs.get(EARLIER_ATTRIBUTE, 0))
    if not omitted or "source" not in ds.encoding:
        return record
    place = place_of(ds.encoding["source"])
    journal = Journal(Zarr(place).folder, place)
    journal.load()
    earlier = [stored_record(journal, step) for step in range(min(omitted, len(journal.entries)))]
    return np.concatenate([*earlier, record])
