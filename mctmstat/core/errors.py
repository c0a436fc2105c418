"""The package's error and warning, and helpers that word them."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

PACKAGE_FOLDER = str(Path(__file__).parents[1]) + os.sep


class MctmError(ValueError):
    """Input that cannot give a right answer. The message names the cause and what to do."""


class BadRows(MctmError):
    """A fault in the rows that a mask marks. Whoever knows their labels turns it into an error with those."""

    def __init__(self, fault: str, mask: Any, remedy: str) -> None:
        super().__init__(fault, mask, remedy)

    def naming(self, labels: Any) -> MctmError:
        """The error for rows with this index."""
        fault, mask, remedy = self.args
        found = labels[mask].tolist()
        rows = "the row" if len(found) == 1 else f"{len(found):,} rows:"
        return MctmError(f"{fault} in {rows} {listing(found, 5)}. {remedy}")


class MctmWarning(UserWarning):
    """A result that is usable, but needs a second look."""


_IS_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quiet() -> Iterator[None]:
    """Without this thread's warnings. `warnings.catch_warnings` would change the filters of all threads."""
    token = _IS_QUIET.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _IS_QUIET.reset(token)


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    if _IS_QUIET.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, MctmWarning, stacklevel=level)


def listing(names: Iterable[Any], most: int = 12) -> str:
    """The first `most` names, quoted and joined by commas, with a count of the rest."""
    quoted = [repr(name) for name in names]
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most:,} more"
    return text


def suggestion(name: Any, valid: Iterable[Any]) -> str:
    """A sentence with the valid names nearest to a wrong one, or with all of them when none is near."""
    by_text = {str(choice).lower(): choice for choice in valid}
    if not by_text:
        return "There is nothing to choose from."
    near = difflib.get_close_matches(str(name).lower(), by_text, n=3)
    if near:
        alternatives = " or ".join(repr(by_text[text]) for text in near)
        return f"Did you mean {alternatives}?"
    return f"Choose from {listing(by_text.values())}."


def check_choice(argument: str, value: Any, valid: Iterable[Any]) -> None:
    """Refuse a value that is not among the valid ones, which are text or None."""
    choices = list(valid)
    # The type is tested first, because `in` would compare an array element by element.
    is_text_or_none = value is None or isinstance(value, str)
    if not (is_text_or_none and value in choices):
        raise MctmError(f"{argument}={value!r} is not known. {suggestion(value, choices)}")


def check_count(argument: str, value: Any, least: int = 1) -> int:
    """The value as an int of at least `least`. A whole float such as 1e4 is accepted, as in R."""
    is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not (is_number and float(value).is_integer() and value >= least):
        raise MctmError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_level(level: Any, name: str = "level", usual: float = 0.95) -> float:
    """A confidence level as a float strictly between 0 and 1."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise MctmError(f"{name} must lie between 0 and 1, such as {usual}, not {level!r}.")
    return float(level)


def check_arguments(function: str, given: Iterable[str], valid: Iterable[str]) -> None:
    """Refuse any keyword argument that the function does not have."""
    for name in given:
        if name not in valid:
            raise MctmError(f"{function}() has no argument {name!r}. {suggestion(name, valid)}")
