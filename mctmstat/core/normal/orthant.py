"""P(Z <= b) for correlated standard normal Z: vectorized, deterministic, and accurate in far tails.

Two dimensions have a closed form in Owen's T. More use Genz's (1992) separation of variables on fixed
Sobol points, with the minimax tilting of Botev (2017) where the probability is small. A point's
result depends on that point alone.

Write Z = L e, with L the Cholesky factor and e standard normal. Given the earlier e, Z_j <= b_j is a bound
on e_j. Each e_j is drawn below its bound from a normal whose mean is its "tilt", and the probability is the
mean importance weight of these draws.

A "point" is one vector b, and a "node" is one Sobol vector. In the private functions `bounds` and `tilts`
are `(points, size)`, and `matrices` and `factor` are `(points, size, size)`.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array, spans
from mctmstat.core.normal.rectangles import bivariate
from mctmstat.core.sizes import CACHE_BUDGET, rows_at_a_time

# A point is refined until its estimated standard error is below both.
ABSOLUTE_ERROR = 3e-5
RELATIVE_ERROR = 2e-3
SCRAMBLES = 8  # independent Sobol sequences, whose spread gives the standard error
FIRST_NODES = 32  # in each scramble
MOST_NODES = 2**14

CLOSED_FORM_ABOVE = 1e-9  # the closed form's error is absolute, so it cannot give smaller probabilities
TILT_BELOW = 0.05
TILT_ITERATIONS = 50
TILT_TOLERANCE = 1e-3  # any tilt gives a valid estimate, so a rough one will do

HIGHEST_BOUND = 38.0  # the normal CDF is 1 above this score
LOWEST_BOUND = -1e8  # below this, all of a log probability's digits come from its exponent
LOG_UNDERFLOW = -700  # about the log of the least positive float
# Weights may come near underflow below this log probability, or above this tilt.
RISKY_LOG_PROBABILITY = -100
RISKY_TILT = 15


def log_orthant(upper: Array, correlation: Array) -> Array:
    """log P(Z <= upper) for each point, of shape `(points,)`.

    `upper` is `(size, points)`. `correlation` is `(size, size)` or `(size, size, points or 1)`.
    """
    size, count = upper.shape
    if size == 1:
        return special.log_ndtr(upper[0])
    matrices = np.moveaxis(correlation.reshape(size, size, -1), -1, 0)
    matrices = np.broadcast_to(matrices, (count, size, size))
    bounds = upper.T.clip(LOWEST_BOUND, HIGHEST_BOUND)

    result = np.full(count, -np.inf)
    pending = (upper > -np.inf).all(axis=0)
    if size == 2:
        probability = bivariate(bounds[:, 0], bounds[:, 1], matrices[:, 0, 1])
        accurate = probability > CLOSED_FORM_ABOVE
        result[accurate] = np.log(probability[accurate])
        pending &= ~accurate
    points = np.flatnonzero(pending)
    for span in spans(len(points), rows_at_a_time(4 * size**2)):  # a point needs about four matrices
        piece = points[span]
        result[piece] = _integrate(bounds[piece], matrices[piece])

    # No error may lift the joint probability above that of its tightest bound alone.
    return np.minimum(result, special.log_ndtr(upper.min(axis=0)))


def _integrate(bounds: Array, matrices: Array) -> Array:
    """The log probabilities `(points,)`, by importance sampling."""
    bounds, factor, typical_bounds = _ordered_cholesky(bounds, matrices)
    rough_log_p = special.log_ndtr(typical_bounds).sum(axis=1)
    small = rough_log_p < np.log(TILT_BELOW)
    tilts = np.zeros_like(bounds)
    if small.any():
        tilts[small] = _minimax_tilts(bounds[small], factor[small], typical_bounds[small])

    # Logarithms cost twice as much, and are needed only near underflow.
    needs_logs = (rough_log_p < RISKY_LOG_PROBABILITY) | (np.abs(tilts).max(axis=1) > RISKY_TILT)
    result = np.empty(len(bounds))
    _refine(_log_means, np.flatnonzero(~needs_logs), bounds, factor, tilts, out=result)
    _refine(_log_means_in_logs, np.flatnonzero(needs_logs), bounds, factor, tilts, out=result)
    return result


def _hazard(w: Array) -> Array:
    """phi(w) / Phi(w), which is minus the mean of a normal below w."""
    # Above 30 it is as good as zero, and erfcx would soon overflow.
    return np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(w, 30) / np.sqrt(2))


def _ordered_cholesky(bounds: Array, matrices: Array) -> tuple[Array, Array, Array]:
    """Factorize with the tightest remaining bound first, which flattens the integrand.

    Returns three arrays in the new order: the bounds and the factor, both divided by the factor's diagonal,
    and the typical bounds `(points, size)`, which bound each e_j when the earlier ones are at their means.
    """
    count, size = bounds.shape
    points = np.arange(count)
    factor = np.zeros((count, size, size))
    order = np.empty((count, size), dtype=int)
    typical_bounds = np.empty((count, size))
    taken = np.zeros((count, size), dtype=bool)
    # Each variable's variance, and its bound less its mean, given the variables taken so far.
    variances = np.ones((count, size))
    room = bounds.copy()
    for step in range(size):
        deviations = np.sqrt(np.maximum(variances, 1e-16))  # rounding can make a variance negative
        pick = np.where(taken, np.inf, room / deviations).argmin(axis=1)
        deviation = deviations[points, pick]
        order[:, step] = pick
        typical_bounds[:, step] = room[points, pick] / deviation

        covariances = matrices[points, pick] - np.einsum("pjk,pk->pj", factor, factor[points, pick])
        column = np.where(taken, 0, covariances / deviation[:, None])
        column[points, pick] = deviation
        factor[:, :, step] = column

        taken[points, pick] = True
        variances -= column**2
        room += column * _hazard(typical_bounds[:, step])[:, None]

    bounds = bounds[points[:, None], order]
    factor = factor[points[:, None], order]
    diagonal = np.einsum("pjj->pj", factor)
    return bounds / diagonal, factor / diagonal[:, :, None], typical_bounds


def _minimax_tilts(bounds: Array, factor: Array, start: Array) -> Array:
    """The shifts of the sampled normals that make the importance weights flattest.

    Let w be the bounds on the shifted normals at Botev's saddle point. With a factor L of unit diagonal, his
    equations come to `w = bounds + (L L' - I) hazard(w)` and `tilts = -(L - I)' hazard(w)`. Newton's method
    solves the first, from `start` `(points, size)`.
    """
    identity = np.eye(bounds.shape[1])
    coupling = np.einsum("pik,pjk->pij", factor, factor) - identity
    all_w = start.copy()
    moving = np.arange(len(bounds))
    for _ in range(TILT_ITERATIONS):
        w = all_w[moving]
        hazard = _hazard(w)
        residual = w - bounds[moving] - np.einsum("pij,pj->pi", coupling[moving], hazard)
        jacobian = identity + coupling[moving] * _hazard_decline(w, hazard)[:, None, :]
        step = np.linalg.solve(jacobian, residual[:, :, None])[:, :, 0]
        all_w[moving] = w - step
        moving = moving[(np.abs(step) > TILT_TOLERANCE).any(axis=1)]
        if len(moving) == 0:
            break
    return -np.einsum("pij,pi->pj", factor - identity, _hazard(all_w))


def _hazard_decline(w: Array, hazard: Array) -> Array:
    """Minus the hazard's derivative at w, which is one less the variance of a normal below w."""
    # Far below zero `w + hazard` loses its digits, and the asymptote takes over.
    asymptote = 1 - 1 / np.minimum(w, -1) ** 2
    decline = np.where(w < -1e3, asymptote, hazard * (w + hazard))
    return decline.clip(0, 1 - 1e-12)


