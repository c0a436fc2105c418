"""log P(low < Z <= high) for normal Z, with its derivatives, smooth in its arguments and safe in far tails.

One and two dimensions are exact. More use Genz's separation of variables on a fixed lattice.
Vectors have their own axis first, matrices their two; the other axes broadcast.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array, spans
from mctmstat.normal.matrices import LOG_ROOT_TWO_PI, diagonal

MOST_DIMENSIONS = 10
FAR = 1e6  # stands for an infinite bound
# Lattice sizes (primes) for 3, 4 and more dimensions: for curvature, for the likelihood, for predictions.
LATTICES = {"coarse": (47, 101, 127), "fine": (151, 401, 1021), "finest": (1021, 4093, 8191)}
WORK_NUMBERS = 2**14


class Rectangle(NamedTuple):
    log_probability: Array
    by_low: Array
    by_high: Array
    by_covariance: Array  # symmetric


def log_rectangle(
    low: Array, high: Array, covariance: Array, lattice: str = "fine", tightness: Array | None = None
) -> Rectangle:
    """`tightness` orders the lattice's variables.

    It must not depend on parameters, if the result is to be smooth.
    """
    deviations = np.sqrt(diagonal(covariance))
    outer = deviations * deviations[:, None]
    (a, b), correlation = ((end / deviations).clip(-FAR, FAR) for end in (low, high)), covariance / outer
    if len(a) == 1:
        log_p = log_interval(a[0], b[0])
        unit = Rectangle(log_p, -_density(a, -log_p), _density(b, -log_p), np.zeros((1, *a.shape)))
    elif len(a) == 2:
        unit = _two(a, b, correlation[0, 1])
    else:
        unit = _many(a, b, correlation, lattice, log_interval(a, b) if tightness is None else tightness)
    by_covariance = unit.by_covariance / outer
    by_deviations = a * unit.by_low + b * unit.by_high + 2 * (unit.by_covariance * correlation).sum(axis=1)
    diagonal(by_covariance)[...] -= by_deviations / (2 * deviations**2)
    return Rectangle(unit.log_probability, unit.by_low / deviations, unit.by_high / deviations, by_covariance)


def _density(x: Array, log_factor: Array | float) -> Array:
    return np.exp(log_factor - x * x / 2 - LOG_ROOT_TWO_PI)


def _lower_side(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The interval or its mirror image, whichever lies lower, where the normal CDF keeps its digits."""
    mirrored = a > -b
    return np.where(mirrored, -b, a), np.where(mirrored, -a, b), mirrored


def log_interval(a: Array, b: Array) -> Array:
    a, b, _ = _lower_side(a, b)
    below, upto = special.log_ndtr(a), special.log_ndtr(b)
    with np.errstate(divide="ignore"):
        return upto + np.log(-np.expm1(np.minimum(below - upto, 0)))


def truncated_quantile(a: Array, b: Array, share: Array) -> Array:
    """Of a standard normal within (a, b)."""
    a, b, mirrored = _lower_side(a, b)
    share = np.where(mirrored, 1 - share, share)
    below, upto = special.log_ndtr(a), special.log_ndtr(b)
    x = special.ndtri_exp(upto + np.log(share + (1 - share) * np.exp(below - upto))).clip(a, b)
    return np.where(mirrored, -x, x)


