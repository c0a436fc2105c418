"""Rules for the mean of a function of standard normal variables."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.noise import even_noise

NEGLIGIBLE = 1e-8  # a node's weight


@dataclass(frozen=True, eq=False)
class Nodes:
    """Positive weights, under which the points have exactly the mean zero and the covariance I."""

    points: Array  # (nodes, dimensions)
    weights: Array  # (nodes,)

    @classmethod
    def standardized(cls, points: Array, weights: Array) -> "Nodes":
        """From points that are symmetric about zero."""
        weights = weights / weights.sum()
        points, weights = points[weights > NEGLIGIBLE], weights[weights > NEGLIGIBLE]
        weights /= weights.sum()
        variances, axes = np.linalg.eigh((points.T * weights) @ points)
        return cls(points @ (axes / np.sqrt(variances)) @ axes.T, weights)

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def squares(self) -> Array:
        """Each point's products of two coordinates, (nodes, dimensions^2)."""
        return (self.points[:, :, None] * self.points[:, None]).reshape(len(self), -1)

    @cached_property
    def _regression(self) -> Array:
        roots = np.sqrt(self.weights)
        design = np.column_stack([np.ones(len(self)), self.points, self.squares / 2])
        return np.linalg.pinv(design * roots[:, None], 1e-10)[1:] * roots

    def quadratic(self, values: Array) -> tuple[Array, Array]:
        """The gradients (n, dimensions) and Hessians of quadratics that are fitted to values (nodes, n)."""
        size = self.points.shape[1]
        coefficients = (values - self.weights @ values).T @ self._regression.T
        return coefficients[:, :size], coefficients[:, size:].reshape(-1, size, size)


@cache
def fewest_nodes(dimensions: int) -> Nodes:
    """Just enough to determine a quadratic."""
    axes = np.eye(dimensions)
    half = np.array([*axes, *(first + second for first, second in combinations(axes, 2))])
    return Nodes.standardized(np.vstack([0 * axes[0], half, -half]), np.ones(2 * len(half) + 1))


@cache
def hermite_nodes(dimensions: int, count: int) -> Nodes:
    """Gauss and Hermite's rule with so many points along each axis."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    places = np.array(list(product(range(count), repeat=dimensions)))
    return Nodes.standardized(points[places], weights[places].prod(axis=1))


@cache
def scattered_nodes(dimensions: int, count: int) -> Nodes:
    """So many quasi-random points, for dimensions that are too many for a grid."""
    half = even_noise(dimensions, count // 2).T
    return Nodes.standardized(np.vstack([half, -half]), np.ones(count))


def even_nodes(spacing: float) -> Nodes:
    """A grid in one dimension, which follows any function that is smooth over this spacing."""
    count = int(np.ceil(6 / spacing))
    points = spacing * np.arange(-count, count + 1)
    return Nodes.standardized(points[:, None], np.exp(-(points**2) / 2))
