"""Expectation propagation (Minka, 2001; Hall, Johnstone, Ormerod, Wand and Yu, 2020).

Each row's loss in its effects is replaced by a quadratic, its *site*, so that all the levels have one normal
law. A site is right when putting the true loss in its place leaves the mean and the covariance of that row's
effects as they are. For exact or missing responses under probit links and the Gaussian copula the loss is a
quadratic, and so all is exact. A row's effects are its `means`, plus its `roots` times a node's point.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.core.arrays import Array, spans
from mctmstat.core.normal.nodes import Nodes, fewest_nodes, hermite_nodes, scattered_nodes
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.features import Features, MarginFeatures
from mctmstat.estimation.likelihood.general import PlainState, hessian_chunk_rows, plain_state
from mctmstat.estimation.likelihood.groups.elimination import Elimination, Incidence
from mctmstat.model.groups.groups import Groups
from mctmstat.model.model import Model

POINTS = {1: 11, 2: 6, 3: 4, 4: 3}  # along each axis, by the number of effects
SCATTERED_POINTS = 256
PAIRS_AT_A_TIME = 2**16  # of a row and a node
MOST_SWEEPS = 200
TOLERANCE = 1e-7  # of a row's mean and variance, in its own deviations
FAR = 0.6  # likewise: from here on the nodes cannot tell the true moments
FIRST_ROOT = 0.3
LEAST_DAMPING = 1e-3


class Sites(NamedTuple):
    """A row's is `e @ precisions @ e / 2 - pulls @ e`, in its effects e."""

    precisions: Array  # (rows, effects, effects)
    pulls: Array  # (rows, effects)

    def towards(self, other: "Sites", share: float) -> "Sites":
        return Sites(*(own + share * (theirs - own) for own, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Placement:
    """Where each row has its nodes."""

    means: Array  # (rows, effects)
    roots: Array  # (rows, effects, effects)

    @cached_property
    def inverse_roots(self) -> Array:
        return np.linalg.inv(self.roots)

    def effects(self, points: Array, rows: slice) -> Array:
        """(effects, ..., rows), at points (..., effects)."""
        roots = self.roots[rows].transpose(1, 2, 0)
        return np.array([points @ own + mean for own, mean in zip(roots, self.means[rows].T, strict=True)])

    def added(self, sites: Sites, gradients: Array, hessians: Array) -> Sites:
        """The sites, plus quadratics in the nodes' points."""
        inverse = self.inverse_roots
        precisions = inverse.swapaxes(1, 2) @ hessians @ inverse
        pulls = _applied(precisions, self.means) - _applied(inverse.swapaxes(1, 2), gradients)
        return Sites(sites.precisions + precisions, sites.pulls + pulls)


@dataclass(frozen=True, eq=False)
class Settled:
    """The law of the levels at some parameters."""

    params: Array
    sites: Sites
    loadings: Array  # (effects, a row's coordinates)
    elimination: Elimination
    coordinates: Array  # their means
    placement: Placement
    losses: Array  # (nodes, rows), times the rows' counts
    shares: Array  # (nodes, rows): the nodes' weights under a row's true loss
    misfits: Array  # (rows,): what the true loss adds to its site's


@dataclass(frozen=True, eq=False)
class Propagation:
    """For a model's rows, each of which stands for `counts` (rows,) alike ones in its groups."""

    model: Model
    rows: Rows
    counts: Array

    @property
    def groups(self) -> Groups:
        assert self.model.groups
        return self.model.groups

    @cached_property
    def incidence(self) -> Incidence:
        return Incidence.of(self.rows.covariates[self.groups.block], list(map(len, self.groups.members)))

    @cached_property
    def nodes(self) -> Nodes:
        size = self.groups.n_effects
        has_intervals = (self.rows.known & ~self.rows.exact).any()
        if self.model.has_normal_scores and not (has_intervals or any(self.groups.in_scale)):
            return fewest_nodes(size)
        return (
            hermite_nodes(size, POINTS[size]) if size in POINTS else scattered_nodes(size, SCATTERED_POINTS)
        )

    @cached_property
    def _chunks(self) -> list[tuple[slice, Features]]:
        plain = self.model.without_groups
        size = min(hessian_chunk_rows(plain), PAIRS_AT_A_TIME // len(self.nodes))
        return [(span, Features.of(plain, self.rows[span])) for span in spans(len(self.rows), size)]

    def states(self, params: Array, placement: Placement) -> Iterator[tuple[slice, PlainState]]:
        """For each chunk of rows, with the nodes as a batch."""
        batch = np.tile(params[: -self.groups.size], (len(self.nodes), 1))
        for span, features in self._chunks:
            yield span, plain_state(self._moved(features, placement.effects(self.nodes.points, span)), batch)

    def states_by_node(self, here: Settled) -> Iterator[tuple[slice, Iterator[PlainState]]]:
        """For each chunk of rows, and in it for each node."""

        def of_chunk(span: slice, features: Features) -> Iterator[PlainState]:
            for point in self.nodes.points:
                moved = self._moved(features, here.placement.effects(point, span))
                yield plain_state(moved, here.params[: -self.groups.size])

        return ((span, of_chunk(span, features)) for span, features in self._chunks)

    def _moved(self, features: Features, effects: Array) -> Features:
        def moved(j: int, part: MarginFeatures) -> MarginFeatures:
            for own, in_scale, values in zip(
                self.groups.responses, self.groups.in_scale, effects, strict=True
            ):
                if own == j and in_scale:
                    part = replace(part, scale_offset=values)
                elif own == j:
                    part = replace(part, offset=values if part.offset is None else part.offset + values)
            return part

        margins = tuple(moved(j, part) for j, part in enumerate(features.margins))
        upper_ends = tuple(part and moved(j, part) for j, part in enumerate(features.upper_ends))
        return replace(features, margins=margins, upper_ends=upper_ends)

    def _losses(self, params: Array, placement: Placement) -> Array:
        return np.hstack([state.row_losses() for _, state in self.states(params, placement)]) * self.counts

    def settle(self, params: Array, near: Settled | None = None) -> Settled:
        """From any law at nearby parameters. It raises LinAlgError if the sites do not settle."""
        if near is None:
            sites, wanted = self._first_sites(params)
        else:  # the change in each loss, as far as it is quadratic
            sites = near.sites
            changes = self._losses(params, near.placement) - near.losses
            wanted = near.placement.added(sites, *self.nodes.quadratic(changes))

        damping, last_gap = 1.0, np.inf
        for _ in range(MOST_SWEEPS):
            try:
                here, residuals = self._under(params, sites.towards(wanted, damping))
            except LinAlgError:
                damping /= 2
                if damping < LEAST_DAMPING:
                    raise
                continue
            gradients, hessians, gap = self._corrections(here, residuals)
            if gap < TOLERANCE:
                return here
            damping = max(damping * 0.7, min(damping, 0.3)) if gap > 0.9 * last_gap else min(damping * 1.2, 1)
            sites, wanted, last_gap = here.sites, here.placement.added(here.sites, gradients, hessians), gap
        raise LinAlgError("The sites did not settle.")

    def _first_sites(self, params: Array) -> tuple[Sites, Sites]:
        """None at all, and those that fit the losses near zero. The scales must wait for the shifts."""
        shape = (len(self.rows), self.groups.n_effects)
        none = Sites(np.zeros((*shape, shape[1])), np.zeros(shape))
        placement = Placement(np.zeros(shape), np.tile(FIRST_ROOT * np.eye(shape[1]), (shape[0], 1, 1)))
        gradients, hessians = self.nodes.quadratic(self._losses(params, placement))
        in_shift = ~np.array(self.groups.in_scale)
        return none, placement.added(none, gradients * in_shift, hessians * np.outer(in_shift, in_shift))

    def _under(self, params: Array, sites: Sites) -> tuple[Settled, Array]:
        """The law under these sites, and by how much the losses exceed them at its nodes (nodes, rows)."""
        incidence, nodes = self.incidence, self.nodes
        by_grouping = self.groups.loadings(params[-self.groups.size :])
        loadings = np.hstack([by_grouping[grouping] for grouping in incidence.order])
        elimination = Elimination(incidence, _congruent(sites.precisions, loadings))
        coordinates = elimination.solve(incidence.totals(sites.pulls @ loadings))[:, 0]
        means = coordinates[incidence.coordinates] @ loadings.T
        roots = np.linalg.cholesky(_congruent(elimination.covariances, loadings.T))
        placement = Placement(means, roots)

        losses = self._losses(params, placement)
        slopes = _applied(sites.precisions, means) - sites.pulls
        curvatures = roots.swapaxes(1, 2) @ sites.precisions @ roots
        residuals = losses - nodes.points @ _applied(roots.swapaxes(1, 2), slopes).T
        residuals -= nodes.squares @ curvatures.reshape(len(means), -1).T / 2
        if not np.isfinite(residuals).all():
            raise LinAlgError("A row's loss is not finite.")
        least = residuals.min(axis=0)
        shares = nodes.weights[:, None] * np.exp(least - residuals)
        totals = shares.sum(axis=0)
        misfits = least - np.log(totals) - (means * (slopes - sites.pulls)).sum(axis=1) / 2
        here = Settled(
            params, sites, loadings, elimination, coordinates, placement, losses, shares / totals, misfits
        )
        return here, residuals

    def _corrections(self, here: Settled, residuals: Array) -> tuple[Array, Array, float]:
        """The quadratics that the sites lack, as in `Placement.added`, and the largest gap in a moment."""
        identity = np.eye(self.groups.n_effects)
        means = here.shares.T @ self.nodes.points
        covariances = (here.shares.T @ self.nodes.squares).reshape(-1, *identity.shape)
        covariances -= means[:, :, None] * means[:, None]
        gaps = np.maximum(np.abs(means).max(axis=1), np.abs(covariances - identity).max(axis=(1, 2)))
        if gaps.max() < TOLERANCE:
            return means, covariances, 0.0
        is_far = gaps > FAR / np.sqrt(len(identity))
        covariances[is_far] = identity
        precisions = np.linalg.inv(covariances)
        gradients, hessians = -_applied(precisions, means), precisions - identity
        if is_far.any():  # these take a short step of Newton's kind instead
            slopes, curvatures = self.nodes.quadratic(residuals[:, is_far])
            values, axes = np.linalg.eigh(curvatures)
            values = values.clip(-0.5)
            hessians[is_far] = (axes * values[:, None]) @ axes.swapaxes(1, 2)
            steps = np.linalg.norm(
                _applied(axes.swapaxes(1, 2), slopes) / (1 + values), axis=1, keepdims=True
            )
            gradients[is_far] = slopes / np.maximum(steps / 2, 1)
        return gradients, hessians, float(gaps.max())


def _applied(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nef,nf->ne", matrices, vectors)


def _congruent(matrices: Array, loadings: Array) -> Array:
    """`loadings.T @ matrix @ loadings` for each."""
    size = loadings.shape[1]
    return (matrices.reshape(len(matrices), -1) @ np.kron(loadings, loadings)).reshape(-1, size, size)
