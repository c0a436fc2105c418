"""The Hessian and the scores' moments at an estimate, and the covariances that follow from them."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from mctmstat.arrays import Array, spans, weighted_gram
from mctmstat.errors import warn
from mctmstat.inference.reweighting import Reweighting
from mctmstat.likelihood import likelihood
from mctmstat.likelihood.features import Features, chunk_rows
from mctmstat.likelihood.general import State
from mctmstat.model.model import Model
from mctmstat.model.rows import Rows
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
    def of(cls, model: Model, rows: Rows, solution: Solution, scheme: Reweighting) -> "Information":
        params, size = solution.params, model.size
        hessian = (
            likelihood(model, rows).expand(params).hessian if solution.hessian is None else solution.hessian
        )
        gradient, row_moments, unit_moments, coreset_meat = np.zeros(size), *np.zeros((3, size, size))
        # In the order of their units, a unit is complete once the next one starts.
        order = None if scheme.units is None else np.argsort(scheme.units, kind="stable")
        unfinished, variances = np.zeros(size), scheme.coreset_variances
        for span in spans(len(rows), score_chunk_rows(model)):
            places = span if order is None else order[span]
            chunk = rows[places]
            scores = State(Features.of(model, chunk), params).row_gradients()
            gradient += scores @ chunk.weights
            row_moments += weighted_gram(scores, chunk.weights)
            if scheme.draws is not None:
                coreset_meat += weighted_gram(scores, variances[places])
            if scheme.units is not None and order is not None:
                units = scheme.units[places]
                totals = _unit_totals(scores, chunk.weights, units - units[0])
                totals[0] += unfinished
                continues = span.stop < len(rows) and scheme.units[order[span.stop]] == units[-1]
                unfinished, totals = (totals[-1], totals[:-1]) if continues else (np.zeros(size), totals)
                unit_moments += totals.T @ totals
        meat = row_moments + coreset_meat if scheme.units is None else unit_moments
        weight = float(rows.weights.sum())
        return cls(
            weight, gradient, hessian, row_moments, meat, None if scheme.draws is None else coreset_meat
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
    return chunk_rows(model.size + (len(model.margins) ** 3 if model.dependence else 0))


def _unit_totals(scores: Array, weights: Array, units: Array) -> Array:
    return sparse.csr_array((weights, (units, np.arange(len(units))))) @ scores.T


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
        "narrow the support, or use more rows."
    )
    return np.full_like(hessian, np.nan)
