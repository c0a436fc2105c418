"""The progress bar. The work within one keeps its clock running."""

import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from mctmstat.core.errors import MctmError

QUIET_SECONDS = 2.0  # a call that ends sooner shows no bar, unless one is asked for
LEAST_STEPS = 3  # of work that nobody asked a bar for
SOLVER_STEPS = "steps"  # the unit of a bar that counts those

Item = TypeVar("Item")
Arguments = ParamSpec("Arguments")


class _NoBar:
    """A bar that shows nothing. A disabled tqdm would make a lock, and so fix how processes start."""

    unit = ""

    def update(self, count: int = 1) -> None:
        pass


_BAR: ContextVar[Any] = ContextVar("the open bar", default=None)
_CALL_START: ContextVar[float | None] = ContextVar("the start of the user's call", default=None)


@contextmanager
def _set_to(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    earlier = variable.get()
    variable.set(value)
    try:
        yield
    finally:
        variable.set(earlier)


def steps(items: Sequence[Item], description: str, unit: str) -> Generator[Item, None, None]:
    """The items, with a bar once the work on them proves slow, unless it is part of larger work."""
    outer = _BAR.get()
    if outer is not None or len(items) < LEAST_STEPS:
        for item in items:
            yield item
            if outer is not None:
                outer.update(0)
        return
    with progress_bar(None, description, unit, len(items)) as bar:
        for item in items:
            yield item
            bar.update()


def count_step() -> None:
    """Note a solver's step on the open bar."""
    bar = _BAR.get()
    if bar is not None:
        bar.update(int(bar.unit.strip() == SOLVER_STEPS))


def obeys_progress(function: Callable[Arguments, Item]) -> Callable[Arguments, Item]:
    """Let a user's call be quiet only at first, or throughout under its keyword `progress=False`."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **keywords: Arguments.kwargs) -> Item:
        bar = _NoBar() if keywords.get("progress") is False else _BAR.get()
        with _set_to(_CALL_START, _CALL_START.get() or time.monotonic()), _set_to(_BAR, bar):
            return function(*args, **keywords)

    return wrapper


@contextmanager
def progress_bar(
    progress: bool | None, description: str, unit: str = SOLVER_STEPS, total: int | None = None
) -> Iterator[Any]:
    """A tqdm bar. `progress=None` shows it only to a person, and only once the call proves slow."""
    if progress not in (None, True, False):
        raise MctmError(f"progress must be True, False or None, not {progress!r}.")
    outer = _BAR.get()
    in_notebook = "ipykernel" in sys.modules
    is_watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    has_place = outer is None or total is not None  # a long pass is worth a second line
    is_wanted = (is_watched and has_place) if progress is None else progress
    if not is_wanted or os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false"):
        with _set_to(_BAR, _NoBar() if outer is None else outer):
            yield _NoBar()
        return
    from tqdm import tqdm

    class Bar(tqdm):
        _lock = threading.RLock()  # in place of tqdm's own, for the same reason

    now = time.monotonic()
    delay = 0 if progress else max(QUIET_SECONDS - (now - (_CALL_START.get() or now)), 0)
    options = {"delay": delay, "leave": bool(progress), "miniters": 0, "disable": False}
    with Bar(desc=description, total=total, unit=f" {unit}", **options) as bar, _set_to(_BAR, bar):
        yield bar
