"""The penalized functions of a smooth in one covariate.

It is a natural or periodic cubic spline: a straight line, which is free, plus splines that are penalized by
the integral of their squared second derivative.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array

ROUGHEST = 1e28  # over the smoothest function's roughness. Knots that nearly coincide would give more


@dataclass(frozen=True, eq=False)
class PenalizedSplines:
    """Splines that are orthonormal at the knots, to each other and to the free functions, smoothest first."""

    knots: Array  # (knots,). A periodic spline's last is its first plus the period
    is_periodic: bool
    heights: Array  # at the knots, (knots, functions)
    roughness: Array  # (functions,); their median is 1, whatever far values do to the smoothest

    n_inputs = 1

    @classmethod
    def of(cls, knots: Array, is_periodic: bool) -> "PenalizedSplines":
        places = _unit_places(knots, knots)
        if is_periodic:
            distinct = linalg.null_space(np.ones((1, len(knots) - 1)))
            heights = np.vstack([distinct, distinct[:1]])
        else:
            heights = linalg.null_space(np.array([np.ones(len(knots)), places]))

        # A second derivative is linear between knots, so two Gauss points integrate its square exactly.
        widths = np.diff(places)[:, None]
        nodes = places[:-1, None] + widths * (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
        bends = _spline(places, heights, is_periodic)(nodes, 2) * np.sqrt(widths / 2)[..., None]
        _, roots, rotation = np.linalg.svd(bends.reshape(nodes.size, -1), full_matrices=False)
        heights = heights @ rotation[::-1].T * np.sqrt(len(knots))
        roughness = np.maximum(roots[::-1] ** 2, roots[0] ** 2 / ROUGHEST)
        return cls(knots, is_periodic, heights, roughness / np.median(roughness))

    def __len__(self) -> int:
        return len(self.roughness)

    @cached_property
    def _functions(self) -> Any:
        return _spline(_unit_places(self.knots, self.knots), self.heights, self.is_periodic)

    @property
    def shares(self) -> Array:
        """Of each function's roughness in each of its penalties, (penalties, functions)."""
        return np.ones((1, len(self)))

    def lines(self, x: Array) -> Array:
        """Its free columns at x (1, rows): none if it is periodic, or else a standardized line."""
        return (x[:0] if self.is_periodic else x - self.knots.mean()) / self.knots.std()

    def __call__(self, x: Array) -> Array:
        """Their values (functions, rows) at x (1, rows). Beyond the knots they repeat, or run straight."""
        places = _unit_places(x[0], self.knots)
        if self.is_periodic:
            return self._functions(places % 1).T
        nearest = places.clip(0, 1)
        values = self._functions(nearest)
        beyond = np.flatnonzero(places != nearest)
        if len(beyond):
            values[beyond] += self._functions(nearest[beyond], 1) * (places - nearest)[beyond, None]
        return values.T


def _unit_places(x: Array, knots: Array) -> Array:
    return (x - knots[0]) / (knots[-1] - knots[0])


def _spline(places: Array, heights: Array, is_periodic: bool) -> Any:
    from scipy.interpolate import CubicSpline  # slow to import, and most models do without it

    return CubicSpline(places, heights, bc_type="periodic" if is_periodic else "natural")
