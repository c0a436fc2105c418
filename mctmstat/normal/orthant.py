"""P(Z <= b) for correlated standard normal Z: vectorized, deterministic, and accurate in far tails.

Two dimensions have a closed form in Owen's T. More use Genz's (1992) separation of variables on fixed
Sobol points, with the minimax tilting of Botev (2017) where the probability is small. A point's
result depends on that point alone.
"""

from functools import cache

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array, spans
from mctmstat.normal.rectangles import bivariate

# A point is refined until its estimated standard error is below both.
ABSOLUTE_ERROR = 3e-5
RELATIVE_ERROR = 2e-3
SCRAMBLES = 8
FIRST_NODES, MOST_NODES = 32, 2**14  # in each scramble
TILT_BELOW = 0.05
CERTAIN = 38.0  # the normal CDF is 1 above this score
HOPELESS = -1e8  # below this, all of a log probability's digits come from its exponent
WORK_NUMBERS = 2**15


def log_orthant(upper: Array, correlation: Array) -> Array:
    """The log probability for each column of `upper`. `correlation` is (J, J) or (J, J, points)."""
    size, count = upper.shape
    if size == 1:
        return special.log_ndtr(upper[0])
    matrices = np.broadcast_to(np.moveaxis(correlation.reshape(size, size, -1), -1, 0), (count, size, size))
    bounds = upper.T.clip(HOPELESS, CERTAIN)
    result = np.full(count, -np.inf)
    pending = (upper > -np.inf).all(axis=0)
    if size == 2:
        probability = bivariate(bounds[:, 0], bounds[:, 1], matrices[:, 0, 1])
        exact = probability > 1e-9  # its error is absolute
        result[exact] = np.log(probability[exact])
        pending &= ~exact
    points = np.flatnonzero(pending)
    for span in spans(len(points), max(1, 2**20 // size**2)):
        result[points[span]] = _integrate(bounds[points[span]], matrices[points[span]])
    return np.minimum(result, special.log_ndtr(upper.min(axis=0)))


def _hazard(w: Array) -> Array:
    """phi(w) / Phi(w), which is minus the mean of a normal below w."""
    return np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(w, 30) / np.sqrt(2))


def _ordered_cholesky(bounds: Array, matrices: Array) -> tuple[Array, Array, Array]:
    """Factorize with the tightest remaining bound first, which flattens the integrand.

    Returns the bounds and the factor, both divided by the factor's diagonal, and each variable's
    bound given that the earlier ones are at their means.
    """
    count, size = bounds.shape
    points = np.arange(count)
    factor, order = np.zeros((count, size, size)), np.empty((count, size), dtype=int)
    variances, room, taken = np.ones((count, size)), bounds.copy(), np.zeros((count, size), dtype=bool)
    expected = np.empty((count, size))
    for step in range(size):
        deviations = np.sqrt(np.maximum(variances, 1e-16))
        order[:, step] = pick = np.where(taken, np.inf, room / deviations).argmin(axis=1)
        deviation = deviations[points, pick]
        covariances = matrices[points, pick] - np.einsum("pjk,pk->pj", factor, factor[points, pick])
        column = np.where(taken, 0, covariances / deviation[:, None])
        column[points, pick] = deviation
        expected[:, step] = room[points, pick] / deviation
        factor[:, :, step], taken[points, pick] = column, True
        variances -= column**2
        room += column * _hazard(expected[:, step])[:, None]
    factor = factor[points[:, None], order]
    diagonal = np.einsum("pjj->pj", factor)
    return bounds[points[:, None], order] / diagonal, factor / diagonal[:, :, None], expected


def _tilts(bounds: Array, factor: Array, start: Array) -> Array:
    """The shifts of the sampled normals that make the importance weights flattest, by Newton's method."""
    identity = np.eye(bounds.shape[1])
    coupling = np.einsum("pik,pjk->pij", factor, factor) - identity
    w, moving = start.copy(), np.arange(len(bounds))
    for _ in range(50):
        now, hazard = w[moving], _hazard(w[moving])
        residual = now - bounds[moving] - np.einsum("pij,pj->pi", coupling[moving], hazard)
        shrinkage = np.where(now < -1e3, 1 - 1 / np.minimum(now, -1) ** 2, hazard * (now + hazard))
        jacobian = identity + coupling[moving] * shrinkage.clip(0, 1 - 1e-12)[:, None, :]
        step = np.linalg.solve(jacobian, residual[:, :, None])[:, :, 0]
        w[moving] = now - step
        moving = moving[(np.abs(step) > 1e-3).any(axis=1)]
        if not len(moving):
            break
    return -np.einsum("pij,pi->pj", factor - identity, _hazard(w))


@cache
def _nodes(dimensions: int, count: int) -> Array:
    """The first points of each scrambled Sobol sequence, indexed [dimension, scramble, point]."""
    from scipy.stats import qmc

    sequences = [qmc.Sobol(dimensions, rng=scramble).random(count) for scramble in range(SCRAMBLES)]
    return np.ascontiguousarray(np.transpose(sequences, (2, 0, 1))) + 2.0**-31


def _integrate(bounds: Array, matrices: Array) -> Array:
    bounds, factor, expected = _ordered_cholesky(bounds, matrices)
    rough = special.log_ndtr(expected).sum(axis=1)
    small = rough < np.log(TILT_BELOW)
    tilts = np.zeros_like(bounds)
    tilts[small] = _tilts(bounds[small], factor[small], expected[small])
    result = np.empty(len(bounds))
    # Logarithms cost twice as much, and are needed only near underflow.
    underflows = (rough < -100) | (np.abs(tilts).max(axis=1) > 15)
    for group, weigh in ((~underflows, _log_means), (underflows, _log_means_in_logs)):
        points = np.flatnonzero(group)
        log_means, done = np.full((len(points), SCRAMBLES), -np.inf), 0
        while len(points):
            total = max(FIRST_NODES, 2 * done)
            nodes = _nodes(bounds.shape[1] - 1, total)[:, :, done:].reshape(bounds.shape[1] - 1, -1)
            pieces = (points[span] for span in spans(len(points), max(1, WORK_NUMBERS // nodes.shape[1])))
            fresh = np.concatenate([weigh(bounds[p], factor[p], tilts[p], nodes) for p in pieces])
            log_means, done = (np.logaddexp(log_means, fresh) - np.log(2) if done else fresh), total
            result[points] = estimate = _log_mean_exp(log_means)
            relative = np.exp(log_means - estimate[:, None]).std(axis=1, ddof=1) / np.sqrt(SCRAMBLES)
            # Beyond underflow only the logarithm can be read, so its own relative error is what counts.
            allowed = RELATIVE_ERROR * np.where(estimate < -700, -estimate, 1)
            unsettled = (relative > allowed) | (relative * np.exp(estimate) > ABSOLUTE_ERROR)
            unsettled &= total < MOST_NODES
            points, log_means = points[unsettled], log_means[unsettled]
    return result


def _log_mean_exp(logs: Array) -> Array:
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[..., None]).mean(axis=-1))


def _room(bounds: Array, factor: Array, tilts: Array, draws: Array, j: int) -> Array:
    """The bound on variable j's tilted normal, given the draws of the earlier ones."""
    room = (bounds[:, j] - tilts[:, j])[:, None]
    return room - (factor[:, j, None, :j] @ draws[:, :j])[:, 0] if j else room


def _log_tilt_weights(tilts: Array, draws: Array) -> Array:
    return (tilts**2).sum(axis=1)[:, None] / 2 - (tilts[:, None, :-1] @ draws)[:, 0]


def _log_means(bounds: Array, factor: Array, tilts: Array, nodes: Array) -> Array:
    """For each point and scramble, the log of the mean importance weight."""
    draws, weights = np.empty((len(bounds), *nodes.shape)), np.ones((len(bounds), nodes.shape[1]))
    for j in range(len(nodes) + 1):
        share = special.ndtr(_room(bounds, factor, tilts, draws, j))
        weights *= share
        if j < len(nodes):
            np.add(special.ndtri(share * nodes[j] + 1e-300), tilts[:, j, None], out=draws[:, j])
    weights *= np.exp(_log_tilt_weights(tilts, draws))
    return np.log(weights.reshape(len(bounds), SCRAMBLES, -1).mean(axis=2) + 1e-300)


def _log_means_in_logs(bounds: Array, factor: Array, tilts: Array, nodes: Array) -> Array:
    draws, logs = np.empty((len(bounds), *nodes.shape)), np.zeros((len(bounds), nodes.shape[1]))
    for j in range(len(nodes) + 1):
        log_share = special.log_ndtr(_room(bounds, factor, tilts, draws, j))
        logs += log_share
        if j < len(nodes):
            np.add(special.ndtri_exp(log_share + np.log(nodes[j])), tilts[:, j, None], out=draws[:, j])
    return _log_mean_exp((logs + _log_tilt_weights(tilts, draws)).reshape(len(bounds), SCRAMBLES, -1))
