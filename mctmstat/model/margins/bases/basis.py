"""What every basis offers.

Theta is written as a first value plus increments. The first basis function is then the constant and
the others rise from 0 to 1, so a transformation is monotone when no increment is negative.

Positions t are (rows,). Values and slopes are (order + 1, rows).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.factored import Matrix

SUPPORT_IN_SCORES = 4.65  # the width between a normal's 1% and 99% quantiles, the default support


@dataclass(frozen=True)
class Basis(ABC):
    """`order + 1` functions of a position t."""

    order: int

    name: ClassVar[str]  # as the summary prints it
    least_increment: ClassVar[float] = 0.0

    @abstractmethod
    def __call__(self, t: Array) -> tuple[Array, Array]:
        """Values and slopes at any position."""

    @property
    def is_banded(self) -> bool:
        """Whether `factored` saves time on many rows."""
        return False

    def factored(self, t: Array) -> tuple[Matrix, Matrix]:
        """The values and slopes, as `Factored` matrices if the basis is banded."""
        return self(t)

    def slopes(self, t: Array) -> Array:
        """The slopes alone."""
        return self(t)[1]

    def fill_values(self, t: Array, out: Array) -> None:
        """Write the values alone into `out`, which has the precision of t."""
        out[:] = self(t)[0]

    @property
    @abstractmethod
    def abscissae(self) -> Array:
        """The theta for which the transformation is t itself, (order + 1,)."""

    @property
    @abstractmethod
    def guarded(self) -> list[int]:
        """The places of the increments that must stay positive, since the loss can take their logarithm."""

    @abstractmethod
    def rough_scores(self, t: Array) -> Array:
        """A guess at the normal scores that needs no parameters."""

    @property
    def floors(self) -> Array:
        """Lower bounds on the first value and the increments, (order + 1,)."""
        return np.r_[-np.inf, np.full(self.order, self.least_increment)]

    def contains(self, other: "Basis") -> bool:
        """Whether it can make every transformation that the other can, on one support."""
        return self == other


@dataclass(frozen=True)
class SmoothBasis(Basis):
    """Smooth functions on [0, 1], continued along their tangents."""

    least_order: ClassVar[int] = 1

    @classmethod
    def for_data(cls, order: int, knots: Callable[[int], Array]) -> Self:
        """The basis for some data. `knots(count)` gives so many positions that follow its quantiles."""
        return cls(order)

    @abstractmethod
    def inside(self, t: Array) -> tuple[Array, Array]:
        """Values and slopes at positions within [0, 1]. At an end only the outermost function has a slope."""

    def __call__(self, t: Array) -> tuple[Array, Array]:
        nearest = t.clip(0, 1)
        values, slopes = self.inside(nearest)
        beyond = t - nearest
        values[1] += slopes[1] * np.minimum(beyond, 0)
        values[-1] += slopes[-1] * np.maximum(beyond, 0)
        return values, slopes

    def slopes(self, t: Array) -> Array:
        return self.inside(t.clip(0, 1))[1]

    @property
    def guarded(self) -> list[int]:
        return [1, -1]

    def rough_scores(self, t: Array) -> Array:
        return SUPPORT_IN_SCORES * (t - 0.5)
