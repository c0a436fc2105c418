"""Limits on BLAS's threads. The package starts none of its own: they would mostly wait for Python's lock."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

WIDE_MODEL = 1_000  # parameters from which BLAS gains from threads of its own


@cache
def _blas() -> Any:
    """The controller of the loaded BLAS libraries. It is cached because finding them is slow."""
    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """The limit is the whole process's, so the first to enter sets it, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def blas_for(parameters: int) -> AbstractContextManager[Any]:
    """A context that limits BLAS to one thread, unless a model with so many parameters is wide.

    On small matrices more threads only wait for each other.
    """
    return _ONE_THREAD if parameters < WIDE_MODEL else nullcontext()
