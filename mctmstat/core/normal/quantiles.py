"""From a single score's probabilities to its quantiles and its normal scores."""

from typing import Protocol, Self

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array


class HasMass(Protocol):
    def __getitem__(self, rows: Array) -> Self: ...

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array: ...


def score_from_tails(log_below: Array, log_above: Array) -> Array:
    """The standard normal score with these log probabilities of both tails. The smaller one is accurate."""
    in_lower_tail = special.ndtri_exp(np.minimum(log_below, log_above))
    return np.where(log_below < log_above, in_lower_tail, -in_lower_tail)


def quantiles_by_search(law: HasMass, noise: Array, guess: Array) -> Array:
    """The scores whose CDF equals that of the standard normal `noise`. Both are `(1, rows)`.

    The search for each starts at its `guess`, `(rows,)`.
    """
    from scipy.optimize import elementwise

    def excess(scores: Array, rows: Array) -> Array:
        return _tail_excess(law[rows], scores, noise[0, rows])

    z = noise.copy()  # infinite and missing values stay as they are
    finite = np.flatnonzero(np.isfinite(noise[0]))
    if len(finite) == 0:
        return z
    start = guess[finite]
    bracket = elementwise.bracket_root(excess, start - 1, start + 1, args=(finite,)).bracket
    root = elementwise.find_root(excess, bracket, args=(finite,), tolerances={"xatol": 1e-10})
    z[0, finite] = root.x
    return z


def _tail_excess(law: HasMass, scores: Array, noise: Array) -> Array:
    """A function that rises with the `scores`, and is zero at those for `noise`. All are `(rows,)`.

    It compares log probabilities in the nearer tail, where they keep their digits.
    """
    is_upper = noise > 0
    low = np.where(is_upper, scores, -np.inf)
    high = np.where(is_upper, np.inf, scores)
    log_tail = law.log_mass(low[None], high[None], np.zeros(1, dtype=bool))
    log_wanted = special.log_ndtr(-np.abs(noise))
    return np.where(is_upper, -1, 1) * (log_tail - log_wanted)
