"""Weights that match given totals: raking finds them, and cube sampling keeps them on fewer rows.

`features` has a row for each total and a column for each data row.
"""

import numpy as np
from scipy import linalg

from mctmstat.common.arrays import Array, weighted_gram, whitener


def inclusion_probabilities(sizes: Array, count: float) -> Array:
    """Probabilities in proportion to the sizes, capped at 1, that add up to `count`."""
    if count >= len(sizes):
        return np.ones(len(sizes))
    capped = np.zeros(len(sizes), dtype=bool)
    while True:
        probabilities = sizes * ((count - capped.sum()) / sizes[~capped].sum())
        if (probabilities[~capped] <= 1).all():
            return np.minimum(probabilities, 1)
        capped = probabilities > 1


def rake(features: Array, weights: Array, totals: Array) -> Array | None:
    """Tilt the weights exponentially until `features @ weights` equals the totals. None if it cannot."""
    for _ in range(40):
        gaps = totals - features @ weights
        if np.abs(gaps).max() < 1e-12 * weights.sum():
            return weights
        inverse_root = whitener(weighted_gram(features, weights), 1e-14)
        tilt = inverse_root.T @ (inverse_root @ gaps)
        exponents, promised = tilt @ features, tilt @ gaps
        # Backtrack on the dual, sum(weights * exp(exponents)) - tilt @ totals, written without cancellation.
        length = min(1.0, 5 / max(np.abs(exponents).max(), 1e-300))
        while weights @ (np.expm1(length * exponents) - length * exponents) > 0.9 * length * promised:
            length /= 2
            if length < 1e-6:
                return None
        weights = weights * np.exp(length * exponents)
    return None


def cut(features: Array, weights: Array, sizes: Array, k: int, rng: np.random.Generator) -> Array:
    """Weights with the same totals and the same expectation, of which at most k are not zero.

    First a cube sample (Deville and Tillé, 2004) with probabilities in proportion to `sizes` keeps the
    weights even. It leaves up to one undecided row for each total, and if that makes more than k,
    Carathéodory's steps remove the surplus.
    """
    probabilities = inclusion_probabilities(sizes, max(k - len(features) / 2, k / 2))
    full_weights = weights / probabilities
    weights = full_weights * _walk(features * full_weights, probabilities, 1.0, 0, rng)
    return weights * _walk(features * weights, (weights > 0) * 1.0, np.inf, k, rng)


def _walk(features: Array, start: Array, cap: float, enough: int, rng: np.random.Generator) -> Array:
    """Take fair random steps in the features' null space, each until one more value hits 0 or the cap."""
    values, block = start.copy(), len(features) + max(len(features), 64)
    queue = rng.permutation(np.flatnonzero((values > 0) & (values < cap)))
    while len(queue) > max(len(features), enough):
        rows, queue = queue[:block], queue[block:]
        lengths = np.linalg.norm(features[:, rows], axis=0)
        directions = linalg.qr((features[:, rows] / lengths).T)[0][:, len(features) :].T / lengths
        steps = min(len(directions), len(rows) + len(queue) - enough)
        values[rows] = _settle(values[rows], np.ascontiguousarray(directions), cap, rng.random(steps))
        queue = np.r_[rows[(values[rows] > 0) & (values[rows] < cap)], queue]
    return values


def _settle(values: Array, directions: Array, cap: float, chances: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        for chance in chances:
            direction = directions[0]
            # How fast each value uses up its room, going forward and going back.
            falling, rising = (
                direction / np.maximum(values, 1e-300),
                direction / np.maximum(cap - values, 1e-300),
            )
            forward, back = np.maximum(-falling, rising), np.maximum(falling, -rising)
            ahead, behind = forward.argmax(), back.argmax()
            goes_forward = chance * (forward[ahead] + back[behind]) < forward[ahead]
            hit, length = (ahead, 1 / forward[ahead]) if goes_forward else (behind, -1 / back[behind])
            values = (values + length * direction).clip(0, cap)
            values[hit] = 0 if length * direction[hit] < 0 else cap

            # Keep only directions that leave that value alone, by elimination on the largest pivot.
            pivot = np.abs(directions[:, hit]).argmax()
            leading = directions[pivot] / directions[pivot, hit]
            directions[pivot] = directions[-1]
            directions = directions[:-1]
            if len(directions):
                linalg.blas.dger(-1.0, leading, directions[:, hit].copy(), a=directions.T, overwrite_a=True)
                directions[:, hit] = 0
    return values
