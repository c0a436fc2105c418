"""Linear equations in a model's parameters, read from text. Nothing in it is run."""

import ast
import re
from collections.abc import Sequence

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, suggestion

ALIAS = "_parameter_number_"


def read_equation(text: str, names: Sequence[str]) -> tuple[Array, float]:
    """Its coefficients (names,), and the value that it gives their sum. Without a right side that is zero."""
    by_bare_name = {name.replace(" ", ""): place for place, name in enumerate(names)}
    places = by_bare_name | {name: place for place, name in enumerate(names)}
    longest_first = sorted(names, key=len, reverse=True)  # so that none is taken for a part of another
    pattern = "|".join(re.escape(name).replace(",", r",\s*") for name in longest_first)

    def alias(match: re.Match[str]) -> str:
        return f" {ALIAS}{places.get(match[0], by_bare_name[match[0].replace(' ', '')])} "

    plain = re.sub(pattern, alias, text)
    unknown = re.search(r"\w+\[.*?\]+(?=\s*(?:[-+*/=)]|$))", plain)
    if unknown:
        raise MctmError(f"{unknown[0]} is no parameter. {suggestion(unknown[0], names)}")
    try:
        left, right = re.split("==?", plain) if "=" in plain else (plain, "0")
        difference = _linear_form(ast.parse(f"({left}) - ({right})", mode="eval").body, len(names))
        if difference[:-1].any() and np.isfinite(difference).all():
            return difference[:-1], -difference[-1]
    except (SyntaxError, ValueError, IndexError, OverflowError):
        pass
    raise MctmError(f'Cannot read {text!r} as a linear equation, such as "beta[y1,x] = 2 * beta[y2,x]".')


def _linear_form(node: ast.expr, size: int) -> Array:
    """The parameters' coefficients and then the constant, (size + 1,). Anything else raises a ValueError."""
    form = np.zeros(size + 1)
    match node:
        case ast.Constant(value=int() | float() as number):
            form[-1] = number
            return form
        case ast.Name(id=alias) if alias.startswith(ALIAS):
            form[:-1][int(alias.removeprefix(ALIAS))] = 1
            return form
        case ast.UnaryOp(op=ast.USub()):
            return -_linear_form(node.operand, size)
        case ast.UnaryOp(op=ast.UAdd()):
            return _linear_form(node.operand, size)
        case ast.BinOp():
            return _combined(node.op, _linear_form(node.left, size), _linear_form(node.right, size))
    raise ValueError


def _combined(operator: ast.operator, left: Array, right: Array) -> Array:
    is_left_constant = not left[:-1].any()
    is_right_constant = not right[:-1].any()
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if is_left_constant:
            return left[-1] * right
        case ast.Mult() if is_right_constant:
            return left * right[-1]
        case ast.Div() if is_right_constant and right[-1]:
            return left / right[-1]
    raise ValueError
