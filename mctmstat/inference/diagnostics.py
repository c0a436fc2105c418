"""How well the fitted margins and joint tails match the rows."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.common.arrays import Array, weighted_gram
from mctmstat.dependence.family import Corners
from mctmstat.distribution.row_scores import completed_scores
from mctmstat.inference.information import score_chunk_rows
from mctmstat.model.model import Model
from mctmstat.normal.matrices import lower_entries
from mctmstat.rows.rows import AnyRows, Rows, Sums

SCORE_EDGES = np.linspace(-4, 4, 2049)
TAIL_LEVELS = np.array([0.05, 0.01])
LARGE_GAP = 0.025  # between a margin's fitted and empirical distribution function
LARGE_RATIO = 1.5  # between a joint tail's observed and fitted frequency
FALSE_ALARMS = 0.001  # the chance of a flag on data from the model, over all margins or all tails
QUANTILE_ROWS = 50_000  # from which the tails' thresholds are taken
CORRELATION_ROWS = 256  # over which the probabilities under Lambda(x) are averaged


@dataclass(frozen=True, eq=False)
class Diagnostics:
    gaps: Array  # for each margin, Kolmogorov's distance
    tail_rates: Array  # [level, a, b]: how often a and b both occur, among all low and then all high scores
    correlations: Array  # [pair, some rows]
    checked_rows: float  # how many independent rows the observed frequencies are worth
    sampled_rows: float  # and how many the estimate is, for a sampled coreset; else infinite
    on_all_rows: bool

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
        scores = partial(completed_scores, model, params)
        # The tails are the rows' own, so that a poor margin is not blamed on the copula.
        (histograms,) = rows.thinned(QUANTILE_ROWS).total(lambda c: (_histograms(scores(c), c.weights),))
        lows, highs = (
            [np.interp(p, own, SCORE_EDGES) for own in _shares_below(histograms)]
            for p in (TAIL_LEVELS, 1 - TAIL_LEVELS)
        )
        cuts = np.vstack([lows, np.negative(highs)]).T

        def count(chunk: Rows) -> Sums:
            sides = np.concatenate([z := scores(chunk), -z])
            tails = [weighted_gram(sides < cut[:, None], chunk.weights) for cut in cuts]
            return chunk.weights.sum(), _histograms(z, chunk.weights), np.array(tails)

        weight, histograms, tails = rows.total(count, score_chunk_rows(model))
        some = rows.thinned(100 * CORRELATION_ROWS if model.family.covariates else 1)
        correlations = model.correlation(params, some)[lower_entries(len(model.margins))]
        if model.family.covariates:
            shares = (np.arange(CORRELATION_ROWS) + 0.5) / CORRELATION_ROWS
            correlations = np.quantile(
                correlations, shares, axis=1, weights=some.weights, method="inverted_cdf"
            ).T
        else:
            correlations = correlations[:, None]
        gaps = np.abs(_shares_below(histograms) - special.ndtr(SCORE_EDGES)).max(axis=1)
        return cls(gaps, tails / weight, correlations, float(checked_rows), float(sampled_rows), on_all_rows)

    @property
    def poor_margins(self) -> Array:
        rows = min(self.checked_rows, self.sampled_rows)
        return self.gaps > max(LARGE_GAP, np.sqrt(-np.log(FALSE_ALARMS / len(self.gaps) / 2) / (2 * rows)))

    def tails(self, model: Model, params: Array) -> pd.DataFrame:
        """Each pair's two corners along its correlation, worst first."""
        responses = model.responses
        size = len(responses)
        fisher_slack = 3 / np.sqrt(self.sampled_rows)  # allows for a coreset's error in the correlations
        grids = np.meshgrid(
            np.arange(len(self.correlations)), [0, 1], np.arange(len(TAIL_LEVELS)), indexing="ij"
        )
        pair, first_high, level = (grid.ravel() for grid in grids)
        later, earlier = (places[pair] for places in lower_entries(size))
        negative = self.correlations.mean(axis=1)[pair] < 0
        second_high = first_high ^ negative
        a, b = earlier + size * first_high, later + size * second_high
        observed = self.tail_rates[level, a, b]
        shares = (self.tail_rates[level, c, c].clip(1e-15, 1 - 1e-15) for c in (a, b))
        corners = Corners(pair, first_high, second_high, *shares)
        least, fitted, most = (
            model.family.corner_probabilities(params[model.family_slice], self.correlations, corners, slack)
            for slack in (-fisher_slack, 0, fisher_slack)
        )

        # The Poisson deviance of the count, as a normal score.
        nearest = np.maximum(observed.clip(least, most), 1e-300)
        surprise = np.sqrt(2 * self.checked_rows * special.kl_div(observed, nearest).clip(0))
        ratio = observed / np.maximum(fitted, 1e-300)
        large = (ratio > LARGE_RATIO) | (ratio < 1 / LARGE_RATIO)
        poor = large & (surprise > -special.ndtri(FALSE_ALARMS / 2 / max(len(pair), 1)))
        sides, names = np.array(["low", "high"]), np.array(responses, dtype=object)
        table = pd.DataFrame(
            {
                "first": names[earlier],
                "second": names[later],
                "corner": [f"{sides[i]}, {sides[j]}" for i, j in zip(first_high, second_high, strict=True)],
                "tail": TAIL_LEVELS[level],
                "observed": observed,
                "fitted": fitted,
                "ratio": ratio,
                "poor": poor,
            }
        )
        deviance = special.kl_div(observed, np.maximum(fitted, 1e-300))
        return table.iloc[np.lexsort([-deviance, ~poor])].reset_index(drop=True)


def _histograms(z: Array, weights: Array) -> Array:
    bins = len(SCORE_EDGES) + 1
    places = ((z - SCORE_EDGES[0]) / (SCORE_EDGES[1] - SCORE_EDGES[0]) + 1).clip(0, bins - 1)
    return np.array([np.bincount(own.astype(np.intp), weights, bins) for own in places])


def _shares_below(histograms: Array) -> Array:
    totals = histograms.cumsum(axis=1)
    return totals[:, :-1] / totals[:, -1:]