def bivariate(h: Array, k: Array, rho: Array) -> Array:
    """P(Z1 <= h, Z2 <= k) by Owen's (1956) formula, with an absolute error near 1e-16."""
    h, k = (np.where(np.abs(bound) < 1e-100, 1e-100, bound) for bound in (h, k))
    root = np.sqrt(np.maximum((1 - rho) * (1 + rho), 1e-100))
    tails = special.owens_t(h, (k - rho * h) / (h * root)) + special.owens_t(k, (h - rho * k) / (k * root))
    return ((special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - tails).clip(0, 1)


def _two(a: Array, b: Array, rho: Array) -> Rectangle:
    rho = np.broadcast_to(rho, a.shape[1:])
    root = np.sqrt((1 - rho) * (1 + rho))
    corners = [(a[0], a[1], 1), (a[0], b[1], -1), (b[0], a[1], -1), (b[0], b[1], 1)]
    low, high, mirrored = _lower_side(a, b)
    turned, probability = np.where(mirrored[0] == mirrored[1], rho, -rho), np.zeros(rho.shape)
    for h, k, sign in [
        (low[0], low[1], 1),
        (low[0], high[1], -1),
        (high[0], low[1], -1),
        (high[0], high[1], 1),
    ]:
        counts = np.minimum(h, k) > -10
        probability[counts] += sign * bivariate(h[counts], k[counts], turned[counts])
    small = ~(probability > 1e-5)  # where an absolute error is not good enough
    log_p = np.log(np.where(small, 1, probability))
    log_p[small] = _two_by_quadrature(a[:, small], b[:, small], rho[small])

    def edges(ends: Array) -> Array:
        return _density(
            ends, log_interval((a[::-1] - rho * ends) / root, (b[::-1] - rho * ends) / root) - log_p
        )

    by_rho = sum(
        sign * _density(h, -(((k - rho * h) / root) ** 2) / 2 - LOG_ROOT_TWO_PI - log_p)
        for h, k, sign in corners
    )
    half, zero = by_rho / (2 * root), np.zeros_like(log_p)
    return Rectangle(log_p, -edges(a), edges(b), np.array([[zero, half], [half, zero]]))


def _two_by_quadrature(a: Array, b: Array, rho: Array) -> Array:
    """Integrate over the narrower variable, outwards from the rectangle's point of highest density."""
    swapped = log_interval(a[0], b[0]) > log_interval(a[1], b[1])
    (a1, a2), (b1, b2) = (np.where(swapped, ends[::-1], ends)[..., None] for ends in (a, b))
    rho = rho[:, None]
    root = np.sqrt((1 - rho) * (1 + rho))
    peak = (rho * np.clip(0, a2, b2)).clip(a1, b1)
    slope = np.abs(peak - rho * ((rho * peak).clip(a2, b2) - rho * peak) / root**2)
    scale, reach = 1 / (slope + 1 / root), np.minimum(9, 45 / (slope + 1e-300))
    nodes, weights = _legendre()
    logs = []
    for sign, room in ((-1, peak - a1), (1, b1 - peak)):
        # Nodes spread like sinh: dense at the peak, where the integrand may turn sharply.
        length = np.arcsinh(np.minimum(room, reach) / scale)
        x = peak + sign * scale * np.sinh(length * nodes)
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights * length * scale * np.cosh(length * nodes))
        logs.append(log_weights - x * x / 2 + log_interval((a2 - rho * x) / root, (b2 - rho * x) / root))
    return special.logsumexp(np.hstack(logs), axis=1) - LOG_ROOT_TWO_PI if len(rho) else np.empty(0)


@cache
def _legendre() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(32)
    return (nodes + 1) / 2, weights / 2


