"""The rows that a model is fitted to: which are kept, and their weights and clusters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.arrays import Array
from mctmstat.design.checks import check_finite
from mctmstat.design.design import Design, columns_of, level_codes
from mctmstat.design.expressions import Expression, as_matrix
from mctmstat.design.fingerprints import Fingerprint, label_codes
from mctmstat.design.options import UNSAVED_WEIGHTS, Options
from mctmstat.design.tables import Column, Table, as_column, present_rows, refuse_text
from mctmstat.errors import MctmError
from mctmstat.model.rows import Rows


@dataclass(frozen=True)
class Counts:
    used: int
    incomplete: int
    zero_weight: int
    weight: float
    clusters: int | None

    def nobs(self, weight_type: str) -> float:
        if weight_type == "sampling":
            return self.used
        return int(self.weight) if self.weight.is_integer() else self.weight


@dataclass(frozen=True, eq=False)
class Sample:
    """A private copy of the encoded rows, and a reference to the caller's table."""

    rows: Rows
    kept: Array  # a mask of the table's rows
    counts: Counts
    fingerprint: Fingerprint
    source: Any = field(repr=False)


@dataclass(frozen=True, eq=False)
class Selection:
    """The complete rows of positive weight, before encoding."""

    columns: dict[str, Column]
    weights: Array
    clusters: Array | None
    kept: Array
    counts: Counts
    fingerprint: Fingerprint

    def evaluate(self, expressions: Mapping[str, Expression]) -> dict[str, Any]:
        for name, column in self.columns.items():
            if isinstance(column, np.ndarray):
                check_finite(name, column[None], is_column=True)
        values = {text: expression.train(self.columns) for text, expression in expressions.items()}
        for text, expression in expressions.items():
            if not expression.is_plain:
                check_finite(text, as_matrix(values[text]), is_column=False)
        return values

    def rows(
        self, responses: list[str], values: dict[str, Any], blocks: Any, covariates: list[Array]
    ) -> Rows:
        y = np.concatenate([as_matrix(values[name]) for name in responses])
        return Rows(y, tuple(covariates), self.weights, self.clusters, level_codes(values, blocks))


def select_rows(
    table: Table, expressions: Mapping[str, Expression], responses: list[str], options: Options
) -> Selection:
    columns = table.columns(columns_of(expressions.values()))
    weights = _weights(table, options.weights)
    needed = dict(columns)
    if options.weights is not None:
        needed.setdefault(options.weights if isinstance(options.weights, str) else "the weights", weights)
    if options.cluster is not None:
        clusters = pd.Categorical(table.series(options.cluster).to_numpy())
        needed.setdefault(options.cluster, clusters)
    complete = present_rows(needed.values(), len(table))
    kept = complete & (weights > 0)
    if not complete.all() and (options.missing == "raise" or not complete.any()):
        gaps = ", ".join(f"{n:,} in {name!r}" for name, c in needed.items() if (n := int(pd.isna(c).sum())))
        if complete.any():
            raise MctmError(
                f'The data has missing values: {gaps}. Use missing="drop" to leave those rows out.'
            )
        raise MctmError(f"None of the {len(table):,} rows is complete. Missing values: {gaps}.")
    if not kept.any():
        raise MctmError("Every row has weight zero." if len(table) else "The data has no rows.")

    if not kept.all():
        columns, weights = {name: column[kept] for name, column in columns.items()}, weights[kept]
    codes = None if options.cluster is None else label_codes(clusters[kept])
    counts = Counts(
        used=len(weights),
        incomplete=int((~complete).sum()),
        zero_weight=int(complete.sum()) - len(weights),
        weight=float(weights.sum()),
        clusters=None if codes is None else len(pd.unique(codes)),
    )
    if counts.clusters == 1:
        raise MctmError(f"cluster={options.cluster!r} has a single group. Standard errors need many groups.")
    fingerprint = Fingerprint.of(columns, columns_of(expressions[name] for name in responses), weights, codes)
    return Selection(columns, weights, codes, kept, counts, fingerprint)


def _weights(table: Table, given: Any) -> Array:
    if given is None:
        return np.ones(len(table))
    name = given if isinstance(given, str) else "weights"
    if isinstance(given, str):
        series = table.series(given)
    elif np.ndim(given) != 1 or len(given) != len(table):
        found = f"length {len(given)}" if np.ndim(given) == 1 else f"shape {np.shape(given)}"
        raise MctmError(f"weights has {found}, but the data has {len(table)} rows. Give one for each row.")
    else:
        series = given if isinstance(given, pd.Series) else pd.Series(np.asarray(given))
        reordered = isinstance(given, pd.Series) and not given.index.equals(table.index)
        if (
            reordered
            and not given.index.equals(pd.RangeIndex(len(table)))
            and given.index.isin(table.index).all()
        ):
            raise MctmError(
                "weights has the data's index in another order. Weights go by position: use "
                "weights.reindex(data.index), or weights.to_numpy() to keep this order."
            )
    weights = as_column(series, name)
    if not isinstance(weights, np.ndarray):
        refuse_text(name, weights, "weights")
    if count := np.count_nonzero((weights < 0) | np.isinf(weights)):
        raise MctmError(f"{count:,} of the {len(weights):,} weights in {name!r} are negative or infinite.")
    return weights.copy()


def check_same_rows(design: Design, data: Any, fingerprint: Fingerprint, problem: str) -> Sample:
    """The table's rows, which must be those with this fingerprint."""
    if design.options.weights is UNSAVED_WEIGHTS:
        raise MctmError("The weights were an array, which is not saved. Refit with the weights as a column.")
    try:
        sample = read_again(design, data)
    except MctmError as error:
        raise MctmError(f"{problem} {error}") from None
    if sample.fingerprint != fingerprint:
        raise MctmError(problem)
    return sample


def read_again(design: Design, data: Any) -> Sample:
    """A table's rows under a design that is already settled."""
    selection = select_rows(Table(data), design.expressions, design.model.responses, design.options)
    values = selection.evaluate(design.expressions)
    covariates = [block(values, selection.counts.used) for block in design.blocks]
    rows = selection.rows(design.model.responses, values, design.blocks, covariates)
    return Sample(rows, selection.kept, selection.counts, selection.fingerprint, data)
