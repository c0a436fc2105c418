"""The calls in resolved code: which columns they enclose, and whether their arguments suit them."""

import ast
import inspect
import re
from collections.abc import Collection
from typing import Any

from mctmstat.core.errors import MctmError
from mctmstat.inputs.formulas.functions import FUNCTIONS

ARGUMENT_HINTS = {  # for R's arguments
    "base": ' Write relevel(g, "b").',
    "exclude": " Set such levels to NaN in the data.",
    "na_rm": " Rows with missing values are dropped, unless you fill them, as with x.fillna(0).",
}


def bare_columns(code: str, functions: Collection[str]) -> set[int]:
    """The places of the columns that occur outside every call of these functions. "%" is one of them too."""

    def found_in(node: ast.AST) -> set[int]:
        match node:
            case ast.Call(ast.Name(name) | ast.Attribute(attr=name)) if name in functions:
                return set()
            case ast.BinOp(op=ast.Mod()) if "%" in functions:
                return set()
            case ast.Name(name) if re.fullmatch(r"_column\d+", name):
                return {int(name.removeprefix("_column"))}
        return set().union(*map(found_in, ast.iter_child_nodes(node)))

    return found_in(ast.parse(code, mode="eval"))


def check_arguments_of_calls(text: str, code: str) -> None:
    """Refuse a call of one of our functions with arguments that it does not have, and say which it has."""
    for call in ast.walk(ast.parse(code, mode="eval")):
        for operand in (call.left, call.right) if isinstance(call, ast.BinOp) else ():
            if callable(FUNCTIONS.get(ast.unparse(operand))):
                raise MctmError(
                    f"Cannot evaluate {text}: {ast.unparse(operand)} is a function, and no column."
                )
        if not isinstance(call, ast.Call):
            continue
        name = ast.unparse(call.func)
        signature = _signature(name)
        keywords = {keyword.arg: None for keyword in call.keywords if keyword.arg not in (None, "_state")}
        try:
            if signature is not None:
                signature.bind(*call.args, **keywords)
        except TypeError:
            assert signature is not None
            unknown = [keyword for keyword in keywords if keyword not in signature.parameters]
            cause = (
                f"there is no argument {_in_r(unknown[0])} here" if unknown else "its arguments do not fit"
            )
            hint = ARGUMENT_HINTS.get(unknown[0], "") if unknown else ""
            raise MctmError(
                f"Cannot evaluate {text}: {cause}. Write {_usage(name, signature)}.{hint}"
            ) from None


def _signature(name: str) -> inspect.Signature | None:
    first, *attributes = name.split(".")
    function: Any = FUNCTIONS.get(first)
    for attribute in attributes:
        function = getattr(function, attribute, None)
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def _usage(name: str, signature: inspect.Signature) -> str:
    shown = []
    for parameter in signature.parameters.values():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            shown.append("...")
        elif not parameter.name.startswith("_"):
            shown.append(_in_r(parameter.name) + "=" * (parameter.default is not parameter.empty))
    return f"{_in_r(name.replace('_cut_evenly', 'cut'))}({', '.join(shown)})"


def _in_r(name: Any) -> str:
    """Dots and underscores are one in a formula."""
    return str(name).replace("_", ".")
