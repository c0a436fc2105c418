"""Weights for a calibrated coreset, under which its fit is a replicate on all the rows.

A replicate first draws the total gradient that all the rows would have under random weights. The coreset's
weights are then raked to that total. Its Hessian moves with them, much as the full data's would.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mctmstat.common.arrays import Array, weighted_gram, whitener
from mctmstat.inference.clusters import LeadingClusters
from mctmstat.inference.information import Information, row_gradients
from mctmstat.inference.raking import SoftRaking
from mctmstat.likelihood import likelihood
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows
from mctmstat.solvers.batch import definite_steps
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.quadratic import BoundedSteps

RANK_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Roles:
    """What each row of a calibrated coreset stands for. Arrays are (rows,)."""

    own_weights: Array  # in the full data
    is_certain: Array  # whether it matters so much that it stands for itself alone
    follows_cluster: Array  # whether the coreset has its cluster's weight, so that it can take its multiplier
    left_out: float  # the largest share of a leverage among the rows and clusters for which k had no room

    @classmethod
    def unknown(cls, count: int, mean_weight: float) -> "Roles":
        """For a file before format 3."""
        nobody = np.zeros(count, dtype=bool)
        return cls(np.full(count, mean_weight), nobody, nobody, np.nan)


class Drawn(NamedTuple):
    """Replicates of the full data, at any scale."""

    weights: Array  # (replicates, rows): the coreset's before raking, which add up to the full data's
    gradients: Array  # (replicates, params): the totals of all the rows', at the estimate


class Units(Protocol):
    def draw(self, generators: list[np.random.Generator]) -> Drawn: ...


@dataclass(frozen=True, eq=False)
class ObservationUnits:
    """A row stands for some alike observations, whose Exp(1) multipliers add up to a Gamma variable."""

    weights: Array  # (rows,)
    unit_weights: Array  # (rows,): of one of those observations
    gradient: Array  # (params,): the full data's
    effects: Array  # (rows, params): of a change in each weight on it

    @classmethod
    def of(
        cls, weights: Array, unit_weights: Array, is_certain: Array, gradients: Array, full: Information
    ) -> "ObservationUnits":
        """`gradients` (params, rows) are mapped so that their total has the full data's covariance."""
        variances = weights * unit_weights
        # In units where the full data's scores are white, symmetric roots give the map nearest to none.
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
    unit_weights = roles.own_weights if weight_type == "sampling" else np.ones(len(rows))
    return ObservationUnits.of(rows.weights, unit_weights, roles.is_certain, gradients, full)


def _power(matrix: Array, exponent: float) -> Array:
    """Of a symmetric matrix whose eigenvalues are of order 1. Those near zero or below it stay zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > RANK_TOLERANCE * values.max(initial=1)
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T


@dataclass(frozen=True, eq=False)
class CalibratedWeights:
    """The bootstrap's weights on a calibrated coreset, and the linear terms that make up what they cannot."""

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
        subspace = constraints.subspace()
        is_raked = ~roles.is_certain
        moments = subspace.reduce_matrix(full.row_moments) / full.weight
        whitening = subspace.extend(whitener(moments, RANK_TOLERANCE).T).T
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
        totals = self._for_own_hessian(totals * scale)

        raked = self.is_raked
        of_certain = weights[:, ~raked] @ self.gradients[:, ~raked].T
        weights[:, raked] = self.raking(weights[:, raked], (totals - of_certain) @ self.whitening.T)
        return weights, totals - weights @ self.gradients.T

    def _for_own_hessian(self, totals: Array) -> Array:
        """The totals from which the coreset takes the Newton step that all the rows take from these."""
        if self.full_steps is None:
            return totals
        steps = self.full_steps(totals, np.broadcast_to(self.step_floors, totals.shape))
        return totals + steps @ self.hessian_gap
