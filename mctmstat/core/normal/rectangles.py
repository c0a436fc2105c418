"""log P(low < Z <= high) for normal Z, with its derivatives, smooth in its arguments and safe in far tails.

One and two dimensions are exact. More use Genz's separation of variables on a fixed lattice.
Vectors have their own axis first, matrices their two; the other axes, written `...`, broadcast.
A name `by_x` is the derivative of the log probability in x.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.normal.intervals import FAR, log_interval, lower_side, scaled_density
from mctmstat.core.normal.lattice import integrate_on_lattice
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI, diagonal

MOST_DIMENSIONS = 10
NEGLIGIBLE_CORNER = -10  # the probability below this score is under 1e-23
QUADRATURE_BELOW = 1e-5  # for smaller probabilities, the absolute error of Owen's formula is not good enough
ROUGH_QUADRATURE_BELOW = 1e-9  # likewise, where seven digits will do
QUADRATURE_NODES = 32  # on each side of the peak


class Rectangle(NamedTuple):
    """The log probability of a rectangle, and its derivatives."""

    log_probability: Array  # (...)
    by_low: Array  # (dimensions, ...)
    by_high: Array  # (dimensions, ...)
    by_covariance: Array  # (dimensions, dimensions, ...), symmetric


def log_rectangle(
    low: Array,
    high: Array,
    covariance: Array,
    lattice: str = "fine",
    tightness: Array | None = None,
    is_rough: bool = False,
) -> Rectangle:
    """log P(low < Z <= high) for normal Z of mean zero, and its derivatives.

    Parameters
    ----------
    low, high : (dimensions, ...)
        The ends, which may be infinite.
    covariance : (dimensions, dimensions, ...)
    lattice : {"coarse", "fine", "finest"}
        How accurate the result is in three or more dimensions.
    tightness : (dimensions, ...), optional
        Orders the lattice's variables, least first. By default, each interval's log probability.
        It must not depend on parameters, if the result is to be smooth.
    is_rough : bool
        Whether seven digits will do in two dimensions.
    """
    if len(low) == 0:
        return Rectangle(np.zeros(low.shape[1:]), low, high, low[:, None])
    deviations = np.sqrt(diagonal(covariance))
    deviation_products = deviations * deviations[:, None]
    correlation = covariance / deviation_products
    low = (low / deviations).clip(-FAR, FAR)
    high = (high / deviations).clip(-FAR, FAR)
    unit = _standardized(low, high, correlation, lattice, tightness, is_rough)

    # A variance acts through its deviation, which divides both ends, and a row and a column of correlations.
    through_ends = low * unit.by_low + high * unit.by_high
    through_correlations = 2 * (unit.by_covariance * correlation).sum(axis=1)
    by_covariance = unit.by_covariance / deviation_products
    diagonal(by_covariance)[...] -= (through_ends + through_correlations) / (2 * deviations**2)
    return Rectangle(unit.log_probability, unit.by_low / deviations, unit.by_high / deviations, by_covariance)


def bivariate(h: Array, k: Array, rho: Array) -> Array:
    """P(Z1 <= h, Z2 <= k) for standard normals of correlation `rho`, elementwise.

    This is Owen's (1956) formula, with an absolute error near 1e-16.
    """
    # The formula divides by all three, so they are kept off zero.
    h = np.where(np.abs(h) < 1e-100, 1e-100, h)
    k = np.where(np.abs(k) < 1e-100, 1e-100, k)
    root = np.sqrt(np.maximum((1 - rho) * (1 + rho), 1e-100))
    tails = special.owens_t(h, (k - rho * h) / (h * root)) + special.owens_t(k, (h - rho * k) / (k * root))
    opposite_signs = h * k < 0
    probability = (special.ndtr(h) + special.ndtr(k) - opposite_signs) / 2 - tails
    return probability.clip(0, 1)


def _standardized(
    low: Array, high: Array, correlation: Array, lattice: str, tightness: Array | None, is_rough: bool
) -> Rectangle:
    """`log_rectangle` for finite ends and unit variances. The diagonal of `by_covariance` is left zero."""
    if len(low) == 1:
        return _one_dimension(low, high)
    if len(low) == 2:
        return _two_dimensions(low, high, correlation[0, 1], is_rough)
    if tightness is None:
        tightness = log_interval(low, high)
    return Rectangle(*integrate_on_lattice(low, high, correlation, lattice, tightness))


def _one_dimension(low: Array, high: Array) -> Rectangle:
    """The standardized rectangle with ends `(1, ...)`."""
    log_p = log_interval(low[0], high[0])
    by_low = -scaled_density(low, -log_p)
    by_high = scaled_density(high, -log_p)
    return Rectangle(log_p, by_low, by_high, np.zeros((1, *low.shape)))


def _two_dimensions(low: Array, high: Array, rho: Array, is_rough: bool) -> Rectangle:
    """The standardized rectangle with ends `(2, ...)` and correlation `rho` `(...)`."""
    rho = np.broadcast_to(rho, low.shape[1:])
    deviation = _conditional_deviation(rho)

    probability = _probability_from_corners(low, high, rho)
    small = ~(probability > (ROUGH_QUADRATURE_BELOW if is_rough else QUADRATURE_BELOW))  # NaN included
    log_p = np.log(np.where(small, 1, probability))
    if small.any():
        log_p[small] = _log_probability_by_quadrature(low[:, small], high[:, small], rho[small])

    def edge_density(ends: Array) -> Array:
        """Each variable's density at its end, times the chance of the other's interval there, over P."""
        other_low = (low[::-1] - rho * ends) / deviation
        other_high = (high[::-1] - rho * ends) / deviation
        return scaled_density(ends, log_interval(other_low, other_high) - log_p)

    # Plackett's identity: the derivative of the bivariate CDF in rho is the bivariate density.
    corner_densities = np.zeros_like(log_p)
    for h, k, sign in _corners(low, high):
        k_given_h = (k - rho * h) / deviation
        corner_densities += sign * scaled_density(h, -(k_given_h**2) / 2 - LOG_ROOT_TWO_PI - log_p)
    by_entry = corner_densities / (2 * deviation)  # rho stands in two entries, and each gets half
    zero = np.zeros_like(log_p)
    by_correlation = np.array([[zero, by_entry], [by_entry, zero]])
    return Rectangle(log_p, -edge_density(low), edge_density(high), by_correlation)


def _conditional_deviation(rho: Array) -> Array:
    """The standard deviation of one standard normal given another, without cancellation near |rho| = 1."""
    return np.sqrt((1 - rho) * (1 + rho))


def _corners(low: Array, high: Array) -> list[tuple[Array, Array, int]]:
    """The two coordinates of each corner, and the sign of the CDF there in the rectangle's probability."""
    return [
        (low[0], low[1], 1),
        (low[0], high[1], -1),
        (high[0], low[1], -1),
        (high[0], high[1], 1),
    ]


