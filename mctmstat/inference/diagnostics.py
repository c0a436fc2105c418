"""How well the fitted margins and joint tails match the rows.

A "side" is one tail of one response. The sides are numbered with all the low tails first, then all the high.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.common.arrays import Array, weighted_gram
from mctmstat.dependence.family import Corners
from mctmstat.distribution.entry import shares_before_entry
from mctmstat.distribution.row_scores import completed_scores
from mctmstat.inference.information import score_chunk_rows
from mctmstat.model.model import Model
from mctmstat.normal.matrices import lower_entries
from mctmstat.rows.rows import AnyRows, Rows, Sums

SCORE_EDGES = np.linspace(-4, 4, 2049)  # of the bins in which normal scores are counted
TAIL_LEVELS = np.array([0.05, 0.01])
LARGE_GAP = 0.025  # between a margin's fitted and empirical distribution function
LARGE_TREND = 0.08
LARGE_RATIO = 1.5  # between a joint tail's observed and fitted frequency
FALSE_ALARMS = 0.001  # the chance of a flag on data from the model, over all margins or all tails
QUANTILE_ROWS = 50_000  # from which the tails' thresholds are taken
TYPICAL_SAMPLE = 25_600  # rows from which the family takes its typical ones
TINY = 1e-300  # stands for a probability of zero in ratios and logarithms


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The rows' observed frequencies, to compare with the fit's."""

    gaps: Array  # (responses,): each margin's Kolmogorov distance
    tail_rates: Array  # (levels, sides, sides): how often a row lies in both tails
    trends: Array  # (responses,): how far its shift covariates still move a score, in its deviations
    typical: Array  # as `Family.typical_inputs`
    checked_rows: float  # how many independent rows the observed frequencies are worth
    sampled_rows: float  # and how many the estimate is, for a sampled coreset; else infinite
    on_all_rows: bool
    before_entry: dict[
        str, tuple[float, float]
    ]  # by response: its earliest entry, and the fitted share below

    @classmethod
    def of(
        cls,
        model: Model,
        params: Array,
        rows: AnyRows,
        checked_rows: float,
        sampled_rows: float,
        on_all_rows: bool,
    ) -> "Diagnostics":
        """Count the rows' normal scores, in one pass."""
        scores = partial(completed_scores, model, params)
        thresholds = _tail_thresholds(scores, rows)

        def count(chunk: Rows) -> Sums:
            z = scores(chunk)
            sides = np.concatenate([z, -z])
            tails = [weighted_gram(sides < threshold[:, None], chunk.weights) for threshold in thresholds]
            moments = _moments_with_shifts(model, z, chunk)
            return chunk.weights.sum(), _histograms(z, chunk.weights), np.array(tails), *moments

        weight, histograms, tails, *moments = rows.total(count, score_chunk_rows(model))
        gaps = np.abs(_shares_below(histograms) - special.ndtr(SCORE_EDGES)).max(axis=1)
        sample = rows.thinned(TYPICAL_SAMPLE if model.family.covariates else 1)
        typical = model.family.typical_inputs(params[model.family_slice], sample)
        trends = np.array([_trend(own / weight) for own in moments])
        return cls(
            gaps=gaps,
            tail_rates=tails / weight,
            trends=trends,
            typical=typical,
            checked_rows=float(checked_rows),
            sampled_rows=float(sampled_rows),
            on_all_rows=on_all_rows,
            before_entry=_before_entry(model, params, rows) if model.truncated else {},
        )

    @property
    def poor_margins(self) -> Array:
        """A mask `(responses,)` of the margins whose gap is both large and beyond chance."""
        rows = min(self.checked_rows, self.sampled_rows)
        false_alarms = FALSE_ALARMS / len(self.gaps)
        by_chance = np.sqrt(-np.log(false_alarms / 2) / (2 * rows))  # Dvoretzky, Kiefer and Wolfowitz's bound
        return self.gaps > max(LARGE_GAP, by_chance)

    def poor_shifts(self, model: Model) -> Array:
        """A mask `(responses,)` of the margins whose trend is both large and beyond chance."""
        rows = min(self.checked_rows, self.sampled_rows)
        terms = np.array([max(len(margin.shift or ()), 1) for margin in model.margins])
        by_chance = np.sqrt(special.chdtri(terms, FALSE_ALARMS / len(terms)) / rows)
        return self.trends > np.maximum(LARGE_TREND, by_chance)

    def tails(self, model: Model, params: Array) -> pd.DataFrame:
        """A table of each pair's two corners along its correlation, at each level, worst first."""
        size = len(model.responses)
        family_params = params[model.family_slice]
        correlations = model.family.mean_correlations(family_params, self.typical)
        pair, first_high, second_high, level = _corners_to_check(correlations)
        later, earlier = lower_entries(size)
        first = earlier[pair]
        second = later[pair]
        first_side = first + size * first_high
        second_side = second + size * second_high
        observed = self.tail_rates[level, first_side, second_side]

        first_share = self._share_alone(level, first_side)
        second_share = self._share_alone(level, second_side)
        corners = Corners(pair, first_high, second_high, first_share, second_share)
        probabilities = partial(model.family.corner_probabilities, family_params, self.typical, corners)
        fitted = probabilities(0)
        ratio = observed / np.maximum(fitted, TINY)

        is_large = (ratio > LARGE_RATIO) | (ratio < 1 / LARGE_RATIO)
        fisher_slack = 3 / np.sqrt(self.sampled_rows)  # allows for a coreset's error in the correlations
        least = probabilities(-fisher_slack)
        most = probabilities(fisher_slack)
        poor = is_large & self._beyond_chance(observed, least, most)

        names = np.array(model.responses, dtype=object)
        words = ("low", "high")
        table = pd.DataFrame(
            {
                "first": names[first],
                "second": names[second],
                "corner": [f"{words[i]}, {words[j]}" for i, j in zip(first_high, second_high, strict=True)],
                "tail": TAIL_LEVELS[level],
                "observed": observed,
                "fitted": fitted,
                "ratio": ratio,
                "poor": poor,
            }
        )
        deviance = special.kl_div(observed, np.maximum(fitted, TINY))
        worst_first = np.lexsort([-deviance, ~poor])  # the poor ones, then by deviance
        return table.iloc[worst_first].reset_index(drop=True)

    def _share_alone(self, level: Array, side: Array) -> Array:
        """How often rows lie in these single tails, kept off 0 and 1 so that it has a normal score."""
        return self.tail_rates[level, side, side].clip(1e-15, 1 - 1e-15)

    def _beyond_chance(self, observed: Array, least: Array, most: Array) -> Array:
        """A mask `(corners,)` of the frequencies that no probability from `least` to `most` explains."""
        nearest = np.maximum(observed.clip(least, most), TINY)
        # The Poisson deviance of the count, as a normal score.
        surprise = np.sqrt(2 * self.checked_rows * special.kl_div(observed, nearest).clip(0))
        false_alarms = FALSE_ALARMS / 2 / max(len(observed), 1)  # for each corner, in each direction
        return surprise > -special.ndtri(false_alarms)


