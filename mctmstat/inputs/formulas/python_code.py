"""Analysis of the Python code in a formula. Nothing here runs that code.

`Resolver` turns a factor's text into resolved code, in which column i is called `_column{i}`, and stateful
call i, such as `scale(x)`, keeps what it learns in `_states[i]`.
"""

import ast
import builtins
import importlib
import re
import sys
import unicodedata
from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import dataclass
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np

from mctmstat.core.errors import MctmError, suggestion
from mctmstat.inputs.formulas.functions import FUNCTIONS, WHOLE_TERMS
from mctmstat.inputs.formulas.r_functions import OTHER_SPELLINGS, R_FUNCTIONS
from mctmstat.inputs.formulas.syntax import Dialect, tree_of
from mctmstat.inputs.tables.names import Names, refuse_unknown_column

BUILTINS = {name: getattr(builtins, name) for name in ("float", "int", "str", "bool", "list")}
NEVER_BORROWED = ("np", "pi", "contr")  # ours, even if the caller has a variable of that name
RESPONSE_CALLS = ("Surv", "Interval", "Count")
PACKAGES = (
    "numpy scipy pandas polars dask sklearn statsmodels formulaic patsy pygam plotnine matplotlib sympy"
)
LIBRARIES = sys.stdlib_module_names | set(PACKAGES.split())


@dataclass(frozen=True)
class ModuleName:
    """A stand-in for a module, which itself can be neither copied nor pickled."""

    _name: str

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


def snapshot(value: Any) -> Any:
    """A caller's variable as a fit keeps it, safe from later changes."""
    if isinstance(value, ModuleType):
        return ModuleName(value.__name__)
    if isinstance(value, list | dict | set | np.ndarray):
        return deepcopy(value)
    return value if callable(value) or hasattr(value, "columns") else copy(value)  # but no whole table


def is_constant(value: Any) -> bool:
    """Whether it is a number, text, or a list of those. Others, such as functions, show only what they do."""
    if isinstance(value, list | tuple | range):
        return all(map(is_constant, value))
    if isinstance(value, np.ndarray):
        return value.dtype != object
    return isinstance(value, str | int | float | np.number)


def is_provided(name: str) -> bool:
    """Whether every formula may use this name, whatever the caller's scope holds."""
    return name in FUNCTIONS or name in BUILTINS


def check_no_clash(name: str, scope: Mapping[str, Any]) -> None:
    """Refuse a call of one of the formulas' own names, if the caller may mean a function of theirs.

    What a program has imported from a library, such as `math.log`, is not meant.
    """
    function = scope.get(name)
    if not (callable(function) and (is_provided(name) or name in RESPONSE_CALLS)):
        return
    modules = [getattr(function, "__module__", None) or "", "numpy", "scipy.special"]  # a ufunc may name none
    libraries = [sys.modules.get(module) for module in modules if module.partition(".")[0] in LIBRARIES]
    if not any(getattr(library, name, None) is function for library in libraries):
        raise MctmError(
            f"The formula calls {name}(), which is both its own function and one of yours. Rename yours, "
            "and call it by that name if you mean it."
        )


def is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False)


def learning_form(call: ast.Call, scope: Mapping[str, Any]) -> ast.Call:
    """The call, or that of a stateful function if its arguments leave something to the data."""

    def is_number(node: ast.AST) -> bool:
        match node:
            case ast.BinOp(left, _, right):
                return is_number(left) and is_number(right)
            case ast.Name(name):
                return isinstance(scope.get(name), Real)
        return isinstance(node, ast.Constant)

    match call:
        case ast.Call(ast.Name("cut"), arguments, keywords):
            named = {keyword.arg: keyword.value for keyword in keywords}
            arguments = [named["x"], *arguments] if "x" in named else arguments
            if is_number(arguments[1] if len(arguments) > 1 else named.get("breaks", call)):
                others = [keyword for keyword in keywords if keyword.arg != "x"]
                return ast.Call(ast.Name("_cut_evenly", ast.Load()), arguments, others)
        case ast.Call(
            ast.Name("as_numeric" | "as_integer" | "as_double"),
            [ast.Call(ast.Name("ordered" | "as_ordered"), [x], [])],
        ):
            return ast.Call(ast.Name("_ranks", ast.Load()), [x], [])
    return call


