"""Answers for a long table, a part at a time where a wide model's columns would fill the memory."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from mctmstat.core.arrays import spans
from mctmstat.core.progress import steps
from mctmstat.inputs.tables.table import Table

MOST_CELLS = 2**22  # of covariates, at a time
LEAST_COLUMNS = 32  # below which those are no larger than the table itself

Method = TypeVar("Method", bound=Callable[..., Any])


def in_parts(method: Method) -> Method:
    """For a method of a `Distribution` whose result has a row for each of `newdata`."""
    signature = inspect.signature(method)

    @wraps(method)
    def wrapper(self: Any, *arguments: Any, **keywords: Any) -> Any:
        width = sum(len(block.names) for block in self._design.blocks)
        if width < LEAST_COLUMNS:
            return method(self, *arguments, **keywords)
        call = signature.bind(self, *arguments, **keywords)
        newdata = call.arguments.get("newdata")
        table = None if newdata is None else Table(newdata, "newdata")
        if table is None or len(table) * width <= 2 * MOST_CELLS:
            return method(self, *arguments, **keywords)
        parts = []
        for span in steps(list(spans(len(table), MOST_CELLS // width)), "Predicting", "parts"):
            call.arguments["newdata"] = table.take(np.arange(span.start, span.stop))
            parts.append(method(*call.args, **call.kwargs))
        return pd.concat(parts)

    return cast(Method, wrapper)
