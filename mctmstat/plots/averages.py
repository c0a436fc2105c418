"""A fit's density averaged over the rows' covariates, which is what a plot of those rows should follow."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from mctmstat.common.arrays import Array, spans
from mctmstat.distribution.conditional import Conditional
from mctmstat.distribution.regions import WORK_POINTS, even_nodes, grid_nodes
from mctmstat.plots.view import View
from mctmstat.results.fit import Fit
from mctmstat.rows.rows import Rows

FEW_ROWS = 60  # over whose covariates a pair's density is averaged exactly
MANY_ROWS = 4_000  # which stand for all
CHECKING_DRAWS = 24_000
COUNTED_DRAWS = 400_000
UNFRAMED = 5e-4  # the probability of each tail that a grid leaves out
MOST_ERROR = 0.015  # of a region's probability: over three standard errors of the checking draws
MOST_LOST = 0.05  # of the probability, by the grid
CELLS = 140  # on each side of a histogram of draws
BLUR = 2.0  # the standard deviation, in cells, by which counts of draws are smoothed


class Surface(NamedTuple):
    """A density of two responses on a grid, with the heights of its regions."""

    x: Array  # (x's nodes,)
    y: Array  # (y's nodes,)
    density: Array  # (y's nodes, x's nodes)
    heights: Array  # (regions,)

    @classmethod
    def holding(cls, x: Array, y: Array, density: Array, points: Array, shares: list[float]) -> "Surface":
        """The one whose regions hold these falling shares of the points `(2, points)`."""
        heights = np.quantile(_interpolated(x, y, density, points), 1 - np.array(shares))
        nudges = 1 + 1e-9 * np.arange(-len(shares), 0)  # contours must rise strictly, even on a flat density
        return cls(x, y, density, heights.clip(min=1e-300) * nudges)

    @property
    def mass(self) -> float:
        """The probability that the grid sees."""
        return float(np.gradient(self.y) @ self.density @ np.gradient(self.x))

    def shares_of(self, points: Array) -> Array:
        """The shares `(regions,)` of points `(2, points)` that lie in each region."""
        densities = _interpolated(self.x, self.y, self.density, points)
        return np.asarray((densities >= self.heights[:, None]).mean(axis=1))


class _Average(NamedTuple):
    """The laws on some rows, which together stand for all."""

    laws: Conditional
    counts: Array  # (rows,) how often each law counts

    @classmethod
    def of(cls, fit: Fit, rows: Rows, targets: tuple[int, ...], most_rows: int) -> "_Average":
        model = fit._design.model
        known = np.flatnonzero(rows.known[list(targets)].all(axis=0))
        usable = rows[known] if len(known) else rows
        if model.family.covariates or any(model.margins[j].blocks for j in targets):
            places, counts = _representatives(usable, targets[0], most_rows)
        else:
            places, counts = np.array([0]), np.array([1])
        return cls(Conditional.of(model, fit._working, targets, (), usable[places]), counts)

    def density(self, points: Array) -> Array:
        """The density `(points,)` at `(targets, points)`."""
        total = np.zeros(points.shape[1])
        for span in spans(len(self.counts), max(WORK_POINTS // points.shape[1], 1)):
            places = np.arange(span.start, span.stop)
            once_per_point = self.laws[np.repeat(places, points.shape[1])]
            densities = np.exp(once_per_point.log_density(np.tile(points, len(places))))
            total += self.counts[span] @ densities.reshape(len(places), -1)
        return np.asarray(total / self.counts.sum())

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """About so many, `(targets, draws)`."""
        places = np.repeat(np.arange(len(self.counts)), self.counts)
        return self.laws[places].draws(count // len(places), rng).reshape(len(self.laws.targets), -1)


def _representatives(rows: Rows, j: int, most_rows: int) -> tuple[Array, Array]:
    """The places of rows whose covariates stand for those of all, and how often each counts."""
    many = rows.representative_places(j, MANY_ROWS)
    covariates = np.vstack(rows[many].covariates)
    _, firsts, counts = np.unique(covariates, axis=1, return_index=True, return_counts=True)
    if len(firsts) <= most_rows:  # as under factors, whose groups then get their exact shares
        return many[firsts], counts
    return rows.representative_places(j, most_rows), np.ones(most_rows, dtype=int)


def average_density(fit: Fit, rows: Rows, targets: tuple[int, ...], points: Array, most_rows: int) -> Array:
    """The fitted density `(points,)` at `(targets, points)`, averaged over some of the rows' covariates."""
    return _Average.of(fit, rows, targets, most_rows).density(points)


