"""Which rows of a table a model uses, and their weights and clusters."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import BadRows, MctmError, warn
from mctmstat.inputs.design.counts import Tally, weight_histogram
from mctmstat.inputs.design.formulas import Formulas
from mctmstat.inputs.formulas.expressions import check_finite, columns_of, present_in, required_columns_of
from mctmstat.inputs.formulas.parsing import quoted
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.tables.columns import (
    Column,
    as_column,
    as_numbers,
    decoded,
    is_dated,
    present_rows,
    refuse_dates,
)
from mctmstat.inputs.tables.containers import from_pandas
from mctmstat.inputs.tables.fingerprints import fingerprint_of, paired_codes
from mctmstat.inputs.tables.labels import tidied
from mctmstat.inputs.tables.suspects import ColumnSums
from mctmstat.inputs.tables.table import Table, is_reordering
from mctmstat.inputs.tables.text import refuse_text


@dataclass(frozen=True, eq=False)
class Selection:
    """The usable rows of positive weight, as the table has them. Arrays are (rows selected,)."""

    columns: dict[str, Column]
    weights: Array
    clusters: Array | None  # a code for each group, the same in every table
    strata: Array | None  # likewise for a survey's strata
    kept: Array  # a mask, (the table's rows,)
    tally: Tally
    index: pd.Index  # the table's

    def __len__(self) -> int:
        return len(self.weights)

    @classmethod
    def of(cls, table: Table, formulas: Formulas) -> "Selection":
        options = formulas.options
        columns = formulas.read(table, columns_of(formulas.expressions.values()) + formulas.group_columns)
        _check_columns(table, formulas, columns)
        weights = row_weights_of(table, options.weights)

        # What no row may lack, unlike a response under missing="integrate".
        required = {name: columns[name] for name in required_columns_of(formulas.covariates.values())}
        required |= {name: columns[name] for name in formulas.group_columns}
        if options.weights is not None:
            required[options.weights if isinstance(options.weights, str) else "the weights"] = weights
        groupings = (options.cluster, options.sampling_strata)
        required |= {name: _cluster_labels(formulas, table, name) for name in groupings if name is not None}
        present = np.array([response.present(columns, len(table)) for response in formulas.responses])
        has_all = present.all(axis=0)
        has_responses = present.any(axis=0) if options.missing == "integrate" else has_all
        complete = present_rows(required.values(), len(table)) & has_responses
        filling = [
            expression for expression in formulas.covariates.values() if not expression.required_columns
        ]
        complete &= present_in(filling, columns, len(table))
        gaps = Counter() if complete.all() else _gaps(columns | required)

        kept = complete & (weights > 0)
        if not kept.all():
            columns = {name: column[kept] for name, column in columns.items()}
            weights = weights[kept]
        clusters, strata = (
            None if name is None else formulas.hash.codes(required[name][kept]) for name in groupings
        )
        if clusters is not None and strata is not None:  # a unit's label counts within its stratum
            clusters = paired_codes(strata, clusters)
        groups = strata if clusters is None else clusters
        response_columns = {name for response in formulas.responses for name in response.columns}
        n_complete = int(complete.sum())
        tally = Tally(
            used=len(weights),
            incomplete=len(table) - n_complete,
            zero_weight=n_complete - len(weights),
            weight=float(weights.sum()),
            squared_weight=float(weights @ weights),
            gaps=gaps,
            are_whole=options.weights is None or not (weights % 1).any(),
            clusters=None if clusters is None else pd.unique(clusters),
            fingerprint=fingerprint_of(columns, response_columns, weights, groups, formulas.hash),
            small_weights=weight_histogram(weights[: 0 if options.weights is None else None]),
            partial=int(np.count_nonzero(kept & ~has_all)),
        )
        return cls(columns, weights, clusters, strata, kept, tally, table.index)

    def column_sums(self, table: Table) -> ColumnSums:
        """Of the table that these rows are from."""
        columns = self.columns if self.kept.all() else table.columns(self.columns, tidy=False)
        return ColumnSums.of(columns, table.index, self.kept)

    def bounds(self, response: Response) -> Bounds:
        """What these rows say of a response."""
        try:
            return response.bounds(self.columns, len(self))
        except BadRows as fault:
            raise fault.naming(self.index[self.kept]) from None

    def check_covariates_finite(self, formulas: Formulas) -> None:
        """Refuse infinite values in the columns of the right-hand sides."""
        required = required_columns_of(formulas.covariates.values())
        for name in columns_of(formulas.covariates.values()):
            column = self.columns[name]
            if isinstance(column, np.ndarray):
                check_finite(
                    name, (column if name in required else column[~np.isnan(column)])[None], is_column=True
                )


def _check_columns(table: Table, formulas: Formulas, columns: dict[str, Column]) -> None:
    """Refuse dates that are used as they are, and the use of an order that was lost."""
    for expression in formulas.expressions.values():
        name = expression.columns[0]
        if expression.is_plain and is_dated(columns[name]) and name not in table.declared_factors:
            refuse_dates(name, columns[name])
        ranks = re.search(r"\b(poly|diff|helmert)\b(?!.*levels=)", expression.code, re.IGNORECASE)
        needs_order = expression.may_be_ordinal if expression.is_plain else ranks or expression.reads_order
        if needs_order and name in table.lost_orders:
            raise MctmError(
                f"{name!r} was an ordered factor, but this file does not keep the order of its levels. Give "
                f"it in the formula: ordered({quoted(name)}, [...]) for a response, or C({quoted(name)}, "
                "levels=[...])."
            )


def _cluster_labels(formulas: Formulas, table: Table, name: str) -> pd.Categorical:
    series = table.series(name)
    is_whole = isinstance(series.dtype, pd.Int64Dtype | pd.UInt64Dtype)
    try:
        labels = pd.Categorical(series if is_whole else series.to_numpy())
    except TypeError:
        raise MctmError(f"Column {name!r} holds lists or other objects, not labels of groups.") from None
    return tidied(decoded(labels), name, by_key=True) if formulas.tidies_labels else labels


def _gaps(columns: dict[str, Column]) -> Counter[str]:
    """The number of missing values in each column that has some."""
    counts = {name: int(pd.isna(column).sum()) for name, column in columns.items()}
    return Counter({name: count for name, count in counts.items() if count})


def row_weights_of(table: Table, given: Any) -> Array:
    """A new array with a weight for each of the table's rows. A missing weight is NaN."""
    if given is None:
        return np.ones(len(table))
    if isinstance(given, str):
        name = given
        series = table.series(given)
    else:
        name = "weights"
        series = _by_position(given, table)
    weights = as_numbers(as_column(series, name))
    if not isinstance(weights, np.ndarray):
        refuse_text(name, weights, "weights")
    count = np.count_nonzero((weights < 0) | np.isinf(weights))
    if count:
        raise MctmError(f"{count:,} of the {len(weights):,} weights in {name!r} are negative or infinite.")
    return weights.copy()


def _by_position(weights: Array | pd.Series, table: Table) -> pd.Series:
    """Weights that are not a column, checked to go with the table's rows one by one."""
    if np.ndim(weights) != 1 or len(weights) != len(table):
        found = f"length {len(weights)}" if np.ndim(weights) == 1 else f"shape {np.shape(weights)}"
        raise MctmError(f"weights has {found}, but the data has {len(table)} rows. Give one for each row.")
    if not isinstance(weights, pd.Series):
        return from_pandas(pd.Series(weights))
    if is_reordering(weights.index, table.index):
        problem = (
            "weights has the data's index in another order. Weights go by position: use "
            "weights.reindex(data.index), or weights.to_numpy() to keep this order."
        )
        if not weights.index.equals(pd.RangeIndex(len(table))):
            raise MctmError(problem)
        warn(problem)  # a default index may never have been meant as labels
    return weights
