"""The encoded rows that a model is fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.design.design import Design
from mctmstat.design.selection import Counts, Formulas, Selection
from mctmstat.formulas.expressions import as_matrix
from mctmstat.formulas.functions import FactorCall
from mctmstat.formulas.terms import Terms, width
from mctmstat.rows.rows import AnyRows, Rows
from mctmstat.tables.fingerprints import Fingerprint
from mctmstat.tables.table import Table


@dataclass(frozen=True, eq=False)
class Sample:
    """For a table: a private copy of its encoded rows, and a reference to it.

    For a source: a way to read it.
    """

    rows: AnyRows
    counts: Counts
    fingerprint: Fingerprint
    table: Any = field(default=None, repr=False)
    kept: Array | None = None  # a mask of the table's rows


def read_table(design: Design, data: Any) -> Sample:
    """A table's rows under a design that is already settled."""
    selection = Selection.of(Table(data), design)
    counts = selection.tally.counts(design.options)
    return Sample(encode(design, selection), counts, selection.tally.fingerprint, data, selection.kept)


def encode(design: Design, selection: Selection) -> Rows:
    values = selection.covariates(design)
    covariates = [block(values, len(selection)) for block in design.blocks]
    fillers = [margin.support[0] for margin in design.model.margins] if design.model.inexact else None
    return assemble(design, selection, selection.bounds(design), fillers, values, covariates, design.binaries)


def assemble(
    formulas: Formulas,
    selection: Selection,
    bounds: list[tuple[Array, Array]],
    fillers: Sequence[float] | None,
    values: Mapping[str, Any],
    covariates: list[Array],
    binaries: Mapping[str, float],
) -> Rows:
    """`fillers` stand in for missing responses wherever one number is needed. None: all are exact."""
    y = np.array([response.typical(*ends) for response, ends in zip(formulas.responses, bounds, strict=True)])
    levels = cell_codes(formulas, values, binaries)
    if fillers is None:
        return Rows(y, tuple(covariates), selection.weights, selection.clusters, levels)
    ordinal = [np.nan_to_num(y[j] + 1).astype(np.int32) for j, r in enumerate(formulas.responses) if r.levels]
    y = np.where(np.isnan(y), np.array(fillers)[:, None], y)
    ends = np.array(list(zip(*bounds, strict=True)))
    return Rows(y, tuple(covariates), selection.weights, selection.clusters, (*levels, *ordinal), bounds=ends)


def two_valued(values: Mapping[str, Any]) -> dict[str, float]:
    """The numeric covariates that act as factors, with their higher value."""
    numbers = {text: as_matrix(own) for text, own in values.items() if not isinstance(own, FactorCall)}
    single = {text: x[0] for text, x in numbers.items() if len(x) == 1}
    return {text: float(x.max()) for text, x in single.items() if ((x == x.min()) | (x == x.max())).all()}


def factor_sets(formulas: Formulas, factors: set[str]) -> list[tuple[str, ...]]:
    """The distinct combinations of these factors that the terms multiply."""
    terms = [
        term for b in formulas.blocks for term in (b.terms if isinstance(b, Terms) else [tuple(b.factors)])
    ]
    return list(filter(None, dict.fromkeys(tuple(sorted(set(term) & factors)) for term in terms)))


def cell_codes(
    formulas: Formulas, values: Mapping[str, Any], binaries: Mapping[str, float]
) -> tuple[Array, ...]:
    codes = {text: (as_matrix(values[text])[0] == high, 2) for text, high in binaries.items()}
    codes |= {
        text: (as_matrix(own)[0], width(own)) for text, own in values.items() if isinstance(own, FactorCall)
    }
    cells = (
        zip(*(codes[text] for text in texts), strict=True) for texts in factor_sets(formulas, set(codes))
    )
    return tuple(np.asarray(np.ravel_multi_index(*cell), dtype=np.int32) for cell in cells)
