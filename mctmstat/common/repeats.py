"""An interval asks one question at many parameters. What does not depend on them is done, and said, once."""

import hashlib
import pickle
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import warn

Result = TypeVar("Result")

MOST_KEPT = 64  # results; a function that makes up new rows each time must not fill the memory
BATCH = 128  # repeats whose answers are found together


@dataclass(eq=False)
class Repeats:
    """What one question's repeats share."""

    kept: dict[Hashable, Any] = field(default_factory=dict)
    batches: dict[Hashable, dict[bytes, Array]] = field(default_factory=dict)  # answers, by their parameters
    upcoming: Array = field(default_factory=lambda: np.empty((0, 0)))  # (repeats, params), from this one on

    @contextmanager
    def at(self, upcoming: Array) -> Iterator[None]:
        """Within it, the question is asked at the first of these. The estimate has had its warnings."""
        self.upcoming = upcoming
        token = _REPEATS.set(self)
        try:
            yield
        finally:
            _REPEATS.reset(token)


_REPEATS: ContextVar[Repeats | None] = ContextVar("repeats", default=None)


def once(key: Hashable, data: Any, work: Callable[[], Result]) -> Result:
    """The work's result, which nobody may change. In a repeat, the earlier one for this key and data."""
    repeats = _REPEATS.get()
    if repeats is None:
        return work()
    kept = repeats.kept
    try:  # by its contents, since the question may change it, or build it anew
        own_key = key, hashlib.sha1(pickle.dumps(data), usedforsecurity=False).digest()
    except (pickle.PicklingError, TypeError, AttributeError):
        return work()
    if own_key in kept:
        return kept[own_key]
    result = work()
    if len(kept) < MOST_KEPT:
        kept[own_key] = result
    return result


def in_batches(key: Hashable, params: Array, work: Callable[[Array], Array]) -> Array:
    """The work's result at `params`. If an earlier repeat had this key, the next ones' are found with it.

    `work` maps parameters (repeats, params) to results (repeats, ...).
    """
    repeats = _REPEATS.get()
    if repeats is None or not np.array_equal(params, repeats.upcoming[0]):
        return work(params[None])[0]
    if key not in repeats.batches:
        if len(repeats.batches) < MOST_KEPT:
            repeats.batches[key] = {}
        return work(params[None])[0]
    if params.tobytes() not in repeats.batches[key]:
        batch = repeats.upcoming[:BATCH]
        repeats.batches[key] = dict(zip((own.tobytes() for own in batch), work(batch), strict=True))
    return repeats.batches[key][params.tobytes()]


def warn_of_guess(message: str) -> None:
    """Warn of an answer that reaches beyond the data, unless the question is being repeated."""
    if _REPEATS.get() is None:
        warn(message)
