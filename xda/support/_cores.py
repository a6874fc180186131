"""How many cores a run may keep busy."""

import os
from contextvars import ContextVar

# A worker of a cluster sets this, as it shares its machine with others.
WORKER_CORES: ContextVar[int | None] = ContextVar("worker_cores", default=None)


def available_cores() -> int:
    """This worker's share, or else all that the process may run on."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return WORKER_CORES.get() or allowed or 1
