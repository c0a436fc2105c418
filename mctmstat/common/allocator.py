"""A pass over a source frees and asks for the same memory thousands of times, so it had better be kept.

glibc gives freed memory back to the system from a threshold on, and each page then faults again. It raises
that threshold by itself after freeing a large block, unless the environment fixes it, as Dask does for its
workers. There the faults took longer than the arithmetic.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

KEPT_BYTES = 2**24
TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3  # the names of mallopt's settings
DEFAULT_MMAP_BYTES = 2**17

_lock = threading.Lock()
_users = 0  # the threads that are within `keeping_freed_memory`


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Within it, the allocator keeps up to twice `KEPT_BYTES`. The environment's settings return after it."""
    global _users
    fixed = _fixed_thresholds()
    if fixed is None:
        np.empty(KEPT_BYTES, np.uint8)  # never touched, and freed at once
        yield
        return
    with _lock:
        _users += 1
        _set_thresholds(2 * KEPT_BYTES, KEPT_BYTES)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set_thresholds(*fixed)


def _fixed_thresholds() -> tuple[int, int] | None:
    """The environment's thresholds for giving memory back, and for mapping it anew. None unless it is low."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mmap = os.environ.get("MALLOC_MMAP_THRESHOLD_", str(DEFAULT_MMAP_BYTES))
    if trim.isdecimal() and mmap.isdecimal() and int(trim) < KEPT_BYTES and platform.libc_ver()[0] == "glibc":
        return int(trim), int(mmap)
    return None


def _set_thresholds(trim: int, mmap: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(TRIM_THRESHOLD, trim)
    mallopt(MMAP_THRESHOLD, mmap)
