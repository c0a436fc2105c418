"""In which rows code that deals with missing values, such as `x.fillna(0)`, is still missing.

The rules are R's: a missing value spreads, unless a test, a filler or the other side of & or | decides it.
"""

import ast
import re

READING_MISSING = {"is_na", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
CHOOSING = {"ifelse", "_choose", "where"}


def deals_with_missing(code: str) -> bool:
    """Of resolved code."""
    called = set(re.findall(r"(\w+)\(", code))
    return bool(called & {*READING_MISSING, "_filled"})


def code_of_gaps(code: str) -> str:
    """Code for a mask of the rows in which resolved code is missing. It may give a single boolean."""
    return _gaps(ast.parse(code, mode="eval").body)


def _gaps(node: ast.AST) -> str:
    if isinstance(node, ast.Name):
        return f"np.asarray({node.id}.isna())" if re.fullmatch(r"_column\d+", node.id) else "False"
    if isinstance(node, ast.Call):
        function = ast.unparse(node.func).rpartition(".")[2]
        operands = [*node.args, *(keyword.value for keyword in node.keywords)]
        gaps = [_gaps(operand) for operand in operands]
        if function in READING_MISSING:
            return "False"
        if function == "_filled":
            return f"({' & '.join(gaps)})"
        if function in CHOOSING and len(node.args) == 3:
            return f"({gaps[0]} | np.where({_truth(operands[0])}, {gaps[1]}, {gaps[2]}))"
        if function in ("_and", "_or"):
            # A side that is known decides it if it is false, or for "or" true.
            is_open = [
                f"({gap} | ({_truth(operand)} == {function == '_and'}))"
                for gap, operand in zip(gaps, operands, strict=True)
            ]
            return f"(({gaps[0]} | {gaps[1]}) & {is_open[0]} & {is_open[1]})"
    parts = [gap for gap in map(_gaps, ast.iter_child_nodes(node)) if gap != "False"]
    return f"({' | '.join(parts)})" if parts else "False"


def _truth(node: ast.AST) -> str:
    return f"np.asarray({ast.unparse(node)}, dtype=bool)"
