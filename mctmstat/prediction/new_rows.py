"""New data under a fitted model: its usable rows, and the way back to all of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, listing
from mctmstat.core.rows import Rows
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.formulas.expressions import columns_of
from mctmstat.inputs.tables.names import Names
from mctmstat.inputs.tables.table import Table


@dataclass(frozen=True, eq=False)
class NewRows:
    """The encoded rows of a table that have every value needed, and their places in that table."""

    rows: Rows
    usable: Array  # a mask, (table's rows,)
    index: pd.Index  # the table's

    @classmethod
    def read(cls, design: Design, table: Table | None, responses: list[int], blocks: set[int]) -> "NewRows":
        """Encode these responses and blocks of covariates. The table may be None if they need no column."""
        if table is None:
            _check_needs_no_columns(design, responses, blocks)
            table = Table({}, "newdata")
        rows, usable = design.reading_draws(table).encode(table, responses, blocks)
        return cls(rows, usable, table.index)

    def only(self, kept: Array) -> "NewRows":
        """The same, but with only those rows usable that the mask `kept` `(usable rows,)` selects."""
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
    """The data, without a wide DataFrame's unused columns, which would be slow to hash."""
    if not isinstance(newdata, pd.DataFrame) or newdata.shape[1] <= 2 * len(design.columns):
        return newdata
    used = Names([*design.columns, *design.model.responses])
    return newdata.loc[:, [str(name) in used for name in newdata.columns]]


def block_columns(design: Design, blocks: set[int]) -> list[str]:
    """The table's columns that these blocks of covariates are made from."""
    texts = [text for block in sorted(blocks) for text in design.blocks[block].factors]
    return columns_of(design.expressions[text] for text in texts)


def _check_needs_no_columns(design: Design, responses: list[int], blocks: set[int]) -> None:
    of_responses = columns_of(design.expressions[design.model.responses[j]] for j in responses)
    needed = list(dict.fromkeys(of_responses + block_columns(design, blocks)))
    if needed:
        raise MctmError(f"The answer depends on {listing(needed)}. Give newdata with those columns.")
