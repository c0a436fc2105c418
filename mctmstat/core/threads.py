"""Limits on BLAS's threads. The package starts none of its own: they would mostly wait for Python's lock."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

WIDE_MODEL = 1_000  # parameters from which BLAS gains from threads of its own


@cache
def _blas() -> Any:
    """The controller of the loaded BLAS libraries. It is cached because finding them is slow."""
    return ThreadpoolController().select(user_api="blas")


def blas_for(parameters: int) -> AbstractContextManager[Any]:
    """A context that limits BLAS to one thread, unless a model with so many parameters is wide.

    On small matrices more threads only wait for each other.
    """
    if parameters < WIDE_MODEL:
        return _blas().limit(limits=1)
    return nullcontext()