@cache
def _lattice(dimensions: int, count: int) -> tuple[Array, Array]:
    """The best Korobov lattice, made periodic, and its log weights."""

    def points(generator: int) -> Array:
        return (
            np.outer([pow(generator, d, count) for d in range(dimensions)], np.arange(count)) % count / count
        )

    def badness(generator: int) -> float:
        x = points(generator)
        return np.prod(
            1 + 2 * np.pi**2 / np.arange(1, dimensions + 1)[:, None] * (x * x - x + 1 / 6), axis=0
        ).mean()

    x = (points(min(range(2, min(count // 2, 600)), key=badness)) + 0.5 / count) % 1
    if dimensions > 3 or (dimensions == 3 and count < 200):  # the smoother map's weights vary too much there
        return (1 - np.abs(2 * x - 1)).clip(0.5 / count, 1 - 0.5 / count), np.full(count, -np.log(count))
    weights = np.prod(1 - np.cos(2 * np.pi * x), axis=0)
    return x - np.sin(2 * np.pi * x) / (2 * np.pi), np.log(weights / weights.sum())


def _many(a: Array, b: Array, correlation: Array, lattice: str, tightness: Array) -> Rectangle:
    size, shape = len(a), a.shape[1:]
    order = np.argsort(np.broadcast_to(tightness, a.shape).reshape(size, -1), axis=0, kind="stable").T
    rows = np.arange(len(order))[:, None]
    a, b = (ends.reshape(size, -1).T[rows, order] for ends in (a, b))
    matrices = np.broadcast_to(correlation, (size, size, *shape)).reshape(size, size, -1).T
    matrices = matrices[rows[..., None], order[..., None], order[:, None]]
    # Ordinal responses without covariates repeat a few rectangles many times.
    keys = np.ascontiguousarray(np.hstack([a, b, matrices.reshape(len(a), -1)]))
    _, firsts, copies = np.unique(
        keys.view(f"V{keys[0].nbytes}")[:, 0], return_index=True, return_inverse=True
    )
    nodes = _lattice(size - 1, LATTICES[lattice][min(size - 3, 2)])
    pieces = (firsts[span] for span in spans(len(firsts), max(1, WORK_NUMBERS // len(nodes[1]))))
    parts = zip(*(_separated(a[p], b[p], matrices[p], *nodes) for p in pieces), strict=True)
    log_p, by_a, by_b, by_matrix = (np.concatenate(part)[copies] for part in parts)
    back = np.argsort(order, axis=1)
    by_matrix = by_matrix[rows[..., None], back[..., None], back[:, None]] * (1 - np.eye(size))
    by_low, by_high = (by[rows, back].T.reshape(size, *shape) for by in (by_a, by_b))
    return Rectangle(log_p.reshape(shape), by_low, by_high, by_matrix.T.reshape(size, size, *shape))


def _separated(a: Array, b: Array, matrices: Array, nodes: Array, log_weights: Array) -> tuple[Array, ...]:
    """Genz's integrand forwards, then its derivatives backwards. Rows come first here."""
    size = a.shape[1]
    try:
        factor = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:  # a trial step went to a singular correlation
        return np.full(len(a), np.nan), a * np.nan, b * np.nan, matrices * np.nan
    draws, steps, logs = np.zeros((len(a), size, len(log_weights))), [], log_weights
    for j in range(size):
        mean = (factor[:, j, None, :j] @ draws[:, :j])[:, 0] if j else 0
        low, high = ((ends[:, j, None] - mean) / factor[:, j, j, None] for ends in (a, b))
        steps.append((low, high, log_share := log_interval(low, high)))
        logs = logs + log_share
        if j < size - 1:
            draws[:, j] = truncated_quantile(low, high, nodes[j])
    top = logs.max(axis=1, keepdims=True)
    total = (shares := np.exp(logs - top)).sum(axis=1, keepdims=True)
    shares /= total

    by_a, by_b, by_factor, by_draws = (
        np.zeros_like(a),
        np.zeros_like(b),
        np.zeros_like(factor),
        np.zeros_like(draws),
    )
    for j in reversed(range(size)):
        (low, high, log_share), pivot = steps[j], factor[:, j, j, None]
        by_low, by_high = -shares * _density(low, -log_share), shares * _density(high, -log_share)
        if j < size - 1:
            squares = draws[:, j] ** 2
            by_low += by_draws[:, j] * (1 - nodes[j]) * np.exp((squares - low * low) / 2)
            by_high += by_draws[:, j] * nodes[j] * np.exp((squares - high * high) / 2)
        by_low, by_high = by_low / pivot, by_high / pivot
        by_a[:, j], by_b[:, j], by_mean = by_low.sum(axis=1), by_high.sum(axis=1), -(by_low + by_high)
        by_factor[:, j, j] = -(by_low * low + by_high * high).sum(axis=1)
        by_factor[:, j, :j] = (draws[:, :j] @ by_mean[..., None])[..., 0]
        by_draws[:, :j] += factor[:, j, :j, None] * by_mean[:, None]
    # Back through the Cholesky factorization (Murray, 2016).
    inverse = np.linalg.inv(factor)
    by_matrix = (
        inverse.swapaxes(1, 2)
        @ ((factor.swapaxes(1, 2) @ by_factor) * (np.tri(size) - np.eye(size) / 2))
        @ inverse
    )
    return (top + np.log(total))[:, 0], by_a, by_b, (by_matrix + by_matrix.swapaxes(1, 2)) / 2
