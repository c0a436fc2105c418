"""Kinds of response. A new one is registered in `KINDS`."""

from collections.abc import Mapping
from typing import Any

from mctmstat.formulas.parsing import Factor, call_arguments
from mctmstat.responses.censored import Censored, Delayed
from mctmstat.responses.count import Count
from mctmstat.responses.exact import Exact
from mctmstat.responses.interval import Interval
from mctmstat.responses.ordinal import Ordinal
from mctmstat.responses.response import Response, Written

KINDS: dict[str, type[Response]] = {
    "exact": Exact,
    "ordinal": Ordinal,
    "censored": Censored,
    "delayed": Delayed,
    "interval": Interval,
    "count": Count,
}


def read_response(factor: Factor, scope: Mapping[str, Any]) -> Written:
    """Which kind a formula's response is, and its arguments. Only the data can show that one is ordinal."""
    for kind in KINDS.values():
        if kind.function:
            arguments = call_arguments(factor, kind.function, scope if kind.yields_to_caller else {})
            if arguments is not None:
                return kind.read_call(arguments)
    return Written(Exact, {"value": factor}, {})
