"""Refusing runs that cannot finish, before they start."""

from pathlib import Path

import numpy as np
import psutil

from xda.cf._calendar import DAY
from xda.cycling._job import Job

_LONGEST_GAP = 2000  # steps in a row without a report
_LONGEST_FORECAST = 10_000  # the same, where `until` asks for them


def available_memory() -> int:
    """Free memory in bytes, within the container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - psutil.Process().memory_info().rss)


def check_memory(job: Job, steps: int, *, kept: bool, local: bool) -> None:
    """Raise unless memory holds the result if it is `kept`, and the working copies if `local`."""
    frame = job.members * job.state_bytes
    result = steps * frame * kept
    working = 4 * (min(job.frames, steps + 1) + 1) * frame * local
    free = available_memory()
    if result + working > free:
        advice = "stream to disk with store=" if working < free else "spread them with client="
        raise MemoryError(
            f"this run needs about {(result + working) / 1e9:,.1f} GB of memory ({steps:,} steps "
            f"of {job.members:,} members, {job.state_bytes / 1e6:,.3g} MB each), and "
            f"{free / 1e9:.1f} GB is free: use fewer members, or {advice}"
        )


def absurd_gap(times: np.ndarray, dt: float, dated: bool, asked: bool) -> int | None:
    """The index of the first time that lies absurdly long after the one before it."""
    longest = _LONGEST_FORECAST if asked else _LONGEST_GAP
    if dated and not asked:  # a year's worth is a mistyped year, unless the steps are long
        longest = int(np.clip(330 * DAY / dt, 300, longest))
    gaps = np.flatnonzero(np.diff(times) > longest * dt)
    return int(gaps[0]) + 1 if gaps.size else None
