"""The bootstrap's random weights. Their variance is the one that the sandwich's meat has."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.rows.rows import Rows


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Replicate weights with the mean `weights`, and the variance that the data and a coreset have.

    Sampling weights and clusters vary by unit. In a coreset a unit's weighted score then holds the
    coreset's error already: its expected square is the full data's plus its sampling variance.
    """

    weights: Array
    units: Array | None = None  # rows with one code share an Exp(1) factor; None for frequencies
    draws: Array | None = None  # of a sampled coreset

    @classmethod
    def of(cls, rows: Rows, weight_type: str) -> "Reweighting":
        if rows.clusters is not None:
            return cls(rows.weights, pd.factorize(rows.clusters)[0])
        return cls(rows.weights, np.arange(len(rows)) if weight_type == "sampling" else None, rows.draws)

    def draw(self, rng: np.random.Generator) -> Array:
        if self.units is not None:
            return self.weights * rng.standard_exponential(self.units.max() + 1)[self.units]
        shapes = self.weights
        if self.draws is not None:
            drawn = np.isfinite(self.draws)
            shapes = shapes.copy()
            shapes[drawn] *= rng.standard_gamma(self.draws[drawn]) / self.draws[drawn]
        return rng.standard_gamma(shapes)
