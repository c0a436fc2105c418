"""The penalized functions of a smooth in two covariates, and where its rows lie. Points are (2, rows).

They have the members of `PenalizedSplines`, so that a `Curve` can hold either.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from mctmstat.core.arrays import Array, row_products
from mctmstat.core.splines import ROUGHEST, PenalizedSplines

SQUARES = 24  # along each side of a footprint
FAR = 0.15  # of those sides


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """Radial functions, penalized by their bending energy, which no rotation of the plane changes."""

    knots: Array  # (2, knots)
    loadings: Array  # of the radial function about each knot, (functions, knots)
    roughness: Array  # (functions,)

    n_inputs = 2

    @classmethod
    def of(cls, points: Array, count: int) -> "ThinPlate":
        """With so many knots, which lie thickest where the distinct `points` do."""
        knots = np.column_stack([cell.mean(axis=1) for cell in even_cells(points, count)])
        draft = cls(knots, np.empty(0), np.empty(0))
        beyond_plane = linalg.null_space(np.vstack([np.ones(count), draft.lines(knots)]))
        energies, axes = np.linalg.eigh(beyond_plane.T @ draft._radial(knots) @ beyond_plane)
        energies = energies.clip(energies[-1] / np.sqrt(ROUGHEST))[::-1]
        loadings = (beyond_plane @ axes[:, ::-1] / energies).T * np.sqrt(count)
        return cls(knots, loadings, np.median(energies) / energies)

    def __len__(self) -> int:
        return len(self.roughness)

    @property
    def shares(self) -> Array:
        return np.ones((1, len(self)))

    def lines(self, points: Array) -> Array:
        """The free plane's two columns: the points, from the knots' centre, in one unit for both."""
        return (points - self.knots.mean(axis=1, keepdims=True)) / np.sqrt(self.knots.var(axis=1).mean())

    def _radial(self, points: Array) -> Array:
        """r^2 log(r^2) at the distance r from each knot, (knots, rows)."""
        (x, z), (knot_x, knot_z) = self.lines(points), self.lines(self.knots)
        squares = (x - knot_x[:, None]) ** 2 + (z - knot_z[:, None]) ** 2
        return special.xlogy(squares, squares)

    def __call__(self, points: Array) -> Array:
        return self.loadings @ self._radial(points)


@dataclass(frozen=True, eq=False)
class TensorProduct:
    """The products of two curves' functions. It has a penalty along each covariate, whatever their units."""

    margins: tuple[PenalizedSplines, PenalizedSplines]

    n_inputs = 2

    @cached_property
    def _all_roughness(self) -> Array:
        """Along each covariate, (2, products). Zero for the constant and for a line."""
        each = [np.r_[np.zeros(2 - own.is_periodic), own.roughness] for own in self.margins]
        return np.array(np.meshgrid(*each, indexing="ij")).reshape(2, -1)

    @property
    def _is_penalized(self) -> Array:
        return np.asarray(self._all_roughness.any(axis=0))

    @property
    def roughness(self) -> Array:
        return self._all_roughness.sum(axis=0)[self._is_penalized]

    @property
    def shares(self) -> Array:
        return self._all_roughness[:, self._is_penalized] / self.roughness

    def __len__(self) -> int:
        return len(self.roughness)

    def _free(self, points: Array) -> list[Array]:
        """Each margin's constant and line."""
        pairs = zip(self.margins, points, strict=True)
        return [np.vstack([np.ones(len(x)), own.lines(x[None])]) for own, x in pairs]

    def lines(self, points: Array) -> Array:
        """The free columns: each covariate's line, and their product."""
        return row_products(*self._free(points))[1:]

    def __call__(self, points: Array) -> Array:
        parts = zip(self._free(points), self.margins, points, strict=True)
        functions = [np.vstack([free, own(x[None])]) for free, own, x in parts]
        return row_products(*functions)[self._is_penalized]


@dataclass(frozen=True, eq=False)
class Footprint:
    """The squares of a grid over some points that hold any of them."""

    corner: Array  # (2, 1)
    sides: Array  # (2, 1)
    centres: Array  # (2, squares), as shares of the sides

    @classmethod
    def of(cls, points: Array) -> "Footprint":
        corner, sides = points.min(axis=1, keepdims=True), np.ptp(points, axis=1, keepdims=True).clip(1e-100)
        return cls(corner, sides, np.unique(np.round((points - corner) / sides * SQUARES), axis=1) / SQUARES)

    def is_far(self, points: Array) -> Array:
        """A mask (rows,). Between the points of a coarse design nothing is."""
        from scipy.spatial import KDTree

        tree = KDTree(self.centres.T)
        spacing = np.median(tree.query(tree.data, 2)[0][:, 1].clip(max=1))
        places = np.nan_to_num((points - self.corner) / self.sides).clip(-9, 9)
        return np.asarray(tree.query(places.T)[0] > max(FAR, spacing)) & np.isfinite(points).all(axis=0)


def even_cells(points: Array, count: int) -> list[Array]:
    """The points in so many cells of equal size, by cutting each cell across its longer side."""
    if count == 1:
        return [points]
    longer = int(points.std(axis=1).argmax())
    ordered = points[:, np.lexsort((points[1 - longer], points[longer]))]
    fewer = count // 2
    cut = round(points.shape[1] * fewer / count)
    return even_cells(ordered[:, :cut], fewer) + even_cells(ordered[:, cut:], count - fewer)
