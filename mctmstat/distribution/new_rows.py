"""New data under a fitted model: its usable rows, and the way back to all of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, listing
from mctmstat.design.design import Design
from mctmstat.formulas.expressions import columns_of
from mctmstat.rows.rows import Rows
from mctmstat.tables.table import Table


@dataclass(frozen=True, eq=False)
class NewRows:
    """The encoded rows of a table that have every value needed, and their places in that table."""

    rows: Rows
    usable: Array  # a mask, (table's rows,)
    index: pd.Index  # the table's

    @classmethod
    def read(cls, design: Design, newdata: Any, responses: list[int], blocks: set[int]) -> "NewRows":
        """Encode these responses and blocks of covariates. `newdata` may be None if they need no column."""
        if newdata is None:
            _check_needs_no_columns(design, responses, blocks)
            newdata = {}
        return cls.of(design, Table(newdata, "newdata"), responses, blocks)

    @classmethod
    def of(cls, design: Design, table: Table, responses: list[int], blocks: set[int]) -> "NewRows":
        """Likewise, from a table."""
        rows, usable = design.encode(table, responses, blocks)
        return cls(rows, usable, table.index)

    def only(self, kept: Array) -> "NewRows":
        """With the rows marked unusable that a mask `(usable rows,)` leaves out."""
        if kept.all():
            return self
        usable = self.usable.copy()
        usable[self.usable] = kept
        return replace(self, rows=self.rows[np.flatnonzero(kept)], usable=usable)

    def spread(self, values: Array) -> Array:
        """Values `(..., usable rows)` as `(..., table's rows)`, with NaN for the unusable ones."""
        spread = np.full((*values.shape[:-1], len(self.usable)), np.nan)
        spread[..., self.usable] = values
        return spread

    def index_with(self, labels: Any, name: str | None) -> pd.MultiIndex:
        """The index (row, label). A table's own MultiIndex becomes one level of tuples."""
        codes, rows = pd.factorize(self.index.to_flat_index(), use_na_sentinel=False)
        row_codes = np.repeat(codes, len(labels))
        label_codes = np.tile(np.arange(len(labels)), len(codes))
        return pd.MultiIndex(
            levels=[pd.Index(rows, tupleize_cols=False), pd.Index(labels)],
            codes=[row_codes, label_codes],
            names=[self.index.name or "row", name],
        )


def used_part(design: Design, newdata: Any) -> Any:
    """Of a wide DataFrame the columns that the model may read, and of other data all."""
    if not isinstance(newdata, pd.DataFrame) or newdata.shape[1] <= 2 * len(design.columns):
        return newdata
    return newdata.loc[:, [str(name) in design.columns for name in newdata.columns]]


def _check_needs_no_columns(design: Design, responses: list[int], blocks: set[int]) -> None:
    texts = [design.model.responses[j] for j in responses]
    for block in sorted(blocks):
        texts.extend(design.blocks[block].factors)
    needed = columns_of(design.expressions[text] for text in texts)
    if needed:
        raise MctmError(f"The answer depends on {listing(needed)}. Give newdata with those columns.")
