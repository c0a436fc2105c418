"""The check of dependence between neighbouring rows, which the standard errors assume away.

Neighbours are alike in a sorted table too, where the scores are a slow drift plus noise. Two signs tell a
series from that: the nearest rows are more alike than fairly distant ones, or the scores turn less often than
noise does.

The scores' squares are checked too. Where volatility clusters they are alike, although the scores are not.
"""

from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, spans
from mctmstat.core.rows import Rows, add_up
from mctmstat.inference.checks.sample import FARTHEST_SCORE
from mctmstat.inference.checks.verdicts import Check, is_significant
from mctmstat.inference.information import score_chunk_rows
from mctmstat.model.model import Model
from mctmstat.prediction.row_scores import completed_scores

LARGE_AUTOCORRELATION = 0.2
CLEAR_SIGN = 0.1  # the least sign of a series that counts, on the scale of an autocorrelation
IMPLIED_DEVIATION = 2.6  # the standard error of an implied autocorrelation, times sqrt(rows)
SORTED = 0.85  # the share of steps in one direction from which a response is taken to have ordered the rows
LEAST_LAG, MOST_LAG = 5, 100
LARGE_OF_SQUARES = 0.05  # less than of the scores, since it fades far more slowly
SQUARES_LAGS = 5  # over which their autocorrelation is averaged
SQUARES_DEVIATION = 1.25  # times that of a normal mean, for the long upper tail of their products
DISTANT = 4  # times the far lag, for the squares
STRETCHES, STRETCH_ROWS = 3, 4096  # of a quick check
ADVICE = (
    "The intervals are then too narrow, unless the rows were merely sorted. If they come in groups, such as "
    'households, name those in cluster=. If they are a series, add block="auto".'
)
ADVICE_BESIDE_UNITS = (
    "That reaches beyond the clusters or blocks, so the intervals are too narrow unless the rows were merely "
    'sorted. Use larger clusters, or block="auto" in their place.'
)


