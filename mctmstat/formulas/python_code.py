"""Analysis of the Python code in a formula. Nothing here runs that code.

`Resolver` turns a factor's text into resolved code, in which column i is called `_column{i}`, and stateful
call i, such as `scale(x)`, keeps what it learns in `_states[i]`.
"""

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
from mctmstat.formulas.functions import FUNCTIONS, WHOLE_TERMS
from mctmstat.formulas.parsing import QUOTED
from mctmstat.tables.table import refuse_unknown_column

BUILTINS = {name: getattr(builtins, name) for name in ("float", "int", "str", "bool", "list", "range")}
NEVER_BORROWED = ("np", "pi", "contr")  # ours, even if the caller has a variable of that name

# The allow-list for the code in a saved file.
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
    ast.operator,
    ast.unaryop,
    ast.cmpop,
    ast.Load,
)
NUMPY_UFUNCS = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
SAFE_ATTRIBUTES = {
    "np": NUMPY_UFUNCS | {"where", "clip", "round", "isin", "pi", "e", "inf", "array"},
    "contr": {"treatment", "sum", "helmert", "poly", "diff", "SAS"},
}
SAFE_METHODS = {"abs", "astype", "between", "clip", "isin", "round"}

# The names of a stateful function's positional arguments, after the first.
POSITIONAL_ARGUMENTS = {
    "scale": ("center", "scale"),
    "bs": ("df", "knots"),
    "bernstein": ("order", "support"),
}
# The arguments that, once all are given, leave a stateful function nothing to learn from the data.
SETTLING_ARGUMENTS = {
    "scale": {"center", "scale"},
    "bs": {"lower_bound", "upper_bound"},
    "bernstein": {"support"},
    "poly": {"raw"},
}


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
    return value


def _is_provided(name: str) -> bool:
    """Whether every formula may use this name, whatever the caller's scope holds."""
    return name in FUNCTIONS or name in BUILTINS


def _is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False)


def _as_python(text: str) -> str:
    """A factor's text as valid Python: ^ is a power, as in R, and a name in backticks becomes Q("name")."""

    def translate(match: re.Match[str]) -> str:
        token = match.group()
        if token == "^":
            return "**"
        if token.startswith("`"):
            return f"Q({token[1:-1]!r})"
        return token

    return re.sub(rf"{QUOTED}|\^", translate, text)


