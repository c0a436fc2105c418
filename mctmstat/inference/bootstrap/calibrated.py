"""Weights for a calibrated coreset, under which its fit is a replicate on all the rows.

A replicate first draws the total gradient that all the rows would have under random weights. The coreset's
weights are then raked to that total. Its Hessian moves with them, much as the full data's would.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mctmstat.core.arrays import Array, weighted_gram, whitener
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.solvers.batch import definite_steps
from mctmstat.estimation.solvers.constraints import RANK_TOLERANCE, Constraints
from mctmstat.estimation.solvers.quadratic import BoundedSteps
from mctmstat.inference.bootstrap.raking import SoftRaking
from mctmstat.inference.clusters import LeadingClusters
from mctmstat.inference.information import Information, row_gradients
from mctmstat.model.model import Model


@dataclass(frozen=True, eq=False)
class Roles:
    """What each row of a calibrated coreset stands for. Arrays are (rows,)."""

    original_weights: Array  # its weight in the full data
    is_certain: Array  # whether it matters so much that it stands for itself alone
    follows_cluster: Array  # whether the coreset has its cluster's weight, so that it can take its multiplier
    left_out: float  # the largest share of a leverage among the rows and clusters for which k had no room


class Drawn(NamedTuple):
    """Replicates of the full data. Only their ratios matter, not their scale."""

    weights: Array  # (replicates, rows): the coreset's before raking, which add up to the full data's
    gradients: Array  # (replicates, params): the totals of all the rows', at the estimate


class Units(Protocol):
    """The parts of the full data that get independent random weights: observations or clusters."""

    def draw(self, generators: list[np.random.Generator]) -> Drawn: ...


@dataclass(frozen=True, eq=False)
class ObservationUnits:
    """Each row stands for some similar observations, whose Exp(1) multipliers add up to a Gamma variable."""

    weights: Array  # (rows,)
    unit_weights: Array  # (rows,): of one of those observations
    gradient: Array  # (params,): the full data's
    effects: Array  # (rows, params): of a change in each weight on it

    @classmethod
    def of(
        cls, weights: Array, unit_weights: Array, is_certain: Array, gradients: Array, full: Information
    ) -> "ObservationUnits":
        """The units, with `gradients` (params, rows) mapped so their total has the full covariance."""
        variances = weights * unit_weights
        # Once the full data's scores are whitened, symmetric roots give the map nearest to the identity.
        whitening = whitener(full.meat, RANK_TOLERANCE)
        white = whitening @ gradients
        wanted = np.eye(len(white)) - weighted_gram(white, variances * is_certain)
        present = weighted_gram(white, variances * ~is_certain)
        mapped = full.meat @ whitening.T @ _power(wanted, 0.5) @ _power(present, -0.5) @ white
        return cls(weights, unit_weights, full.gradient, np.where(is_certain, gradients, mapped).T)

    def draw(self, generators: list[np.random.Generator]) -> Drawn:
        shapes = self.weights / self.unit_weights
        weights = np.stack([rng.standard_gamma(shapes) for rng in generators]) * self.unit_weights
        return Drawn(weights, self.gradient + (weights - self.weights) @ self.effects)


@dataclass(frozen=True, eq=False)
class ClusterUnits:
    """Leading clusters have their own Exp(1) multipliers, and the total of the others is Gaussian."""

    weights: Array  # (rows,)
    leaders: Array  # (rows,): the place of the cluster whose multiplier a row takes, or -1
    clusters: LeadingClusters
    others_root: Array  # (rank, params): of the covariance of the other clusters' total
    full: Information

    @classmethod
    def of(cls, rows: Rows, roles: Roles, full: Information) -> "ClusterUnits":
        assert rows.clusters is not None
        clusters = full.clusters or LeadingClusters.none(len(full.gradient))
        follows = roles.is_certain | roles.follows_cluster
        leaders = np.where(follows, clusters.places_of(rows.clusters), -1)
        whitening = whitener(full.meat, RANK_TOLERANCE)
        white = clusters.gradients @ whitening.T
        others = _power(np.eye(len(whitening)) - white.T @ white, 0.5)
        return cls(rows.weights, leaders, clusters, others @ whitening @ full.meat, full)

    def draw(self, generators: list[np.random.Generator]) -> Drawn:
        count = len(self.clusters.codes)
        multipliers = np.stack([rng.standard_exponential(count) for rng in generators])
        normals = np.stack([rng.standard_normal(len(self.others_root)) for rng in generators])
        changes = multipliers - 1
        total_weights = self.full.weight + changes @ self.clusters.weights
        gradients = self.full.gradient + changes @ self.clusters.gradients + normals @ self.others_root

        follows = self.leaders >= 0
        weights = np.tile(self.weights, (len(generators), 1))
        weights[:, follows] *= multipliers[:, self.leaders[follows]]
        if not follows.all():  # the other rows share what is left of the weight
            left = np.maximum(total_weights - weights[:, follows].sum(axis=1), 1e-9 * total_weights)
            weights[:, ~follows] *= left[:, None] / self.weights[~follows].sum()
        return Drawn(weights, gradients * (weights.sum(axis=1) / total_weights)[:, None])


def units_of(rows: Rows, roles: Roles, gradients: Array, full: Information, weight_type: str) -> Units:
    """What varies independently in the full data. `gradients` are the coreset's, (params, rows)."""
    if rows.clusters is not None:
        return ClusterUnits.of(rows, roles, full)
    unit_weights = roles.original_weights if weight_type == "sampling" else np.ones(len(rows))
    varies_freely = roles.is_certain & (full.strata is None)  # and not only about its stratum's mean
    return ObservationUnits.of(rows.weights, unit_weights, varies_freely, gradients, full)


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric matrix with eigenvalues of order 1. Tiny or negative ones become zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > RANK_TOLERANCE * values.max(initial=1)
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T


