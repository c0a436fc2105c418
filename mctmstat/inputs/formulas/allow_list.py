"""What the code in a saved file may hold. Nothing here runs that code."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mctmstat.inputs.formulas.python_code import is_provided

SAFE_SYNTAX = (
    ast.Expression,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.Call,
    ast.Constant,
    ast.List,
    ast.Tuple,
    ast.Dict,
    *(kind for kind in ast.operator.__subclasses__() if kind is not ast.LShift),
    ast.unaryop,
    ast.cmpop,
    ast.Load,
)
NUMPY_UFUNCS = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
SAFE_ATTRIBUTES = {
    "np": NUMPY_UFUNCS | {"where", "clip", "round", "isin", "pi", "e", "inf", "array", "nan_to_num"},
    "contr": {"treatment", "sum", "helmert", "poly", "diff", "SAS"},
}
OF_DATES = "dt year quarter month day hour minute second weekday day_of_week day_of_year days total_seconds"
OF_DATES += " dayofweek dayofyear month_name day_name"
SAFE_METHODS = {"abs", "astype", "between", "clip", "isin", "round", "isna", "notna", *OF_DATES.split()}


def unsafe_part(code: str, constants: Mapping[str, Any]) -> str | None:
    """The first piece of resolved code that is outside the allow-list, if any. Nothing is run."""
    return _first_unsafe(ast.parse(code, mode="eval"), constants)


def _first_unsafe(node: ast.AST, constants: Mapping[str, Any]) -> str | None:
    """The text of the first piece in a tree that is outside the allow-list, if any."""
    match node:
        case ast.Attribute(value=ast.Name(id=module), attr=name) if module in SAFE_ATTRIBUTES:
            return None if name in SAFE_ATTRIBUTES[module] else ast.unparse(node)
        case ast.Attribute(attr=name) if name not in SAFE_METHODS:
            return f".{name}"
        case ast.keyword(
            arg="_state", value=ast.Subscript(value=ast.Name(id="_states"), slice=ast.Constant())
        ):
            return None  # as `Resolver` wrote it
        case ast.keyword(arg=name) if name is None or name.startswith("_"):  # None stands for **options
            return ast.unparse(node)
        case ast.Name(id=name):
            return None if _is_safe_name(name, constants) else name

    if not isinstance(node, (*SAFE_SYNTAX, ast.Attribute, ast.keyword)):
        return ast.unparse(node)
    for child in ast.iter_child_nodes(node):
        part = _first_unsafe(child, constants)
        if part:
            return part
    return None


def _is_safe_name(name: str, constants: Mapping[str, Any]) -> bool:
    """Whether a name may stand by itself in saved code."""
    if name in SAFE_ATTRIBUTES:  # `np` and `contr` are safe only before one of their listed attributes
        return False
    is_column = re.fullmatch(r"_column\d+", name) is not None
    return is_column or is_provided(name) or name in constants
