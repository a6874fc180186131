"""How much memory the host has left."""

from pathlib import Path

import psutil


def available_memory() -> int:
    """Free memory in bytes, within the container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - psutil.Process().memory_info().rss)