class Resolver(ast.NodeTransformer):
    """Sorts the names in code into columns, known functions, and things from the caller's scope."""

    def __init__(self, names: list[str], scope: Mapping[str, Any], formula: str) -> None:
        # Python normalizes the characters of identifiers, so a column is known by both spellings.
        self.names = {unicodedata.normalize("NFKC", name): name for name in names}
        self.names.update({name: name for name in names})
        self.scope = scope
        self.formula = formula  # for hints in errors

        # What `rewrite` finds.
        self.columns: list[str] = []
        self.borrowed: dict[str, Any] = {}  # from the caller's scope
        self.values: list[str] = []  # borrowed names that are not called
        self.stateful_calls = 0
        self._whole: ast.AST | None = None

    def rewrite(self, text: str) -> str:
        """The resolved code of a factor's text."""
        tree = ast.parse(_as_python(text), mode="eval")
        self._whole = tree.body
        return ast.unparse(self.visit(tree))

    def _column(self, name: str) -> ast.Name:
        """Record that the code reads a column, and return its variable. An unknown column is refused."""
        if name not in self.names:
            columns = list(dict.fromkeys(self.names.values()))
            refuse_unknown_column(name, columns, text=self.formula)
        column = self.names[name]
        if column not in self.columns:
            self.columns.append(column)
        return ast.Name(f"_column{self.columns.index(column)}", ast.Load())

    def _borrow(self, name: str) -> None:
        self.borrowed[name] = snapshot(self.scope[name])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Resolve a call's function and arguments, and give a stateful call a place for its state."""
        name = ast.unparse(node.func)
        if name in ("Surv", "Interval") and name not in self.scope:
            raise MctmError(
                f"{name}() must be a whole response. Put functions inside it, as in Surv(log(time), event)."
            )
        if name == "Count" and not callable(self.scope.get(name)):
            raise MctmError("Count() must be a whole response, on the left of the formula.")
        if name in WHOLE_TERMS and node is not self._whole and not self._is_callers_own(name):
            raise MctmError(f"{name}() must be a whole term. Put functions inside it, as in {name}(log(x)).")
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))

        if isinstance(node.func, ast.Name):
            self._resolve_function(name)
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]

        function = self.borrowed.get(name, FUNCTIONS.get(name))
        if _is_stateful(function):
            slot = ast.parse(f"_states[{self.stateful_calls}]", mode="eval").body
            node.keywords.append(ast.keyword("_state", slot))
            self.stateful_calls += 1
        return node

    def _resolve_function(self, name: str) -> None:
        """Borrow a function from the caller, unless ours is meant.

        A function that the caller wrote goes before ours, but an imported `math.log` does not.
        """
        if _is_provided(name) and not self._is_callers_own(name):
            return
        if name not in self.scope and name in ("te", "ti", "t2"):
            raise MctmError(
                f"A smooth has one covariate, so there is no {name}(). Use s(x) + s(z), or s(x, by=z)."
            )
        if name not in self.scope:
            raise MctmError(
                f"The formula calls {name}(), which is not defined. {suggestion(name, FUNCTIONS)}"
            )
        self._borrow(name)

    def _is_callers_own(self, name: str) -> bool:
        """Whether the name is that of a function defined in the caller's module."""
        function = self.scope.get(name)
        if name in WHOLE_TERMS:  # short words, which programs may have imported for something else
            return callable(function)
        callers_module = self.scope.get("__name__", "")
        return callable(function) and getattr(function, "__module__", None) == callers_module

    def _numpy_call(self, function: str, *operands: ast.expr) -> ast.AST:
        """A call of one of NumPy's functions on the resolved operands."""
        arguments = [self.visit(operand) for operand in operands]
        return ast.Call(ast.Attribute(ast.Name("np"), function), arguments, [])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        """Replace ~ with NumPy's logical function, because booleans are numbers here."""
        if isinstance(node.op, ast.Invert):
            return self._numpy_call("logical_not", node.operand)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Replace & and | with NumPy's logical functions, because booleans are numbers here."""
        if isinstance(node.op, ast.BitAnd):
            return self._numpy_call("logical_and", node.left, node.right)
        if isinstance(node.op, ast.BitOr):
            return self._numpy_call("logical_or", node.left, node.right)
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Read a dotted name, such as R's `Sepal.Length`, as a column if there is one."""
        dotted = ast.unparse(node)
        if dotted in self.names:
            return self._column(dotted)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Resolve a name that is not called: a column first, then the caller's variable, then ours."""
        name = node.id
        if name in self.names:
            return self._column(name)
        if self.scope.get(name) is np:
            return ast.Name("np", ast.Load())
        # A variable of the caller's, such as `c` or `scale`, goes before a function of that name.
        if name in self.scope and name not in NEVER_BORROWED:
            self._borrow(name)
            self.values.append(name)
            return node
        if _is_provided(name) and name not in WHOLE_TERMS:
            return node
        return self._column(name)  # refuses it as an unknown column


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
    return is_column or _is_provided(name) or name in constants


class StatefulCall(NamedTuple):
    """A call such as `scale(x)`, split so that its input can be evaluated separately."""

    function: str
    input: str  # the code of its first argument
    code: str  # the call, with `_input` in that argument's place


def _calls(code: str) -> list[ast.Call]:
    """All the calls in some code, outer ones first."""
    tree = ast.parse(code, mode="eval")
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def stateful_calls(code: str) -> list[StatefulCall]:
    """The stateful calls in resolved code."""
    found = []
    for call in _calls(code):
        has_state = any(keyword.arg == "_state" for keyword in call.keywords)
        if has_state and call.args:
            first, *others = call.args
            detached = ast.Call(call.func, [ast.Name("_input"), *others], call.keywords)
            found.append(StatefulCall(ast.unparse(call.func), ast.unparse(first), ast.unparse(detached)))
    return found


def learns_from_data(text: str) -> bool:
    """Whether a factor's text has a stateful call whose arguments leave some of the state open.

    A smooth does not count: its values are its input's, whatever its knots.
    """
    code = re.sub("`[^`]*`", "x", text)  # backticks are not Python, and the columns do not matter here
    for call in _calls(code):
        name = ast.unparse(call.func)
        if name != "s" and _is_stateful(FUNCTIONS.get(name)) and not _is_settled(name, call):
            return True
    return False


def _is_settled(name: str, call: ast.Call) -> bool:
    """Whether the arguments of a call to the stateful function `name` fix all of its state."""
    if name not in SETTLING_ARGUMENTS:
        return False
    positional = POSITIONAL_ARGUMENTS.get(name, ())
    arguments: dict[str | None, ast.expr] = dict(zip(positional, call.args[1:], strict=False))
    for keyword in call.keywords:
        arguments[keyword.arg] = keyword.value

    # True and None ask for a value from the data, as in scale(x, center=True). poly's raw=True does not.
    given = set()
    for argument, value in arguments.items():
        if argument == "raw" or ast.unparse(value) not in ("True", "None"):
            given.add(argument)
    # `df` puts knots at the data's quantiles.
    return SETTLING_ARGUMENTS[name] <= given and "df" not in given