@dataclass(frozen=True, eq=False)
class CalibratedWeights:
    """The bootstrap's weights on a calibrated coreset, and linear terms for what raking leaves unmatched."""

    units: Units
    weight: float  # the full data's
    gradients: Array  # (params, rows), at the estimate
    whitening: Array  # (rank, params): of the gradients of the free parameters
    is_raked: Array  # (rows,): all but the certain ones
    raking: SoftRaking
    full_steps: BoundedSteps | None  # by the full data's Hessian
    step_floors: Array  # (params,)
    hessian_gap: Array  # (params, params): the full data's less the coreset's

    @classmethod
    def of(
        cls, model: Model, params: Array, rows: Rows, roles: Roles, full: Information, weight_type: str
    ) -> "CalibratedWeights":
        gradients = row_gradients(model, params, rows)
        constraints = Constraints.of(model)
        is_raked = ~roles.is_certain
        whitening = constraints.subspace().whitener(full.row_moments / full.weight)
        return cls(
            units=units_of(rows, roles, gradients, full, weight_type),
            weight=full.weight,
            gradients=gradients,
            whitening=whitening,
            is_raked=is_raked,
            raking=SoftRaking(whitening @ gradients[:, is_raked], rows.weights[is_raked]),
            full_steps=definite_steps(full.hessian, constraints, params),
            step_floors=constraints.step_floors(params),
            hessian_gap=full.hessian - likelihood(model, rows).expand(params).hessian,
        )

    def perturbations(self, generators: list[np.random.Generator]) -> tuple[Array, Array]:
        """Weights (replicates, rows), and the slopes of linear terms in the loss (replicates, params)."""
        weights, totals = self.units.draw(generators)
        scale = self.weight / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)  # it changes no estimate
        weights = weights * scale
        totals = self._for_coreset_hessian(totals * scale)

        raked = self.is_raked
        of_certain = weights[:, ~raked] @ self.gradients[:, ~raked].T
        weights[:, raked] = self.raking(weights[:, raked], (totals - of_certain) @ self.whitening.T)
        return weights, totals - weights @ self.gradients.T

    def _for_coreset_hessian(self, totals: Array) -> Array:
        """The total gradients, adjusted so that the coreset's Hessian gives the full data's Newton step."""
        if self.full_steps is None:
            return totals
        steps = self.full_steps(totals, np.broadcast_to(self.step_floors, totals.shape))
        return totals + steps @ self.hessian_gap