def _before_entry(model: Model, params: Array, rows: AnyRows) -> dict[str, tuple[float, float]]:
    (by_chunk,) = rows.total(_earliest_entries)
    earliest = np.min(by_chunk, axis=0)
    shares = shares_before_entry(model, params, rows.thinned(TYPICAL_SAMPLE), earliest)
    found = zip(model.responses, earliest.tolist(), shares.tolist(), strict=True)
    return {name: (entry, share) for name, entry, share in found if np.isfinite(entry)}


def _earliest_entries(rows: Rows) -> Sums:
    assert rows.entries is not None
    return ([np.where(rows.known, rows.entries, np.inf).min(axis=1)],)


def _corners_to_check(correlations: Array) -> tuple[Array, Array, Array, Array]:
    """Each corner's pair, whether its first tail is high, whether its second is, and its level."""
    pairs = np.arange(len(correlations))
    levels = np.arange(len(TAIL_LEVELS))
    grids = np.meshgrid(pairs, [0, 1], levels, indexing="ij")
    pair, first_high, level = (grid.ravel() for grid in grids)
    second_high = first_high ^ (correlations[pair] < 0)  # a negative correlation joins opposite tails
    return pair, first_high, second_high, level


def _tail_thresholds(scores: Callable[[Rows], Array], rows: AnyRows) -> Array:
    """The scores `(levels, sides)` below which the tails lie. A high tail's applies to the negated score.

    They are the rows' own quantiles, so that a poor margin is not blamed on the copula.
    """
    sample = rows.thinned(QUANTILE_ROWS)
    (histograms,) = sample.total(lambda chunk: (_histograms(scores(chunk), chunk.weights),))
    shares_below = _shares_below(histograms)
    lows = [np.interp(TAIL_LEVELS, shares, SCORE_EDGES) for shares in shares_below]
    highs = [np.interp(1 - TAIL_LEVELS, shares, SCORE_EDGES) for shares in shares_below]
    return np.vstack([lows, np.negative(highs)]).T


def _moments_with_shifts(model: Model, z: Array, rows: Rows) -> list[Array]:
    """For each margin, the sums of products of a one, its shift covariates and its score.

    Only a mixture needs them. Its narrow components can hold a shift where the bulk of the rows is not, while
    the other families' estimates leave no trend.
    """
    moments = []
    for margin, scores in zip(model.margins, z, strict=True):
        columns = [np.ones(len(rows))]
        if margin.shift and model.family.has_local_optima:
            columns.append(margin.shift(rows))
        moments.append(weighted_gram(np.vstack([*columns, scores]), rows.weights))
    return moments


def _trend(moments: Array) -> float:
    """The standard deviation of a score's regression on the covariates, from the means of their products."""
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    with_score = covariance[:-1, -1]
    if not (len(with_score) and np.isfinite(covariance).all()):
        return 0.0
    return float(np.sqrt(max(with_score @ np.linalg.lstsq(covariance[:-1, :-1], with_score)[0], 0)))


def _histograms(z: Array, weights: Array) -> Array:
    """The weight `(responses, bins)` of scores `(responses, rows)`. Each end has an open bin."""
    bins = len(SCORE_EDGES) + 1
    width = SCORE_EDGES[1] - SCORE_EDGES[0]
    places = ((z - SCORE_EDGES[0]) / width + 1).clip(0, bins - 1)
    return np.array([np.bincount(own.astype(np.intp), weights, bins) for own in places])


def _shares_below(histograms: Array) -> Array:
    """The empirical distribution functions at the bins' edges, `(responses, edges)`."""
    totals = histograms.cumsum(axis=1)
    return totals[:, :-1] / totals[:, -1:]
