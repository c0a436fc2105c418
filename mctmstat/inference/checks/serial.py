"""The check of dependence between neighbouring rows, which the standard errors assume away.

Neighbours are alike in a sorted table too, where the scores are a slow drift plus noise. Two signs tell a
series from that: the nearest rows are more alike than fairly distant ones, or the scores turn less often than
noise does.
"""

from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.inference.checks.sample import FARTHEST_SCORE
from mctmstat.inference.checks.verdicts import Check, is_significant

LARGE_AUTOCORRELATION = 0.2
CLEAR_SIGN = 0.1  # the least sign of a series that counts, on the scale of an autocorrelation
IMPLIED_DEVIATION = 2.6  # the standard error of an implied autocorrelation, times sqrt(rows)
SORTED = 0.85  # the share of steps in one direction from which a response is taken to have ordered the rows
LEAST_LAG, MOST_LAG = 5, 100
ADVICE = (
    "If the rows are a series, or come in groups, the standard errors are too small. Add a column of blocks, "
    "such as years or groups, and name it in cluster=. If they were merely sorted, nothing is wrong."
)


class SerialSums(NamedTuple):
    """The sums over one chunk of rows. Pairs of rows in two chunks are left out."""

    moments: Array  # sums of one, the scores and their squares: (3, responses)
    squares: Array  # of the scores' differences: (near and far, responses)
    pairs: Array  # (near and far,)
    declared: int  # near pairs within a cluster, whose dependence is allowed for
    steps: Array  # of the scores: (up and down, responses)
    runs: Array  # those that follow one in the same direction
    response_steps: Array

    @classmethod
    def of(cls, z: Array, rows: Rows, lag: int) -> "SerialSums":
        z = z.clip(-FARTHEST_SCORE, FARTHEST_SCORE)
        near = np.diff(z)
        far = z[:, lag:] - z[:, :-lag]
        directions = np.array([near > 0, near < 0])
        y = rows.responses
        return cls(
            moments=np.array([np.full(len(z), len(rows)), z.sum(axis=1), np.vecdot(z, z)]),
            squares=np.array([np.vecdot(near, near), np.vecdot(far, far)]),
            pairs=np.array([near.shape[1], far.shape[1]]),
            declared=0 if rows.clusters is None else int((rows.clusters[1:] == rows.clusters[:-1]).sum()),
            steps=_counts(directions),
            runs=_counts(directions[..., 1:] & directions[..., :-1]),
            response_steps=_counts(np.array([y[:, 1:] > y[:, :-1], y[:, 1:] < y[:, :-1]])),
        )

    @property
    def is_sorted(self) -> bool:
        """Whether a response has ordered the rows, perhaps within groups."""
        steps = np.hstack([self.steps, self.response_steps])
        return bool((steps.max(axis=0) > SORTED * steps.sum(axis=0)).any())

    @property
    def implied_autocorrelations(self) -> Array:
        """The autocorrelations (responses,) of AR(1) series that change direction as often as the scores."""
        persistence = (self.runs / np.maximum(self.steps, 1)).min(axis=0)  # a third, for noise
        return np.asarray(1 + 2 * np.sin(np.pi * (persistence - 0.5)))


def _counts(masks: Array) -> Array:
    """The number of true values along the last axis. Packing them into bits is faster than a sum."""
    return np.asarray(np.bitwise_count(np.packbits(masks, axis=-1)).sum(axis=-1))


def far_lag(n_rows: int) -> int:
    """The lag at which two rows count as fairly distant."""
    return int(np.clip(n_rows // 100, LEAST_LAG, MOST_LAG))


def serial_checks(responses: list[str], sums: SerialSums) -> list[Check]:
    """A check for each response, of its scores' autocorrelation in row order."""
    if not sums.pairs.all():
        return []
    n_pairs = sums.pairs[0]
    means, mean_squares = sums.moments[1:] / sums.moments[0]
    near, far = sums.squares / sums.pairs[:, None]
    correlations = np.nan_to_num(1 - near / (2 * (mean_squares - means**2)))

    implied = sums.implied_autocorrelations
    implied_z = implied * np.sqrt(n_pairs) / IMPLIED_DEVIATION
    is_series = (implied > CLEAR_SIGN) & is_significant(implied_z, len(responses))
    if sums.is_sorted:
        by_sorting = np.where(is_series, 0.0, correlations)
    else:
        by_sorting = np.zeros(len(responses))
        excess = (far - near) / np.maximum(far, 1)  # a drift makes even distant rows all but equal
        is_series |= (excess > CLEAR_SIGN) & is_significant(excess * np.sqrt(n_pairs / 2), len(responses))

    undeclared = 1 - sums.declared / n_pairs
    checks = []
    for j, name in enumerate(responses):
        observed = float(correlations[j] * undeclared)
        fitted = float(by_sorting[j] * undeclared)
        finding = f"In row order, the scores of {name!r} have an autocorrelation of {observed:.2f}."
        size = (observed - fitted) / LARGE_AUTOCORRELATION
        checks.append(Check("serial", name, observed, fitted, size, bool(is_series[j]), finding, ADVICE))
    return checks
