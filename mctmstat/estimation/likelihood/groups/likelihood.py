"""The loss of a model with groups, and its derivatives.

Where the sites have settled, the gradient is the mean of the rows' own over their nodes. The margins' Hessian
follows Louis (1982): the mean of the rows' own, less the variance of the total gradient. The few parameters
of the copula and of the groups, in which that gradient is far from linear in the effects, take differences.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.groups.cells import Cells
from mctmstat.estimation.likelihood.groups.levels import levels_of
from mctmstat.estimation.likelihood.groups.propagation import Settled, settle
from mctmstat.estimation.likelihood.interface import Expansion
from mctmstat.model.copulas.mass import Penalty
from mctmstat.model.groups.units import connected_rows
from mctmstat.model.model import Model

STEP, STEP_TOLERANCE = 5e-4, 5e-6
MOST_DIFFERENCED = 40  # of the margins' parameters, under a random scale


@dataclass(eq=False)
class _Memory:
    """The last law, from which the next starts; and its Hessian without the penalty, with its slopes."""

    here: Settled | None = None
    second_order: tuple[Settled, Array, Array] | None = None


@dataclass(frozen=True, eq=False)
class GroupedLikelihood:
    """A row has a count within its groups, and a multiplier for the loss of all the rows that those connect.

    A frequency is a count. In a survey the multiplier is their mean weight (Pfeffermann et al., 1998).
    """

    model: Model
    rows: Rows
    cells: Cells
    multipliers: Array  # (cells,)
    memory: _Memory = field(default_factory=_Memory)

    @classmethod
    def of(cls, model: Model, rows: Rows) -> "GroupedLikelihood":
        assert model.groups
        multipliers = np.ones(len(rows))
        if model.groups.weighs_groups:
            units = connected_rows(rows.covariates[model.groups.block])
            multipliers = np.bincount(units, rows.weights)[units] / np.bincount(units)[units]
        cells = Cells(model, rows, rows.weights / multipliers)
        return cls(model, rows, cells, multipliers[cells.firsts])

    @cached_property
    def weight(self) -> float:
        return float(self.multipliers[self.cells.owners] @ self.cells.counts)

    def with_model(self, model: Model) -> "GroupedLikelihood":
        """The likelihood of a model that differs only in its penalty or start."""
        return replace(self, model=model)

    def reweighted(self, weights: Array) -> "GroupedLikelihood":
        """With other weights (rows,), whose ratios to its own are the same in rows that groups connect."""
        multipliers = (weights / self.cells.counts)[self.cells.firsts]
        return replace(self, multipliers=multipliers, memory=_Memory(self.memory.here))

    def settled(self, params: Array) -> Settled:
        """It raises LinAlgError if there is no such law."""
        near = self.memory.here
        if near is None or not np.array_equal(near.params, params):
            with np.errstate(all="ignore"):
                near = self.memory.here = settle(self.cells, params.copy(), near)
        return near

    @cached_property
    def _of_coordinates(self) -> Array:
        """The multipliers of their cells."""
        multipliers = np.empty(self.cells.incidence.size)
        multipliers[self.cells.incidence.coordinates] = self.multipliers[:, None]
        return multipliers

    def loss(self, params: Array) -> float:
        try:
            here = self.settled(params)
        except LinAlgError:
            return np.inf
        through_sites = (here.sites.pulls * here.placement.means).sum(axis=1) / 2
        loss = self.multipliers @ (here.misfits - through_sites)
        loss += self._of_coordinates @ here.elimination.log_pivots
        return float(loss + self.weight * self._penalty(params).value)

    def _penalty(self, params: Array) -> Penalty:
        penalty = self.model.penalty(params)
        assert penalty
        return penalty

    def gradient(self, params: Array) -> Array:
        return self._plain_gradient(self.settled(params)) + self.weight * self._penalty(params).gradient()

    def _plain_gradient(self, here: Settled) -> Array:
        weights = here.shares * self.multipliers
        of_others = np.zeros(self.model.groups_slice.start)
        for chunk in self.cells.chunks:
            state = self.cells.state(chunk, here.params, here.placement.effects(self.cells.nodes, chunk))
            of_others += state.gradient(weights[:, chunk.owners] * chunk.counts).sum(axis=0)
        return np.r_[of_others, self._of_loadings(here) @ self.multipliers]

    def _of_loadings(self, here: Settled) -> Array:
        """Each cell's part of the gradient in the groups' parameters, (those, cells)."""
        incidence, groups = self.cells.incidence, self.cells.groups
        precisions, pulls = here.sites
        slopes = np.einsum("nef,nf->ne", precisions, here.placement.means) - pulls
        products = precisions @ here.loadings @ here.elimination.covariances
        products += slopes[:, :, None] * here.coordinates[incidence.coordinates][:, None]
        starts = {grouping: own.start for grouping, own in zip(incidence.order, incidence.own, strict=True)}
        columns = [starts[own] + groups.members[own].index(column) for own, _, column in groups.entries]
        return products[:, [row for _, row, _ in groups.entries], columns].T

    def chunk_gradients(self, params: Array) -> Iterator[tuple[Array, Array]]:
        """For each chunk the places of its rows, and their parts of the gradient for each unit of weight."""
        cells, here = self.cells, self.settled(params)
        of_loadings = self._of_loadings(here) / np.bincount(cells.owners, cells.counts)
        for chunk in cells.chunks:
            states = cells.states(chunk, params, here.placement.effects(cells.nodes, chunk))
            pairs = zip(states, here.shares[:, chunk.owners], strict=True)
            of_others = reduce(np.add, (state.row_gradients() * shares for state, shares in pairs))
            gradients = np.vstack([of_others, of_loadings[:, chunk.owners]])
            yield chunk.places, gradients + self._penalty(params).gradient()[:, None]

    def row_gradients(self, params: Array) -> Array:
        """All of those, (params, rows). Only their sums over whole groups are scores."""
        gradients = np.empty((len(params), len(self.rows)))
        for places, own in self.chunk_gradients(params):
            gradients[:, places] = own
        return gradients

    def expand(self, params: Array) -> Expansion:
        hessian = self._second_order(params)[0] + self.weight * self._penalty(params).hessian()
        return Expansion(self.loss(params), self.gradient(params), hessian)

    @property
    def hessian_cost(self) -> int:
        """How many parameters take differences. Under a random scale the nodes are rough, so all may."""
        if any(self.cells.groups.in_scale) and self.model.margins_size <= MOST_DIFFERENCED:
            return self.model.size
        return self.model.size - self.model.margins_size

    def _second_order(self, params: Array) -> tuple[Array, Array]:
        """The Hessian, and the slopes of the coordinates' means (coordinates, params)."""
        here = self.settled(params)
        if self.memory.second_order is None or self.memory.second_order[0] is not here:
            with np.errstate(all="ignore"):
                first = len(params) - self.hessian_cost
                hessian, slopes = self._by_louis(here, first)
                gradient = self._plain_gradient(here)
                for place in range(first, len(params)):
                    there = settle(
                        self.cells, params + STEP * (np.arange(len(params)) == place), here, STEP_TOLERANCE
                    )
                    hessian[:, place] = (self._plain_gradient(there) - gradient) / STEP
                    slopes[:, place] = (there.coordinates - here.coordinates) / STEP
            hessian[first:, :first] = hessian[:first, first:].T
            self.memory.second_order = here, (hessian + hessian.T) / 2, slopes
        return self.memory.second_order[1:]

    def _by_louis(self, here: Settled, count: int) -> tuple[Array, Array]:
        """As `_second_order`, for so many of the first parameters alone."""
        cells = self.cells
        own = slice(count)
        hessian = np.zeros((self.model.size, self.model.size))
        totals = np.zeros((cells.incidence.size, self.model.size))  # the gradient's slopes in the coordinates
        for chunk in cells.chunks if count else ():
            multipliers = self.multipliers[chunk.cells]
            states = cells.states(chunk, here.params, here.placement.effects(cells.nodes, chunk))
            # Each cell's mean gradient, and its covariance with each coordinate of the nodes' points.
            moments = np.zeros((1 + cells.groups.n_effects, own.stop, len(multipliers)))
            for state, point, shares in zip(states, cells.nodes.points, here.shares, strict=True):
                gradients = chunk.sums(state.row_gradients()[own])
                weights = shares[chunk.owners] * self.multipliers[chunk.owners] * chunk.counts
                hessian[own, own] += state.hessian(weights)[own, own]
                hessian[own, own] -= weighted_gram(gradients, multipliers * shares[chunk.cells])
                moments += np.r_[1, point][:, None, None] * (gradients * shares[chunk.cells])
            for moment in moments:  # which leaves what is not linear in a cell's own effects
                hessian[own, own] += weighted_gram(moment, multipliers)
            to_points = here.placement.inverse_roots[chunk.cells] @ here.loadings
            by_cell = to_points.swapaxes(1, 2) @ moments[1:].transpose(2, 0, 1)
            np.add.at(totals[:, own], cells.incidence.coordinates[chunk.cells], by_cell)
        slopes = -here.elimination.solve(totals)
        return hessian + (totals.T * self._of_coordinates) @ slopes, slopes

    def with_levels(self, params: Array) -> Model:
        """The model with the laws of its levels at the estimate. The rows must have them all."""
        levels = levels_of(
            self.model, self.settled(params), self._second_order(params)[1], self._of_coordinates
        )
        return replace(self.model, groups=replace(self.cells.groups, levels=levels))
