"""The loss of rows with censored, ordinal or missing responses, for a law that a few "inputs" describe.

The gradient in the directions and the inputs is analytic. The curvature comes from differences of that
gradient, which costs one evaluation for each of them and not for each parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, row_products
from mctmstat.core.normal.mixed_mass import Observed, observed
from mctmstat.model.copulas.mass import Boxes, SecondOrder

DIFFERENCE_STEP = 1e-6


class BoxLoss(NamedTuple):
    """The loss of `Boxes`, and its derivatives."""

    loss: Array  # (cases, rows)
    by_both_ends: Array  # (responses, cases, rows)
    by_high: Array | None  # likewise; None if no response is widened
    by_inputs: Array  # (inputs, cases, rows); with weights, their sum: (inputs, cases, 1)


# From the inputs, the boxes, any weights, and the name of a lattice. Weights come only with constant inputs.
BoxLossFunction = Callable[[Array, Boxes, Array | None, str], BoxLoss]
# The likelihood of rows with one pattern. Its arguments are those of `observed`.
PatternLikelihood = Callable[[Array, Array, Array, int, Array | None, str, Array], Observed]


@dataclass(frozen=True, eq=False)
class BoxMass:
    """The `Mass` of rows with censored, ordinal or missing responses.

    Each input is a parameter, or a linear function of `terms` with a parameter for each.
    """

    box_loss: BoxLossFunction
    inputs: Array  # (inputs, cases, rows), or (inputs, cases, 1) without terms
    terms: Array | None  # (terms, rows)
    boxes: Boxes
    is_batch: bool

    @cached_property
    def _by_row(self) -> BoxLoss:
        return self.box_loss(self.inputs, self.boxes, None, self.boxes.lattice)

    def _without_lone_case(self, values: Array) -> Array:
        """The values without their axis of cases, unless this is a batch."""
        return values if self.is_batch else values[..., 0, :]

    @property
    def loss(self) -> Array:
        return self._without_lone_case(self._by_row.loss)

    @cached_property
    def by_scores(self) -> Array:
        return self._without_lone_case(self._in_directions(self._by_row))

    def row_gradients(self) -> Array:
        """Each row's gradient. Without terms it also serves a batch, as (parameters, replicates, rows)."""
        by_input = self._without_lone_case(self._by_row.by_inputs)
        return by_input if self.terms is None else row_products(by_input, self.terms)

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        if not self.is_batch:
            return self.by_scores, self.row_gradients() @ weights
        found = self.box_loss(self.inputs, self.boxes, self._summing(weights), self.boxes.lattice)
        by_term = found.by_inputs if self.terms is None else (found.by_inputs * weights) @ self.terms.T
        return self._in_directions(found), by_term.swapaxes(0, 1).reshape(len(weights), -1)

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        of_directions, of_inputs = self._differences(weights)
        mixed = []
        for changes, jacobian in zip(of_directions[:, len(of_directions) :], weighted_jacobians, strict=True):
            by_parameter = changes if self.terms is None else row_products(changes, self.terms)
            mixed.append(by_parameter @ jacobian.T)
        if self.terms is None:
            hessian = of_inputs[..., 0]
        else:
            hessian = hessian_through_terms(of_inputs, self.terms, weights)

        # Of two directions the earlier one's difference is the cleaner: a narrow width's step is tiny.
        scores = of_directions[:, : len(of_directions)]
        later, earlier = np.tril_indices(len(scores), -1)
        scores[earlier, later] = scores[later, earlier]
        return SecondOrder(scores, mixed, (hessian + hessian.T) / 2)

    def _summing(self, weights: Array) -> Array | None:
        """The weights, if the derivatives in the inputs can be summed early, which is far faster."""
        return weights if self.terms is None else None

    def _in_directions(self, found: BoxLoss) -> Array:
        """The loss's derivatives in the directions, (directions, cases, rows)."""
        if found.by_high is None:
            return found.by_both_ends
        widened = self.boxes.widened
        by_widths = found.by_high[widened] * self.boxes.two_ended[widened, None]
        return np.concatenate([found.by_both_ends, by_widths])

    def _differences(self, weights: Array) -> tuple[Array, Array]:
        """The loss's second derivatives, by forward differences.

        The first are (directions, directions and inputs, rows). The second are (inputs, inputs, rows), or
        (inputs, inputs, 1) where the rows are summed.
        """
        boxes = self.boxes
        size, _, n_rows = boxes.z.shape
        first_input = size + len(boxes.widened)
        count = first_input + len(self.inputs)

        # Case 0 is the point itself, and case 1 + i is moved in direction or input i.
        z = np.repeat(boxes.z, count + 1, axis=1)
        widths = np.repeat(boxes.widths, count + 1, axis=1)
        inputs = np.repeat(self.inputs, count + 1, axis=1)
        steps = np.full((count, n_rows), DIFFERENCE_STEP)
        for j in range(size):
            z[j, 1 + j] += DIFFERENCE_STEP
        for i, j in enumerate(boxes.widened, start=size):
            steps[i] *= np.where(boxes.two_ended[j], np.minimum(boxes.widths[j, 0], 1), 1)
            widths[j, 1 + i] += steps[i]
        for i in range(first_input, count):
            inputs[i - first_input, 1 + i] += DIFFERENCE_STEP

        found = self.box_loss(inputs, replace(boxes, z=z, widths=widths), self._summing(weights), "coarse")
        by_directions = self._in_directions(found)
        direction_changes = by_directions[:, 1:] - by_directions[:, :1]
        input_changes = found.by_inputs[:, 1 + first_input :] - found.by_inputs[:, :1]
        return direction_changes / steps, input_changes / DIFFERENCE_STEP


