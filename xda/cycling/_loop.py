"""The one time loop, and the output that it keeps in memory."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from xda.cycling._config import Chunk, Restart, RunConfig, StepResult
from xda.cycling._log import RunLog
from xda.filters import Measured
from xda.support import DivergenceError, progress_bar

_log = logging.getLogger("xda")
_ATTEMPTS = 4  # at one step; a worker that dies more often does so for a reason

Initial = Callable[..., Chunk]  # some members of the initial ensemble, by `(members, step=0)`


class WorkerLostError(RuntimeError):
    """A worker has gone, and its members with it."""


class Executor(Protocol):
    """What holds the particles: a `Cycle` in this process, or `Workers` that have one each."""

    def load(self, read: Callable[[slice], Chunk], restart: Restart) -> None: ...

    def advance(self, k: int) -> StepResult: ...

    def chunks(self) -> Iterator[tuple[slice, Chunk, Chunk]]: ...

    def trial_step(self, member: Chunk) -> tuple[np.ndarray, float]: ...

    def measure(self, members: Chunk, known: Measured | None) -> Measured | None: ...

    def outgrown(self) -> bool:
        """Whether a new `load` would spread the members over more processes."""


class Output(Protocol):
    """What keeps the result, and the particles of the last finished step, in memory or on disk."""

    restart: Restart

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        """Keep part of the result."""

    def stage(self, members: slice, weighted: Chunk, resampled: Chunk) -> None:
        """Keep a `Cycle.chunk`, in the place of the last step's once `commit` is called."""

    def commit(self, restart: Restart, log: RunLog) -> None:
        """Finish a step."""

    def read(self, members: slice) -> Chunk:
        """Part of the particles of the last finished step."""


def run_cycles(
    initial: Initial, executor: Executor, output: Output, log: RunLog, progress: bool
) -> None:
    """Take every step that `log` does not hold yet; again, if a worker is lost in it."""
    config = log.config
    loaded = False
    done = len(log.steps)
    count = len(config.steps)
    lag = config.lag
    title = type(config.method).__name__ if config.method else "forecast"
    for k in progress_bar(progress, title, count, done, iterable=range(done, count), unit="step"):
        for attempt in range(_ATTEMPTS):
            try:
                if config.model is None or not k:
                    restart = replace(log.completed(output.restart), log_weights=None)
                    executor.load(partial(initial, step=k), restart)
                elif not loaded or executor.outgrown():
                    executor.load(output.read, log.completed(output.restart))
                result = executor.advance(k)
                # A state is final `lag` steps later, or at the run's end.
                ends = k == count - 1 or log.stops_at(result)
                backs = range(0 if ends else lag, min(lag, k) + 1)
                for members, weighted, resampled in executor.chunks():
                    output.stage(members, weighted, resampled)
                    for back in backs:
                        output.write(k - back, members, resampled.history[:, -1 - back])
                break
            except WorkerLostError as error:
                if attempt == _ATTEMPTS - 1:
                    times = f"for the last of {_ATTEMPTS} times in one step"
                    raise RuntimeError(f"{error}, {times}: is it out of memory?") from None
                _log.warning("%s: taking step %d again", error, k + 1)
                loaded = False
        loaded = True
        log.add(result)
        output.commit(result.restart, log)
        if log.stops_at(result):
            raise DivergenceError(log.lost_message())


class MemoryOutput:
    """An output that keeps everything in this process."""

    def __init__(self, config: RunConfig) -> None:
        layout = config.layout
        self.restart = Restart()
        self.values = np.empty((len(config.steps), config.members, layout.size), layout.dtype)
        self._next: dict[int, tuple[Chunk, Chunk]] = {}

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        self.values[step, members] = values

    def stage(self, members: slice, weighted: Chunk, resampled: Chunk) -> None:
        # A lost worker may leave runs of members behind that the next attempt cuts differently.
        if not members.start:
            self._next = {}
        self._next[members.start] = weighted, resampled

    def commit(self, restart: Restart, log: RunLog) -> None:
        self.restart = restart
        self._held = self._next
        self._next = {}

    def read(self, members: slice) -> Chunk:
        parts = [
            chunk.take(slice(max(members.start - first, 0), max(members.stop - first, 0)))
            for first, (chunk, _) in self._held.items()
        ]
        return Chunk.join(parts)

    def last(self) -> Chunk:
        """All members of the last finished step, equally weighted."""
        return Chunk.join([resampled for _, resampled in self._held.values()])
