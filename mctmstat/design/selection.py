"""Which rows of a table a model uses, and their weights and clusters."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, warn
from mctmstat.design.checks import check_finite
from mctmstat.design.design import columns_of
from mctmstat.design.options import Options
from mctmstat.formulas.expressions import Expression, as_matrix
from mctmstat.formulas.terms import Strata, Terms
from mctmstat.responses.response import Response
from mctmstat.tables.fingerprints import Fingerprint, label_codes
from mctmstat.tables.table import (
    Column,
    Table,
    as_column,
    as_numbers,
    is_reordering,
    present_rows,
    refuse_text,
)


class Formulas(Protocol):
    """What a `Plan` and a settled `Design` have in common."""

    @property
    def options(self) -> Options: ...
    @property
    def expressions(self) -> Mapping[str, Expression]: ...
    @property
    def responses(self) -> tuple[Response, ...]: ...
    @property
    def blocks(self) -> "list[Terms | Strata] | tuple[Terms | Strata, ...]": ...


@dataclass(frozen=True)
class Counts:
    used: int
    incomplete: int
    zero_weight: int
    weight: float
    squared_weight: float
    clusters: int | None

    def nobs(self, weight_type: str) -> float:
        if weight_type == "sampling":
            return self.used
        return int(self.weight) if self.weight.is_integer() else self.weight


@dataclass(frozen=True, eq=False)
class Tally:
    """What became of a table's rows. Tallies of a source's parts add up."""

    numbers: Array  # the fields of `Counts`, but for the clusters
    gaps: Counter[str]  # missing values by column
    clusters: Array | None  # their distinct codes
    fingerprint: Fingerprint

    def __add__(self, other: "Tally") -> "Tally":
        clusters = (
            None
            if self.clusters is None or other.clusters is None
            else np.union1d(self.clusters, other.clusters)
        )
        return Tally(
            self.numbers + other.numbers,
            self.gaps + other.gaps,
            clusters,
            self.fingerprint + other.fingerprint,
        )

    def counts(self, options: Options) -> Counts:
        """The counts of a whole table or source, which must have rows to fit."""
        used, incomplete, zero_weight, weight, squared_weight = self.numbers.tolist()
        gaps = ", ".join(f"{count:,} in {name!r}" for name, count in self.gaps.items())
        if incomplete and not used + zero_weight:
            raise MctmError(f"None of the {int(incomplete):,} rows is complete. Missing values: {gaps}.")
        if incomplete and options.missing == "raise":
            raise MctmError(f'The data has missing values: {gaps}. Use missing="drop" or "integrate".')
        if not used:
            raise MctmError("Every row has weight zero." if zero_weight else "The data has no rows.")
        clusters = None if self.clusters is None else len(self.clusters)
        if clusters == 1:
            raise MctmError(
                f"cluster={options.cluster!r} has a single group. Standard errors need many groups."
            )
        return Counts(int(used), int(incomplete), int(zero_weight), weight, squared_weight, clusters)


@dataclass(frozen=True, eq=False)
class Selection:
    """The usable rows of positive weight, before encoding."""

    columns: dict[str, Column]
    weights: Array
    clusters: Array | None
    kept: Array  # a mask of the table's rows
    tally: Tally

    def __len__(self) -> int:
        return len(self.weights)

    @classmethod
    def of(cls, table: Table, formulas: Formulas) -> "Selection":
        options, length = formulas.options, len(table)
        columns = table.columns(columns_of(formulas.expressions.values()))
        weights = _weights(table, options.weights)
        needed = {name: columns[name] for name in columns_of(covariate_expressions(formulas).values())}
        if options.weights is not None:
            needed[options.weights if isinstance(options.weights, str) else "the weights"] = weights
        if options.cluster is not None:
            needed[options.cluster] = clusters = pd.Categorical(table.series(options.cluster).to_numpy())
        observed = [response.present(columns, length) for response in formulas.responses]
        enough = np.logical_or if options.missing == "integrate" else np.logical_and
        complete = present_rows(needed.values(), length) & enough.reduce(observed)
        gaps = (
            Counter()
            if complete.all()
            else +Counter({n: int(pd.isna(c).sum()) for n, c in (columns | needed).items()})
        )

        kept = complete & (weights > 0)
        if not kept.all():
            columns, weights = {name: column[kept] for name, column in columns.items()}, weights[kept]
        codes = None if options.cluster is None else label_codes(clusters[kept])
        own = {name for response in formulas.responses for name in response.columns}
        numbers = [
            len(weights),
            length - complete.sum(),
            complete.sum() - len(weights),
            weights.sum(),
            weights @ weights,
        ]
        distinct = None if codes is None else pd.unique(codes)
        tally = Tally(
            np.array(numbers, dtype=float), gaps, distinct, Fingerprint.of(columns, own, weights, codes)
        )
        return cls(columns, weights, codes, kept, tally)

    def covariates(self, formulas: Formulas) -> dict[str, Any]:
        """The values of the right-hand sides' expressions, which are trained here if they are not yet."""
        expressions, values = covariate_expressions(formulas), {}
        self.check_finite_columns(expressions)
        for text, expression in expressions.items():
            values[text] = expression.train(self.columns)
            if not expression.is_plain:
                check_finite(text, as_matrix(values[text]), is_column=False)
        return values

    def check_finite_columns(self, expressions: Mapping[str, Expression]) -> None:
        for name in columns_of(expressions.values()):
            if isinstance(column := self.columns[name], np.ndarray):
                check_finite(name, column[None], is_column=True)

    def bounds(self, formulas: Formulas) -> list[tuple[Array, Array]]:
        return [response.bounds(self.columns, len(self)) for response in formulas.responses]


def covariate_expressions(formulas: Formulas) -> dict[str, Expression]:
    return {text: formulas.expressions[text] for block in formulas.blocks for text in block.factors}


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
        if isinstance(given, pd.Series) and is_reordering(given.index, table.index):
            problem = (
                "weights has the data's index in another order. Weights go by position: use "
                "weights.reindex(data.index), or weights.to_numpy() to keep this order."
            )
            if not given.index.equals(pd.RangeIndex(len(table))):
                raise MctmError(problem)
            warn(problem)  # a default index may never have been meant as labels
    weights = as_numbers(as_column(series, name))
    if not isinstance(weights, np.ndarray):
        refuse_text(name, weights, "weights")
    if count := np.count_nonzero((weights < 0) | np.isinf(weights)):
        raise MctmError(f"{count:,} of the {len(weights):,} weights in {name!r} are negative or infinite.")
    return weights.copy()
