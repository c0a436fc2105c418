"""The bootstrap's random weights. Their variance is the one that the sandwich's meat has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.inference.sampling_strata import has_strata


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Replicate weights with the mean `weights`, and the variance that the data and a coreset have.

    With sampling weights each row gets one Exp(1) factor, and with clusters each cluster. A sampled coreset
    then needs nothing more, since the square of a weighted score includes the variance of the sampling.

    In a survey the factors are scaled to a mean of 1 in each stratum. With few units that leaves too little
    variance, as in Fay's method, and the replicates are stretched.
    """

    n_params: int
    weights: Array  # (rows,)
    units: Array | None = None  # (rows,): those with one number share an Exp(1) factor; None for frequencies
    draws: Array | None = None  # (rows,), of a sampled coreset
    strata: Array | None = None  # (rows,), numbered from 0

    @classmethod
    def of(cls, rows: Rows, weight_type: str, n_params: int) -> "Reweighting":
        units = None
        if rows.clusters is not None:
            units = pd.factorize(rows.clusters)[0]
        elif weight_type == "sampling":
            units = np.arange(len(rows))
        strata = pd.factorize(rows.strata)[0] if has_strata(rows) else None
        return cls(n_params, rows.weights, units, rows.draws, strata)

    def perturbations(self, generators: list[np.random.Generator]) -> tuple[Array, Array]:
        """Weights (replicates, rows), and linear terms of zero (replicates, params)."""
        weights = np.stack([self._within_strata(self._draw(rng)) for rng in generators])
        # The total changes no estimate, and the shared Hessian suits the original one best.
        weights *= self.weights.sum() / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return weights, np.zeros((len(weights), self.n_params))

    @cached_property
    def _unit_counts(self) -> Array:
        """How many units each row counts as, (rows,)."""
        return self.weights if self.units is None else 1 / np.bincount(self.units)[self.units]

    def _within_strata(self, drawn: Array) -> Array:
        if self.strata is None:
            return drawn
        sizes = np.bincount(self.strata, self._unit_counts)
        means = np.bincount(self.strata, self._unit_counts * drawn / self.weights) / sizes
        return np.asarray(drawn / np.where(sizes > 1.5, means, 1)[self.strata])

    def _draw(self, rng: np.random.Generator) -> Array:
        if self.units is not None:
            return self.weights * rng.standard_exponential(self.units.max() + 1)[self.units]
        shapes = self.weights
        if self.draws is not None:
            drawn = np.isfinite(self.draws)
            shapes = shapes.copy()
            shapes[drawn] *= rng.standard_gamma(self.draws[drawn]) / self.draws[drawn]
        return rng.standard_gamma(shapes)
