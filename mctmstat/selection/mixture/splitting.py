"""More components from fewer: those that gain most by it are split in two, at fixed scores."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.model.copulas.mixture.components import (
    Components,
    inverse_of,
    log_joints,
    moments_of,
    products_of,
    unscaled_memberships,
)

EM_STEPS = 12
LEAST_MEMBERSHIP = 0.02
MOST_MEMBERS = 2000
IMAGINARY_ROWS = 2  # with the whole's moments, added to each half against collapse


class _Split(NamedTuple):
    gain: float
    log_shares: Array  # (2,)
    matrices: Array  # (2, size + 1, size + 1)


def with_more(components: Components, x: Array, weights: Array, terms: Array, count: int) -> Components:
    """The components, split until there are `count` of them, which may be at most twice as many.

    `x` is (size + 1, rows), `weights` are the rows' weights times their memberships, (components, rows), and
    `terms` are those of the log weights, (terms, rows or 1).
    """
    pairs = zip(components.matrices, weights, strict=True)
    splits = [_best_split(matrix, x, member_weights, terms) for matrix, member_weights in pairs]
    by_gain = np.argsort([-split.gain for split in splits], kind="stable")
    chosen = by_gain[: count - len(splits)]
    constant = np.linalg.lstsq(terms.T, np.ones(terms.shape[1]))[0]  # the coefficients that come nearest to 1

    logits = []
    matrices = []
    for c, split in enumerate(splits):
        if c in chosen:
            logits += list(components.logits[c] + np.outer(split.log_shares, constant))
            matrices += list(split.matrices)
        else:
            logits.append(components.logits[c])
            matrices.append(components.matrices[c])
    return replace(components, logits=np.array(logits), matrices=np.array(matrices))


def _best_split(matrix: Array, x: Array, weights: Array, terms: Array) -> _Split:
    """The best split of one component, by a short EM from each of several first guesses."""
    members = np.flatnonzero(weights >= LEAST_MEMBERSHIP * min(weights.max(), 1))
    stride = -(-len(members) // MOST_MEMBERS)
    members = members[::stride]
    weights = weights[members] * stride
    noise = matrix @ x[:, members]  # in which the component is standard normal
    products = products_of(noise)
    imaginary = IMAGINARY_ROWS * np.eye(len(matrix))

    member_terms = terms[:, members] if terms.shape[1] > 1 else terms[:0]
    first_halves = 0.05 + 0.9 * _first_guesses(matrix, noise[1:], weights, member_terms)
    weighted = np.stack([first_halves, 1 - first_halves], axis=1) * weights  # (guesses, 2, members)
    for _ in range(EM_STEPS):
        moments = moments_of(products, weighted) + imaginary
        counts = moments[..., 0, 0]
        halves = inverse_of(np.linalg.cholesky(moments / counts[..., None, None]))
        log_shares = np.log(counts / counts.sum(axis=1, keepdims=True))
        weighted, totals, log_density = unscaled_memberships(log_joints(log_shares, halves, products))
        weighted *= (weights / totals)[:, None]
    gains = (log_density - log_joints(np.zeros(1), np.eye(len(matrix))[None], products)) @ weights
    best = gains.argmax()
    return _Split(gains[best], log_shares[best], halves[best] @ matrix)


def _first_guesses(matrix: Array, noise: Array, weights: Array, terms: Array) -> Array:
    """Masks (guesses, members) of one half, from the members' noise (size, members)."""
    size = len(noise)
    shares = weights / max(weights.sum(), 1e-300)
    radii = (noise**2).sum(axis=0)
    longest_axis = np.linalg.svd(matrix[1:, 1:])[0][:, -1]
    skew = noise @ (shares * radii)
    _, kurtosis_axes = np.linalg.eigh((noise * (shares * radii)) @ noise.T)
    flattest, peakiest = kurtosis_axes.T[[0, -1]] @ noise  # along the least and the greatest kurtosis
    guesses = [
        longest_axis @ noise > 0,
        skew @ noise > 0,
        flattest > 0,
        np.abs(peakiest) > 1,
        radii > size,
        flattest * peakiest > 0,  # two that cross
        np.abs(flattest) > np.abs(peakiest),
    ]
    guesses += [term > shares @ term for term in terms[-3:]]
    return np.array(guesses)
