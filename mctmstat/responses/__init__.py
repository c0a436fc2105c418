"""Kinds of response. A new one is registered in `KINDS`."""

import re

from mctmstat.formulas.parsing import Factor
from mctmstat.responses.censored import Censored
from mctmstat.responses.exact import Exact
from mctmstat.responses.interval import Interval
from mctmstat.responses.ordinal import Ordinal
from mctmstat.responses.response import Response, Written

KINDS: dict[str, type[Response]] = {
    "exact": Exact,
    "ordinal": Ordinal,
    "censored": Censored,
    "interval": Interval,
}


def read_response(factor: Factor) -> Written:
    """Which kind a formula's response is, and its arguments. Only the data can show that one is ordinal."""
    call = re.fullmatch(r"(\w+)\((.*)\)", factor.text) if factor.is_code else None
    for kind in KINDS.values():
        if call and call[1] == kind.function:
            return kind.read_call(call[2])
    return Written(Exact, {"value": factor}, {})
