"""A margin's offsets, as a block with their sum for its one column."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.inputs.formulas.expressions import Expression


@dataclass(frozen=True, eq=False)
class Offsets:
    """It has the members of `Terms`, but no terms: nothing about it is estimated."""

    factors: list[str]  # the texts of its expressions

    terms = ()

    @property
    def names(self) -> tuple[str, ...]:
        return (" + ".join(self.factors),)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names

    def least_width(self, values: Mapping[str, Any]) -> int:
        return 1

    def learn(
        self, values: Mapping[str, Any], length: int, expressions: Mapping[str, Expression]
    ) -> tuple["Offsets", Array]:
        return self, self(values, length)

    def __call__(self, values: Mapping[str, Any], length: int) -> Array:
        """(1, rows)."""
        return np.sum([values[text] for text in self.factors], axis=0, keepdims=True)
