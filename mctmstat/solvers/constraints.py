"""Where the working parameters may lie: above their floors, and at the values that the user fixed."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mctmstat.common.arrays import Array
from mctmstat.model.model import Model


@dataclass(frozen=True, eq=False)
class Subspace:
    """Directions of movement: some coordinates, or combinations of them where equations tie them."""

    free: Array
    combinations: Array | None

    def reduce(self, vectors: Array) -> Array:
        return vectors[self.free] if self.combinations is None else self.combinations.T @ vectors[self.free]

    def reduce_matrix(self, matrix: Array) -> Array:
        if self.combinations is None and self.free.all():
            return matrix
        return self.reduce(self.reduce(matrix).T)

    def extend(self, vectors: Array) -> Array:
        extended = np.zeros((len(self.free), *vectors.shape[1:]))
        extended[self.free] = vectors if self.combinations is None else self.combinations @ vectors
        return extended


@dataclass(frozen=True, eq=False)
class Constraints:
    floors: Array
    end_increments: Array
    pinned: Array  # coordinates that a fixed parameter determines alone; NaN for the others
    equations: Array  # the other fixed parameters, as `equations @ params = targets`
    targets: Array

    @classmethod
    def of(cls, model: Model) -> "Constraints":
        pinned, equations, targets = np.full(model.size, np.nan), [], []
        for name, value in model.fixed.items():
            equation = model.linear_report[[model.places[name]]]
            if equation.nnz == 1:
                pinned[equation.indices[0]] = value / equation.data[0]
            else:
                length = np.linalg.norm(equation.data)
                equations.append(equation.toarray()[0] / length)
                targets.append(value / length)
        matrix = np.reshape(equations, (len(targets), model.size))
        return cls(model.floors, model.end_increments, pinned, matrix, np.array(targets))

    def subspace(self, held: Array | None = None) -> Subspace:
        """The directions that keep the fixed parameters, and the `held` coordinates, as they are."""
        free = np.isnan(self.pinned) if held is None else np.isnan(self.pinned) & ~held
        return Subspace(free, linalg.null_space(self.equations[:, free]) if len(self.targets) else None)

    def active(self, params: Array) -> Array:
        return params <= self.floors + 1e-10

    def step_floors(self, params: Array) -> Array:
        """How far each parameter may fall in one step.

        An end increment may shrink only tenfold. It stands under a logarithm, so once near zero it
        would climb back by mere doubling.
        """
        return np.where(self.end_increments, np.maximum(self.floors, params / 10), self.floors) - params
