"""New data under a fitted model: its usable rows, and the way back to all of them."""

from dataclasses import dataclass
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
    rows: Rows
    usable: Array  # a mask of the table's rows
    index: pd.Index

    @classmethod
    def read(cls, design: Design, newdata: Any, responses: list[int], blocks: set[int]) -> "NewRows":
        if newdata is None:
            texts = [design.model.responses[j] for j in responses]
            texts += [text for block in sorted(blocks) for text in design.blocks[block].factors]
            if needed := columns_of(design.expressions[text] for text in texts):
                raise MctmError(f"The answer depends on {listing(needed)}. Give newdata with those columns.")
        table = Table({} if newdata is None else newdata, "newdata")
        return cls(*design.encode(table, responses, blocks), table.index)

    def spread(self, values: Array) -> Array:
        """Values on the last axis for all the table's rows, NaN for the unusable ones."""
        spread = np.full((*values.shape[:-1], len(self.usable)), np.nan)
        spread[..., self.usable] = values
        return spread

    def index_with(self, labels: Any, name: str | None) -> pd.MultiIndex:
        """The index (row, label). A table's own MultiIndex becomes one level of tuples."""
        codes, rows = pd.factorize(self.index.to_flat_index(), use_na_sentinel=False)
        return pd.MultiIndex(
            [pd.Index(rows, tupleize_cols=False), pd.Index(labels)],
            [np.repeat(codes, len(labels)), np.tile(np.arange(len(labels)), len(codes))],
            names=[self.index.name or "row", name],
        )
