"""The smoothing bias: the error that a penalty causes by shrinking each curve towards a straight line.

If the true curve is as rough as the penalty expects, that bias varies from one truth to another. Its variance
joins that of the score, and bands then cover on average over the curve (Nychka, 1988; Marra and Wood, 2012).

A curve's roughness is estimated from its few degrees of freedom, and worst for one that came out nearly
straight. So the variance is raised by a share that grows as those dwindle.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array
from mctmstat.model.model import Model

DOUBT = 1  # degree of freedom. With it, bands cover both straight and slightly bent truths


@dataclass(frozen=True, eq=False)
class SmoothingError:
    """What a model's penalty adds to the total gradient. Without smooths there is none."""

    model: Model
    total_weight: float
    known_noise: float = 0.0  # the part of each curve's `noise` that a covariance holds already

    @cached_property
    def _blocks(self) -> list[Array]:
        blocks = []
        for curve in self.model.curves:
            smoothness = self.model.smoothness_of(curve)
            freedom = np.nan_to_num(smoothness.edf - curve.n_unpenalized, nan=1).clip(1e-9)
            noise = max(smoothness.noise * (1 + DOUBT / freedom) - self.known_noise, 0)
            blocks.append(self.total_weight * noise * curve.matrix(smoothness.weights(curve)))
        return blocks

    @cached_property
    def _places(self) -> Array:
        return np.concatenate([curve.penalized for curve in self.model.curves])

    def variance(self, bread: Array) -> Array:
        """What it adds to the covariance, given the inverse Hessian. Both are (params, params)."""
        moves = bread[self._places]
        return moves.T @ linalg.block_diag(*self._blocks) @ moves

    @cached_property
    def _root(self) -> Array:
        return linalg.block_diag(*map(np.linalg.cholesky, self._blocks))

    def draws(self, generators: list[np.random.Generator]) -> Array:
        """One for each replicate, (replicates, params)."""
        gradients = np.zeros((len(generators), self.model.size))
        if self.model.curves:
            normals = np.stack([rng.standard_normal(len(self._places)) for rng in generators])
            gradients[:, self._places] = normals @ self._root.T
        return gradients
