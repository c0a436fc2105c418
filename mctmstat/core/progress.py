"""The progress bar."""

import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from mctmstat.core.errors import MctmError

QUIET_SECONDS = 2.0  # work that ends sooner shows no bar, unless one is asked for
LEAST_STEPS = 4  # of work that nobody asked a bar for

Item = TypeVar("Item")
Arguments = ParamSpec("Arguments")
_IS_INSIDE = ContextVar("is inside a bar", default=False)


class _NoBar:
    """A bar that shows nothing. A disabled tqdm would make a lock, and so fix how processes start."""

    def update(self, count: int = 1) -> None:
        pass


def steps(items: Sequence[Item], description: str, unit: str) -> Generator[Item, None, None]:
    """The items, with a bar once the work on them proves slow, unless it is part of larger work."""
    if len(items) < LEAST_STEPS or _IS_INSIDE.get():
        yield from items
        return
    with progress_bar(None, description, unit, len(items)) as bar:
        for item in items:
            yield item
            bar.update()


@contextmanager
def without_steps(is_wanted: bool = True) -> Iterator[None]:
    """A context in which `steps` shows nothing."""
    was_inside = _IS_INSIDE.get()
    _IS_INSIDE.set(was_inside or is_wanted)
    try:
        yield
    finally:
        _IS_INSIDE.set(was_inside)


def obeys_progress(function: Callable[Arguments, Item]) -> Callable[Arguments, Item]:
    """Let a function's keyword `progress=False` silence all the `steps` within it."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **keywords: Arguments.kwargs) -> Item:
        with without_steps(keywords.get("progress") is False):
            return function(*args, **keywords)

    return wrapper


@contextmanager
def progress_bar(
    progress: bool | None, description: str, unit: str, total: int | None = None
) -> Iterator[Any]:
    """A tqdm bar. `progress=None` shows it only to a person, and only once the work proves slow."""
    if progress not in (None, True, False):
        raise MctmError(f"progress must be True, False or None, not {progress!r}.")
    in_notebook = "ipykernel" in sys.modules
    is_watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    is_wanted = is_watched if progress is None else progress
    if not is_wanted or os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false"):
        with without_steps():
            yield _NoBar()
        return
    from tqdm import tqdm

    class Bar(tqdm):
        _lock = threading.RLock()  # in place of tqdm's own, for the same reason

    delay = 0 if progress else QUIET_SECONDS
    options = {"delay": delay, "leave": bool(progress), "disable": False}
    with Bar(desc=description, total=total, unit=f" {unit}", **options) as bar, without_steps():
        yield bar