class SerialSums(NamedTuple):
    """The sums over one chunk of rows. Pairs of rows in two chunks are left out."""

    moments: Array  # sums of one, the scores and their squares: (3, responses)
    squares: Array  # of the scores' differences: (near and far, responses)
    pairs: Array  # (near and far,)
    declared: int  # near pairs within a cluster, whose dependence is allowed for
    copies: int  # near pairs with the same values, as in a table of frequencies that was written out
    steps: Array  # of the scores: (up and down, responses)
    runs: Array  # those that follow one in the same direction
    response_steps: Array
    products: Array  # of the squares' deviations, at no lag, near and distant: (3, responses)
    product_pairs: Array  # (3,)

    @classmethod
    def of(cls, z: Array, rows: Rows, lag: int) -> "SerialSums":
        z = z.clip(-FARTHEST_SCORE, FARTHEST_SCORE)
        near = np.diff(z)
        far = z[:, lag:] - z[:, :-lag]
        directions = np.array([near > 0, near < 0])
        y = rows.responses
        squares = z**2 - (z**2).mean(axis=1, keepdims=True)
        near_lags = np.arange(1, SQUARES_LAGS + 1)
        products, product_pairs = zip(
            *(_lagged(squares, lags) for lags in (np.zeros(1, int), near_lags, DISTANT * lag + near_lags)),
            strict=True,
        )
        return cls(
            moments=np.array([np.full(len(z), len(rows)), z.sum(axis=1), np.vecdot(z, z)]),
            squares=np.array([np.vecdot(near, near), np.vecdot(far, far)]),
            pairs=np.array([near.shape[1], far.shape[1]]),
            declared=0 if rows.clusters is None else int((rows.clusters[1:] == rows.clusters[:-1]).sum()),
            copies=_count_copies(rows),
            steps=_counts(directions),
            runs=_counts(directions[..., 1:] & directions[..., :-1]),
            response_steps=_counts(np.array([y[:, 1:] > y[:, :-1], y[:, 1:] < y[:, :-1]])),
            products=np.array(products),
            product_pairs=np.array(product_pairs),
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


def _count_copies(rows: Rows) -> int:
    """The rows that equal the one before, where an exact response or the covariates make that no accident."""
    same_responses = (rows.responses[:, 1:] == rows.responses[:, :-1]).all(axis=0)
    is_copy = same_responses & rows.exact[:, 1:].all(axis=0)
    if rows.axes is not None and same_responses.any():
        same_covariates = (rows.axes[:, 1:] == rows.axes[:, :-1]).all(axis=0)
        if not (same_covariates & ~same_responses).any():
            is_copy |= same_responses & same_covariates
    return int(is_copy.sum())


def _lagged(values: Array, lags: Array) -> tuple[Array, int]:
    """The sums (responses,) of the products at all these lags, and their number."""
    count = values.shape[1]
    lags = lags[lags < count]
    sums = sum((np.vecdot(values[:, lag:], values[:, : count - lag]) for lag in lags), np.zeros(len(values)))
    return sums, int((count - lags).sum())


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
        by_sorting = np.full(len(responses), sums.copies / n_pairs)
        excess = (far - near) / np.maximum(far, 1)  # a drift makes even distant rows all but equal
        is_series |= (excess > CLEAR_SIGN) & is_significant(excess * np.sqrt(n_pairs / 2), len(responses))

    checks = _as_checks(responses, sums, correlations, by_sorting, is_series)
    return checks + _squares_checks(responses, sums, correlations)


def _squares_checks(responses: list[str], sums: SerialSums, of_scores: Array) -> list[Check]:
    """Of the squares' autocorrelation, beyond what that of the scores, (responses,), brings with it."""
    if not sums.product_pairs.all() or sums.is_sorted:
        return []
    variances, near, distant = sums.products / sums.product_pairs[:, None]
    near, distant = np.nan_to_num([near / variances, distant / variances])
    expected = np.maximum(of_scores**2, sums.copies / sums.pairs[0])
    excess = near - expected
    z = excess * np.sqrt(sums.product_pairs[1]) / SQUARES_DEVIATION
    fades = distant < near / 2  # which a spread that differs between long groups does not
    is_series = is_significant(z, len(responses)) & fades
    return _as_checks(responses, sums, near, expected, is_series, of_squares=True)


def _as_checks(
    responses: list[str],
    sums: SerialSums,
    correlations: Array,
    expected: Array,
    is_series: Array,
    of_squares: bool = False,
) -> list[Check]:
    """The autocorrelations (responses,) as checks, of the part that no declared cluster allows for."""
    undeclared = 1 - sums.declared / sums.pairs[0]
    advice = ADVICE_BESIDE_UNITS if sums.declared else ADVICE
    large = LARGE_OF_SQUARES if of_squares else LARGE_AUTOCORRELATION
    scores = "squared scores" if of_squares else "scores"
    checks = []
    for j, name in enumerate(responses):
        subject = f"{name}, squares" if of_squares else name
        observed = float(correlations[j] * undeclared)
        fitted = float(expected[j] * undeclared)
        finding = f"In row order, the {scores} of {name!r} have an autocorrelation of {observed:.2f}."
        size = (observed - fitted) / large
        checks.append(Check("serial", subject, observed, fitted, size, bool(is_series[j]), finding, advice))
    return checks


def quick_serial_checks(model: Model, params: Array, rows: Rows) -> list[Check]:
    """The checks on a few stretches of the rows, for intervals that come before any summary."""
    lag = far_lag(len(rows))
    chunks = spans(len(rows), STRETCH_ROWS)
    parts = []
    for place in np.unique(np.arange(STRETCHES) * len(chunks) // STRETCHES):
        some = rows[chunks[place]]
        z = np.hstack(
            [completed_scores(model, params, chunk) for chunk in some.chunks(score_chunk_rows(model))]
        )
        parts.append(SerialSums.of(z, some, lag))
    return serial_checks(model.responses, SerialSums(*add_up(parts)))