def _probability_from_corners(low: Array, high: Array, rho: Array) -> Array:
    """The probability `(...)` of rectangles with ends `(2, ...)`, with an absolute error near 1e-16."""
    low, high, mirrored = lower_side(low, high)
    rho = np.where(mirrored[0] == mirrored[1], rho, -rho)
    probability = np.zeros(rho.shape)
    for h, k, sign in _corners(low, high):
        matters = np.minimum(h, k) > NEGLIGIBLE_CORNER
        probability[matters] += sign * bivariate(h[matters], k[matters], rho[matters])
    return probability


def _log_probability_by_quadrature(low: Array, high: Array, rho: Array) -> Array:
    """The log probability `(rows,)` of improbable rectangles with ends `(2, rows)` and `rho` `(rows,)`.

    Let x be the variable with the less probable interval, and y the other. This integrates x's density times
    the conditional probability of y's interval, outwards from the rectangle's point of highest density.
    """
    swapped = log_interval(low[0], high[0]) > log_interval(low[1], high[1])
    # From here on, arrays are (rows, 1) or (rows, nodes).
    x_low, y_low = np.where(swapped, low[::-1], low)[..., None]
    x_high, y_high = np.where(swapped, high[::-1], high)[..., None]
    rho = rho[:, None]
    deviation = _conditional_deviation(rho)

    x_peak = (rho * np.clip(0, y_low, y_high)).clip(x_low, x_high)
    y_peak = (rho * x_peak).clip(y_low, y_high)
    slope = np.abs(x_peak - rho * (y_peak - rho * x_peak) / deviation**2)  # of the log density, along x
    scale = 1 / (slope + 1 / deviation)  # the distance over which the integrand changes
    reach = np.minimum(9, 45 / (slope + 1e-300))  # by then it has fallen by a factor of exp(-40)

    nodes, weights = _legendre_rule()
    log_terms = []
    for direction, room in ((-1, x_peak - x_low), (1, x_high - x_peak)):
        # Nodes spread like sinh: dense at the peak, where the integrand may turn sharply.
        length = np.arcsinh(np.minimum(room, reach) / scale)
        x = x_peak + direction * scale * np.sinh(length * nodes)
        with np.errstate(divide="ignore"):  # a peak on the edge leaves no room on that side
            log_weights = np.log(weights * length * scale * np.cosh(length * nodes))
        log_y_given_x = log_interval((y_low - rho * x) / deviation, (y_high - rho * x) / deviation)
        log_terms.append(log_weights - x * x / 2 + log_y_given_x)
    return special.logsumexp(np.hstack(log_terms), axis=1) - LOG_ROOT_TWO_PI


@cache
def _legendre_rule() -> tuple[Array, Array]:
    """The nodes and weights of the Gauss-Legendre rule on (0, 1), each `(nodes,)`."""
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODES)
    return (nodes + 1) / 2, weights / 2
