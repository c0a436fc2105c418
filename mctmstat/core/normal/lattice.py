"""The log probability of a normal rectangle in three or more dimensions, with its derivatives.

This is Genz's separation of variables. Write Z = L e, with L the Cholesky factor and e standard normal.
Given the earlier e, the rectangle confines e_j to an interval. Draw each e_j within its interval, as the
quantile at a uniform number: the probability is then the mean product of the intervals' probabilities.
The uniform numbers are the nodes of a fixed lattice, so the result is smooth and can be differentiated.

A name `by_x` is the derivative of the log probability in x.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, spans
from mctmstat.core.normal.intervals import interval_and_quantile
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI
from mctmstat.core.sizes import CACHE_BUDGET, rows_at_a_time

# Lattice sizes (primes) for 3, 4 and more dimensions.
LATTICES = {
    "coarse": (47, 101, 127),  # for curvature
    "fine": (151, 401, 1021),  # for the likelihood
    "finest": (1021, 4093, 8191),  # for predictions
}
GENERATOR_LIMIT = 600  # bounds the time that the search for a lattice takes
LEAST_EXPONENT = -200


class _Interval(NamedTuple):
    """The interval of one e_j given the earlier ones. Each field is `(rows, nodes or 1)`."""

    low: Array
    high: Array
    log_probability: Array


def integrate_on_lattice(
    low: Array, high: Array, correlation: Array, lattice: str, tightness: Array
) -> tuple[Array, Array, Array, Array]:
    """log P(low < Z <= high) for standard normal Z, and its derivatives in the ends and the correlation.

    `low`, `high` and `tightness` are `(size, ...)`, and `correlation` is `(size, size, ...)`. The log
    probability is `(...)`. The derivative in the correlation has a zero diagonal.
    """
    size = len(low)
    shape = low.shape[1:]

    # Flatten `...` into a first axis of rows, and put each row's tightest variables first.
    tightness = np.broadcast_to(tightness, low.shape).reshape(size, -1)
    order = np.argsort(tightness, axis=0, kind="stable").T
    low = np.take_along_axis(low.reshape(size, -1).T, order, axis=1)
    high = np.take_along_axis(high.reshape(size, -1).T, order, axis=1)
    matrices = np.broadcast_to(correlation, (size, size, *shape)).reshape(size, size, -1).T
    matrices = _permute_matrices(matrices, order)

    log_p, by_low, by_high, by_matrix = _integrate_distinct(low, high, matrices, lattice)

    # Back to the caller's order and axes.
    back = np.argsort(order, axis=1)
    by_low = np.take_along_axis(by_low, back, axis=1).T.reshape(size, *shape)
    by_high = np.take_along_axis(by_high, back, axis=1).T.reshape(size, *shape)
    by_matrix = _permute_matrices(by_matrix, back) * (1 - np.eye(size))
    return log_p.reshape(shape), by_low, by_high, by_matrix.T.reshape(size, size, *shape)


def _permute_matrices(matrices: Array, order: Array) -> Array:
    """The matrices `(rows, size, size)`, with both axes of each in its own `order` `(rows, size)`."""
    rows = np.arange(len(order))
    return matrices[rows[:, None, None], order[:, :, None], order[:, None, :]]


def _integrate_distinct(low: Array, high: Array, matrices: Array, lattice: str) -> list[Array]:
    """The results of `_integrate` for all rows, computed in pieces and once for each distinct rectangle.

    Ordinal responses without covariates repeat a few rectangles many times.
    """
    count, size = low.shape
    numbers = np.ascontiguousarray(np.hstack([low, high, matrices.reshape(count, -1)]))
    keys = numbers.view(f"V{numbers[0].nbytes}")[:, 0]  # each row's bytes as one value
    _, distinct, copies = np.unique(keys, return_index=True, return_inverse=True)

    n_nodes = LATTICES[lattice][min(size - 3, 2)]
    nodes, log_weights = _lattice_rule(size - 1, n_nodes)  # the last variable needs no draw
    pieces = []
    for span in spans(len(distinct), rows_at_a_time(n_nodes, CACHE_BUDGET)):
        rows = distinct[span]
        pieces.append(_integrate(low[rows], high[rows], matrices[rows], nodes, log_weights))
    return [np.concatenate(parts)[copies] for parts in zip(*pieces, strict=True)]


def _integrate(
    low: Array, high: Array, matrices: Array, nodes: Array, log_weights: Array
) -> tuple[Array, Array, Array, Array]:
    """The log probability `(rows,)`, and its derivatives in `low`, `high` and `matrices`.

    The ends are `(rows, size)`, `matrices` is `(rows, size, size)`, `nodes` is `(size - 1, nodes)` and
    `log_weights` is `(nodes,)`.
    """
    try:
        factor = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:  # a trial step went to a singular correlation
        return np.full(len(low), np.nan), low * np.nan, high * np.nan, matrices * np.nan
    intervals, draws = _draw_in_turn(low, high, factor, nodes)

    log_terms = log_weights
    for interval in intervals:
        log_terms = log_terms + interval.log_probability
    largest = log_terms.max(axis=1, keepdims=True)
    shares = np.exp(log_terms - largest)
    total = shares.sum(axis=1, keepdims=True)
    shares /= total
    log_p = (largest + np.log(total))[:, 0]

    by_low, by_high, by_factor = _differentiate(intervals, draws, shares, factor, nodes)
    return log_p, by_low, by_high, _through_cholesky(factor, by_factor)


def _draw_in_turn(low: Array, high: Array, factor: Array, nodes: Array) -> tuple[list[_Interval], Array]:
    """Each e_j's interval, and the draws of e, `(rows, size, nodes)`. The last draw is left zero."""
    count, size = low.shape
    draws = np.zeros((count, size, nodes.shape[1]))
    intervals = []
    for j in range(size):
        mean: Array | float = 0.0
        if j > 0:
            mean = (factor[:, j, None, :j] @ draws[:, :j])[:, 0]
        deviation = factor[:, j, j, None]
        e_low = (low[:, j, None] - mean) / deviation
        e_high = (high[:, j, None] - mean) / deviation
        log_probability, drawn = interval_and_quantile(e_low, e_high, nodes[j] if j < size - 1 else None)
        intervals.append(_Interval(e_low, e_high, log_probability))
        if drawn is not None:
            draws[:, j] = drawn
    return intervals, draws


