"""The loss of rows with censored, ordinal or missing responses.

The family's loss depends on each response's score at its first end, and on the widths of its two-ended
intervals. Both ends lead back to the margin's parameters.
"""

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.estimation.likelihood.exact import hessian_through_scores
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.margin_state import MarginState
from mctmstat.model.copulas.mass import Boxes


class InexactState:
    """The model on one chunk, at parameters (size,). A batch has only losses and a `gradient`."""

    def __init__(self, features: Features, params: Array) -> None:
        censoring = features.censoring
        assert censoring
        model = features.model
        self.model = model
        self.features = features

        self.margins: list[MarginState] = []  # at each response's first end
        self.uppers: dict[int, MarginState] = {}  # at the upper end, for responses that have both
        for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
            self.margins.append(MarginState(margin, features.margins[j], params[..., place]))
            upper_end = features.upper_ends[j]
            if upper_end:
                self.uppers[j] = MarginState(margin, upper_end, params[..., place])

        z = np.stack([np.atleast_2d(margin.z) for margin in self.margins])  # (responses, cases, rows)
        widths = np.zeros_like(z)
        for j, upper in self.uppers.items():
            widths[j] = upper.z - z[j]
        self.boxes = Boxes(
            z=z,
            widths=widths,
            open_below=np.where(np.isinf(censoring.low), censoring.low, 0),
            open_above=np.where(np.isinf(censoring.high), censoring.high, 0),
            two_ended=censoring.two_ended,
            widened=list(self.uppers),
            patterns=censoring.patterns,
            tightness=censoring.tightness,
            lattice=features.lattice,
            slight=censoring.slight,
        )
        self.mass = model.family.box_mass(params[..., model.family_slice], self.boxes, features.rows)

    def row_losses(self) -> Array:
        """Each row's loss, (rows,)."""
        log_slopes = sum(margin.log_slope for margin in self.margins)
        return self.mass.loss - log_slopes - self.features.log_jacobian

    def margin_row_gradients(self) -> list[Array]:
        """Each row's gradient in each margin's parameters, (those, rows)."""
        blocks: list[Array] = []
        for ends in self._ends(self.mass.by_scores):
            blocks.append(np.sum([end.row_gradients(by_z) for end, by_z in ends], axis=0))
        return blocks

    def family_row_gradients(self) -> Array:
        """Each row's gradient in the family's parameters, (those, rows)."""
        return self.mass.row_gradients()

    def row_gradients(self) -> Array:
        """Each row's gradient, which is minus its score: (size, rows)."""
        return np.concatenate([*self.margin_row_gradients(), self.family_row_gradients()])

    def gradient(self, weights: Array) -> Array:
        """The weighted sum of the rows' gradients. A batch has weights (replicates, rows)."""
        by_scores, of_family = self.mass.gradients(weights)
        blocks = [sum(end.gradient(by_z, weights) for end, by_z in ends) for ends in self._ends(by_scores)]
        return np.concatenate([*blocks, of_family], axis=-1)

    def hessian(self, weights: Array) -> Array:
        """The weighted sum of the rows' Hessians, (size, size)."""
        slices = self.model.slices
        places = slices + [slices[j] for j in self.uppers]
        of_scores = [margin.score_jacobian for margin in self.margins]
        of_widths = [upper.score_jacobian - of_scores[j] for j, upper in self.uppers.items()]
        hessian = hessian_through_scores(self.model, self.mass, places, of_scores + of_widths, weights)
        for place, ends in zip(slices, self._ends(self.mass.by_scores), strict=True):
            hessian[place, place] += sum(end.direct_hessian(by_z, weights) for end, by_z in ends)
        return hessian

    def _ends(self, by_scores: Array) -> list[list[tuple[MarginState, Array]]]:
        """For each margin its ends, each with the loss's derivative in its score."""
        by_width = dict(zip(self.uppers, by_scores[len(self.margins) :], strict=True))
        ends = []
        for j, first in enumerate(self.margins):
            if j in self.uppers:
                ends.append([(first, by_scores[j] - by_width[j]), (self.uppers[j], by_width[j])])
            else:
                ends.append([(first, by_scores[j])])
        return ends
