"""log P(low < X <= high) for a multivariate t, with its derivatives, accurate in far tails.

X is a normal vector over a "scale" whose square is gamma, with mean 1 and shape df / 2. So the probability
is a normal rectangle with scaled ends, averaged over the scale. Gauss-Hermite's rule takes that average in
the signed root of the gamma deviance, about the scale that is most probable given the row's rectangle.

Ends are finite, `(dimensions, ..., rows)`. Matrices are `(dimensions, dimensions, ..., rows or 1)`.
`eta` is a scalar array, or `(cases, 1)` where `...` is the axis of cases.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.normal.intervals import log_interval
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI, diagonal
from mctmstat.core.normal.orthant import log_orthant
from mctmstat.core.normal.rectangles import Rectangle, log_rectangle
from mctmstat.core.student.constants import log_constant, stirling_error
from mctmstat.core.student.variables import normal_scores

# The rule's order, for df up to each of these bounds and then beyond. A small df spreads the scale widely.
DF_BOUNDS = (0.45, 0.9, 1.8, 3.5, 7, 20)
ORDERS = {
    "coarse": (192, 96, 40, 16, 10, 6, 4),  # for curvature
    "fine": (768, 320, 128, 48, 24, 14, 10),  # for the likelihood
    "finest": (1024, 512, 192, 80, 40, 24, 16),  # for predictions
}
FARTHEST_NODE = 7.0  # those beyond it have less than 1e-11 of the weight
CENTRING_STEPS = 2
DEVIANCE_STEPS = 8
SERIES_BELOW = 0.1
EXCESS_SERIES = 1 / special.factorial(np.arange(11, 1, -1))


def rule_order(df: float, lattice: str) -> int:
    """The order of a rule that is about as accurate as this lattice."""
    return ORDERS[lattice][np.searchsorted(DF_BOUNDS, df)]


def log_t_rectangle(
    low: Array, high: Array, matrix: Array, eta: Array, order: int, lattice: str, tightness: Array | None
) -> Rectangle:
    """The log probability and its derivatives. `lattice` and `tightness` are as in `log_rectangle`."""
    if len(low) == 0:
        return log_rectangle(low, high, matrix)
    if len(low) == 1:
        return _one_dimension(low, high, matrix, eta)
    log_p = np.full(low.shape[1:], -np.inf)
    by_low = np.zeros(low.shape)
    by_high = np.zeros(low.shape)
    by_matrix = np.zeros((len(low), *low.shape))
    # The derivatives are running means under the nodes' posterior weights, so no array holds all nodes.
    for scale, log_weight in centred_nodes(low, high, matrix, eta, order, tightness):
        part = log_rectangle(scale * low, scale * high, matrix, lattice, tightness)
        log_term = log_weight + part.log_probability
        log_p = np.logaddexp(log_p, log_term)
        share = np.exp(log_term - log_p)
        terms = (scale * part.by_low, scale * part.by_high, part.by_covariance)
        for mean, term in zip((by_low, by_high, by_matrix), terms, strict=True):
            mean += np.where(share > 0, share * (term - mean), 0)
    return Rectangle(log_p, by_low, by_high, by_matrix)


def log_t_orthant(low: Array, high: Array, matrix: Array, eta: Array, above: bool) -> Array:
    """The log probability `(rows,)` of rectangles that are open above, or else open below."""
    deviations = np.sqrt(diagonal(matrix))
    correlation = matrix / (deviations * deviations[:, None])
    bounds = (-low if above else high) / deviations
    if len(bounds) == 1:
        return special.log_ndtr(normal_scores(bounds[0], eta))
    order = rule_order(float(1 / eta), "finest" if len(bounds) == 2 else "fine")
    log_p = np.full(bounds.shape[1], -np.inf)
    for scale, log_weight in centred_nodes(low, high, matrix, eta, order):
        log_p = np.logaddexp(log_p, log_weight + log_orthant(scale * bounds, correlation))
    return log_p


def _one_dimension(low: Array, high: Array, variance: Array, eta: Array) -> Rectangle:
    """The rectangle with ends `(1, ...)`, which is an interval of their normal scores."""
    deviation = np.sqrt(variance[0])
    ends = np.concatenate([low, high]) / deviation
    log_p = log_interval(*normal_scores(ends, eta))
    log_kernels = -(1 + eta) / (2 * eta) * np.log1p(eta * ends**2)
    densities = np.exp(log_kernels + log_constant(eta, 1) - LOG_ROOT_TWO_PI - log_p)
    by_variance = (ends[0] * densities[0] - ends[1] * densities[1]) / (2 * variance)
    return Rectangle(log_p, -densities[:1] / deviation, densities[1:] / deviation, by_variance)


def centred_nodes(
    low: Array, high: Array, matrix: Array, eta: Array, order: int, tightness: Array | None = None
) -> Iterator[tuple[Array, Array]]:
    """The `scale_nodes`, centred for each row on the most probable scale given its rectangle."""
    # The first guess knows only the distance to the farthest interval.
    distances = np.clip(0, low, high) ** 2 / diagonal(matrix)
    centre = -np.log1p(eta * distances.max(axis=0))
    for _ in range(CENTRING_STEPS):
        scale = np.exp(centre / 2)
        part = log_rectangle(scale * low, scale * high, matrix, "coarse", tightness)
        rise = scale * (low * part.by_low + high * part.by_high).sum(axis=0)  # of log P in the log scale
        # At the mode, exp(centre) = 1 + eta rise. The rise is at most the dimension, and what it
        # lacks of that is taken to be proportional to exp(centre).
        lack = np.maximum(len(low) - rise, 0) / scale**2
        better = np.log1p(eta * len(low)) - np.log1p(eta * lack)
        centre = np.where(np.isfinite(better), better, centre)
    return scale_nodes(eta, order, centre)


def scale_nodes(eta: Array, order: int, centre: Array | float = 0.0) -> Iterator[tuple[Array, Array]]:
    """Each node's scale and log weight. `centre` `(..., rows)` shifts the log of the squared scale."""
    shape = 1 / (2 * eta)
    roots, log_weights = _hermite_rule(order)
    roots = roots.reshape(-1, *[1] * shape.ndim)
    logs = _deviance_inverse(roots / np.sqrt(shape))
    log_jacobians = np.log(roots / (np.sqrt(shape) * np.expm1(logs))) - stirling_error(shape)
    for log, log_weight, log_jacobian in zip(logs, log_weights, log_jacobians, strict=True):
        log_density_ratio = shape * (_excess(log) - _excess(log + centre))
        yield np.exp((log + centre) / 2), log_weight + log_jacobian + log_density_ratio


@cache
def _hermite_rule(order: int) -> tuple[Array, Array]:
    """Nodes and log weights `(nodes,)` for the standard normal law. An even order has no node at zero."""
    nodes, weights = special.roots_hermitenorm(order)
    matters = np.abs(nodes) < FARTHEST_NODE
    return nodes[matters], np.log(weights[matters]) - LOG_ROOT_TWO_PI


def _excess(t: Array) -> Array:
    """exp(t) - 1 - t, with all its digits near zero."""
    return np.where(np.abs(t) < SERIES_BELOW, t * t * np.polyval(EXCESS_SERIES, t), np.expm1(t) - t)


def _deviance_inverse(roots: Array) -> Array:
    """The t with the sign of each root and `_excess(t) = root^2 / 2`, by Newton's method."""
    wanted = roots**2 / 2
    t = np.where(roots > 0, np.log1p(np.abs(roots) + wanted), roots - wanted)
    for _ in range(DEVIANCE_STEPS):
        t -= (_excess(t) - wanted) / np.expm1(t)
    return t