def _differentiate(
    intervals: list[_Interval], draws: Array, shares: Array, factor: Array, nodes: Array
) -> tuple[Array, Array, Array]:
    """The derivatives in the low and the high ends, `(rows, size)`, and in the factor, `(rows, size, size)`.

    This is the chain rule backwards through `_draw_in_turn`. `shares` `(rows, nodes)` is each node's share
    of the probability.
    """
    count, size, _ = draws.shape
    by_low = np.zeros((count, size))
    by_high = np.zeros((count, size))
    by_factor = np.zeros_like(factor)
    by_draws = np.zeros_like(draws)
    for j in reversed(range(size)):
        # The ends of e_j's interval act through its probability...
        low, high, log_probability = intervals[j]
        by_e_low = -shares
        by_e_high = shares
        if j < size - 1:
            # ...and through the draw, since Phi(draw) = (1 - node) * Phi(low) + node * Phi(high).
            by_cdf = by_draws[:, j] / _density_over(draws[:, j], log_probability)
            by_e_low = by_e_low + by_cdf * (1 - nodes[j])
            by_e_high = by_e_high + by_cdf * nodes[j]
        by_e_low = by_e_low * _density_over(low, log_probability)
        by_e_high = by_e_high * _density_over(high, log_probability)

        # Each of those ends is (the rectangle's end - mean) / deviation.
        deviation = factor[:, j, j, None]
        by_e_low /= deviation
        by_e_high /= deviation
        by_low[:, j] = by_e_low.sum(axis=1)
        by_high[:, j] = by_e_high.sum(axis=1)
        by_factor[:, j, j] = -(by_e_low * low + by_e_high * high).sum(axis=1)

        # The mean is the factor's row j times the earlier draws.
        by_mean = -(by_e_low + by_e_high)
        by_factor[:, j, :j] = (draws[:, :j] @ by_mean[..., None])[..., 0]
        by_draws[:, :j] += factor[:, j, :j, None] * by_mean[:, None]
    return by_low, by_high, by_factor


def _density_over(x: Array, log_probability: Array) -> Array:
    """The normal density at x over a probability. It is zero well before underflow, which is very slow."""
    exponent = x * x
    exponent *= -0.5
    exponent -= log_probability + LOG_ROOT_TWO_PI
    return np.exp(exponent.clip(min=LEAST_EXPONENT)) * (exponent > LEAST_EXPONENT)


def _through_cholesky(factor: Array, by_factor: Array) -> Array:
    """The derivative in a symmetric matrix, from that in its Cholesky factor (Murray, 2016).

    All three are `(rows, size, size)`.
    """
    size = factor.shape[1]
    lower_with_half_diagonal = np.tri(size) - np.eye(size) / 2
    middle = (factor.swapaxes(1, 2) @ by_factor) * lower_with_half_diagonal
    inverse = np.linalg.inv(factor)
    by_matrix = inverse.swapaxes(1, 2) @ middle @ inverse
    return (by_matrix + by_matrix.swapaxes(1, 2)) / 2


@cache
def _lattice_rule(dimensions: int, count: int) -> tuple[Array, Array]:
    """Nodes `(dimensions, count)` in the unit cube, and their log weights `(count,)`.

    They are the best Korobov lattice, under a map that makes the integrand periodic, as a lattice needs.
    """
    generators = range(2, min(count // 2, GENERATOR_LIMIT))
    best = min(generators, key=lambda generator: _p2_criterion(_korobov_points(generator, dimensions, count)))
    half_step = 0.5 / count
    points = (_korobov_points(best, dimensions, count) + half_step) % 1

    # The sine map is the smoother, but its weights vary too much in many dimensions or on few nodes.
    if dimensions > 3 or (dimensions == 3 and count < 200):
        tent_nodes = (1 - np.abs(2 * points - 1)).clip(half_step, 1 - half_step)
        return tent_nodes, np.full(count, -np.log(count))
    sine_nodes = points - np.sin(2 * np.pi * points) / (2 * np.pi)
    weights = np.prod(1 - np.cos(2 * np.pi * points), axis=0)
    return sine_nodes, np.log(weights / weights.sum())


def _korobov_points(generator: int, dimensions: int, count: int) -> Array:
    """The multiples of (1, generator, generator^2, ...) / count, modulo 1, as `(dimensions, count)`."""
    powers = [pow(generator, exponent, count) for exponent in range(dimensions)]
    return np.outer(powers, np.arange(count)) % count / count


def _p2_criterion(points: Array) -> float:
    """The P2 criterion of a lattice `(dimensions, count)`: one plus its worst squared error.

    Dimension d has the weight 1 / d, since the first variables matter most.
    """
    importance = 2 * np.pi**2 / np.arange(1, len(points) + 1)[:, None]
    bernoulli_polynomial = points * points - points + 1 / 6
    return np.prod(1 + importance * bernoulli_polynomial, axis=0).mean()
