"""Expectation propagation (Minka, 2001; Hall, Johnstone, Ormerod, Wand and Yu, 2020).

Each cell's loss in its effects is replaced by a quadratic, its *site*, so that all the levels have one normal
law. A site is right when putting the true loss in its place leaves the mean and the covariance of that cell's
effects as they are. With a single grouping that is adaptive quadrature, and a quadratic loss makes it exact.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.normal.nodes import Nodes
from mctmstat.estimation.likelihood.groups.cells import Cells, Chunk
from mctmstat.estimation.likelihood.groups.elimination import Elimination

MOST_SWEEPS = 80
TOLERANCE = 1e-7  # of a cell's mean and variance, in its own deviations
FAR = 0.9  # likewise: from here on the nodes cannot tell the true moments
NEWTON_SWEEPS = 4  # in which a far cell follows its loss's slope and curvature instead
LEAST_VARIANCE, MOST_VARIANCE = 0.3, 3  # after one sweep, as a share of that before
FIRST_ROOT = 0.3
LEAST_DAMPING = 1e-3


class Unsettled(MctmError, LinAlgError):
    """A solver takes a shorter step on this. Anywhere else it reaches the user."""


class Sites(NamedTuple):
    """A cell's is `e @ precisions @ e / 2 - pulls @ e`, in its effects e."""

    precisions: Array  # (cells, effects, effects)
    pulls: Array  # (cells, effects)

    def towards(self, other: "Sites", share: float) -> "Sites":
        return Sites(*(own + share * (theirs - own) for own, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Placement:
    """Where each cell has its nodes: at its means, plus its roots times their points."""

    means: Array  # (cells, effects)
    roots: Array  # (cells, effects, effects)

    @cached_property
    def inverse_roots(self) -> Array:
        return np.linalg.inv(self.roots)

    def effects(self, nodes: Nodes, chunk: Chunk) -> Array:
        """(effects, nodes, cells)."""
        roots = self.roots[chunk.cells].transpose(1, 2, 0)
        return nodes.points @ roots + self.means[chunk.cells].T[:, None]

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
    loadings: Array  # (effects, a cell's coordinates)
    elimination: Elimination
    coordinates: Array  # their means
    placement: Placement
    losses: Array  # (nodes, cells)
    shares: Array  # (nodes, cells): the nodes' weights under a cell's true loss
    misfits: Array  # (cells,): what the true loss adds to its site's


def settle(cells: Cells, params: Array, near: Settled | None = None, tolerance: float = TOLERANCE) -> Settled:
    """From any law at nearby parameters. It may raise `Unsettled`."""
    if near is None:
        sites, wanted = _first_sites(cells, params)
    else:  # the change in each loss, as far as it is quadratic
        sites = near.sites
        changes = _losses(cells, params, near.placement) - near.losses
        quadratics = cells.nodes.quadratic(changes)
        if any(cells.groups.in_scale):  # under which it can be far from that
            quadratics = _towards_minimum(cells.nodes, changes)
        wanted = near.placement.added(sites, *quadratics)

    damping, last_gap = 1.0, np.inf
    for sweep in range(MOST_SWEEPS):
        try:
            here, residuals = _under(cells, params, sites.towards(wanted, damping))
        except LinAlgError:
            damping /= 2
            if damping < LEAST_DAMPING:
                break
            continue
        means, covariances, gaps = _moments(cells.nodes, here.shares)
        if gaps.max() < tolerance:
            return here
        gradients, hessians = _towards_moments(means, covariances, gaps)
        if sweep < NEWTON_SWEEPS and (is_far := gaps > FAR).any():
            gradients[is_far], hessians[is_far] = _towards_minimum(cells.nodes, residuals[:, is_far])
        is_stuck = FAR > gaps.max() > 0.9 * last_gap
        damping = max(0.7 * damping, min(damping, 0.3)) if is_stuck else min(1.3 * damping, 1)
        sites, wanted, last_gap = (
            here.sites,
            here.placement.added(here.sites, gradients, hessians),
            gaps.max(),
        )
    raise Unsettled("The random intercepts could not be integrated out. Use fewer, above all in scale.")


def _losses(cells: Cells, params: Array, placement: Placement) -> Array:
    """(nodes, cells)."""
    states = (
        (chunk, cells.state(chunk, params, placement.effects(cells.nodes, chunk))) for chunk in cells.chunks
    )
    return np.hstack([chunk.sums(state.row_losses()) for chunk, state in states])


def _first_sites(cells: Cells, params: Array) -> tuple[Sites, Sites]:
    """None at all, and those that fit the losses near zero. The scales must wait for the shifts."""
    shape = (len(cells.firsts), cells.groups.n_effects)
    none = Sites(np.zeros((*shape, shape[1])), np.zeros(shape))
    placement = Placement(np.zeros(shape), np.tile(FIRST_ROOT * np.eye(shape[1]), (shape[0], 1, 1)))
    gradients, hessians = cells.nodes.quadratic(_losses(cells, params, placement))
    in_shift = ~np.array(cells.groups.in_scale)
    return none, placement.added(none, gradients * in_shift, hessians * np.outer(in_shift, in_shift))


def _under(cells: Cells, params: Array, sites: Sites) -> tuple[Settled, Array]:
    """The law under these sites, and by how much the losses exceed them at its nodes (nodes, cells)."""
    incidence, nodes = cells.incidence, cells.nodes
    by_grouping = cells.groups.loadings(params[-cells.groups.size :])
    loadings = np.hstack([by_grouping[grouping] for grouping in incidence.order])
    elimination = Elimination(incidence, _congruent(sites.precisions, loadings))
    coordinates = elimination.solve(incidence.totals(sites.pulls @ loadings))[:, 0]
    means = coordinates[incidence.coordinates] @ loadings.T
    roots = np.linalg.cholesky(_congruent(elimination.covariances, loadings.T))
    placement = Placement(means, roots)

    losses = _losses(cells, params, placement)
    slopes = _applied(sites.precisions, means) - sites.pulls
    curvatures = roots.swapaxes(1, 2) @ sites.precisions @ roots
    residuals = losses - nodes.points @ _applied(roots.swapaxes(1, 2), slopes).T
    residuals -= nodes.squares @ curvatures.reshape(len(means), -1).T / 2
    if not np.isfinite(residuals).all():
        raise LinAlgError("A cell's loss is not finite.")
    least = residuals.min(axis=0)
    shares = nodes.weights[:, None] * np.exp(least - residuals)
    totals = shares.sum(axis=0)
    misfits = least - np.log(totals) - (means * (slopes - sites.pulls)).sum(axis=1) / 2
    here = Settled(
        params, sites, loadings, elimination, coordinates, placement, losses, shares / totals, misfits
    )
    return here, residuals


def _moments(nodes: Nodes, shares: Array) -> tuple[Array, Array, Array]:
    """Of the nodes' points under each cell's shares, and how far those are from standard ones (cells,)."""
    identity = np.eye(nodes.points.shape[1])
    means = shares.T @ nodes.points
    covariances = (shares.T @ nodes.squares).reshape(-1, *identity.shape) - means[:, :, None] * means[:, None]
    return (
        means,
        covariances,
        np.maximum(np.abs(means).max(axis=1), np.abs(covariances - identity).max(axis=(1, 2))),
    )


def _towards_moments(means: Array, covariances: Array, gaps: Array) -> tuple[Array, Array]:
    """The quadratics that the sites lack, as in `Placement.added`."""
    size = means.shape[1]
    is_rough = gaps > (1 - LEAST_VARIANCE) / size
    variances, axes = np.linalg.eigh(covariances[is_rough])
    least = np.where(
        np.abs(means[is_rough]).max(axis=1, keepdims=True) > 2, 1, LEAST_VARIANCE
    )  # while it travels
    covariances[is_rough] = (axes * variances.clip(least, MOST_VARIANCE)[:, None]) @ axes.swapaxes(1, 2)
    precisions = np.linalg.inv(covariances)
    return -_applied(precisions, means), precisions - np.eye(size)


def _towards_minimum(nodes: Nodes, residuals: Array) -> tuple[Array, Array]:
    """Likewise, for a short step of Newton's kind."""
    slopes, curvatures = nodes.quadratic(residuals)
    values, axes = np.linalg.eigh(curvatures)
    values = values.clip(1 / MOST_VARIANCE - 1)
    steps = np.linalg.norm(_applied(axes.swapaxes(1, 2), slopes) / (1 + values), axis=1, keepdims=True)
    return slopes / np.maximum(steps / 4, 1), (axes * values[:, None]) @ axes.swapaxes(1, 2)


def _applied(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nef,nf->ne", matrices, vectors)


def _congruent(matrices: Array, loadings: Array) -> Array:
    """`loadings.T @ matrix @ loadings` for each."""
    size = loadings.shape[1]
    return (matrices.reshape(len(matrices), -1) @ np.kron(loadings, loadings)).reshape(-1, size, size)
