"""The loss of rows with censored, ordinal or missing responses.

A row's loss depends on each response's score at its first end, the widths of its two-ended intervals, and
the family's inputs. The gradient in these is analytic. The curvature in them comes from differences of
that gradient, which costs one evaluation for each of them and not for each parameter.

Arrays here have an axis of cases: the replicates of a batch, or the directions of differencing.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mctmstat.common.arrays import Array, row_products
from mctmstat.dependence.family import Boxes, hessian_through_terms
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.margin_state import MarginState

DIFFERENCE_STEP = 1e-6


class Pulls(NamedTuple):
    """The family's loss, and its derivatives."""

    loss: Array  # (cases, rows)
    scores: Array  # in moving both ends of an interval, (responses, cases, rows)
    widths: Array  # in moving its upper end alone, likewise
    inputs: Array  # (inputs, cases, rows), or (inputs, cases, 1) where the rows were summed


class InexactState:
    """The model on one chunk, at parameters (size,). `gradient` also serves (replicates, size)."""

    def __init__(self, features: Features, params: Array) -> None:
        assert features.censoring
        model = features.model
        self.model = model
        self.features = features
        self.censoring = features.censoring
        self.is_batch = params.ndim == 2

        self.margins: list[MarginState] = []  # at each response's first end
        self.uppers: dict[int, MarginState] = {}  # at the upper end, for responses that have both
        for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
            self.margins.append(MarginState(margin, features.margins[j], params[..., place]))
            upper_end = features.upper_ends[j]
            if upper_end:
                self.uppers[j] = MarginState(margin, upper_end, params[..., place])

        self.z = np.stack([np.atleast_2d(margin.z) for margin in self.margins])  # (responses, cases, rows)
        self.widths = np.zeros_like(self.z)
        for j, upper in self.uppers.items():
            self.widths[j] = upper.z - self.z[j]

        family = model.family
        self.inputs = family.inputs(np.atleast_2d(params)[:, model.family_slice], features.rows)
        self.terms = family.covariates(features.rows) if family.covariates else None  # (terms, rows)

    def boxes(self, z: Array, widths: Array) -> Boxes:
        """What is known of the scores, with infinity at each open end."""
        censoring = self.censoring
        open_below = np.where(np.isinf(censoring.low), censoring.low, 0)[:, None]
        open_above = np.where(np.isinf(censoring.high), censoring.high, 0)[:, None]
        return Boxes(z + open_below, z + widths + open_above, censoring.patterns, censoring.tightness)

    def row_losses(self) -> Array:
        """Each row's loss, (rows,)."""
        log_slopes = sum(margin.log_slope for margin in self.margins)
        return self._pulls_by_row.loss[0] - log_slopes - self.features.log_jacobian

    def row_gradients(self) -> Array:
        """Each row's gradient, which is minus its score: (size, rows)."""
        pulls = self._pulls_by_row
        blocks = []
        for j in range(len(self.margins)):
            blocks.append(sum(end.row_gradients(pull) for end, pull in self._ends(pulls, j)))
        if self.model.family.n_parameters:
            by_input = pulls.inputs[:, 0]
            blocks.append(by_input if self.terms is None else row_products(by_input, self.terms))
        return np.concatenate(blocks)

    def gradient(self, weights: Array) -> Array:
        """The weighted sum of the rows' gradients. A batch has weights (replicates, rows)."""
        if not self.is_batch:
            return self.row_gradients() @ weights
        pulls = self._pulls(self.z, self.widths, self.inputs, weights)
        blocks = []
        for j in range(len(self.margins)):
            blocks.append(sum(end.gradient(pull, weights) for end, pull in self._ends(pulls, j)))
        if self.model.family.n_parameters:
            by_term = pulls.inputs if self.terms is None else (pulls.inputs * weights) @ self.terms.T
            blocks.append(by_term.swapaxes(0, 1).reshape(len(weights), -1))
        return np.concatenate(blocks, axis=-1)

    def hessian(self, weights: Array) -> Array:
        """The weighted sum of the rows' Hessians, (size, size).

        It is built as a half, to which its transpose is added. That also averages the differences' errors.
        """
        model = self.model
        family = model.family_slice
        curvatures, input_curvatures = self._curvatures(weights)
        directions = self._directions()
        terms = np.ones((1, len(weights))) if self.terms is None else self.terms

        half = np.zeros((model.size, model.size))
        for i, (place, jacobian) in enumerate(directions):
            weighted = jacobian * weights
            # An earlier direction's difference is the cleaner one: a narrow width's step is tiny.
            for k, (other_place, other_jacobian) in enumerate(directions[: i + 1]):
                block = (weighted * curvatures[i, k]) @ other_jacobian.T
                half[place, other_place] += block / 2 if i == k else block
            if model.family.n_parameters:
                by_input = curvatures[i, len(directions) :]
                half[place, family] += weighted @ row_products(by_input, terms).T

        for j, place in enumerate(model.slices):
            ends = self._ends(self._pulls_by_row, j)
            half[place, place] += sum(end.own_hessian(pull, weights) for end, pull in ends) / 2

        if self.terms is not None:
            half[family, family] = hessian_through_terms(input_curvatures, terms, weights) / 2
        elif model.family.n_parameters:
            half[family, family] = input_curvatures[..., 0] / 2
        return half + half.T

    def _pulls(
        self, z: Array, widths: Array, inputs: Array, weights: Array | None, lattice: str = "fine"
    ) -> Pulls:
        """With `weights`, the derivatives in inputs that all rows share are summed over the rows."""
        if self.terms is not None:
            weights = None
        boxes = self.boxes(z, widths)
        mass = self.model.family.box_mass(inputs, boxes, weights, lattice, by_high=bool(self.uppers))
        if mass.by_high is None:
            by_widths = np.zeros(z.shape)
        else:
            by_widths = mass.by_high * self.censoring.two_ended[:, None]
        return Pulls(mass.loss, mass.by_both_ends, by_widths, mass.by_inputs)

    @cached_property
    def _pulls_by_row(self) -> Pulls:
        return self._pulls(self.z, self.widths, self.inputs, None)

    def _ends(self, pulls: Pulls, j: int) -> list[tuple[MarginState, Array]]:
        """Each end of margin j, with the loss's derivative in its score."""
        case = slice(None) if self.is_batch else 0
        by_upper = pulls.widths[j, case]
        ends = [(self.margins[j], pulls.scores[j, case] - by_upper)]
        if j in self.uppers:
            ends.append((self.uppers[j], by_upper))
        return ends

    def _directions(self) -> list[tuple[slice, Array]]:
        """For each score and then each width: its margin's parameters, and its derivatives in them."""
        slices = self.model.slices
        scores = [(slices[j], margin.score_jacobian) for j, margin in enumerate(self.margins)]
        widths = [(slices[j], upper.score_jacobian - scores[j][1]) for j, upper in self.uppers.items()]
        return scores + widths

    def _curvatures(self, weights: Array) -> tuple[Array, Array]:
        """The loss's second derivatives, by forward differences.

        The first are (scores and widths, scores and widths and inputs, rows). The second are
        (inputs, inputs, rows), or (inputs, inputs, 1) where the rows are summed.
        """
        size, _, n_rows = self.z.shape
        widened = list(self.uppers)
        first_input = size + len(widened)
        count = first_input + self.model.family.n_inputs

        # Case 0 is the point itself, and case 1 + i is moved in direction i.
        z = np.repeat(self.z, count + 1, axis=1)
        widths = np.repeat(self.widths, count + 1, axis=1)
        inputs = np.repeat(self.inputs, count + 1, axis=1)
        steps = np.full((count, n_rows), DIFFERENCE_STEP)
        for j in range(size):
            z[j, 1 + j] += DIFFERENCE_STEP
        for i, j in enumerate(widened, start=size):
            steps[i] *= np.where(self.censoring.two_ended[j], np.minimum(self.widths[j, 0], 1), 1)
            widths[j, 1 + i] += steps[i]
        for i in range(first_input, count):
            inputs[i - first_input, 1 + i] += DIFFERENCE_STEP

        pulls = self._pulls(z, widths, inputs, weights, "coarse")
        by_margins = np.concatenate([pulls.scores, pulls.widths[widened]])
        margin_changes = by_margins[:, 1:] - by_margins[:, :1]
        input_changes = pulls.inputs[:, 1 + first_input :] - pulls.inputs[:, :1]
        return margin_changes / steps, input_changes / DIFFERENCE_STEP
