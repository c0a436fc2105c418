"""The normal law of all the levels' v, when each cell adds a quadratic in its own.

The levels of the largest grouping share no cell, so they are eliminated one by one, and any number costs in
proportion. The other groupings' are left in one dense matrix. A cell's `coordinates` are those of its levels.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import linalg, sparse

from mctmstat.core.arrays import Array, spans
from mctmstat.core.sizes import rows_at_a_time


@dataclass(frozen=True, eq=False)
class Incidence:
    """Which cells have which levels. The groupings are in the order of their sizes, the largest first."""

    order: list[int]  # of the groupings, as the model has them
    codes: Array  # (groupings, cells), numbered afresh
    widths: list[int]  # each grouping's number of effects

    @classmethod
    def of(cls, codes: Array, widths: list[int]) -> "Incidence":
        codes = np.array([np.unique(own, return_inverse=True)[1] for own in codes])
        order = np.argsort(-(codes.max(axis=1) + 1) * widths, kind="stable").tolist()
        return cls(order, codes[order], [widths[grouping] for grouping in order])

    @cached_property
    def spans(self) -> list[slice]:
        """Of each grouping among all the coordinates."""
        ends = accumulate(((self.codes.max(axis=1) + 1) * self.widths).tolist(), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def own(self) -> list[slice]:
        """Of each grouping among a cell's coordinates."""
        return [slice(start, stop) for start, stop in pairwise(accumulate(self.widths, initial=0))]

    @cached_property
    def coordinates(self) -> Array:
        """(cells, a cell's coordinates)."""
        parts = zip(self.spans, self.codes, self.widths, strict=True)
        return np.hstack([span.start + own[:, None] * width + np.arange(width) for span, own, width in parts])

    @cached_property
    def by_level(self) -> list[sparse.csr_array]:
        """For each grouping, the matrix (levels, cells) that adds up each level's cells."""
        places = np.arange(self.codes.shape[1])
        return [sparse.csr_array((np.ones(len(own)), (own, places))) for own in self.codes]

    def totals(self, values: Array) -> Array:
        """From values (cells, a cell's coordinates), their sums (coordinates, 1)."""
        return np.bincount(self.coordinates.ravel(), values.ravel(), self.size)[:, None]


class Elimination:
    """From the Hessians (cells, coordinates, coordinates) of the cells' quadratics.

    It raises LinAlgError if their sum with the prior's is not positive definite.
    """

    def __init__(self, incidence: Incidence, hessians: Array) -> None:
        self.incidence = incidence
        width = incidence.widths[0]
        self._n_first = incidence.spans[0].stop
        blocks = np.eye(width) + self._by_first(hessians[:, :width, :width])
        self._inverses = np.linalg.inv(blocks)  # (levels, width, width)
        self.log_pivots = np.log(np.diagonal(np.linalg.cholesky(blocks), axis1=1, axis2=2)).ravel()

        self.covariances = np.empty_like(hessians)  # of each cell's coordinates
        self._regression = sparse.csr_array(
            (self._n_first, 0)
        )  # of the first grouping's coordinates on the rest
        self._rest_inverse = np.empty((0, 0))
        of_first = self._inverses
        if len(incidence.order) > 1:
            self._eliminate_first(hessians)
            through_others = self.covariances[:, :width, width:] @ hessians[:, width:, :width]
            of_first = of_first - self._by_first(through_others) @ of_first
        self.covariances[:, :width, :width] = of_first[incidence.codes[0]]

    def _by_first(self, matrices: Array) -> Array:
        """Sums (levels, ...) over each level of the first grouping."""
        return (self.incidence.by_level[0] @ matrices.reshape(len(matrices), -1)).reshape(
            -1, *matrices.shape[1:]
        )

    def _eliminate_first(self, hessians: Array) -> None:
        """Invert what is left, and fill in the covariances that involve the other groupings."""
        incidence = self.incidence
        width = incidence.widths[0]
        n_levels, n_rest = len(self._inverses), incidence.size - self._n_first
        first = incidence.coordinates[:, :width, None]
        rest = incidence.coordinates[:, None, width:] - self._n_first

        def summed(values: Array, rows: Array, columns: Array, height: int) -> sparse.csr_array:
            places = (own.ravel() for own in np.broadcast_arrays(rows, columns))
            return sparse.csr_array((values.ravel(), tuple(places)), (height, n_rest))

        coupling = summed(hessians[:, :width, width:], first, rest, self._n_first)
        self._regression = sparse.csr_array(_block_diagonal(self._inverses) @ coupling)
        left = (
            summed(hessians[:, width:, width:], rest.swapaxes(1, 2), rest, n_rest)
            - coupling.T @ self._regression
        )
        factor = np.linalg.cholesky(np.eye(n_rest) + left.toarray())
        self.log_pivots = np.r_[self.log_pivots, np.log(np.diag(factor))]
        inverse = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
        self._rest_inverse = inverse + np.tril(inverse, -1).T

        self.covariances[:, width:, width:] = self._rest_inverse[rest.swapaxes(1, 2), rest]
        for levels in spans(n_levels, rows_at_a_time(width * n_rest)):
            dense = -self._regression[levels.start * width : levels.stop * width] @ self._rest_inverse
            cells = incidence.by_level[0][levels].indices
            self.covariances[cells, :width, width:] = dense[first[cells] - levels.start * width, rest[cells]]
        self.covariances[:, width:, :width] = self.covariances[:, :width, width:].swapaxes(1, 2)

    def solve(self, totals: Array) -> Array:
        """The covariance of all the coordinates, times vectors (coordinates, columns)."""
        first, rest = totals[: self._n_first], totals[self._n_first :]
        solved = (self._inverses @ first.reshape(*self._inverses.shape[:2], -1)).reshape(first.shape)
        rest = self._rest_inverse @ (rest - self._regression.T @ first)
        return np.vstack([solved - self._regression @ rest, rest])

    def root(self) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """Roots of the first grouping's covariance given the rest, and of the rest's, with the regression."""
        of_first = _block_diagonal(np.linalg.cholesky(self._inverses))
        return of_first, self._regression, np.linalg.cholesky(self._rest_inverse)


def _block_diagonal(blocks: Array) -> sparse.csr_array:
    return sparse.csr_array(sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))))
