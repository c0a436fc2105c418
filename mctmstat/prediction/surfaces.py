"""Two responses' density on a grid, averaged over the rows' covariates, with the heights of its regions."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.model.margins.margin import Margin
from mctmstat.model.margins.ordinal import OrdinalMargin
from mctmstat.model.model import Model
from mctmstat.prediction.averages import MANY_ROWS, Average
from mctmstat.prediction.regions import even_nodes, grid_nodes, interpolated

FEW_ROWS = 60  # over whose covariates a pair's density is averaged exactly
CHECKING_DRAWS = 24_000
COUNTED_DRAWS = 400_000
UNFRAMED = 5e-4  # the probability of each tail that a grid leaves out
MOST_ERROR = 0.015  # of a region's probability: over three standard errors of the checking draws
MOST_LOST = 0.05  # of the probability, by the grid
JITTER = 0.35  # how far a plot moves a discrete value, at most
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
        """The surface whose regions hold these falling shares of the points `(2, points)`."""
        heights = np.quantile(interpolated(x, y, density, points), 1 - np.array(shares))
        nudges = 1 + 1e-9 * np.arange(-len(shares), 0)  # contours must rise strictly, even on a flat density
        return cls(x, y, density, heights.clip(min=1e-300) * nudges)

    @property
    def mass(self) -> float:
        """The probability that the grid covers."""
        return float(np.gradient(self.y) @ self.density @ np.gradient(self.x))

    def shares_of(self, points: Array) -> Array:
        """The shares `(regions,)` of points `(2, points)` that lie in each region."""
        densities = interpolated(self.x, self.y, self.density, points)
        return np.asarray((densities >= self.heights[:, None]).mean(axis=1))


def average_surface(
    model: Model, params: Array, pair: tuple[int, int], rows: Rows, shares: list[float], nodes: int
) -> Surface:
    """The pair's averaged density on so many nodes a side, with regions that hold these falling shares.

    The exact average over a few rows is smooth and quick. But it is lumpy if the covariates nearly fix the
    responses, and a grid can miss a thin ridge. The density is then estimated from draws on many rows.
    """
    few = Average.of(model, params, rows, pair, FEW_ROWS)
    many = Average.of(model, params, rows, pair, MANY_ROWS)
    rng = np.random.default_rng(0)
    if set(pair) & set(model.massed):  # a grid of densities would miss their probabilities
        return _counted_surface(model, pair, many.draws(COUNTED_DRAWS, rng), shares)
    draws = many.draws(CHECKING_DRAWS, rng)
    surface = _exact_surface(few, draws, shares, nodes)
    errors = surface.shares_of(few.draws(CHECKING_DRAWS, rng)) - surface.shares_of(draws)
    if np.abs(errors).max() < MOST_ERROR and abs(surface.mass - 1) < MOST_LOST:
        return surface
    return _counted_surface(model, pair, many.draws(COUNTED_DRAWS, rng), shares)


def _exact_surface(average: Average, draws: Array, shares: list[float], nodes: int) -> Surface:
    """The exact average density, with regions that hold their shares of the draws `(2, draws)`."""
    first, second = average.laws.margins
    x = _nodes(first, draws[0], nodes)
    y = _nodes(second, draws[1], nodes)
    points = np.array(np.meshgrid(values_at(first, x), values_at(second, y))).reshape(2, -1)
    distinct, copies = np.unique(points, axis=1, return_inverse=True)
    density = average.density(distinct)[copies].reshape(len(y), len(x))
    return Surface.holding(x, y, density, draws, shares)


def _counted_surface(model: Model, pair: tuple[int, int], draws: Array, shares: list[float]) -> Surface:
    """A smoothed histogram of draws `(2, draws)`."""
    a, b = pair
    points = np.array([jittered(model, a, draws[0], 0.5), jittered(model, b, draws[1], 0.5)])
    x_edges = _even_places(model.margins[a], draws[0], CELLS + 1)
    y_edges = _even_places(model.margins[b], draws[1], CELLS + 1)
    counts, _, _ = np.histogram2d(points[1], points[0], [y_edges, x_edges])
    areas = np.outer(np.diff(y_edges), np.diff(x_edges))
    density = ndimage.gaussian_filter(counts, BLUR) / areas / points.shape[1]
    x = (x_edges[:-1] + x_edges[1:]) / 2
    y = (y_edges[:-1] + y_edges[1:]) / 2
    return Surface.holding(x, y, density, points, shares)


def values_at(margin: Margin, places: Array) -> Array:
    """A response's values at places on its axis. A discrete value covers the unit interval around it."""
    if not margin.is_discrete:
        return places
    # An end lies halfway to the next value.
    within_ends = places.clip(places.min() + 1e-4, places.max() - 1e-4)
    return within_ends.round()


def jittered(model: Model, j: int, y: Array, reach: float = JITTER) -> Array:
    """Values `(rows,)` of response j. Each with a probability moves at random, by up to `reach` strips."""
    margin = model.margins[j]
    moves = np.random.default_rng(j).uniform(-reach, reach, len(y))
    return y + moves * margin.strip_width * margin.is_mass(y)


def _nodes(margin: Margin, draws: Array, count: int) -> Array:
    """About so many places on a response's axis, closest together where these draws lie."""
    if margin.is_discrete:
        return _even_places(margin, draws, count)
    framed = _framed(draws)
    nodes = grid_nodes(margin, framed, count)
    if not margin.warp.is_logarithm:
        return nodes
    # A skewed density is high at small values that are hardly ever drawn, so go as far again below them.
    span = framed.max() / framed.min()
    return np.r_[np.geomspace(nodes[0] / span, nodes[0], count // 5, endpoint=False), nodes]


def _even_places(margin: Margin, draws: Array, count: int) -> Array:
    """So many places on a response's axis that span these draws, evenly after its warp."""
    if isinstance(margin, OrdinalMargin):
        return np.linspace(-0.5, margin.n_levels - 0.5, count)
    framed = _framed(draws)
    if margin.is_discrete:
        return np.linspace(framed.min() - 0.5, framed.max() + 0.5, count)
    if len(margin.mass_values):  # whose warp may crowd the places beside a bound
        return np.linspace(framed.min() - margin.strip_width, framed.max() + margin.strip_width, count)
    return even_nodes(margin, framed, count)


def _framed(draws: Array) -> Array:
    """The finite draws, without the most extreme ones."""
    low, high = np.quantile(draws[np.isfinite(draws)], [UNFRAMED, 1 - UNFRAMED], method="nearest")
    return np.asarray(draws[(low <= draws) & (draws <= high)])
