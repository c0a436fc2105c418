"""What files of format 1 need that no migration can convert: their reading of code, and their hash."""

import ast
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.inputs.formulas.syntax import TOKEN, Dialect
from mctmstat.inputs.tables.columns import LARGEST_EXACT
from mctmstat.inputs.tables.fingerprints import Hash, text_codes


@dataclass(frozen=True)
class FirstDialect(Dialect):
    """& and | bind as in Python, a sum of conditions is their "or", and any missing value drops the row."""

    fills_gaps = False

    def parse(self, code: str) -> ast.expr:
        tree = ast.parse(TOKEN.sub(_as_python, code).strip(), mode="eval").body
        return _LogicalOperators().visit(tree)


def _as_python(match: re.Match[str]) -> str:
    token = match[0]
    if token.startswith("`"):
        return f"Q({token[1:-1]!r})"
    return "**" if token == "^" else token


class _LogicalOperators(ast.NodeTransformer):
    """NumPy's ~, & and | would refuse booleans that are held as 0 and 1."""

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert | ast.Not):
            return ast.Call(ast.Name("_not", ast.Load()), [node.operand], [])
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            function = "_and" if isinstance(node.op, ast.BitAnd) else "_or"
            return ast.Call(ast.Name(function, ast.Load()), [node.left, node.right], [])
        return node


@dataclass(frozen=True)
class FirstHash(Hash):
    """It tells -0.0 from 0.0, and hashes all of a column's levels as text if one of them is large."""

    def of_numbers(self, numbers: Array) -> Array:
        return numbers.view(np.uint64)

    def of_levels(self, column: pd.Categorical) -> Array:
        labels = column.categories
        if labels.dtype.kind in "fiub" and (np.abs(labels.to_numpy(dtype=float)) < LARGEST_EXACT).all():
            return np.asarray(labels.to_numpy(dtype=float).view(np.uint64))
        return text_codes(labels)
