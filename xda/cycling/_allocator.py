"""Letting a worker reuse freed memory during a run.

dask starts workers with MALLOC_TRIM_THRESHOLD_ set. glibc then maps every large tensor afresh, and
the page faults double the time of a network on a CPU.
"""

import ctypes
import os
import platform

_TRIM, _MMAP = -1, -3  # mallopt's names for the two thresholds


def keep_freed_memory(keep: bool) -> None:
    """Set glibc's thresholds as high as it would itself, or back to what the environment says."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    chosen = "MALLOC_MMAP_THRESHOLD_" in os.environ  # by the user, as dask never sets it
    if chosen or not trim.isdigit() or platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_TRIM, 64 << 20 if keep else int(trim))
    libc.mallopt(_MMAP, 32 << 20 if keep else 128 << 10)
    libc.malloc_trim(0)
