"""The equation of a margin that comes first, on rows that lack its response.

Leaving those rows out would bias it wherever they depend on the other responses. So each adds the margin's
own score as expected from the rest of the row, as in EM. That mean is taken over some cells of the response.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.inexact import InexactState
from mctmstat.model.copulas.family import Known
from mctmstat.model.copulas.flexible.family import Flexible
from mctmstat.model.copulas.mass import Boxes
from mctmstat.model.model import Model

SLOPE_ROWS = 250  # of a chunk's rows that lack a response, from which the slope of their scores is taken


class ImputedState(InexactState):
    """A chunk's state, with the expected scores of its missing values. It takes no batch."""

    def __init__(self, features: Features, params: Array) -> None:
        super().__init__(features, params)
        self._gaps = []
        for j, is_known in enumerate(features.rows.known):
            places = np.flatnonzero(~is_known)
            if len(places) and self.model.responses[j] in self.model.cuts:
                self._gaps.append(_Gaps(self.model, params, j, places, features.rows, self.boxes))

    def margin_row_gradients(self) -> list[Array]:
        blocks = super().margin_row_gradients()
        for gaps in self._gaps:
            blocks[gaps.j][:, gaps.places] = gaps.expected_gradients
        return blocks

    def gradient(self, weights: Array) -> Array:
        gradient = super().gradient(weights)
        for gaps in self._gaps:
            gradient[self.model.slices[gaps.j]] += gaps.expected_gradients @ weights[gaps.places]
        return gradient

    def hessian(self, weights: Array) -> Array:
        hessian = super().hessian(weights)
        for gaps in self._gaps:
            hessian[self.model.slices[gaps.j]] += gaps.slope(weights)
        return hessian


@dataclass(frozen=True, eq=False)
class _Gaps:
    """The rows of a chunk that lack response j."""

    model: Model
    params: Array
    j: int
    places: Array
    chunk: Rows
    chunk_boxes: Boxes

    @cached_property
    def _joint(self) -> Model:
        """The model whose likelihood gives the cells' probabilities."""
        assert isinstance(self.model.family, Flexible)
        return replace(self.model, family=self.model.family.second_stage)

    @property
    def _cuts(self) -> Array:
        return self.model.cuts[self.model.responses[self.j]]

    def _in_cells(self, places: Array) -> Rows:
        """These rows, each repeated with its missing value in every cell."""
        rows = self.chunk[np.repeat(places, len(self._cuts) + 1)]
        assert rows.bounds is not None
        rows.bounds[0, self.j] = np.tile(np.r_[-np.inf, self._cuts], len(places))
        rows.bounds[1, self.j] = np.tile(np.r_[self._cuts, np.inf], len(places))
        return rows

    def _alone(self, places: Array) -> InexactState:
        rows = self._in_cells(places).of_responses([self.j])
        features = Features.of(self.model.alone(self.j, inexact=True), rows)
        return InexactState(features, self.params[self.model.slices[self.j]])

    @cached_property
    def _chances(self) -> Array:
        """Each cell's probability given the rest of its row, (rows, cells)."""
        margin = self.model.margins[self.j]
        of_margin = self.params[self.model.slices[self.j]]
        of_family = self.params[self.model.family_slice]
        boxes = self.chunk_boxes.of_rows(self.places)
        below = np.empty((len(self.places), len(self._cuts)))
        for members, exact, boxed, _ in boxes.incomplete():
            low, high = boxes.low[:, 0, members], boxes.high[:, 0, members]
            known = Known(tuple(exact), low[exact], tuple(boxed), low[boxed], high[boxed])
            rows = self.chunk[self.places[members]]
            law = self._joint.family.law(of_family, rows, (self.j,), known)
            owners = np.repeat(np.arange(len(rows)), len(self._cuts))
            z, _ = margin.normal_score(of_margin, np.tile(self._cuts, len(rows)), rows[owners])
            below[members] = np.exp(law[owners].log_probability(z[None], above=False)).reshape(len(rows), -1)
        return np.diff(below, prepend=0, append=1).clip(min=0)

    @cached_property
    def expected_gradients(self) -> Array:
        """(the margin's parameters, rows)."""
        if not self.model.margins[self.j].blocks:  # then all rows have the same cells' gradients
            return self._alone(self.places[:1]).row_gradients() @ self._chances.T
        by_cell = self._alone(self.places).row_gradients().reshape(-1, *self._chances.shape)
        return np.einsum("pnc,nc->pn", by_cell, self._chances)

    def slope(self, weights: Array) -> Array:
        """The derivatives of the weighted `expected_gradients`, (the margin's parameters, all)."""
        gaps = self.chunk[self.places].reweighted(weights[self.places])
        some = np.arange(len(gaps))
        shares = gaps.weights
        if len(gaps) > SLOPE_ROWS:  # at even steps of weight along another response
            some = gaps.representative_places(self.j - 1, SLOPE_ROWS)
            shares = np.full(SLOPE_ROWS, gaps.weight / SLOPE_ROWS)
        chances = self._chances[some]
        cell_weights = (chances * shares[:, None]).ravel()

        # A cell's log probability falls with its joint loss, beyond the mean over the cells.
        joint = InexactState(Features.of(self._joint, self._in_cells(self.places[some])), self.params)
        falls = np.nan_to_num(joint.row_gradients(), posinf=0, neginf=0).reshape(-1, *chances.shape)
        falls -= np.einsum("pnc,nc->pn", falls, chances)[..., None]
        alone = self._alone(self.places[some])
        slope = -(alone.row_gradients() * cell_weights) @ falls.reshape(len(falls), -1).T
        slope[:, self.model.slices[self.j]] += alone.hessian(cell_weights)
        return slope
