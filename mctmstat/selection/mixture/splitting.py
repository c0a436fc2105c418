"""More components from fewer: those that gain most by it are split in two, at fixed scores."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.model.copulas.mixture.components import (
    Components,
    as_moments,
    inverse_of,
    joint_coefficients,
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
    members = [_Members.of(matrix, x, member_weights, terms) for matrix, member_weights in pairs]
    splits = _best_splits(members)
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


class _Members(NamedTuple):
    """Some of a component's rows, in the coordinates in which it is standard normal."""

    matrix: Array  # the component's
    products: Array  # their `products_of`, (products, members)
    weighted: Array  # those times the weights, (members, products)
    guesses: Array  # at their chances to be in the first half, (guesses, members)

    @classmethod
    def of(cls, matrix: Array, x: Array, weights: Array, terms: Array) -> "_Members":
        members = np.flatnonzero(weights >= LEAST_MEMBERSHIP * min(weights.max(), 1))
        stride = -(-len(members) // MOST_MEMBERS)
        members = members[::stride]
        weights = weights[members] * stride
        noise = matrix[1:] @ x[:, members]
        products = products_of(noise)
        member_terms = terms[:, members] if terms.shape[1] > 1 else terms[:0]
        guesses = 0.05 + 0.9 * _first_guesses(matrix, noise, weights, member_terms)
        return cls(matrix, products, (products * weights).T, guesses)

    def chances(self, contrasts: Array) -> Array:
        """To be in the first half, from the second's `joint_coefficients` less its, (guesses, products)."""
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(contrasts @ self.products))

    def gains(self, coefficients: Array) -> Array:
        """In log-likelihood, (guesses,), from the halves' `joint_coefficients`, (guesses, 2, products)."""
        whole = joint_coefficients(np.zeros(1), np.eye(len(self.matrix))[None])
        _, _, log_ratios = unscaled_memberships((coefficients - whole) @ self.products)
        return np.asarray(log_ratios @ self.weighted[:, 0])


def _best_splits(members: list[_Members]) -> list[_Split]:
    """The best split of each component, by a short EM from each of several first guesses."""
    imaginary = IMAGINARY_ROWS * np.eye(len(members[0].matrix))
    totals = np.array([own.weighted.sum(axis=0, keepdims=True) for own in members])
    first_sums = np.array([own.guesses @ own.weighted for own in members])  # (components, guesses, products)
    for _ in range(EM_STEPS):
        moments = as_moments(np.stack([first_sums, totals - first_sums], axis=2)) + imaginary
        counts = moments[..., 0, 0]
        halves = inverse_of(np.linalg.cholesky(moments / counts[..., None, None]))
        log_shares = np.log(counts / counts.sum(axis=2, keepdims=True))
        coefficients = joint_coefficients(log_shares, halves)
        contrasts = coefficients[:, :, 1] - coefficients[:, :, 0]
        first_sums = np.array([own.chances(contrasts[c]) @ own.weighted for c, own in enumerate(members)])

    splits = []
    for c, own in enumerate(members):
        gains = own.gains(coefficients[c])
        best = gains.argmax()
        splits.append(_Split(gains[best], log_shares[c, best], halves[c, best] @ own.matrix))
    return splits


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
