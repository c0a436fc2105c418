"""A cache for a user's function, which an interval evaluates at many parameter vectors.

Each evaluation is a repeat. Work that does not depend on the parameters is done once, and so are warnings.
"""

import hashlib
import pickle
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import warn

Result = TypeVar("Result")

MOST_KEPT = 64  # results of one repeat
BATCH = 128  # the most repeats whose answers are found together


@dataclass(eq=False)
class Repeats:
    """What one function's repeats share. Only what the last one used is kept for the next."""

    centre: Array  # the estimate
    kept: dict[Hashable, Any] = field(default_factory=dict)
    earlier: dict[Hashable, Any] = field(default_factory=dict)
    upcoming: Array = field(default_factory=lambda: np.empty((0, 0)))  # (repeats, params), from this one on

    @contextmanager
    def at(self, upcoming: Array) -> Iterator[None]:
        """The context of one repeat, at the first of the `upcoming` parameter vectors."""
        self.upcoming = upcoming
        self.earlier = self.kept
        self.kept = {}
        token = _REPEATS.set(self)
        try:
            yield
        finally:
            _REPEATS.reset(token)

    def get(self, key: Hashable, work: Callable[[], Result]) -> Result:
        """The result that this repeat or the last one stored under the key, or else `work()`."""
        if key in self.kept:
            return self.kept[key]
        result = self.earlier[key] if key in self.earlier else work()
        if len(self.kept) < MOST_KEPT:
            self.kept[key] = result
        return result


_REPEATS: ContextVar[Repeats | None] = ContextVar("repeats", default=None)


def once(key: Hashable, contents: Callable[[], Any], work: Callable[[], Result]) -> Result:
    """`work()`, or in a repeat its cached result for this key and these contents. Do not change it."""
    repeats = _REPEATS.get()
    if repeats is None:
        return work()
    try:  # not by identity, since the function may change its data, or build it anew
        digest = hashlib.sha1(pickle.dumps(contents()), usedforsecurity=False).digest()
    except (pickle.PicklingError, TypeError, AttributeError):
        return work()
    return repeats.get((key, digest), work)


def centre_of(params: Array) -> Array:
    """In a repeat at these parameters, the estimate. Otherwise the very array that was given."""
    repeats = _REPEATS.get()
    return repeats.centre if repeats and np.array_equal(params, repeats.upcoming[0]) else params


@dataclass(eq=False)
class _Batch:
    size: int = 1  # of the next; it grows only while the answers are used up, so that few are wasted
    answers: dict[bytes, Array] = field(default_factory=dict)  # by their parameters


def in_batches(key: Hashable, params: Array, work: Callable[[Array], Array]) -> Array:
    """The work's result at `params`, computed together with those of the next repeats.

    `work` maps parameters (repeats, params) to results (repeats, ...). A batch of normal probabilities
    costs little more than one, which makes a joint probability's interval three times as fast.
    """
    repeats = _REPEATS.get()
    if repeats is None or not np.array_equal(params, repeats.upcoming[0]):
        return work(params[None])[0]
    batch = repeats.get(key, _Batch)
    if params.tobytes() not in batch.answers:
        ahead = repeats.upcoming[: batch.size]
        batch.answers = dict(zip((vector.tobytes() for vector in ahead), work(ahead), strict=True))
        batch.size = min(2 * batch.size, BATCH)
    return batch.answers[params.tobytes()]


def is_repeat() -> bool:
    return _REPEATS.get() is not None


def warn_of_guess(message: str) -> None:
    """Warn of an answer that reaches beyond the data, unless this is a repeat."""
    if not is_repeat():
        warn(message)
