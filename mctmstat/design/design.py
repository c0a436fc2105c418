"""A settled design: the model, and how any table becomes its rows."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.design.axes import Axis, warn_of_extrapolation
from mctmstat.design.formulas import Formulas
from mctmstat.formulas.expressions import as_matrix, columns_of, present_in
from mctmstat.model.model import Model
from mctmstat.model.traits import signature
from mctmstat.responses.profile import Profile
from mctmstat.rows.rows import Rows
from mctmstat.tables.table import Table


@dataclass(frozen=True, eq=False)
class Design(Formulas):
    """Trained formulas, and their model. It holds no rows: only what was learnt from them."""

    binaries: dict[str, float]  # numeric covariates with two values, and the higher one
    rare_levels: list[str]
    profiles: dict[str, Profile]  # by response
    model: Model
    auto_bases: tuple[str, ...] = ()  # the responses whose basis "auto" has chosen
    axes: tuple[Axis, ...] = ()  # files before format 6 have none

    @property
    def signature(self) -> tuple[object, ...]:
        """Equal for two designs of one model."""
        responses = [response.signature for response in self.responses]
        return signature(self.model), responses, self.options.missing == "integrate"

    def encode(self, table: Table, responses: Collection[int], blocks: Collection[int]) -> tuple[Rows, Array]:
        """The rows of new data that are complete in the responses and blocks asked for, and a mask of them.

        The other responses are zero, and the other blocks empty.
        """
        expressions = {self.responses[j].name: self.responses[j].value for j in responses}
        expressions |= self.expressions_in(blocks)
        columns = table.columns(columns_of(expressions.values()), self.labelled_columns)
        present = present_in(expressions.values(), columns, len(table))
        count = int(present.sum())

        y = np.zeros((len(self.responses), count))
        covariates = [np.zeros((0, count))] * len(self.blocks)
        for block in blocks:
            covariates[block] = np.zeros((len(self.blocks[block].names), 0))
        if count:
            columns = {name: column[present] for name, column in columns.items()}
            values = {text: expression(columns) for text, expression in expressions.items()}
            for j in responses:
                y[j] = as_matrix(values[self.responses[j].name])[0]
            for block in blocks:
                with np.errstate(invalid="ignore"):
                    covariates[block] = self.blocks[block](values, count)
            of_covariates = columns_of(self.expressions_in(blocks).values())
            warn_of_extrapolation(self.axes, {name: columns[name] for name in of_covariates})

        defined = ~np.isnan(y).any(axis=0)
        for matrix in covariates:
            defined &= np.isfinite(matrix).all(axis=0)
        rows = Rows(y, tuple(covariates), np.ones(count))
        if not defined.all():
            rows = rows[np.flatnonzero(defined)]
        usable = present.copy()
        usable[present] = defined
        return rows, usable