def loss_by_pattern(
    covariance: Array,
    boxes: Boxes,
    weights: Array | None,
    lattice: str,
    likelihood: PatternLikelihood = observed,
) -> BoxLoss:
    """The loss under a law of mean zero, by default the normal one.

    `covariance` is (responses, responses, cases, rows or 1). It stands for the inputs in the result, whose
    `by_inputs` so has two axes of responses.
    """
    size, n_cases, n_rows = boxes.z.shape
    varies = covariance.shape[-1] > 1

    # In the order of their patterns, each pattern's rows are a slice.
    order = np.concatenate([pattern.rows for pattern in boxes.patterns])
    low = boxes.low.take(order, axis=-1)
    high = boxes.high.take(order, axis=-1)
    tightness = boxes.tightness.take(order, axis=-1)[:, None]
    if weights is not None:
        weights = weights.take(order, axis=-1)
    if varies:
        covariance = covariance.take(order, axis=-1)

    loss = np.zeros((n_cases, n_rows))
    by_both_ends = np.zeros(low.shape)
    by_high = np.zeros(low.shape)
    by_covariance = np.zeros((size, size, n_cases, n_rows if weights is None else 1))
    start = 0
    for rows, responses, n_exact in boxes.patterns:
        span = slice(start, start + len(rows))
        start = span.stop
        if not len(responses):  # such rows say nothing, as one does that is censored at the very start
            continue
        cells = (responses, slice(None), span)
        pairs = (responses[:, None], responses)
        part = likelihood(
            low[cells],
            high[cells],
            covariance[*pairs, :, span if varies else slice(1)],
            n_exact,
            None if weights is None else weights[..., span],
            lattice,
            tightness[responses[n_exact:], :, span],
        )
        loss[:, span] = -part.log_likelihood
        by_both_ends[cells] = -(part.by_low + part.by_high)
        if boxes.widened:
            by_high[cells] = -part.by_high
        by_covariance[*pairs, :, span if weights is None else slice(1)] -= part.by_covariance

    back = np.argsort(order)
    return BoxLoss(
        loss.take(back, axis=-1),
        by_both_ends.take(back, axis=-1),
        by_high.take(back, axis=-1) if boxes.widened else None,
        by_covariance.take(back, axis=-1) if weights is None else by_covariance,
    )


def hessian_through_terms(by_row: Array, terms: Array, weights: Array) -> Array:
    """Sum second derivatives (inputs, inputs, rows) into those in each input's coefficients of the terms."""
    n_inputs = len(by_row)
    n_terms = len(terms)
    products = row_products(terms * weights, terms)
    sums = by_row.reshape(n_inputs**2, len(weights)) @ products.T
    by_input_first = sums.reshape(n_inputs, n_inputs, n_terms, n_terms).swapaxes(1, 2)
    return by_input_first.reshape(n_inputs * n_terms, n_inputs * n_terms)
