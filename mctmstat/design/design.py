"""A settled design: the model, and how any table becomes its rows."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mctmstat.arrays import Array
from mctmstat.design.expressions import Expression, as_matrix
from mctmstat.design.functions import FactorCall
from mctmstat.design.options import Options
from mctmstat.design.profile import Profile
from mctmstat.design.tables import Table, present_rows
from mctmstat.design.terms import Strata, Terms
from mctmstat.model.model import Model
from mctmstat.model.rows import Rows


@dataclass(frozen=True, eq=False)
class Design:
    """It holds no rows: only what was learnt from them."""

    formula: str | list[str]
    options: Options
    expressions: dict[str, Expression]
    blocks: tuple[Terms | Strata, ...]
    profiles: dict[str, Profile]
    model: Model

    @property
    def title(self) -> str:
        return self.formula if isinstance(self.formula, str) else "; ".join(self.formula)

    def encode(self, table: Table, responses: Collection[int], blocks: Collection[int]) -> tuple[Rows, Array]:
        """The rows of new data that are complete in the parts asked for, and a mask of them."""
        texts = [self.model.responses[j] for j in responses]
        texts += [text for block in blocks for text in self.blocks[block].factors]
        expressions = {text: self.expressions[text] for text in texts}
        columns = table.columns(columns_of(expressions.values()))
        present = present_rows(columns.values(), len(table))
        count = int(present.sum())
        y = np.zeros((len(self.model.margins), count))
        covariates = [np.zeros((len(b.names) * (i in blocks), count)) for i, b in enumerate(self.blocks)]
        if count:
            columns = {name: column[present] for name, column in columns.items()}
            values = {text: expression(columns) for text, expression in expressions.items()}
            for j in responses:
                y[j] = as_matrix(values[self.model.responses[j]])[0]
            for block in blocks:
                with np.errstate(invalid="ignore"):
                    covariates[block] = self.blocks[block](values, count)
        usable = ~np.isnan(y).any(axis=0)
        for matrix in covariates:
            usable &= np.isfinite(matrix).all(axis=0)
        rows = Rows(y, tuple(covariates), np.ones(count))
        present[present] = usable
        return rows if usable.all() else rows[np.flatnonzero(usable)], present


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def level_codes(values: Mapping[str, Any], blocks: Iterable[Terms | Strata]) -> tuple[Array, ...]:
    """Codes for the cells of each term's factors. A number with two values counts as a factor."""
    codes = {}
    for text in {text for block in blocks for text in block.factors}:
        matrix = as_matrix(values[text])
        if isinstance(values[text], FactorCall):
            codes[text] = matrix[0]
        elif len(matrix) == 1 and ((matrix == matrix.min()) | (matrix == matrix.max())).all():
            codes[text] = (matrix[0] == matrix.max()).astype(np.int8)
    terms = [term for b in blocks for term in (b.terms if isinstance(b, Terms) else [b.factors])]
    cells = dict.fromkeys(tuple(sorted(set(term) & set(codes))) for term in terms)
    return tuple(
        np.ravel_multi_index([codes[t] for t in cell], [int(codes[t].max()) + 1 for t in cell]).astype(
            np.int32
        )
        for cell in cells
        if cell
    )
