"""The code inside a formula, read with R's operators. The result is a Python tree, and nothing is run.

Python's parser does the work. Each of R's operators is first spelt as one of Python's that has the same
precedence, and then becomes a call of a function in `OPERATORS`.
"""

import ast
import keyword
import re
from copy import deepcopy
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar

from mctmstat.core.errors import MctmError

QUOTED = r"`[^`]*`|\"(?:[^\"\\]|\\.)*\"|'(?:[^'\\]|\\.)*'"  # a name in backticks, or a string
KEPT_AS_TYPED = rf"{QUOTED}|\w*[^\W\x00-\x7f]\w*"  # Python would respell a micro sign
NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
TOKEN = re.compile(rf"{QUOTED}|{NUMBER}L?|[^\W\d][\w.]*|%(?:in|/|)%|&&?|\|\|?|!=?|\^")
SPELLINGS = {
    "^": "**",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "%in%": " @ _in @ ",
    "%%": " @ _modulo @ ",
    "%/%": " @ _quotient @ ",
}
CONSTANTS = ("True", "False", "None")
JOINING_WORDS = ("and", "or", "not", "in", "is", "if", "else", "for", "lambda")
ARITHMETIC = (ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
SIGNS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
METHOD_SIGNS = {"eq": "==", "ne": "!=", "equal": "==", "not_equal": "!="}
HINTS = {  # by a pattern in code that cannot be read
    r"\d\s*:\s*\d": "For 1:3 write c(1, 2, 3).",
    r"\$": "Name the column alone, without its table and $.",
    r"[-+*/^=<>]\s*!(?!=)": "Put brackets around a negation, as in x * (!flag).",
    r"%\S+%": "Of R's operators between percent signs there are %in%, %% and %/%.",
    r"[<>]-|=[<>]": "Comparisons are <, <=, ==, !=, >= and >.",
}


@dataclass(frozen=True)
class Dialect:
    """How code is read. A saved expression keeps its own, because its coefficients belong to that reading."""

    fills_gaps: ClassVar[bool] = True  # whether code such as x.fillna(0) keeps a row with a missing value
    functions: ClassVar[dict[str, Any]] = {}  # those that meant something else than they do now

    def parse(self, code: str) -> ast.expr:
        tree = ast.parse(TOKEN.sub(_as_python, code).strip(), mode="eval").body
        return _Operators().visit(_Percents().visit(tree))


DIALECT = Dialect()


def tree_of(code: str, dialect: Dialect = DIALECT) -> ast.expr:
    """A factor's code. A name in backticks becomes Q("name")."""
    try:
        return dialect.parse(code)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        hints = [hint for pattern, hint in HINTS.items() if re.search(pattern, code)]
        hint = hints[0] if hints else "Check its brackets, commas and operators."
        raise MctmError(f"Cannot read {code:.200}. {hint}") from None


def spelling(code: str) -> str:
    """The text that names a factor: spaced as Python would, unless that drops brackets which R needs."""
    names = re.findall(KEPT_AS_TYPED, code)
    plain = re.sub(KEPT_AS_TYPED, lambda name: _masked(name[0], names), code)
    meaning = ast.dump(tree_of(code))
    try:
        formatted = ast.unparse(ast.parse(plain.strip(), mode="eval"))
        formatted = re.sub(r"_quoted(\d+)_", lambda alias: names[int(alias[1])], formatted)
        if ast.dump(tree_of(formatted)) == meaning:
            return formatted
    except (SyntaxError, MctmError, IndexError):
        pass
    return re.sub(rf"({QUOTED})|\s+", lambda match: match[1] or " ", code).strip()


def _masked(quoted: str, names: list[str]) -> str:
    return f"_quoted{names.index(quoted)}_" if quoted[0] not in "'\"" else quoted


def _as_python(match: re.Match[str]) -> str:
    token = match[0]
    if token in SPELLINGS:
        return SPELLINGS[token]
    if re.fullmatch(rf"{NUMBER}L", token):
        return token[:-1]
    if token.startswith("`"):
        return f"Q({token[1:-1]!r})"
    if not token[0].isidentifier() or token in CONSTANTS:
        return token

    following = match.string[match.end() :].lstrip()
    if token in JOINING_WORDS and not re.match(r"[),*/^+<>=&|%]|$", following):
        return token
    is_argument = re.match(r"=(?!=)", following)
    is_python = all(part.isidentifier() and not keyword.iskeyword(part) for part in token.split("."))
    if is_argument or (not is_python and following.startswith("(")):  # as in na.rm= and is.na()
        return token.replace(".", "_")
    return token if is_python else f"Q({token!r})"


def _call(function: str, *operands: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(operands), [])


class _Percents(ast.NodeTransformer):
    """R's operators between percent signs, which bind tighter than * and /."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.BinOp(ast.BinOp(left, ast.MatMult(), ast.Name(name)), ast.MatMult(), right):
                if f" @ {name} @ " not in SPELLINGS.values():
                    return node
                is_product = isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div)
                # A product in brackets starts further on than the whole.
                if isinstance(left, ast.BinOp) and is_product and left.col_offset == node.col_offset:
                    left.right = _call(name, left.right, right)
                    return left
                return _call(name, left, right)
        return node


class _Operators(ast.NodeTransformer):
    """Every operator applies row by row, and a condition counts as 0 or 1 in arithmetic."""

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert | ast.Not):  # NumPy's ~ would refuse booleans held as 0 and 1
            return _call("_not", node.operand)
        node.operand = _as_number(_as_vector(node.operand))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        node.left, node.right = _as_vector(node.left), _as_vector(node.right)
        if isinstance(node.op, ARITHMETIC):
            node.left = _as_number(node.left)
            node.right = _as_number(node.right)
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        function = "_and" if isinstance(node.op, ast.And) else "_or"
        operands: list[ast.expr] = [self.visit(value) for value in node.values]
        return reduce(lambda left, right: _call(function, left, right), operands)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """A chain, such as 0 < x < 1, holds where all its links do."""
        operands = [node.left, *node.comparators]
        links: list[ast.expr] = []
        for place, operator in enumerate(node.ops):
            left, right = (self.visit(deepcopy(operand)) for operand in operands[place : place + 2])
            if isinstance(operator, ast.In):
                links.append(_call("_in", left, right))
            elif isinstance(operator, ast.NotIn):
                links.append(_call("_not", _call("_in", left, right)))
            elif type(operator) in SIGNS:
                links.append(_call("_compare", left, ast.Constant(SIGNS[type(operator)]), right))
            else:
                links.append(ast.Compare(left, [operator], [right]))
        return reduce(lambda left, right: _call("_and", left, right), links)

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        self.generic_visit(node)
        return _call("_choose", node.test, node.body, node.orelse)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:  # NumPy's and pandas' ways to compare mean the same as the operators
            case ast.Call(ast.Attribute(ast.Name("np"), "isin"), [left, right], []):
                return _call("_in", left, right)
            case ast.Call(ast.Attribute(ast.Name("np"), "equal" | "not_equal" as method), [left, right], []):
                return _call("_compare", left, ast.Constant(METHOD_SIGNS[method]), right)
            case ast.Call(ast.Attribute(left, "isin"), [right], []):
                return _call("_in", left, right)
            case ast.Call(ast.Attribute(left, "eq" | "ne" as method), [right], []):
                return _call("_compare", left, ast.Constant(METHOD_SIGNS[method]), right)
        return node


def _as_vector(operand: ast.expr) -> ast.expr:
    """For arithmetic on R's c(), which on a list would join or repeat."""
    match operand:
        case ast.Call(ast.Name("c")):
            return _call("_vector", operand)
    return operand


def _as_number(operand: ast.expr) -> ast.expr:
    is_number = isinstance(operand, ast.Constant | ast.Name | ast.UnaryOp | ast.List)
    return operand if is_number else _call("_number", operand)
