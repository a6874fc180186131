"""Keeping torch's threads from spinning while other processes need the cores.

Between operations, GNU OpenMP's threads spin. If a core is taken, one of them then spins through
its time slice, waiting for another that has none. OpenMP lets them sleep instead once it has more
threads than there are cores, so idle teams are added for as long as the machine is busy. The number
of working threads stays the same, and so does every result.
"""

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_TASKS = Path("/proc/self/task")  # where Linux says how long each thread has waited for a core
_LOOK, _HOLD = 0.05, 3.0  # seconds between looks, and for which a busy machine is taken to stay so
_BUSY = 0.2  # the share of the time that a thread waited


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Within this, torch slows down only in proportion to the load of other processes."""
    import torch

    threads = torch.get_num_threads()
    chosen = {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & set(os.environ)
    if threads == 1 or chosen or not _TASKS.is_dir():
        yield
        return
    done, teams = threading.Event(), max(math.ceil((os.cpu_count() or 1) / (threads - 1)) - 1, 1)
    watcher = threading.Thread(target=_watch, args=(done, teams))
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def _watch(done: threading.Event, teams: int) -> None:
    with ExitStack() as idle:
        before, busy = (time.monotonic(), _waited()), False
        while not done.wait(_HOLD if busy else _LOOK):
            now, was_busy = (time.monotonic(), _waited()), busy
            busy, before = now[1] - before[1] > _BUSY * (now[0] - before[0]), now
            if busy and not was_busy:
                idle.enter_context(_idle_teams(teams))
            elif not busy:
                idle.close()


def _waited() -> float:
    """The seconds for which this process's threads could have run, but had no core."""
    total = 0
    for task in _TASKS.iterdir():
        with suppress(OSError, IndexError):
            total += int((task / "schedstat").read_text().split()[1])
    return total / 1e9


@contextmanager
def _idle_teams(count: int) -> Iterator[None]:
    import torch

    released = threading.Event()

    def hold() -> None:
        torch.zeros(2**17, device="cpu")  # enough for a team, which lives as long as this thread
        released.wait()

    for _ in range(count):
        threading.Thread(target=hold, daemon=True).start()
    try:
        yield
    finally:
        released.set()
