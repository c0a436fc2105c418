"""The steps of an ordinal response."""

from dataclasses import dataclass

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.model.margins.bases.basis import Basis


@dataclass(frozen=True)
class Thresholds(Basis):
    """Step functions. A position is a level's place, and theta[k] lies just above level k."""

    scores: tuple[float, ...]  # the normal scores of the levels' cumulative shares

    name = "ordinal"
    least_increment = 1e-9

    def __call__(self, t: Array) -> tuple[Array, Array]:
        values = (t >= np.arange(self.order + 1)[:, None]).astype(float)
        return values, np.zeros_like(values)

    @property
    def abscissae(self) -> Array:
        return np.array(self.scores)

    @property
    def guarded(self) -> list[int]:
        return list(range(1, self.order + 1))

    def rough_scores(self, t: Array) -> Array:
        places = t.clip(0, self.order).astype(int)
        return np.where(np.isinf(t), t, self.abscissae[places])
