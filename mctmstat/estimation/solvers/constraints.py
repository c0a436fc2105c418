"""Where the working parameters may lie: above their floors, and at the values that the user fixed."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array, whitener
from mctmstat.model.model import Model

AT_FLOOR = 1e-10  # a parameter this near its floor counts as on it
RANK_TOLERANCE = 1e-13  # the relative eigenvalue below which the scores do not vary in a direction


@dataclass(frozen=True, eq=False)
class Subspace:
    """Directions of movement: some coordinates, or combinations of them where equations tie them."""

    free: Array  # (params,): a mask of the coordinates that may move
    combinations: Array | None  # (free, directions), orthonormal; None if each free coordinate is a direction

    def reduce(self, vectors: Array) -> Array:
        """The components `(directions, ...)` of vectors `(params, ...)` along the directions."""
        if self.combinations is None:
            return vectors[self.free]
        return self.combinations.T @ vectors[self.free]

    def reduce_matrix(self, matrix: Array) -> Array:
        """A symmetric matrix `(params, params)`, restricted to `(directions, directions)`."""
        if self.combinations is None and self.free.all():
            return matrix
        return self.reduce(self.reduce(matrix).T)

    def extend(self, vectors: Array) -> Array:
        """The vectors `(params, ...)` that have these components `(directions, ...)`."""
        extended = np.zeros((len(self.free), *vectors.shape[1:]))
        if self.combinations is None:
            extended[self.free] = vectors
        else:
            extended[self.free] = self.combinations @ vectors
        return extended

    def extend_matrix(self, matrix: Array) -> Array:
        """The symmetric matrix `(params, params)` that has this part `(directions, directions)`."""
        if self.combinations is None and self.free.all():
            return matrix
        return self.extend(self.extend(matrix).T)

    def whitener(self, moments: Array) -> Array:
        """A matrix `(rank, params)` that whitens, within the subspace, scores with these second moments."""
        reduced = whitener(self.reduce_matrix(moments), RANK_TOLERANCE)
        return self.extend(reduced.T).T


@dataclass(frozen=True, eq=False)
class Constraints:
    """The lower bounds and the linear equations that a model's working parameters must meet."""

    floors: Array  # (params,): -inf where there is none
    end_increments: Array  # (params,): a mask of those that set a tail's slope or an ordinal level's width
    pinned: Array  # (params,): the value where a fixed parameter determines it alone; NaN for the others
    equations: Array  # (equations, params): the other fixed parameters, as `equations @ params = targets`
    targets: Array  # (equations,)

    @classmethod
    def of(cls, model: Model) -> "Constraints":
        pinned = np.full(model.size, np.nan)
        equations = []
        targets = []
        for parameter in model.parameters.fixed():
            value = parameter.fixed
            assert value is not None
            if parameter.kind.is_reciprocal:
                value = 1 / value
            equation = model.linear_report[[parameter.place]]
            if equation.nnz == 1:
                pinned[equation.indices[0]] = value / equation.data[0]
            else:
                length = np.linalg.norm(equation.data)
                equations.append(equation.toarray()[0] / length)
                targets.append(value / length)
        matrix = np.reshape(equations, (len(targets), model.size))
        return cls(model.parameters.floors, model.parameters.is_guarded, pinned, matrix, np.array(targets))

    def subspace(self, held: Array | None = None) -> Subspace:
        """The directions that change no fixed parameter, and no coordinate in the mask `held` `(params,)`."""
        free = np.isnan(self.pinned)
        if held is not None:
            free &= ~held
        if len(self.targets) == 0:
            return Subspace(free, None)
        return Subspace(free, linalg.null_space(self.equations[:, free]))

    def clip(self, params: Array) -> Array:
        """The parameters, with any that rounding took below its floor put back on it."""
        return np.maximum(params, self.floors)

    def active(self, params: Array) -> Array:
        """A mask of the parameters that are on their floors, in the shape of `params`."""
        return params <= self.floors + AT_FLOOR

    def step_floors(self, params: Array) -> Array:
        """Lower bounds on one step from `params`, in the same shape.

        An end increment may shrink only tenfold. It stands under a logarithm, so once near zero it
        would climb back by mere doubling.
        """
        shrunk = np.maximum(self.floors, params / 10)
        lowest = np.where(self.end_increments, shrunk, self.floors)
        return lowest - params
