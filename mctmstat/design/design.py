"""A settled design: the model, and how any table becomes its rows."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.design.options import Options
from mctmstat.design.profile import Profile
from mctmstat.formulas.expressions import Expression, as_matrix
from mctmstat.formulas.terms import Strata, Terms
from mctmstat.model.model import Model
from mctmstat.responses.response import Response
from mctmstat.rows.rows import Rows
from mctmstat.tables.table import Table, present_rows


@dataclass(frozen=True, eq=False)
class Design:
    """It holds no rows: only what was learnt from them."""

    formula: str | list[str]
    options: Options
    expressions: dict[str, Expression]
    responses: tuple[Response, ...]
    blocks: tuple[Terms | Strata, ...]
    binaries: dict[str, float]  # numeric covariates with two values, and the higher one
    rare_levels: list[str]
    profiles: dict[str, Profile]
    model: Model

    @property
    def title(self) -> str:
        return self.formula if isinstance(self.formula, str) else "; ".join(self.formula)

    @property
    def columns(self) -> list[str]:
        return self.options.with_role_columns(columns_of(self.expressions.values()))

    @property
    def signature(self) -> tuple[object, ...]:
        """Equal for two designs of one model."""
        censoring = [(r.censoring, r.second and r.second.text) for r in self.responses]
        return self.model.signature, censoring, self.options.missing == "integrate"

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