class Resolver(ast.NodeTransformer):
    """Sorts the names in code into columns, known functions, and things from the caller's scope."""

    def __init__(self, names: list[str], scope: Mapping[str, Any], formula: str) -> None:
        self.names = names if isinstance(names, Names) else Names(names)
        self.scope = scope
        self.formula = formula  # for hints in errors

        # What `rewrite` finds.
        self.columns: list[str] = []
        self.borrowed: dict[str, Any] = {}  # from the caller's scope
        self.values: list[str] = []  # borrowed names that are not called
        self.stateful_calls = 0
        self._whole: ast.AST | None = None
        self._as_typed: dict[str, str] = {}

    def rewrite(self, text: str, dialect: Dialect) -> str:
        """The resolved code of a factor's text."""
        self._whole = tree_of(text, dialect)
        # Python respells an identifier, such as m², as NFKC does.
        words = [*self.names, *(word for word in re.findall(r"\w+", text) if word in self.names)]
        self._as_typed = {unicodedata.normalize("NFKC", word): word for word in words}
        try:
            return ast.unparse(self.visit(self._whole))
        except RecursionError:
            raise MctmError(f"{text:.60} is too long. Add it to the data as a column.") from None

    def _column(self, name: str) -> ast.Name:
        """Record that the code reads a column, and return its variable. An unknown column is refused."""
        if name not in self.names:
            refuse_unknown_column(name, self.names, text=self.formula)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column{self.columns.index(name)}", ast.Load())

    def _borrow(self, name: str) -> None:
        self.borrowed[name] = snapshot(self.scope[name])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Resolve a call's function and arguments, and give a stateful call a place for its state."""
        name = ast.unparse(node.func)
        check_no_clash(name, self.scope)
        if name in ("Surv", "Interval"):
            raise MctmError(
                f"{name}() must be a whole response. Put functions inside it, as in Surv(log(time), event)."
            )
        if name == "Count":
            raise MctmError("Count() must be a whole response, on the left of the formula.")
        if name in WHOLE_TERMS and node is not self._whole:
            raise MctmError(f"{name}() must be a whole term. Put functions inside it, as in {name}(log(x)).")
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))

        if isinstance(node.func, ast.Attribute) and node.func.attr == "fillna":
            operands = [node.func.value, *node.args]
            return self.visit_Call(ast.Call(ast.Name("_filled", ast.Load()), operands, node.keywords))

        if isinstance(node.func, ast.Name):
            node = learning_form(node, self.scope)
            name = ast.unparse(node.func)
            self._resolve_function(name)
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]

        function = self.borrowed.get(name, FUNCTIONS.get(name))
        if is_stateful(function):
            slot = ast.parse(f"_states[{self.stateful_calls}]", mode="eval").body
            node.keywords.append(ast.keyword("_state", slot))
            self.stateful_calls += 1
        return node

    def _resolve_function(self, name: str) -> None:
        """Borrow a function from the caller, unless it is one of ours."""
        if is_provided(name):
            return
        if not callable(self.scope.get(name)):
            if name in OTHER_SPELLINGS:
                raise MctmError(f"{name.replace('_', '.')}() {OTHER_SPELLINGS[name]}.")
            known = [function for function in FUNCTIONS if not function.startswith("_")]
            raise MctmError(f"The formula calls {name}(), which is not defined. {suggestion(name, known)}")
        self._borrow(name)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Guard the two operators with which a few characters can fill the memory."""
        self.generic_visit(node)
        if isinstance(node.op, ast.Mult | ast.Pow):
            function = "_times" if isinstance(node.op, ast.Mult) else "_power"
            return ast.Call(ast.Name(function, ast.Load()), [node.left, node.right], [])
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Read a dotted name, such as R's `Sepal.Length`, as a column if there is one."""
        dotted = ast.unparse(node)
        if dotted in self.names:
            return self._column(dotted)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Resolve a name that is not called: a column first, then the caller's variable, then ours."""
        name = node.id
        if self._as_typed.get(name, name) in self.names:
            return self._column(self._as_typed.get(name, name))
        if self.scope.get(name) is np:
            return ast.Name("np", ast.Load())
        # A variable of the caller's, such as `c` or `scale`, goes before a function of that name.
        if name in self.scope and name not in NEVER_BORROWED:
            self._borrow(name)
            self.values.append(name)
            return node
        if name in ("T", "F"):
            return ast.Constant(name == "T")
        if name == "NA":
            raise MctmError(
                "A formula cannot make missing values. Set them in the data, or test with is.na(x)."
            )
        if is_provided(name) and name not in WHOLE_TERMS and name not in R_FUNCTIONS:
            return node
        return self._column(name)  # refuses it as an unknown column
