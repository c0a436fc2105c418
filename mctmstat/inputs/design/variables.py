"""The formulas' expressions, evaluated on the selected rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.inputs.design.axes import Axis, axis_values
from mctmstat.inputs.design.checks import check_column_kinds
from mctmstat.inputs.design.formulas import Formulas
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.formulas.expressions import as_matrix, check_finite
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.formulas.terms import Terms, width
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.tables.table import Table

F = TypeVar("F", bound=Formulas)


@dataclass(frozen=True, eq=False)
class Variables(Generic[F]):
    """Covariates before they are coded, and responses as bounds."""

    formulas: F  # with whatever their expressions lacked learnt from these rows
    selection: Selection
    values: dict[str, Any]  # of the right-hand sides' expressions, by text
    bounds: list[Bounds]  # by response

    @classmethod
    def of(cls, formulas: F, selection: Selection) -> "Variables[F]":
        selection.check_covariates_finite(formulas)
        learnt = {}
        values = {}
        for text, expression in formulas.covariates.items():
            learnt[text], values[text] = expression.learn(selection.columns)
            if not expression.is_plain:
                check_finite(text, as_matrix(values[text]), is_column=False)
        if formulas.groupings:
            values |= formulas.groupings.values_in(selection.columns)
        formulas = with_learnt_responses(formulas.with_expressions(learnt), selection)
        bounds = [selection.bounds(response) for response in formulas.responses]
        return cls(formulas, selection, values, bounds)

    @classmethod
    def read(cls, formulas: F, table: Table, boosts: Array | None = None) -> "Variables[F]":
        """From a table that the formulas meet for the first time, and that must have rows to fit.

        `boosts`, (the table's rows,), multiply the weights of a sample that stands for more rows.
        """
        selection = Selection.of(table, formulas)
        if boosts is None:
            selection.tally.counts(formulas.options)
        else:
            selection = replace(selection, weights=selection.weights * boosts[selection.kept])
        check_column_kinds(formulas, table, selection)
        return cls.of(_with_conditions_as_factors(formulas, selection), selection)

    @property
    def is_inexact(self) -> bool:
        """Whether a response may be censored, is ordinal, or is missing somewhere."""
        return not all(bounds.is_exact for bounds in self.bounds)

    @cached_property
    def binaries(self) -> dict[str, float]:
        """The numeric covariates with two values, which act as factors, and their higher value."""
        in_terms = {text for block in self.formulas.blocks for term in block.terms for text in term}
        binaries = {}
        for text, values in self.values.items():
            if text in in_terms and not isinstance(values, FactorCall) and width(values) == 1:
                (x,) = as_matrix(values)
                if ((x == x.min()) | (x == x.max())).all():
                    binaries[text] = float(x.max())
        return binaries

    def cell_codes(self, binaries: Mapping[str, float]) -> tuple[Array, ...]:
        """For each combination of factors that a term multiplies, each row's cell: (rows,)."""
        codes = {}
        sizes = {}
        for text, values in self.values.items():
            if isinstance(values, FactorCall):
                codes[text] = as_matrix(values)[0]
                sizes[text] = width(values)
            elif text in binaries:
                codes[text] = as_matrix(values)[0] == binaries[text]
                sizes[text] = 2
        cells = []
        for texts in self.formulas.factor_sets(set(codes)):
            cell = np.ravel_multi_index([codes[text] for text in texts], [sizes[text] for text in texts])
            cells.append(np.asarray(cell, dtype=np.int32))
        return tuple(cells)

    def rows(
        self,
        covariates: Sequence[Array],
        binaries: Mapping[str, float],
        fillers: Sequence[float] | None,
        axes: tuple[Axis, ...],
    ) -> Rows:
        """The encoded rows, given each block's columns.

        `fillers` stand in for missing responses wherever one number is needed. None: all are exact.
        """
        responses = self.formulas.responses
        y = np.array(
            [response.typical(bounds) for response, bounds in zip(responses, self.bounds, strict=True)]
        )
        levels = self.cell_codes(binaries)
        rows = Rows(y, tuple(covariates), self.selection.weights, self.selection.clusters, levels)
        rows = replace(
            rows, axes=axis_values(axes, self.selection.columns, self.values), strata=self.selection.strata
        )
        if fillers is None:
            return rows
        for j, response in enumerate(responses):
            if response.levels:  # a missing one has the code 0
                levels += (np.nan_to_num(y[j] + 1).astype(np.int32),)
        filled = np.where(np.isnan(y), np.array(fillers)[:, None], y)
        ends = np.array([[bounds.low for bounds in self.bounds], [bounds.high for bounds in self.bounds]])
        return replace(rows, responses=filled, levels=levels, bounds=ends, entries=entries_of(self.bounds))


def _with_conditions_as_factors(formulas: F, selection: Selection) -> F:
    """R takes a boolean for a factor. That matters where it multiplies what is no term by itself."""
    texts = set()
    for block in formulas.blocks:
        if isinstance(block, Terms):
            held = {frozenset(term) for term in (*block.terms, ())}
            texts |= {text for term in block.terms for text in term if frozenset(term) - {text} not in held}
            curves = {smooth.arguments for smooth in block.smooths if smooth.by is None}
            texts |= {smooth.by for smooth in block.smooths if smooth.by and smooth.arguments not in curves}
    factors = {}
    for text in texts:
        expression = formulas.expressions[text]
        if expression.levels is None and expression.is_condition(selection.columns):
            factors[text] = replace(expression, levels=[False, True])
    return formulas.with_expressions(factors)


def entries_of(bounds: Sequence[Bounds]) -> Array | None:
    """`Rows.entries`, from each response's bounds."""
    if all(ends.entries is None for ends in bounds):
        return None
    return np.array(
        [np.full_like(ends.low, -np.inf) if ends.entries is None else ends.entries for ends in bounds]
    )


def with_learnt_responses(formulas: F, selection: Selection) -> F:
    """The formulas with their responses trained, which shows the ordinal ones for what they are."""
    for j in range(len(formulas.responses)):
        learnt = formulas.responses[j].learn(selection.columns, len(selection))
        formulas = formulas.with_expressions(learnt)
    return formulas
