"""The loss of rows with censored, ordinal or missing responses.

A row's inputs are each response's score at its first end, the widths of its two-ended intervals, and the
entries of Lambda. The gradient in them is analytic. The curvature in them comes from differences of that
gradient, which costs one evaluation for each input and not for each parameter.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mctmstat.common.arrays import Array, row_products
from mctmstat.dependence.lambda_matrix import GaussianCopula
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.margin_state import MarginState
from mctmstat.normal.mixed_mass import observed

DIFFERENCE_STEP = 1e-6


class Pulls(NamedTuple):
    """The copula's loss and its derivatives, indexed [input, case, row].

    A case is a replicate or a direction.
    """

    loss: Array
    scores: Array  # of moving both ends of an interval
    widths: Array
    entries: Array  # one column for all rows, where it was summed


class InexactState:
    def __init__(self, features: Features, params: Array) -> None:
        assert features.censoring
        self.features, self.model, self.censoring = features, features.model, features.censoring
        model, self.batch = self.model, params.shape[:-1]
        parts = list(zip(model.margins, model.slices, features.margins, features.upper_ends, strict=True))
        self.margins = [MarginState(margin, first, params[..., place]) for margin, place, first, _ in parts]
        self.uppers = {
            j: MarginState(m, upper, params[..., place])
            for j, (m, place, _, upper) in enumerate(parts)
            if upper
        }
        self.z = np.stack([np.atleast_2d(margin.z) for margin in self.margins])
        self.widths = np.zeros_like(self.z)
        for j, upper in self.uppers.items():
            self.widths[j] = upper.z - self.z[j]
        self.terms = model.dependence(features.rows) if model.dependence else None
        copula = model.copula(np.atleast_2d(params), features.rows)
        entries = copula.lambda_matrix[copula.rows, copula.columns]
        self.entries = entries if model.dependence else entries[..., None]

    def score_bounds(self, z: Array, widths: Array) -> tuple[Array, Array]:
        ends = (self.censoring.low, self.censoring.high)
        below, above = (np.where(np.isinf(end), end, 0)[:, None] for end in ends)
        return z + below, z + widths + above

    def _pulls(
        self, z: Array, widths: Array, entries: Array, weights: Array | None, lattice: str = "fine"
    ) -> Pulls:
        """`weights` sum the derivatives in a constant Lambda over the rows, which spares most of the work."""
        size, patterns, varying = len(z), self.censoring.patterns, self.terms is not None
        # In the order of their patterns, each pattern's rows are a slice.
        order = np.concatenate([pattern.rows for pattern in patterns])
        low, high = (ends.take(order, axis=-1) for ends in self.score_bounds(z, widths))
        weights = None if varying or weights is None else weights.take(order, axis=-1)
        copula = GaussianCopula(
            entries.take(order, axis=-1) if varying else entries, size, self.model.marginal
        )
        tightness = self.censoring.tightness.take(order, axis=-1)[:, None]
        loss, (by_scores, by_high) = np.empty(z.shape[1:]), np.zeros((2, *z.shape))
        by_covariance, start = np.zeros((size, size, z.shape[1], z.shape[2] if weights is None else 1)), 0
        for rows, responses, exact in patterns:
            span, pairs, start = (
                slice(start, start + len(rows)),
                (responses[:, None], responses),
                start + len(rows),
            )
            covariance = copula.score_covariance[*pairs, :, span if varying else slice(1)]
            own_weights, own = None if weights is None else weights[..., span], (responses, slice(None), span)
            part = observed(
                low[own],
                high[own],
                covariance,
                exact,
                own_weights,
                lattice,
                tightness[responses[exact:], :, span],
            )
            loss[:, span], by_scores[own] = -part.log_likelihood, -(part.by_low + part.by_high)
            if self.uppers:
                by_high[own] = -part.by_high
            by_covariance[*pairs, :, span if weights is None else slice(1)] -= part.by_covariance
        back, by_entries = np.argsort(order), copula.by_entries(by_covariance)
        by_widths = (
            by_high.take(back, axis=-1) * self.censoring.two_ended[:, None] if self.uppers else by_high
        )
        by_entries = by_entries.take(back, axis=-1) if weights is None else by_entries
        return Pulls(loss.take(back, axis=-1), by_scores.take(back, axis=-1), by_widths, by_entries)

    @cached_property
    def _by_row(self) -> Pulls:
        return self._pulls(self.z, self.widths, self.entries, None)

    def _ends(self, pulls: Pulls, j: int) -> list[tuple[MarginState, Array]]:
        """Each end of margin j, with the loss's derivative in its score."""
        first, upper = (
            (pull[j] if self.batch else pull[j, 0]) for pull in (pulls.scores - pulls.widths, pulls.widths)
        )
        return [(self.margins[j], first), *([(self.uppers[j], upper)] if j in self.uppers else [])]

    def row_losses(self) -> Array:
        return (
            self._by_row.loss[0]
            - sum(margin.log_slope for margin in self.margins)
            - self.features.log_jacobian
        )

    def row_gradients(self) -> Array:
        pulls = self._by_row
        blocks = [
            sum(end.row_gradients(pull) for end, pull in self._ends(pulls, j)) for j in range(len(self.z))
        ]
        if self.model.dependence_terms:
            blocks.append(
                pulls.entries[:, 0] if self.terms is None else row_products(pulls.entries[:, 0], self.terms)
            )
        return np.concatenate(blocks)

    def gradient(self, weights: Array) -> Array:
        if not self.batch:
            return self.row_gradients() @ weights
        pulls = self._pulls(self.z, self.widths, self.entries, weights)
        blocks = [
            sum(end.gradient(pull, weights) for end, pull in self._ends(pulls, j)) for j in range(len(self.z))
        ]
        if self.model.dependence_terms:
            by_term = pulls.entries if self.terms is None else (pulls.entries * weights) @ self.terms.T
            blocks.append(by_term.swapaxes(0, 1).reshape(len(weights), -1))
        return np.concatenate(blocks, axis=-1)

    def _curvatures(self, weights: Array) -> tuple[Array, Array]:
        """Second derivatives [score or width, any input, row], and [entry, entry, row or sum]."""
        size, widened = len(self.z), list(self.uppers)
        n_entries = self.model.n_entries if self.model.dependence_terms else 0
        count = size + len(widened) + n_entries
        z, widths, entries = (
            np.repeat(inputs, count + 1, axis=1) for inputs in (self.z, self.widths, self.entries)
        )
        steps = np.full((count, z.shape[2]), DIFFERENCE_STEP)
        z[np.arange(size), 1 + np.arange(size)] += DIFFERENCE_STEP
        for place, j in enumerate(widened, start=size):
            steps[place] *= np.where(self.censoring.two_ended[j], np.minimum(self.widths[j, 0], 1), 1)
            widths[j, 1 + place] += steps[place]
        entries[np.arange(n_entries), 1 + count - n_entries + np.arange(n_entries)] += DIFFERENCE_STEP
        pulls = self._pulls(z, widths, entries, weights, "coarse")
        by_margins = np.concatenate([pulls.scores, pulls.widths[widened]])
        by_entries = pulls.entries[:, 1 + count - n_entries :] - pulls.entries[:, :1]
        return (by_margins[:, 1:] - by_margins[:, :1]) / steps, by_entries / DIFFERENCE_STEP

    def hessian(self, weights: Array) -> Array:
        model, lambdas, (curvatures, entry_curvatures) = (
            self.model,
            self.model.lambdas,
            self._curvatures(weights),
        )
        inputs = [(model.slices[j], margin.score_jacobian) for j, margin in enumerate(self.margins)]
        inputs += [(model.slices[j], upper.score_jacobian - inputs[j][1]) for j, upper in self.uppers.items()]
        terms = np.ones((1, len(weights))) if self.terms is None else self.terms
        hessian = np.zeros((model.size, model.size))
        for i, (place, jacobian) in enumerate(inputs):
            weighted = jacobian * weights
            # An earlier input's difference is the cleaner one: a narrow width's step is tiny.
            for k, (other_place, other) in enumerate(inputs[: i + 1]):
                hessian[place, other_place] += (weighted * curvatures[i, k]) @ other.T / (1 + (i == k))
            if model.dependence_terms:
                hessian[place, lambdas] += weighted @ row_products(curvatures[i, len(inputs) :], terms).T
        for j, place in enumerate(model.slices):
            hessian[place, place] += (
                sum(end.own_hessian(pull, weights) for end, pull in self._ends(self._by_row, j)) / 2
            )
        if self.terms is not None:
            block = entry_curvatures @ row_products(terms * weights, terms).T
            shape = (model.n_entries, model.n_entries, len(terms), len(terms))
            hessian[lambdas, lambdas] = (
                block.reshape(shape).swapaxes(1, 2).reshape(model.n_entries * len(terms), -1) / 2
            )
        elif model.dependence_terms:
            hessian[lambdas, lambdas] = entry_curvatures[..., 0] / 2
        return hessian + hessian.T
