"""What an entry point must know of how it was called."""

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

from mctmstat.core import progress

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

CALL = "the call"  # no identifier, so that it cannot be mistaken for a user's argument


class Call(NamedTuple):
    keywords: dict[str, Any]  # those that were written out, even if at their defaults
    scope: Mapping[str, Any]


def callers_scope() -> Mapping[str, Any]:
    """The variables of whoever called the function that calls this. A formula may use them."""
    frame = sys._getframe(2)
    if frame.f_globals is vars(progress):  # skip the wrapper of `obeys_progress`
        frame = sys._getframe(3)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def told_of_its_call(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Hand a function that takes any keywords its `Call`, under the keyword `CALL`.

    It can then tell a default from the same value given, and its signature still shows the true defaults.
    """

    @wraps(function)
    def wrapper(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        keywords[CALL] = Call(dict(keywords), callers_scope())
        return function(*args, **keywords)

    return wrapper
