"""A right-hand side as the solver sees it."""

from dataclasses import dataclass

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.rows.rows import Rows


@dataclass(frozen=True, eq=False)
class Covariates:
    """A block of columns, whitened so that their units and origins cannot harm the solver."""

    block: int  # its place in Rows.covariates
    names: tuple[str, ...]
    centre: Array
    whitening: Array
    mean: Array  # equal to the centre, unless the model forbids centring

    def __len__(self) -> int:
        return len(self.names)

    def __call__(self, rows: Rows) -> Array:
        return self.whitening @ (rows.covariates[self.block] - self.centre[:, None])

    @property
    def offset(self) -> Array:
        """What centring takes from each whitened column."""
        return self.whitening @ self.centre

    @classmethod
    def unchanged(cls, block: int, names: tuple[str, ...]) -> "Covariates":
        return cls(
            block, names, np.zeros(len(names)), np.eye(len(names)), np.full(len(names), 1 / len(names))
        )
