"""A result on disk, which the same call resumes or extends."""

import os
from typing import Any, Self

import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from xda import cf
from xda.cycling import Chunk, Executor, Initial, Restart, RunConfig, RunLog
from xda.files import check_names
from xda.matching import ObsTable
from xda.models import StepTime
from xda.store import _identity
from xda.store._format import Label
from xda.store._journal import FORMAT_VERSION, Journal
from xda.store._netcdf import NetCDF
from xda.store._place import place_of
from xda.store._zarr import Zarr

_FORMATS = {".zarr": Zarr, ".nc": NetCDF, ".nc4": NetCDF}
_DIGESTS = ("bounds", "grid", "first ensemble")  # settings whose values would tell a reader nothing
_RESTART_KEYS = {"log_weights": "log_weights"}  # in a journal
_OTHER_MODEL = "it was made with another model, or other forcings"
_RETRAINED = (
    "If it was begun on the bundled {0!r}, those weights have changed since. The earlier ones are "
    "in xda's repository: `git show 807ba27:xda/models/bundled/{0}.safetensors > old.safetensors`. "
    "Pass that file as the model to continue, or choose another path"
)


class Store:
    """An output on disk. Entering it takes its lock, which ends with the process if not before."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._place = place = place_of(path)
        if place.path.suffix not in _FORMATS:
            raise ValueError(f"a store's name must end in .zarr or .nc, unlike {place.path.name!r}")
        self.path, self._format = place.address, _FORMATS[place.path.suffix](place)
        self.restart = Restart()
        self._written: set[int] = set()  # steps of the result, since the last commit

    def __enter__(self) -> Self:
        if not self._format.is_ours():
            raise FileExistsError(f"{self.path} exists, and is not a store of xda: choose another")
        if self._format.folder.is_file():
            raise FileExistsError(f"{self._format.folder} is in the store's way: choose another")
        self._format.folder.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(self._place.lock_file(self._format.folder), timeout=0)
        try:
            self._lock.acquire()
        except Timeout:
            raise RuntimeError(f"another run is writing {self.path}: it is locked") from None
        try:
            self._place.claim(self._format.folder)
            self._format.unpack()
            self._journal = Journal(self._format.folder, self._place)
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
    def seed(self) -> int | None:
        """The seed of the finished steps."""
        return self._journal.header["settings"]["seed"] if self.entries else None

    def open(
        self, config: RunConfig, initial: Initial, executor: Executor, log: RunLog, label: Label
    ) -> None:
        """Check that the finished steps are this run's, and hand them to `log`."""
        if config.state.time is None:
            raise ValueError("a store needs an ensemble that has a time")
        check_names(config.layout.template, self._format.name)
        self._config, self._observed = config, _identity.report_fingerprints(config, log.table)
        header = {"settings": _identity.run_settings(config, initial)}
        header |= _identity.model_fingerprint(config, initial(slice(0, 1)), executor)
        if self.entries:
            self._check(header, log.table)
            nothing_new = len(self.entries) == len(config.steps)
            if config.lag and nothing_new and not self.entries[-1].get("last"):
                raise ValueError(
                    f"the store {self.path} stopped before its last states were smoothed: "
                    f"resume it to a time after {cf.show(config.steps[-1].end)}"
                )
            self._check_intact(continues=not nothing_new)
            arrays = {name: self.entries[-1][key] for name, key in _RESTART_KEYS.items()}
            arrays = {name: np.array(v) for name, v in arrays.items() if v is not None}
            self.restart = Restart(**arrays, learnt=self.entries[-1].get("learnt"))
        else:
            self._journal.begin(header)
        for entry in self.entries:
            log.restore(entry)
        version = {"xda_store_version": FORMAT_VERSION}
        self._format.begin(config, lambda values: label(values).assign_attrs(version))

    def _check_intact(self, continues: bool) -> None:
        config = self._config
        if config.model is not None:
            self._journal.check_particles(config.members, config.layout.nbytes)
        sealed = {int(k): v for entry in self.entries for k, v in entry.get("values", {}).items()}
        # A smoother that goes on writes its last steps again, and may have been stopped in that.
        final = len(self.entries) - config.lag * continues
        self._format.check(config, {step: sealed.get(step) for step in range(final)})

    def _with_other_reports(self, table: ObsTable | None) -> list[StepTime]:
        """The finished steps whose reports or forcings were not this run's."""
        same = [
            _identity.same_reports(ours, entry["observed"])
            for ours, entry in zip(self._observed, self.entries, strict=False)
        ]
        if table is not None and not all(same):
            earlier = _identity.same_earlier_reports(table, self._observed, self.entries)
            same = [now or then for now, then in zip(same, earlier, strict=True)]
        return [step for step, alike in zip(self._config.steps, same, strict=False) if not alike]

    def _check(self, header: dict[str, Any], table: ObsTable | None) -> None:
        stored = self._journal.header
        if "learnt" not in self.entries[0]:
            methods = stored["settings"]["method"], header["settings"]["method"]
            stored["settings"]["method"] = _identity.with_released_method(*methods)
        differences = []
        for name, value in header["settings"].items():
            if stored["settings"][name] != value:
                shown = "" if name in _DIGESTS else f" ({stored['settings'][name]}, not {value})"
                differences.append(f"it differs in its {name}{shown}")
        advice = "Choose another path"
        if not (differences or _identity.same_model(header, stored, self._config.layout)):
            differences.append(_OTHER_MODEL)
        # The first release did not name its bundled model, and all of those have been retrained.
        name, unnamed = header["bundled"], "bundled" not in stored
        if (
            name
            and differences
            and (unnamed or (stored["bundled"] == name and _OTHER_MODEL in differences))
        ):
            advice = _RETRAINED.format(name)
        changed = self._with_other_reports(table)
        if changed and not differences:
            advice = "To extend it, pass the past observations as they were; or choose another path"
            other = "other observations, errors or operators"
            other = f"other forcings, or {other}" if self._config.forcings else other
            differences.append(f"it was made with {other}, first at {cf.show(changed[0].end)}")
        if differences:
            raise ValueError(
                f"the store {self.path} belongs to another run: {'; '.join(differences)}. {advice}"
            )

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        self._format.write(step, members, values)
        self._written.add(step)

    def stage(self, members: slice, weighted: Chunk, resampled: Chunk) -> None:
        self._journal.stage(members, weighted)

    def commit(self, restart: Restart, log: RunLog) -> None:
        arrays = {key: getattr(restart, name) for name, key in _RESTART_KEYS.items()}
        own: dict[str, Any] = {
            name: None if values is None else values.tolist() for name, values in arrays.items()
        }
        own["learnt"] = restart.learnt
        step = len(self.entries)
        own |= {"observed": self._observed[step], "last": step == len(self._config.steps) - 1}
        own["values"] = {str(k): self._format.keep(k) for k in sorted(self._written)}
        self._written.clear()
        self._journal.commit(log.entry() | own)
        self.restart = restart

    def read(self, members: slice) -> Chunk:
        return self._journal.read(members, self._config.layout.size, self._config.layout.dtype)

    def finish(self, steps: int) -> xr.Dataset:
        """The first `steps` steps, lazily."""
        result = self._format.finish()
        return result.isel({result[self._config.layout.names[0]].dims[0]: slice(steps)})
