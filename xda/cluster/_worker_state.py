"""What lives on a worker during a run. The driver calls these functions as dask tasks.

A step runs in a thread of its own, which waits whenever it must exchange arrays with other workers.
"""

import ctypes
import os
import pickle
import platform
import queue
import threading
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
import torch

from xda.bridge import choose_device, shared_device
from xda.cycling import Chunk, Cycle, Restart, RunConfig, WorkerLostError
from xda.filters import Communicator
from xda.support import WORKER_CORES

_SMALL = 1_000_000  # bytes that may travel through the driver
_TRIM = -1  # mallopt's names for two thresholds
_MMAP = -3


class _AbandonedError(Exception):
    """The driver has given up on this step."""


@dataclass(frozen=True)
class Gpus:
    """Those that a worker may choose from. Workers that say the same share them."""

    host: str
    visible: str | None
    count: int


class WorkerState:
    """One worker's share of a run: its `Cycle`, and the arrays that it exchanges."""

    def __init__(self, pickled: bytes, cores: int) -> None:
        self._cores = cores
        self.config: RunConfig = pickle.loads(pickled)  # the caller's own, as every task is
        self._thread: threading.Thread | None = None

    def gpus(self) -> Gpus:
        """None count if the run is on another kind of device, and one if it names that."""
        device = choose_device(self.config.device)
        count = 0 if device.type != "cuda" else torch.cuda.device_count()
        count = count if device.index is None else min(count, 1)
        return Gpus(platform.node(), os.environ.get("CUDA_VISIBLE_DEVICES"), count)

    def join(self, size: int, rank: int, place: int) -> None:
        """Take a `rank` among the workers, and a `place` among those with the same GPUs."""
        self.abandon()
        vars(self).pop("cycle", None)  # so that its memory counts as free
        comm = Communicator(self.config.members, size, rank, self._exchange)
        self.cycle = Cycle(
            replace(self.config, device=shared_device(self.config.device, place)), comm
        )
        self._parts: list[Chunk] = []

    def receive(self, part: Chunk) -> None:
        """Keep the next few members, until `load`."""
        self._parts.append(part)

    def load(self, restart: Restart) -> None:
        """Make the particles of the members received."""
        self.cycle.load(lambda _: Chunk.join(self._parts), restart)
        self._parts = []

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

    def chunk(self, members: slice) -> tuple[Chunk, Chunk | None]:
        """See `Cycle.chunk`; None where the two are the same."""
        weighted, resampled = self.cycle.chunk(members)
        return weighted, None if resampled is weighted else resampled

    def abandon(self) -> None:
        """End a step that is waiting for others."""
        if self._thread is not None:
            self._inbox.put(None)
            self._thread.join()
            self._thread = None

    def _advance(self, k: int) -> None:
        WORKER_CORES.set(self._cores)
        try:
            if self.cycle.device.type == "cuda":  # for a model that asks for plain "cuda"
                torch.cuda.set_device(self.cycle.device)
            result = self.cycle.advance(k)
            self._events.put(("done", result))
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


_STATES: dict[str, WorkerState] = {}


def start_run(key: str, pickled: bytes, cores: int) -> None:
    """Receive the run's configuration, and with it the model."""
    _STATES[key] = WorkerState(pickled, cores)
    keep_freed_memory(True)


def has_run(key: str) -> bool:
    """Whether this process has received the run."""
    return key in _STATES


def call_state(key: str, method: str, *args: Any) -> Any:
    """Call a method of a run's state."""
    if key not in _STATES:
        raise WorkerLostError(f"the worker {key.split()[-1]} was restarted")
    return attrgetter(method)(_STATES[key])(*args)


def end_run(key: str) -> None:
    """Free all that a run held."""
    if key in _STATES:
        _STATES.pop(key).abandon()
    keep_freed_memory(bool(_STATES))


def keep_freed_memory(keep: bool) -> None:
    """Set glibc's thresholds as high as it would itself, or back to what the environment says.

    dask starts workers with MALLOC_TRIM_THRESHOLD_ set. glibc then maps every large tensor afresh,
    and the page faults double the time of a network on a CPU.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    chosen = "MALLOC_MMAP_THRESHOLD_" in os.environ  # by the user, as dask never sets it
    if chosen or not trim.isdigit() or platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_TRIM, 64 << 20 if keep else int(trim))
    libc.mallopt(_MMAP, 32 << 20 if keep else 128 << 10)
    libc.malloc_trim(0)
