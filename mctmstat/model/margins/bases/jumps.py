"""A smooth basis with a jump at each point mass."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.factored import Matrix, stacked
from mctmstat.model.margins.bases.basis import SUPPORT_IN_SCORES, Basis

JUMP_WIDTH = 0.1  # beside the smooth basis's 1. Only the ends of a jump are read, so any width would do
LEAST_JUMP = 1e-4  # so that a mass keeps some probability where a stratum or a coreset has no row at it


@dataclass(frozen=True)
class Jumps(Basis):
    """Each mass has a stretch of positions to itself, over which its function rises and the others rest.

    So a row at a mass is an interval of positions, like a censored one. The smooth functions come first.
    """

    smooth: Basis
    places: tuple[float, ...]  # of the masses, as the smooth basis's positions

    name = "jumps"

    @classmethod
    def of(cls, smooth: Basis, places: Array) -> "Jumps":
        return cls(smooth.order + len(places), smooth, tuple(places.tolist()))

    @property
    def stretch(self) -> float:
        """The change in the smooth basis's position for each unit of this one's."""
        return 1 + JUMP_WIDTH * len(self.places)

    def position(self, smooth_position: Array, passed: Array) -> Array:
        """From the smooth basis's position, and the number of masses at or below the value."""
        return (smooth_position + JUMP_WIDTH * passed) / self.stretch

    @cached_property
    def _starts(self) -> Array:
        return np.array(self.places) + JUMP_WIDTH * np.arange(len(self.places))

    def split(self, t: Array) -> tuple[Array, Array]:
        """The smooth basis's position (rows,), and the share of each jump that is passed (masses, rows)."""
        stretched = t * self.stretch
        passed = ((stretched - self._starts[:, None]) / JUMP_WIDTH).clip(0, 1)
        return stretched - JUMP_WIDTH * passed.sum(axis=0), passed

    def __call__(self, t: Array) -> tuple[Array, Array]:
        return self._beside(self.smooth, t)

    @property
    def is_banded(self) -> bool:
        return self.smooth.is_banded

    def factored(self, t: Array) -> tuple[Matrix, Matrix]:
        return self._beside(self.smooth.factored, t)

    def _beside(self, smooth: Callable[[Array], tuple[Matrix, Matrix]], t: Array) -> tuple[Matrix, Matrix]:
        smooth_position, passed = self.split(t)
        values, slopes = smooth(smooth_position)
        return stacked([values, passed]), stacked([slopes * self.stretch, np.zeros_like(passed)])

    def fill_values(self, t: Array, out: Array) -> None:
        smooth_position, out[self.smooth.order + 1 :] = self.split(t)
        self.smooth.fill_values(smooth_position.astype(out.dtype), out[: self.smooth.order + 1])

    @property
    def abscissae(self) -> Array:
        after_jumps = 1 + JUMP_WIDTH * np.arange(1, len(self.places) + 1)
        return np.r_[self.smooth.abscissae, after_jumps] / self.stretch

    @property
    def guarded(self) -> list[int]:
        of_smooth = [k % (self.smooth.order + 1) for k in self.smooth.guarded]
        return [*of_smooth, *range(self.smooth.order + 1, self.order + 1)]

    @property
    def floors(self) -> Array:
        return np.r_[self.smooth.floors, np.full(len(self.places), LEAST_JUMP)]

    def rough_scores(self, t: Array) -> Array:
        return SUPPORT_IN_SCORES * (t - 0.5)

    def contains(self, other: Basis) -> bool:
        return isinstance(other, Jumps) and other.places == self.places and self.smooth.contains(other.smooth)