def average_surface(
    fit: Fit, view: View, pair: tuple[int, int], rows: Rows, shares: list[float], nodes: int
) -> Surface:
    """The pair's averaged density on so many nodes a side, with regions that hold these falling shares.

    The exact average over a few rows is smooth and quick. But it is lumpy if the covariates nearly fix the
    responses, and a grid can miss a thin ridge. The density is then estimated from draws on many rows.
    """
    few = _Average.of(fit, rows, pair, FEW_ROWS)
    many = _Average.of(fit, rows, pair, MANY_ROWS)
    rng = np.random.default_rng(0)
    draws = many.draws(CHECKING_DRAWS, rng)
    surface = _exact_surface(view, few, draws, shares, nodes)
    errors = surface.shares_of(few.draws(CHECKING_DRAWS, rng)) - surface.shares_of(draws)
    if np.abs(errors).max() < MOST_ERROR and abs(surface.mass - 1) < MOST_LOST:
        return surface
    return _counted_surface(view, pair, many.draws(COUNTED_DRAWS, rng), shares)


def _exact_surface(view: View, average: _Average, draws: Array, shares: list[float], nodes: int) -> Surface:
    """That of an average, with regions that hold their shares of the draws `(2, draws)`."""
    a, b = average.laws.targets
    x = _nodes(view, a, draws[0], nodes)
    y = _nodes(view, b, draws[1], nodes)
    points = np.array(np.meshgrid(view.values_at(a, x), view.values_at(b, y))).reshape(2, -1)
    distinct, copies = np.unique(points, axis=1, return_inverse=True)
    density = average.density(distinct)[copies].reshape(len(y), len(x))
    return Surface.holding(x, y, density, draws, shares)


def _counted_surface(view: View, pair: tuple[int, int], draws: Array, shares: list[float]) -> Surface:
    """A smoothed histogram of draws `(2, draws)`."""
    x_edges, y_edges = (_even_places(view, j, own, CELLS + 1) for j, own in zip(pair, draws, strict=True))
    points = np.array([view.jittered(j, own, reach=0.5) for j, own in zip(pair, draws, strict=True)])
    counts, _, _ = np.histogram2d(points[1], points[0], [y_edges, x_edges])
    areas = np.outer(np.diff(y_edges), np.diff(x_edges))
    density = ndimage.gaussian_filter(counts, BLUR) / areas / points.shape[1]
    x = (x_edges[:-1] + x_edges[1:]) / 2
    y = (y_edges[:-1] + y_edges[1:]) / 2
    return Surface.holding(x, y, density, points, shares)


def _interpolated(x: Array, y: Array, density: Array, points: Array) -> Array:
    """A grid's density at points `(2, points)`, and zero beyond it."""
    interpolate = RegularGridInterpolator((x, y), density.T, bounds_error=False, fill_value=0)
    return np.asarray(interpolate(points.T))


def _nodes(view: View, j: int, draws: Array, count: int) -> Array:
    """About so many places on the axis of response j, closest together where these draws lie."""
    margin = view.design.model.margins[j]
    if margin.is_discrete:
        return _even_places(view, j, draws, count)
    framed = _framed(draws)
    nodes = grid_nodes(margin, framed, count)
    if not view.is_logarithmic(j):
        return nodes
    # A skewed density is high at small values that are hardly ever drawn, so go as far again below them.
    span = framed.max() / framed.min()
    return np.r_[np.geomspace(nodes[0] / span, nodes[0], count // 5, endpoint=False), nodes]


def _even_places(view: View, j: int, draws: Array, count: int) -> Array:
    """So many places on the axis of response j that span these draws, evenly after its warp."""
    margin = view.design.model.margins[j]
    if view.design.responses[j].levels:
        return view.grid(j, count)
    framed = _framed(draws)
    if margin.is_discrete:
        return np.linspace(framed.min() - 0.5, framed.max() + 0.5, count)
    return even_nodes(margin, framed, count)


def _framed(draws: Array) -> Array:
    """All but the most extreme."""
    low, high = np.quantile(draws[np.isfinite(draws)], [UNFRAMED, 1 - UNFRAMED], method="nearest")
    return np.asarray(draws[(low <= draws) & (draws <= high)])
