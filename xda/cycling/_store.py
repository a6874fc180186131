"""A result on disk, which the same call resumes or extends."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from xda.cf._calendar import show
from xda.cycling import _identity
from xda.cycling._format import Label
from xda.cycling._job import Carry, Job
from xda.cycling._journal import FORMAT_VERSION, Journal
from xda.cycling._log import Log
from xda.cycling._netcdf import NetCDF
from xda.cycling._prior import Prior
from xda.cycling._zarr import Zarr

_FORMATS = {".zarr": Zarr, ".nc": NetCDF, ".nc4": NetCDF}
_DIGESTS = ("bounds", "grid", "first ensemble")  # settings whose values would tell a reader nothing


class Store:
    """A sink on disk. Entering it takes its lock, which ends with the process if not before."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        if self.path.suffix not in _FORMATS:
            raise ValueError(f"a store's name must end in .zarr or .nc, unlike {self.path.name!r}")
        self._format = _FORMATS[self.path.suffix](self.path)
        self.carry = Carry()

    def __enter__(self) -> Self:
        if not self._format.is_ours():
            raise FileExistsError(
                f"{self.path} exists, and is not a store of xda: choose another path"
            )
        self._format.folder.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(self._format.folder / "lock", timeout=0)
        try:
            self._lock.acquire()
        except Timeout:
            raise RuntimeError(
                f"another run is writing the store {self.path}: it is locked"
            ) from None
        try:
            self._format.unpack()
            self._journal = Journal(self._format.folder, self.path)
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
        self, job: Job, prior: Prior, log: Log, label: Label, behaviour: list[list[float]]
    ) -> None:
        """Check that the finished steps are this run's, and hand them to `log`."""
        if job.time is None:
            raise ValueError("a store needs an ensemble that has a time")
        self._job, self._observed = job, _identity.observed(job, log)
        header = {"settings": _identity.settings(job, prior), "behaviour": behaviour}
        if self.entries:
            self._check(header)
            nothing_new = len(self.entries) == len(job.instants)
            if job.lag and nothing_new and not self.entries[-1].get("last"):
                raise ValueError(
                    f"the store {self.path} stopped before its last states were smoothed: "
                    f"resume it to a time after {show(job.instants[-1].time)}"
                )
            weights, strikes = (self.entries[-1][name] for name in ("log_weights", "strikes"))
            self.carry = Carry(*(None if v is None else np.array(v) for v in (weights, strikes)))
        else:
            self._journal.begin(header)
        for entry in self.entries:
            log.restore(entry)
        self._format.begin(
            job, lambda values: label(values).assign_attrs(xda_store_version=FORMAT_VERSION)
        )

    def _check(self, header: dict[str, Any]) -> None:
        stored = self._journal.header
        differences = []
        for name, value in header["settings"].items():
            if stored["settings"][name] != value:
                shown = "" if name in _DIGESTS else f" ({stored['settings'][name]}, not {value})"
                differences.append(f"it differs in its {name}{shown}")
        same_model = _identity.same_behaviour(header["behaviour"], stored["behaviour"])
        if not differences and not same_model:
            differences.append("it was made with another model")
        steps = zip(self._job.instants, self._observed, self.entries, strict=False)
        changed = [
            instant.time
            for instant, ours, entry in steps
            if not _identity.same_reports(ours, entry["observed"])
        ]
        advice = "Choose another path"
        if changed and not differences:
            advice = "To extend it, pass the past observations as they were; or choose another path"
            differences.append(
                "it was made with other observations, errors or operators, "
                f"first at {show(changed[0])}"
            )
        if differences:
            raise ValueError(
                f"the store {self.path} belongs to another run: {'; '.join(differences)}. {advice}"
            )

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        self._format.write(step, members, values)

    def hold(self, members: slice, history: np.ndarray) -> None:
        self._journal.hold(members, history)

    def commit(self, carry: Carry, entry: Callable[[], dict[str, Any]]) -> None:
        arrays = {"log_weights": carry.log_weights, "strikes": carry.strikes}
        own = {name: None if values is None else values.tolist() for name, values in arrays.items()}
        step = len(self.entries)
        own |= {"observed": self._observed[step], "last": step == len(self._job.instants) - 1}
        self._journal.commit(entry() | own)
        self.carry = carry

    def read(self, members: slice) -> np.ndarray:
        return self._journal.read(members, self._job.layout.size, self._job.layout.dtype)

    def finish(self, steps: int) -> xr.Dataset:
        """The first `steps` steps, lazily."""
        result = self._format.finish()
        return result.isel({result[self._job.layout.names[0]].dims[0]: slice(steps)})