def _refine(
    estimator: Callable[[Array, Array, Array, Array], Array],
    points: Array,
    bounds: Array,
    factor: Array,
    tilts: Array,
    out: Array,
) -> None:
    """Write log probabilities to `out[points]`, doubling each point's nodes until it is accurate enough."""
    dimensions = bounds.shape[1] - 1  # the last variable needs no draw
    log_means = np.full((len(points), SCRAMBLES), -np.inf)
    n_used = 0
    while len(points):
        n_nodes = max(FIRST_NODES, 2 * n_used)
        new_nodes = _sobol_nodes(dimensions, n_nodes)[:, :, n_used:].reshape(dimensions, -1)
        pieces = []
        for span in spans(len(points), rows_at_a_time(new_nodes.shape[1], CACHE_BUDGET)):
            piece = points[span]
            pieces.append(estimator(bounds[piece], factor[piece], tilts[piece], new_nodes))
        new_log_means = np.concatenate(pieces)
        if n_used > 0:  # average with the old nodes, which are as many as the new ones
            new_log_means = np.logaddexp(log_means, new_log_means) - np.log(2)
        log_means = new_log_means
        n_used = n_nodes

        estimate = _log_mean_exp(log_means)
        out[points] = estimate
        if n_used >= MOST_NODES:
            break
        needs_more_nodes = _is_too_rough(estimate, log_means)
        points = points[needs_more_nodes]
        log_means = log_means[needs_more_nodes]


