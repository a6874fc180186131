"""What lives on a worker during a run. The driver calls these functions as dask tasks.

A step runs in a thread of its own, which waits whenever it must exchange arrays with other workers.
"""

import pickle
import queue
import threading
from typing import Any

import numpy as np

from xda.cycling import _identity
from xda.cycling._allocator import keep_freed_memory
from xda.cycling._job import Carry, Job
from xda.cycling._stepper import Stepper
from xda.filters._team import Team

_SMALL = 1_000_000  # bytes that may travel through the driver


class _AbandonedError(Exception):
    """The driver has given up on this step."""


class Resident:
    """One worker's job, stepper and mail."""

    def __init__(self, pickled: bytes) -> None:
        self.job: Job = pickle.loads(pickled)  # from the caller's own process, as every task is
        self._thread: threading.Thread | None = None

    def join(self, size: int, rank: int) -> None:
        """Take a place in a new team."""
        self.abandon()
        self.stepper = Stepper(self.job, Team(self.job.members, size, rank, self._exchange))
        self._parts: list[np.ndarray] = []

    def receive(self, part: np.ndarray) -> None:
        """Keep the next few members, until `load`."""
        self._parts.append(part)

    def load(self, carry: Carry) -> None:
        """Make the particles of the members received."""
        self.stepper.load(lambda _: np.concatenate(self._parts), carry)
        self._parts = []

    def behaviour(self, start: np.ndarray) -> list[list[float]]:
        """See `_identity.behaviour`."""
        return _identity.behaviour(self.job, start)

    def begin(self, k: int) -> tuple[str, Any]:
        """Start step k, and run to its first exchange or its end."""
        self._inbox: queue.Queue[list[np.ndarray] | None] = queue.Queue()
        self._events: queue.Queue[tuple[str, Any]] = queue.Queue()
        self._thread = threading.Thread(target=self._advance, args=(k,), daemon=True)
        self._thread.start()
        return self._next_event()

    def resume(self, *parts: np.ndarray) -> tuple[str, Any]:
        """Deliver what the others sent, and run to the next exchange or the step's end."""
        self._inbox.put(list(parts))
        return self._next_event()

    def outgoing(self, rank: int) -> np.ndarray:
        """What this worker has for another."""
        return self._outbox[rank]

    def part(self, members: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """See `Stepper.part`; None where the two are the same."""
        carried, equal = self.stepper.part(members)
        return carried, None if equal is carried else equal

    def abandon(self) -> None:
        """End a step that is waiting for others."""
        if self._thread is not None:
            self._inbox.put(None)
            self._thread.join()
            self._thread = None

    def _advance(self, k: int) -> None:
        try:
            self._events.put(("done", self.stepper.advance(k)))
        except BaseException as error:
            self._events.put(("error", error))

    def _exchange(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        self._outbox = parts
        self._events.put(("exchange", parts if sum(p.nbytes for p in parts) < _SMALL else None))
        received = self._inbox.get()
        if received is None:
            raise _AbandonedError
        return received

    def _next_event(self) -> tuple[str, Any]:
        kind, content = self._events.get()
        if kind == "error":
            raise content
        return kind, content


_RESIDENTS: dict[str, Resident] = {}


def settle(key: str, pickled: bytes) -> None:
    """Receive the job, and with it the model."""
    _RESIDENTS[key] = Resident(pickled)
    keep_freed_memory(True)


def call(key: str, method: str, *args: Any) -> Any:
    """Call a method of a resident."""
    return getattr(_RESIDENTS[key], method)(*args)


def depart(key: str) -> None:
    """Free all that a run held."""
    if key in _RESIDENTS:
        _RESIDENTS.pop(key).abandon()
    keep_freed_memory(bool(_RESIDENTS))
