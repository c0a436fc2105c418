"""The loss of a model with groups, and its derivatives.

Where the sites have settled, the gradient is the mean of the rows' own over their nodes. The margins' Hessian
follows Louis (1982): the mean of the rows' own, less the variance of the total gradient. The few parameters
of the copula and of the groups, in which that gradient is far from linear in the effects, take differences.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import combinations

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.groups.propagation import Propagation, Settled
from mctmstat.estimation.likelihood.interface import Expansion
from mctmstat.model.copulas.mass import Penalty
from mctmstat.model.groups.levels import Levels
from mctmstat.model.groups.units import connected_rows
from mctmstat.model.model import Model

STEP = 2e-4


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
    propagation: Propagation
    multipliers: Array  # (rows,)
    memory: _Memory = field(default_factory=_Memory)

    @classmethod
    def of(cls, model: Model, rows: Rows) -> "GroupedLikelihood":
        assert model.groups
        multipliers = np.ones(len(rows))
        if model.groups.weighs_groups:
            units = connected_rows(rows.covariates[model.groups.block])
            multipliers = np.bincount(units, rows.weights)[units] / np.bincount(units)[units]
        return cls(model, rows, Propagation(model, rows, rows.weights / multipliers), multipliers)

    @property
    def weight(self) -> float:
        return float(self.multipliers @ self.propagation.counts)

    def with_model(self, model: Model) -> "GroupedLikelihood":
        """The likelihood of a model that differs only in its penalty or start."""
        return replace(self, model=model)

    def reweighted(self, weights: Array) -> "GroupedLikelihood":
        """With other weights (rows,), whose ratios to its own are the same in rows that groups connect."""
        return replace(self, multipliers=weights / self.propagation.counts, memory=_Memory(self.memory.here))

    def settled(self, params: Array) -> Settled:
        """It raises LinAlgError if there is no such law."""
        near = self.memory.here
        if near is None or not np.array_equal(near.params, params):
            with np.errstate(all="ignore"):
                near = self.memory.here = self.propagation.settle(params.copy(), near)
        return near

    @cached_property
    def _of_coordinates(self) -> Array:
        """The multipliers of their rows."""
        multipliers = np.empty(self.propagation.incidence.size)
        multipliers[self.propagation.incidence.coordinates] = self.multipliers[:, None]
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
        weights = here.shares * (self.multipliers * self.propagation.counts)
        states = self.propagation.states(here.params, here.placement)
        of_others = np.sum([state.gradient(weights[:, span]).sum(axis=0) for span, state in states], axis=0)
        return np.r_[of_others, self._of_loadings(here) @ self.multipliers]

    def _of_loadings(self, here: Settled) -> Array:
        """Each row's part of the gradient in the groups' parameters, (those, rows)."""
        incidence, groups = self.propagation.incidence, self.propagation.groups
        precisions, pulls = here.sites
        slopes = np.einsum("nef,nf->ne", precisions, here.placement.means) - pulls
        products = precisions @ here.loadings @ here.elimination.covariances
        products += slopes[:, :, None] * here.coordinates[incidence.coordinates][:, None]
        starts = {grouping: own.start for grouping, own in zip(incidence.order, incidence.own, strict=True)}
        return np.array(
            [
                products[:, row, starts[own] + groups.members[own].index(column)]
                for own, row, column in groups.entries
            ]
        )

    def row_gradients(self, params: Array) -> Iterator[tuple[Array, Rows]]:
        """For each chunk the gradient's parts (params, rows) for each unit of weight, and the rows."""
        here = self.settled(params)
        of_loadings = self._of_loadings(here) / self.propagation.counts
        of_penalty = self._penalty(params).gradient()[:, None]
        for span, states in self.propagation.states_by_node(here):
            parts = (
                state.row_gradients() * own for state, own in zip(states, here.shares[:, span], strict=True)
            )
            yield np.vstack([reduce(np.add, parts), of_loadings[:, span]]) + of_penalty, self.rows[span]

    def expand(self, params: Array) -> Expansion:
        hessian = self._second_order(params)[0] + self.weight * self._penalty(params).hessian()
        return Expansion(self.loss(params), self.gradient(params), hessian)

    def _second_order(self, params: Array) -> tuple[Array, Array]:
        """The Hessian, and the slopes of the coordinates' means (coordinates, params)."""
        here = self.settled(params)
        if self.memory.second_order is None or self.memory.second_order[0] is not here:
            with np.errstate(all="ignore"):
                hessian, slopes = self._by_louis(here)
                gradient = self._plain_gradient(here)
                first = self.model.margins_size
                for place in range(first, len(params)):
                    there = self.propagation.settle(params + STEP * (np.arange(len(params)) == place), here)
                    hessian[:, place] = (self._plain_gradient(there) - gradient) / STEP
                    slopes[:, place] = (there.coordinates - here.coordinates) / STEP
            hessian[first:, :first] = hessian[:first, first:].T
            self.memory.second_order = here, (hessian + hessian.T) / 2, slopes
        return self.memory.second_order[1:]

    def _by_louis(self, here: Settled) -> tuple[Array, Array]:
        """As `_second_order`, for the margins' parameters alone."""
        propagation = self.propagation
        own = slice(self.model.margins_size)
        hessian = np.zeros((self.model.size, self.model.size))
        totals = np.zeros(
            (propagation.incidence.size, self.model.size)
        )  # the gradient's slopes in coordinates
        for span, states in propagation.states_by_node(here):
            counts = propagation.counts[span]
            weights = self.multipliers[span] * counts
            # The gradient's mean, and its covariance with each coordinate of the nodes' points.
            moments = np.zeros((1 + propagation.groups.n_effects, own.stop, len(counts)))
            for state, point, shares in zip(
                states, propagation.nodes.points, here.shares[:, span], strict=True
            ):
                gradients = state.row_gradients()[own]
                hessian[own, own] += state.hessian(weights * shares)[own, own]
                hessian[own, own] -= weighted_gram(gradients, weights * counts * shares)
                moments += np.r_[1, point][:, None, None] * (gradients * shares)
            for moment in moments:  # which leaves what is not linear in a row's own effects
                hessian[own, own] += weighted_gram(moment, weights * counts)
            to_points = here.placement.inverse_roots[span] @ here.loadings * counts[:, None, None]
            totals[:, own] += propagation.incidence.totals(
                to_points.swapaxes(1, 2) @ moments[1:].transpose(2, 0, 1), span
            )
        slopes = -here.elimination.solve(totals)
        return hessian + (totals.T * self._of_coordinates) @ slopes, slopes

    def with_levels(self, params: Array) -> Model:
        """The model with the laws of its levels at the estimate. The rows must have them all."""
        return replace(self.model, groups=replace(self.propagation.groups, levels=self._levels(params)))

    def _levels(self, params: Array) -> Levels:
        here = self.settled(params)
        _, of_coordinates = self._second_order(params)
        incidence, groups = self.propagation.incidence, self.propagation.groups
        places = np.argsort(incidence.order)  # of the model's groupings

        def by_level(place: int, first: int, second: int) -> Array:
            """The covariance of two groupings' parts of the effects, on average over each level's rows."""
            left, right = incidence.own[first], incidence.own[second]
            by_row = (
                here.loadings[:, left]
                @ here.elimination.covariances[:, left, right]
                @ here.loadings[:, right].T
            )
            adding = incidence.by_level[place]
            means = adding @ by_row.reshape(len(by_row), -1) / adding.sum(axis=1)[:, None]
            return means.reshape(-1, *by_row.shape[1:])

        means, slopes = [], []
        for place in places:
            loadings = here.loadings[:, incidence.own[place]]
            shape = (-1, incidence.widths[place])
            coordinates = here.coordinates[incidence.spans[place]].reshape(shape)
            means.append(coordinates @ loadings.T)
            slopes.append(loadings @ of_coordinates[incidence.spans[place]].reshape(*shape, len(params)))
            for own, (grouping, row, column) in enumerate(groups.entries, start=len(params) - groups.size):
                if places[grouping] == place:
                    slopes[-1][:, row, own] += coordinates[:, groups.members[grouping].index(column)]
        covariances = tuple(by_level(place, place, place) for place in places)
        learnt = np.empty(incidence.size)  # the share of each coordinate's variance that its rows explain
        learnt[incidence.coordinates] = 1 - np.einsum("ncc->nc", here.elimination.covariances)
        of_means = of_coordinates[:, : self.model.margins_size] * (learnt.clip(1e-12) ** -0.5)[:, None]
        between = tuple(
            weighted_gram(of_means[span].T, self._of_coordinates[span])
            for span in map(incidence.spans.__getitem__, places)
        )
        levels = Levels(params, tuple(means), covariances, (), between, tuple(slopes))
        crossed = [
            by_level(places[levels.finer(pair)], *places[list(pair)])
            for pair in combinations(range(len(places)), 2)
        ]
        return replace(levels, crossed=tuple(own + own.swapaxes(1, 2) for own in crossed))
