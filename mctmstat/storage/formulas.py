"""Formulas evaluate Python, so a file may hold only those built from known functions."""

from dataclasses import replace
from typing import Any

import numpy as np

from mctmstat.common.errors import MctmError
from mctmstat.design.design import Design
from mctmstat.design.plan import all_factors
from mctmstat.formulas.expressions import Expression
from mctmstat.formulas.parsing import Factor
from mctmstat.formulas.python_code import unsafe_part
from mctmstat.responses.response import split_censoring


def _is_constant(value: Any) -> bool:
    if isinstance(value, list | tuple | range):
        return all(map(_is_constant, value))
    return isinstance(value, str | int | float | np.number) or (
        isinstance(value, np.ndarray) and value.dtype != object
    )


def _outside_allow_list(expression: Expression) -> str | None:
    borrowed = next((name for name, value in expression.scope.items() if not _is_constant(value)), None)
    return borrowed or unsafe_part(expression.code, expression.scope)


def check_savable(expression: Expression) -> None:
    if part := _outside_allow_list(expression):
        raise MctmError(
            f"Cannot save a formula with {expression.text}: {part} is not among the functions that a file "
            "may hold. Add the term to the data as a column and fit again, or use pickle."
        )


def _refusal(text: str) -> MctmError:
    return MctmError(f"Its formula holds {text!r}, which is outside the allowed functions. Nothing was run.")


def checked_expression(
    text: str,
    is_plain: bool,
    columns: Any,
    scope: Any,
    states: Any,
    levels: Any,
    numeric_columns: Any,
    may_be_ordinal: bool,
) -> Expression:
    """The code comes from the text again, so that the text is all there is to check."""
    try:
        expression = Expression.parse(Factor(text, not is_plain), list(columns), scope, text)
    except (MctmError, SyntaxError):
        raise _refusal(text) from None
    if _outside_allow_list(expression):
        raise _refusal(text)
    return replace(
        expression,
        states=states,
        levels=levels,
        numeric_columns=numeric_columns,
        may_be_ordinal=may_be_ordinal,
    )


def checked_design(*fields: Any) -> Design:
    """A coreset's formulas are parsed again for another model, so they may hold only checked code."""
    design = Design(*fields)
    for factor in (
        part for whole in all_factors(design.formula, design.options) for part in split_censoring(whole)[1]
    ):
        known = design.expressions.get(factor.text)
        if factor.is_code and (known is None or known.text != factor.text):
            raise _refusal(factor.text)
    return design
