"""A result that is kept in memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xda.cycling._job import Carry, Job


class Memory:
    """A sink that keeps everything in this process."""

    def __init__(self, job: Job) -> None:
        self.values = np.empty((len(job.instants), job.members, job.layout.size), job.layout.dtype)
        self.carry = Carry()
        self._next: dict[int, np.ndarray] = {}

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        self.values[step, members] = values

    def hold(self, members: slice, history: np.ndarray) -> None:
        # A lost worker may leave runs of members behind that the next attempt cuts differently.
        self._next = self._next if members.start else {}
        self._next[members.start] = history

    def commit(self, carry: Carry, entry: Callable[[], dict[str, Any]]) -> None:
        self.carry, self._held, self._next = carry, self._next, {}

    def read(self, members: slice) -> np.ndarray:
        start, stop, parts = members.start, members.stop, sorted(self._held.items())
        return np.concatenate([part[max(start - k, 0) : max(stop - k, 0)] for k, part in parts])
