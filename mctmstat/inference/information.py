"""The Hessian and the scores' moments at an estimate, and the covariances that follow from them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from mctmstat.common.arrays import Array, weighted_gram
from mctmstat.common.errors import warn
from mctmstat.likelihood import likelihood
from mctmstat.likelihood.features import Features, chunk_rows
from mctmstat.likelihood.general import state
from mctmstat.model.model import Model
from mctmstat.rows.rows import AnyRows, Rows, Sums
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.newton import Solution
from mctmstat.solvers.quadratic import Curvature

COVARIANCE_KINDS = ("sandwich", "model")


@dataclass(frozen=True, eq=False)
class Information:
    """All in working parameters."""

    weight: float
    gradient: Array
    hessian: Array
    row_moments: Array  # of the scores, by weight
    meat: Array  # the covariance of the total score, with a sampled coreset's error
    coreset_meat: Array | None  # that error alone

    @classmethod
    def of(cls, model: Model, rows: AnyRows, solution: Solution, weight_type: str) -> "Information":
        params, hessian = solution.params, solution.hessian
        sums = rows.total(partial(_score_sums, model, params, weight_type), score_chunk_rows(model))
        weight, gradient, row_moments, meat, coreset_meat = sums
        return cls(
            float(weight),
            gradient,
            likelihood(model, rows).expand(params).hessian if hessian is None else hessian,
            row_moments,
            meat.moments() if isinstance(meat, ClusterTotals) else meat,
            coreset_meat if np.ndim(coreset_meat) else None,
        )

    def covariance(self, model: Model, params: Array, kind: str, weight_per_observation: float) -> Array:
        bread = restricted_inverse(model, params, self.hessian)
        if kind == "sandwich":
            covariance = bread @ self.meat @ bread
        else:
            covariance = weight_per_observation * bread
            if self.coreset_meat is not None:
                covariance += bread @ self.coreset_meat @ bread
        return (covariance + covariance.T) / 2

    def effective_rows(self, model: Model, params: Array) -> float:
        """The number of independent, unweighted rows that would give the same precision on average."""
        spread = np.vdot(bread := restricted_inverse(model, params, self.hessian), self.meat)
        return float(self.weight * np.vdot(bread, self.row_moments) / spread) if spread > 0 else self.weight


def score_chunk_rows(model: Model) -> int:
    return chunk_rows(
        model.size + (len(model.margins) ** 3 if model.family.covariates or model.inexact else 0)
    )


def _score_sums(model: Model, params: Array, weight_type: str, rows: Rows) -> Sums:
    scores, weights = state(Features.of(model, rows), params).row_gradients(), rows.weights
    row_moments = weighted_gram(scores, weights)
    coreset_meat = 0.0 if rows.draws is None else weighted_gram(scores, weights**2 / rows.draws)
    # The squared total of a cluster or a sampling unit holds a coreset's error already.
    meat: Any
    if rows.clusters is not None:
        meat = ClusterTotals([_by_cluster(rows.clusters, (scores * weights).T)])
    else:
        meat = weighted_gram(scores, weights**2) if weight_type == "sampling" else row_moments + coreset_meat
    return weights.sum(), scores @ weights, row_moments, meat, coreset_meat


@dataclass(frozen=True, eq=False)
class ClusterTotals:
    """Each cluster's total score, in pieces that are merged only when they have doubled."""

    pieces: list[tuple[Array, Array]]

    def __add__(self, other: "ClusterTotals") -> "ClusterTotals":
        both = ClusterTotals(self.pieces + other.pieces)
        sizes = [len(codes) for codes, _ in both.pieces]
        return ClusterTotals([both._merged()]) if sum(sizes) > 2 * sizes[0] else both

    def _merged(self) -> tuple[Array, Array]:
        return _by_cluster(*map(np.concatenate, zip(*self.pieces, strict=True)))

    def moments(self) -> Array:
        totals = self._merged()[1]
        return totals.T @ totals


def _by_cluster(codes: Array, values: Array) -> tuple[Array, Array]:
    distinct, places = np.unique(codes, return_inverse=True)
    return distinct, sparse.csr_array((np.ones(len(codes)), (places, np.arange(len(codes))))) @ values


def restricted_inverse(model: Model, params: Array, hessian: Array) -> Array:
    """The inverse Hessian with the active bounds and the fixed parameters held."""
    constraints = Constraints.of(model)
    try:
        curvature = Curvature(hessian, constraints.subspace(constraints.active(params)))
        if curvature.least_pivot > 1e-14:
            return curvature.inverse()
    except LinAlgError:
        pass
    warn(
        "The rows do not determine every parameter, so there are no standard errors. Lower the order, "
        "narrow the support, use more rows, or make a response with few values ordinal."
    )
    return np.full_like(hessian, np.nan)
