"""Kinds of response. A new one is registered in `KINDS`."""

from mctmstat.inputs.formulas.parsing import Factor, call_arguments
from mctmstat.inputs.responses.censored import Censored, Delayed
from mctmstat.inputs.responses.count import Count
from mctmstat.inputs.responses.exact import Exact
from mctmstat.inputs.responses.interval import Interval
from mctmstat.inputs.responses.ordinal import Ordinal
from mctmstat.inputs.responses.response import Response, Written

KINDS: dict[str, type[Response]] = {
    "exact": Exact,
    "ordinal": Ordinal,
    "censored": Censored,
    "delayed": Delayed,
    "interval": Interval,
    "count": Count,
}


def read_response(factor: Factor) -> Written:
    """Which kind a formula's response is, and its arguments. Only the data can show that one is ordinal."""
    for kind in KINDS.values():
        if kind.function:
            arguments = call_arguments(factor, kind.function)
            if arguments is not None:
                return kind.read_call(arguments)
    return Written(Exact, {"value": factor}, {})
