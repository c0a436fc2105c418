"""Which of the numbers that a user's function returns are probabilities: those that a method gave it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from mctmstat.core.arrays import Array

_GIVEN: ContextVar[list[Array] | None] = ContextVar("probabilities", default=None)


@contextmanager
def noting_probabilities() -> Iterator[list[Array]]:
    """A list that collects what the probability methods return."""
    given: list[Array] = []
    token = _GIVEN.set(given)
    try:
        yield given
    finally:
        _GIVEN.reset(token)


def note_probabilities(values_of: Callable[[], Array]) -> None:
    """`values_of` is called only if they are wanted. It gives a new array, as the user may change theirs."""
    given = _GIVEN.get()
    if given is not None:
        given.append(values_of())


def are_probabilities(numbers: Array, given: list[Array]) -> Array:
    """A mask of the numbers that are one of those given, or one less it, and that have a finite logit."""
    values = np.concatenate([np.empty(0), *given])
    return np.isin(numbers, np.r_[values, 1 - values]) & (numbers > 0) & (numbers < 1)
