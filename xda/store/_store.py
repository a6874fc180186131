"""A result on disk, which the same call resumes, extends, or brings up to date."""

import json
import os
from typing import Any, Self

import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from xda import cf
from xda.cycling import Chunk, Executor, Initial, Restart, RunConfig, RunLog
from xda.files import check_names
from xda.filters import Plan
from xda.store import _identity
from xda.store._errors import other_run
from xda.store._format import Label
from xda.store._journal import FORMAT_VERSION, Journal
from xda.store._migration import migrated_header
from xda.store._netcdf import NetCDF
from xda.store._place import place_of
from xda.store._zarr import Zarr
from xda.store.reports._reports import EARLIER_ATTRIBUTE, StoredReports
from xda.support import LockedError

_FORMATS = {".zarr": Zarr, ".nc": NetCDF, ".nc4": NetCDF}


class Store:
    """An output on disk. Entering it takes its lock, which ends with the process if not before.

    A run first gives its `reports` what the call has brought, and then calls `open`. Nothing is
    written, or with `overwrite` deleted, before `open` has checked the call.
    """

    def __init__(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        self._place = place_of(path)
        suffix = self._place.path.suffix
        if suffix not in _FORMATS:
            name = self._place.path.name
            raise ValueError(f"a store's name must end in .zarr or .nc, unlike {name!r}")
        self.path = self._place.address
        self.restart = Restart()
        self._format = _FORMATS[suffix](self._place)
        self._overwrite = overwrite
        self._written: set[int] = set()  # steps of the result, since the last commit

    def __enter__(self) -> Self:
        folder = self._format.folder
        if not self._format.is_ours():
            raise FileExistsError(f"{self.path} exists, and is not a store of xda: choose another")
        if folder.is_file():
            raise FileExistsError(f"{folder} is in the store's way: choose another")
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(self._place.lock_file(folder), timeout=0)
        try:
            self._lock.acquire()
        except Timeout:
            raise LockedError(f"another run is writing {self.path}: it is locked") from None
        try:
            self._place.claim(folder)
            self._journal = Journal(folder, self._place)
            self._format.unpack(wanted=not self._overwrite)
            if not self._overwrite:
                self._journal.load()
            self.reports = StoredReports(self._journal, self.path)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._format.leave()
        finally:
            self._lock.release()

    @property
    def entries(self) -> list[dict[str, Any]]:
        """One for each finished step."""
        return self._journal.entries

    @property
    def length(self) -> int:
        """The steps that the result has had, and so will have at least."""
        return self._journal.length

    @property
    def seed(self) -> int | None:
        """The seed of those steps."""
        return self._journal.header["settings"]["seed"] if self.length else None

    @property
    def plan(self) -> Plan | None:
        """That with which they began, if it holds a measurement that was dear."""
        text = self._journal.header.get("plan") if self.length else None
        return None if text is None else Plan.from_json(text)

    @property
    def frames_back(self) -> int:
        """The steps that any report so far has reached back."""
        return int(self.entries[-1]["frames_back"]) if self.entries else 0

    def open(
        self, config: RunConfig, initial: Initial, executor: Executor, log: RunLog, label: Label
    ) -> None:
        """Check that this is the store's run, go back if it must, and tell `log` where it is."""
        if config.state.time is None:
            raise ValueError("a store needs an ensemble that has a time")
        check_names(config.layout.template, self._format.name)
        self._config = config
        self._forcings = _identity.forcing_digests(config)
        header: dict[str, Any] = {"settings": _identity.run_settings(config, initial)}
        header |= _identity.model_fingerprint(config, initial(slice(0, 1)), executor)
        plan = log.plan
        if plan is not None and plan.measured is not None and plan.measured.draws:
            header["plan"] = plan.to_json()
        if self.length:
            self._check_same_run(header)
        first = self.reports.first_step(config, self.frames_back)
        self._check_intact(first)

        if self._overwrite:
            self._format.clear()
        self._journal.begin(header)
        self.reports.save()
        self._tell(log)
        self._format.begin(config, lambda values: label(values).assign_attrs(self._attributes))
        if first < len(self.entries):
            self._journal.go_back(first)
            self._tell(log)

    def _check_same_run(self, header: dict[str, Any]) -> None:
        stored = migrated_header(self._journal.header, header)
        differences = _identity.differences(header, stored, self._config.layout)
        steps = zip(self._config.steps, self._forcings, self.entries, strict=False)
        changed = [time for time, digest, entry in steps if digest != entry["forcings"]]
        if changed and not differences:
            differences = [f"it was made with other forcings, first at {cf.show(changed[0].end)}"]
        if differences:
            raise other_run(self.path, "; ".join(differences))

    def _check_intact(self, first: int) -> None:
        """Raise unless the finished steps are whole, and the run can go on from step `first`."""
        config = self._config
        if not self.entries:
            return
        continues = first < len(config.steps)
        if config.lag and not continues and not self.entries[-1].get("last"):
            raise ValueError(
                f"the store {self.path} stopped before its last states were smoothed: "
                f"resume it to a time after {cf.show(config.steps[-1].end)}"
            )
        if config.model is not None and first:
            self._journal.check_particles(first, config.members, config.layout.nbytes)
        sealed = {int(k): v for entry in self.entries for k, v in entry.get("values", {}).items()}
        # A smoother that goes on writes its last steps again, and may have been stopped in that.
        final = first - config.lag if continues else first
        self._format.check(config, {step: sealed.get(step) for step in range(final)})

    def _tell(self, log: RunLog) -> None:
        """Hand the finished steps to `log`, and get ready to go on from the last."""
        self.restart = Restart()
        hidden = []
        if self.entries:
            restart = json.loads(self._journal.detail(len(self.entries) - 1, "restart") or "")
            weights = restart["log_weights"]
            self.restart = Restart(weights and np.array(weights), restart["learnt"])
            hidden = list(self.entries[-1].get("hidden", ()))
        omitted, record = self.reports.record(whole=not self._format.keeps_folder)
        self._attributes = {"xda_store_version": FORMAT_VERSION}
        if omitted:
            self._attributes[EARLIER_ATTRIBUTE] = omitted
        diagnostics = [entry["diagnostics"] for entry in self.entries]
        log.resume(diagnostics, record, hidden, self.restart.learnt)

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        self._format.write(step, members, values)
        self._written.add(step)

    def stage(self, members: slice, weighted: Chunk, resampled: Chunk) -> None:
        self._journal.stage(members, weighted)

    def commit(self, restart: Restart, log: RunLog) -> None:
        config = self._config
        step = len(self.entries)
        count, details = self.reports.details(step, log)
        weights = None if restart.log_weights is None else restart.log_weights.tolist()
        details["restart"] = json.dumps({"log_weights": weights, "learnt": restart.learnt}).encode()
        entry = {
            "diagnostics": log.steps[-1],
            "values": {str(k): self._format.keep(k) for k in sorted(self._written)},
            "last": step == len(config.steps) - 1,
            "forcings": self._forcings[step],
            "count": count,
            "frames_back": config.frames_back,
            "oldest": config.oldest_step(step),
        }
        self._written.clear()
        self._journal.commit(entry, details)
        self.restart = restart

    def read(self, members: slice) -> Chunk:
        return self._journal.read(members, self._config.layout.size, self._config.layout.dtype)

    def finish(self, steps: int) -> xr.Dataset:
        """The first `steps` steps, lazily."""
        self.reports.trim(self._config)
        result = self._format.finish(len(self.entries), self._journal.changed)
        return result.isel({result[self._config.layout.names[0]].dims[0]: slice(steps)})