def _is_too_rough(estimate: Array, log_means: Array) -> Array:
    """Which log probabilities `(points,)` have too large an error, by the spread of `(points, scrambles)`."""
    relative_error = np.exp(log_means - estimate[:, None]).std(axis=1, ddof=1) / np.sqrt(SCRAMBLES)
    absolute_error = relative_error * np.exp(estimate)
    # Beyond underflow only the logarithm can be read, so its own relative error is what counts.
    allowed = RELATIVE_ERROR * np.where(estimate < LOG_UNDERFLOW, -estimate, 1)
    return (relative_error > allowed) | (absolute_error > ABSOLUTE_ERROR)


@cache
def _sobol_nodes(dimensions: int, count: int) -> Array:
    """The first nodes of each scrambled Sobol sequence, `(dimensions, scrambles, count)`."""
    from scipy.stats import qmc

    sequences = [qmc.Sobol(dimensions, rng=scramble).random(count) for scramble in range(SCRAMBLES)]
    half_step = 2.0**-31  # of Sobol's 30-bit grid, so that no node is zero
    return np.ascontiguousarray(np.transpose(sequences, (2, 0, 1))) + half_step


def _log_means(bounds: Array, factor: Array, tilts: Array, nodes: Array) -> Array:
    """The log of the mean importance weight, `(points, scrambles)`.

    `nodes` is `(size - 1, nodes)`, with one scramble's nodes after another's.
    """
    count, size = bounds.shape
    draws = np.empty((count, *nodes.shape))
    weights = np.ones((count, nodes.shape[1]))
    for j in range(size):
        chance = special.ndtr(_conditional_bound(bounds, factor, tilts, draws, j))
        weights *= chance
        if j < size - 1:
            quantile = special.ndtri(chance * nodes[j] + 1e-300)  # finite even if the chance underflows
            np.add(quantile, tilts[:, j, None], out=draws[:, j])
    weights *= np.exp(_log_tilt_weights(tilts, draws))
    means = weights.reshape(count, SCRAMBLES, -1).mean(axis=2)
    return np.log(means + 1e-300)


def _log_means_in_logs(bounds: Array, factor: Array, tilts: Array, nodes: Array) -> Array:
    """The same as `_log_means`, computed in logarithms so that nothing underflows."""
    count, size = bounds.shape
    draws = np.empty((count, *nodes.shape))
    log_weights = np.zeros((count, nodes.shape[1]))
    for j in range(size):
        log_chance = special.log_ndtr(_conditional_bound(bounds, factor, tilts, draws, j))
        log_weights += log_chance
        if j < size - 1:
            quantile = special.ndtri_exp(log_chance + np.log(nodes[j]))
            np.add(quantile, tilts[:, j, None], out=draws[:, j])
    log_weights += _log_tilt_weights(tilts, draws)
    return _log_mean_exp(log_weights.reshape(count, SCRAMBLES, -1))


def _conditional_bound(bounds: Array, factor: Array, tilts: Array, draws: Array, j: int) -> Array:
    """The bound `(points, nodes or 1)` on e_j less its tilt, given `draws` `(points, size - 1, nodes)`."""
    bound = (bounds[:, j] - tilts[:, j])[:, None]
    if j == 0:
        return bound
    return bound - (factor[:, j, None, :j] @ draws[:, :j])[:, 0]


def _log_tilt_weights(tilts: Array, draws: Array) -> Array:
    """The log ratio `(points, nodes)` of the standard normal density to the tilted one, at the draws."""
    half_squares = (tilts**2).sum(axis=1)[:, None] / 2
    return half_squares - (tilts[:, None, :-1] @ draws)[:, 0]


def _log_mean_exp(logs: Array) -> Array:
    """`log(mean(exp(logs)))` over the last axis, without underflow."""
    largest = logs.max(axis=-1)
    return largest + np.log(np.exp(logs - largest[..., None]).mean(axis=-1))
