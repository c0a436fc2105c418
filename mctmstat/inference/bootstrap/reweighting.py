"""The bootstrap's random weights. Their variance is the one that the sandwich's meat has."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Replicate weights with the mean `weights`, and the variance that the data and a coreset have.

    With sampling weights each row gets one Exp(1) factor, and with clusters each cluster. A sampled coreset
    then needs nothing more, since the square of a weighted score includes the variance of the sampling.
    """

    n_params: int
    weights: Array  # (rows,)
    units: Array | None = None  # (rows,): those with one number share an Exp(1) factor; None for frequencies
    draws: Array | None = None  # (rows,), of a sampled coreset

    @classmethod
    def of(cls, rows: Rows, weight_type: str, n_params: int) -> "Reweighting":
        if rows.clusters is not None:
            return cls(n_params, rows.weights, units=pd.factorize(rows.clusters)[0])
        if weight_type == "sampling":
            return cls(n_params, rows.weights, units=np.arange(len(rows)))
        return cls(n_params, rows.weights, draws=rows.draws)

    def perturbations(self, generators: list[np.random.Generator]) -> tuple[Array, Array]:
        """Weights (replicates, rows), and linear terms of zero (replicates, params)."""
        weights = np.stack([self._draw(rng) for rng in generators])
        # The total changes no estimate, and the shared Hessian suits the original one best.
        weights *= self.weights.sum() / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return weights, np.zeros((len(weights), self.n_params))

    def _draw(self, rng: np.random.Generator) -> Array:
        if self.units is not None:
            return self.weights * rng.standard_exponential(self.units.max() + 1)[self.units]
        shapes = self.weights
        if self.draws is not None:
            drawn = np.isfinite(self.draws)
            shapes = shapes.copy()
            shapes[drawn] *= rng.standard_gamma(self.draws[drawn]) / self.draws[drawn]
        return rng.standard_gamma(shapes)
