"""What older files need that no migration can convert: their reading of code, and the first hash."""

import ast
import re
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.inputs.formulas.comparisons import COMPARISONS
from mctmstat.inputs.formulas.factors import as_labels, like_labels
from mctmstat.inputs.formulas.r_functions import ifelse, relevel_by_label
from mctmstat.inputs.formulas.syntax import TOKEN, Dialect
from mctmstat.inputs.tables.columns import LARGEST_EXACT
from mctmstat.inputs.tables.fingerprints import Hash, text_codes


def _is_in(x: Any, values: Any) -> Any:
    labels = pd.Series(np.asarray(as_labels(x), dtype=object)).infer_objects()
    choices = list(values) if np.ndim(values) else [values]
    return labels.isin(like_labels(labels, choices) if labels.dtype.kind in "fi" else choices)


@dataclass(frozen=True)
class SeventhDialect(Dialect):
    """Comparisons, truth and rounding are Python's, and a reference is always a label."""

    functions: ClassVar[dict[str, Any]] = {
        "_compare": lambda left, sign, right: COMPARISONS[sign](left, right),
        "_vector": list,
        "_in": _is_in,
        "_and": np.logical_and,
        "_or": np.logical_or,
        "_not": np.logical_not,
        "ifelse": lambda test, yes, no: ifelse(np.asarray(test, dtype=bool), yes, no),
        "round": lambda x, decimals=0, digits=None: np.round(x, decimals if digits is None else digits),
        "relevel": relevel_by_label,
    }


@dataclass(frozen=True)
class FirstDialect(SeventhDialect):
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
