"""Formulas evaluate Python, so a file may hold only those built from known functions."""

from dataclasses import replace
from typing import Any

from mctmstat.core.errors import MctmError
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.plan import all_factors
from mctmstat.inputs.formulas.allow_list import unsafe_part
from mctmstat.inputs.formulas.expressions import PLAIN_CODE, Expression
from mctmstat.inputs.formulas.parsing import Factor
from mctmstat.inputs.formulas.python_code import is_constant
from mctmstat.inputs.formulas.syntax import DIALECT, Dialect
from mctmstat.inputs.tables.names import Names
from mctmstat.model.margins.links import LINKS
from mctmstat.results.storage.states import State

REMEDY = "Add the term to the data as a column and fit again."


def savable_text(expression: Expression) -> str:
    """The expression's text. It is refused if a file may not hold it."""
    part = _outside_allow_list(expression)
    if part:
        raise MctmError(
            f"Cannot save a formula with {expression.text}: {part} is not among the functions that a file "
            f"may hold. {REMEDY}"
        )
    return expression.text


def savable_states(expression: Expression) -> list[State | None]:
    try:
        return [State.of(state) if state else None for state in expression.states]
    except KeyError:
        raise MctmError(
            f"Cannot save a formula with {expression.text}: what it has learnt has a form that the saved "
            f"format does not know. {REMEDY}"
        ) from None


def checked_expression(
    text: str, is_plain: bool, columns: Any, scope: Any, states: Any, **learnt: Any
) -> Expression:
    """An expression from a file. Its code comes from the text again, so the text is all there is to check."""
    if is_plain:  # its text need not be its column's name: it may be Q(0)
        (name,) = columns
        expression = Expression(text, PLAIN_CODE, (name,))
    else:
        expression = _parsed_safely(text, list(columns), scope, learnt["dialect"])
        expression = replace(expression, columns=tuple(map(Names(columns).spelt, expression.columns)))
    return replace(expression, states=[state.as_dict() if state else {} for state in states], **learnt)


def checked_design(**fields: Any) -> Design:
    """A design from a file. A coreset's formulas are parsed again, so they may hold only checked code."""
    design = Design(**fields)
    for margin in design.model.margins:
        if margin.link not in LINKS:  # a link is saved by name, and has no record that could be unknown
            raise MctmError(
                f"It has the link {margin.link!r}, which this release does not know. Upgrade mctmstat."
            )
    for factor in all_factors(design.formula, design.options):
        known = design.expressions.get(factor.text)
        if factor.is_code and (known is None or known.is_plain or known.text != factor.text):
            # An older file spells some of its expressions otherwise than they would be spelt now.
            scope = {
                name: value for saved in design.expressions.values() for name, value in saved.scope.items()
            }
            _parsed_safely(factor.text, design.columns, scope, DIALECT)
    return design


def _parsed_safely(text: str, columns: list[str], scope: Any, dialect: Dialect) -> Expression:
    try:
        expression = Expression.parse(Factor(text, is_code=True), columns, scope, text, dialect)
    except MctmError:
        raise _refusal(text) from None
    if _outside_allow_list(expression):
        raise _refusal(text)
    return expression


def _outside_allow_list(expression: Expression) -> str | None:
    """The first borrowed name, or piece of code, that a file may not hold."""
    for name, value in expression.scope.items():
        if not is_constant(value):
            return name
    return unsafe_part(expression.code, expression.scope)


def _refusal(text: str) -> MctmError:
    return MctmError(f"Its formula holds {text!r}, which is outside the allowed functions. Nothing was run.")
