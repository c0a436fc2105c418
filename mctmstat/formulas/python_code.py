"""The Python inside a formula: what its names refer to, and what a saved file may hold of it."""

import ast
import builtins
import importlib
import re
import unicodedata
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from mctmstat.common.errors import MctmError, suggestion
from mctmstat.formulas.functions import FUNCTIONS
from mctmstat.formulas.parsing import QUOTED
from mctmstat.tables.table import refuse_unknown_column

BUILTINS = {name: getattr(builtins, name) for name in ("float", "int", "str", "bool", "list", "range")}
SAFE_SYNTAX = (
    *(
        ast.Expression,
        ast.BinOp,
        ast.UnaryOp,
        ast.Compare,
        ast.Call,
        ast.Constant,
        ast.List,
        ast.Tuple,
        ast.Dict,
    ),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
SAFE_ATTRIBUTES = {
    "np": {"where", "clip", "round", "isin", "pi", "e", "inf", "array"}
    | {name for name, value in vars(np).items() if isinstance(value, np.ufunc)},
    "contr": {"treatment", "sum", "helmert", "poly", "diff", "SAS"},
}
POSITIONAL = {"scale": ("center", "scale"), "bs": ("df", "knots"), "bernstein": ("order", "support")}
SETTLING = {
    "scale": {"center", "scale"},
    "bs": {"lower_bound", "upper_bound"},
    "bernstein": {"support"},
    "poly": {"raw"},
}
SAFE_METHODS = {"abs", "astype", "between", "clip", "isin", "round"}


@dataclass(frozen=True)
class ModuleName:
    """Stands for a module, which can be neither copied nor pickled."""

    _name: str

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


def snapshot(value: Any) -> Any:
    """A caller's variable as a fit keeps it, safe from later changes."""
    if isinstance(value, ModuleType):
        return ModuleName(value.__name__)
    return deepcopy(value) if isinstance(value, list | dict | set | np.ndarray) else value


class Resolver(ast.NodeTransformer):
    """Sorts the names in code into columns, known functions, and things from the caller's scope."""

    def __init__(self, names: list[str], scope: Mapping[str, Any], formula: str) -> None:
        # Python normalizes the characters of identifiers.
        self.names = {unicodedata.normalize("NFKC", name): name for name in names} | {n: n for n in names}
        self.scope, self.formula = scope, formula
        self.columns: list[str] = []
        self.borrowed: dict[str, Any] = {}
        self.stateful_calls = 0
        self.values: list[str] = []  # borrowed names that are not called

    def rewrite(self, text: str) -> str:
        def translate(match: re.Match[str]) -> str:
            token = match.group()
            return "**" if token == "^" else f"Q({token[1:-1]!r})" if token[0] == "`" else token

        # As in R, ^ is a power.
        return ast.unparse(self.visit(ast.parse(re.sub(rf"{QUOTED}|\^", translate, text), mode="eval")))

    def _column(self, name: str) -> ast.Name:
        if name not in self.names:
            refuse_unknown_column(name, list(dict.fromkeys(self.names.values())), text=self.formula)
        if self.names[name] not in self.columns:
            self.columns.append(self.names[name])
        return ast.Name(f"_column{self.columns.index(self.names[name])}", ast.Load())

    def _borrow(self, name: str) -> bool:
        if name in self.scope:
            self.borrowed[name] = snapshot(self.scope[name])
        return name in self.scope

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func)
        if name in ("Surv", "Interval") and name not in self.scope:
            raise MctmError(
                f"{name}() must be a whole response. Put functions inside it, as in Surv(log(time), event)."
            )
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif (name not in FUNCTIONS | BUILTINS or self._is_callers_own(name)) and not self._borrow(name):
            raise MctmError(
                f"The formula calls {name}(), which is not defined. {suggestion(name, FUNCTIONS)}"
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if getattr(self.borrowed.get(name, FUNCTIONS.get(name)), "__is_stateful_transform__", False):
            slot = ast.parse(f"_states[{self.stateful_calls}]", mode="eval").body
            node.keywords.append(ast.keyword("_state", slot))
            self.stateful_calls += 1
        return node

    def _is_callers_own(self, name: str) -> bool:
        """A function that the caller wrote goes before ours, but an imported `math.log` does not."""
        function = self.scope.get(name)
        return callable(function) and getattr(function, "__module__", None) == self.scope.get("__name__", "")

    def _logical(self, function: str, *operands: ast.expr) -> ast.AST:
        """Booleans are numbers here, so ~, & and | need NumPy's functions."""
        return ast.Call(
            ast.Attribute(ast.Name("np"), f"logical_{function}"), list(map(self.visit, operands)), []
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return (
            self._logical("not", node.operand)
            if isinstance(node.op, ast.Invert)
            else self.generic_visit(node)
        )

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        function = {ast.BitAnd: "and", ast.BitOr: "or"}.get(type(node.op))
        return self._logical(function, node.left, node.right) if function else self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        return self._column(dotted) if dotted in self.names else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id not in self.names:
            if self.scope.get(node.id) is np:
                return ast.Name("np", ast.Load())
            # A variable of the caller's, such as `c` or `scale`, goes before a function of that name.
            if node.id not in ("np", "pi", "contr") and self._borrow(node.id):
                self.values.append(node.id)
                return node
            if node.id in FUNCTIONS | BUILTINS:
                return node
        return self._column(node.id)


def unsafe_part(code: str, constants: Mapping[str, Any]) -> str | None:
    """The first piece of resolved code that is outside the allow-list, if any. Nothing is run."""

    def search(node: ast.AST) -> str | None:
        match node:
            case ast.Attribute(value=ast.Name(id=module), attr=name) if module in SAFE_ATTRIBUTES:
                return None if name in SAFE_ATTRIBUTES[module] else ast.unparse(node)
            case ast.Attribute(attr=name) if name not in SAFE_METHODS:
                return f".{name}"
            case ast.keyword(
                arg="_state", value=ast.Subscript(value=ast.Name(id="_states"), slice=ast.Constant())
            ):
                return None
            case ast.keyword(arg=name) if name is None or name.startswith("_"):
                return ast.unparse(node)
            case ast.Name(id=name):
                known = re.fullmatch(r"_column\d+", name) or name in FUNCTIONS | BUILTINS or name in constants
                return None if known and name not in SAFE_ATTRIBUTES else name
        if not isinstance(node, (*SAFE_SYNTAX, ast.Attribute, ast.keyword)):
            return ast.unparse(node)
        return next(filter(None, map(search, ast.iter_child_nodes(node))), None)

    return search(ast.parse(code, mode="eval"))


class StatefulCall(NamedTuple):
    function: str
    input: str  # the code of its first argument
    code: str  # the call, with `_input` in that argument's place


def stateful_calls(code: str) -> list[StatefulCall]:
    """Those in resolved code."""
    calls = []
    for node in ast.walk(ast.parse(code, mode="eval")):
        if (
            isinstance(node, ast.Call)
            and node.args
            and any(keyword.arg == "_state" for keyword in node.keywords)
        ):
            detached = ast.Call(node.func, [ast.Name("_input"), *node.args[1:]], node.keywords)
            calls.append(
                StatefulCall(ast.unparse(node.func), ast.unparse(node.args[0]), ast.unparse(detached))
            )
    return calls


def learns_from_data(text: str) -> bool:
    """Whether a factor's text has a stateful call whose arguments leave some of the state open."""
    for node in ast.walk(ast.parse(re.sub("`[^`]*`", "x", text), mode="eval")):
        if isinstance(node, ast.Call) and hasattr(
            FUNCTIONS.get(name := ast.unparse(node.func)), "__is_stateful_transform__"
        ):
            given = dict(zip(POSITIONAL.get(name, ()), node.args[1:], strict=False)) | {
                k.arg: k.value for k in node.keywords
            }
            settled = {
                key
                for key, value in given.items()
                if key == "raw" or ast.unparse(value) not in ("True", "None")
            }
            if not (name in SETTLING and SETTLING[name] <= settled and "df" not in settled):
                return True
    return False
