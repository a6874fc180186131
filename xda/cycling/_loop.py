"""The one time loop."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol

import numpy as np

from xda._progress import progress_bar
from xda.cycling._job import Carry, Job, Outcome, Reader
from xda.cycling._log import Log
from xda.cycling._prior import Prior, pieces

_log = logging.getLogger("xda")
_ATTEMPTS = 4  # at one step


class WorkerLostError(RuntimeError):
    """A worker has gone, and its members with it."""


class Engine(Protocol):
    """What holds the particles: a `Stepper` in this process, or `Workers`."""

    def load(self, read: Reader, carry: Carry) -> None: ...

    def advance(self, k: int) -> Outcome: ...

    def parts(
        self, split: Callable[[slice], Iterator[slice]]
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]: ...


class Sink(Protocol):
    """What keeps the result, and the particles of the last finished step: `Memory` or a `Store`."""

    carry: Carry

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        """Keep part of the result."""

    def hold(self, members: slice, history: np.ndarray) -> None:
        """Keep part of the particles, in the place of the last once `commit` is called."""

    def commit(self, carry: Carry, entry: Callable[[], dict[str, Any]]) -> None:
        """Finish a step."""

    def read(self, members: slice) -> np.ndarray:
        """Part of the particles of the last finished step."""


def cycle(job: Job, prior: Prior, engine: Engine, sink: Sink, log: Log, progress: bool) -> None:
    """Take every step that `log` does not hold yet; again, if a worker is lost in it."""
    done, count, loaded = len(log.steps), len(job.instants), False
    split = partial(pieces, member_bytes=job.frames * job.state_bytes)
    title = type(job.method).__name__ if job.method else "forecast"
    for k in progress_bar(progress, title, count, done, iterable=range(done, count), unit="step"):
        for attempt in range(_ATTEMPTS):
            try:
                if job.model is None or not k:
                    engine.load(partial(prior.read, step=k), Carry(strikes=sink.carry.strikes))
                elif not loaded:
                    engine.load(sink.read, sink.carry)
                outcome = engine.advance(k)
                # A state is final `lag` steps later, or at the run's end.
                backs = range(min(job.lag, k) + 1) if k == count - 1 else [job.lag] * (k >= job.lag)
                for members, carried, equal in engine.parts(split):
                    sink.hold(members, carried)
                    for back in backs:
                        sink.write(k - back, members, equal[:, -1 - back])
                break
            except WorkerLostError as error:
                if attempt == _ATTEMPTS - 1:
                    times = f"for the last of {_ATTEMPTS} times in one step"
                    raise RuntimeError(f"{error}, {times}: is it out of memory?") from None
                _log.warning("%s: taking step %d again", error, k + 1)
                loaded = False
        loaded = True
        log.add(outcome)
        sink.commit(outcome.carry, log.entry)
