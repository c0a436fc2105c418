"""All the checks of a fit. Frequencies, the rows' order and extremes take a pass, and the others a sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.checks import margins, pairs, ranges
from mctmstat.checks.covariates import covariate_checks
from mctmstat.checks.sample import Scored
from mctmstat.checks.serial import SerialSums, far_lag, serial_checks
from mctmstat.checks.verdicts import Check
from mctmstat.common.arrays import Array, weighted_gram
from mctmstat.distribution.entry import shares_before_entry
from mctmstat.distribution.row_scores import scores_of
from mctmstat.likelihood.general import PlainState
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows, Sums

SCORE_EDGES = np.linspace(-4, 4, 2049)  # of the bins in which normal scores are counted
LARGE_TREND = 0.08
FALSE_ALARMS = 0.001  # the chance of a flag on data from the model, over all margins
TYPICAL_SAMPLE = 25_600  # rows from which the family takes its typical ones


class Tallies(NamedTuple):
    """What a pass adds up. Lists collect an item from each chunk."""

    weight: float
    histograms: Array  # of the scores, (responses, bins)
    tails: Array  # as `Diagnostics.tail_rates`
    shift_moments: "_Listed"
    serial: "_Listed"
    farthest: list[list[Rows]]  # as `ranges.farthest_rows`
    earliest: list[Array]  # entries, (responses,)


class _Listed(tuple[Any, ...]):
    """Items that add up one by one."""

    def __add__(self, other: Any) -> "_Listed":
        return _Listed(own + others for own, others in zip(self, other, strict=True))


def tally_function(sample: Scored, n_rows: int) -> Callable[[PlainState], Sums]:
    """For a pass over so many rows: from the model's state on a chunk to its `Tallies`. It holds no rows."""
    params = sample.params
    thresholds = _tail_thresholds(sample)
    ends = np.array([sample.design.profiles[name].at(0, 1) for name in sample.model.responses])

    def tally(here: PlainState) -> Sums:
        model = here.model
        rows = here.features.rows
        z = scores_of(here, params)
        sides = np.concatenate([z, -z])
        entries = np.full(z.shape, -np.inf) if rows.entries is None else rows.entries
        return Tallies(
            weight=rows.weight,
            histograms=_histograms(z, rows.weights),
            tails=np.array([_joint_counts(sides < own[:, None], rows.weights) for own in thresholds]),
            shift_moments=_Listed(_moments_with_shifts(model, z, rows)),
            serial=_Listed(SerialSums.of(z, rows, far_lag(n_rows))),
            farthest=[ranges.farthest_rows(model, params, ends, rows)]
            if any(own.blocks for own in model.margins)
            else [],
            earliest=[np.where(rows.known, entries, np.inf).min(axis=1)] if model.truncated else [],
        )

    return tally


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The rows' observed frequencies, to compare with the fit's, and the checks that need the rows."""

    gaps: Array  # (responses,): each margin's Kolmogorov distance
    net_gaps: Array  # those, less what rounding adds
    tail_rates: Array  # (levels, sides, sides): how often a row lies in both tails
    trends: Array  # (responses,): how far its shift covariates still move a score, in its deviations
    typical: Array  # as `Family.typical_inputs`
    checked_rows: float  # how many independent rows the observed frequencies are worth
    sampled_rows: float  # and how many the estimate is, for a sampled coreset; else infinite
    on_all_rows: bool
    before_entry: dict[str, tuple[float, float]]  # by response: its earliest entry, and the share below
    margin_advice: list[str] | None  # by response. This and the next are None in files before format 6
    others: list[Check] | None  # all but those of the gaps and the joint tails

    @classmethod
    def of(
        cls, sample: Scored, tallies: Tallies, checked_rows: float, sampled_rows: float, on_all_rows: bool
    ) -> "Diagnostics":
        model = sample.model
        sample = replace(
            sample, most_worth=min(checked_rows, sampled_rows), is_from_coreset=sampled_rows < np.inf
        )
        shares_below = _shares_below(tallies.histograms)
        normal = special.ndtr(SCORE_EDGES)
        net_gaps = np.array([margins.gap_beyond_rounding(own, normal) for own in shares_below])
        some_rows = sample.rows.thinned(TYPICAL_SAMPLE if model.family.covariates else 1)
        typical = model.family.typical_inputs(sample.params[model.family_slice], some_rows)

        of_margins, of_correlations = covariate_checks(sample)
        advice, others = margins.advised(sample, net_gaps, of_margins)
        others += of_correlations
        if model.family.n_pairs:
            others += pairs.rank_checks(sample, typical)
        if on_all_rows:  # a coreset's rows are no neighbours
            others += serial_checks(model.responses, SerialSums(*tallies.serial))
        others += ranges.impossible_checks(sample)
        others += ranges.extrapolation_checks(
            sample, [Rows.joined(list(own)) for own in zip(*tallies.farthest, strict=True)]
        )
        return cls(
            gaps=np.abs(shares_below - normal).max(axis=1),
            net_gaps=net_gaps,
            tail_rates=tallies.tails / tallies.weight,
            trends=np.array([_trend(own / tallies.weight) for own in tallies.shift_moments]),
            typical=typical,
            checked_rows=float(checked_rows),
            sampled_rows=float(sampled_rows),
            on_all_rows=on_all_rows,
            before_entry=_before_entry(sample, np.min(tallies.earliest, axis=0)) if model.truncated else {},
            margin_advice=advice,
            others=others,
        )

    def margin_checks(self, model: Model) -> list[Check]:
        rows = min(self.checked_rows, self.sampled_rows)
        false_alarms = FALSE_ALARMS / len(self.gaps)
        by_chance = np.sqrt(-np.log(false_alarms / 2) / (2 * rows))  # Dvoretzky, Kiefer and Wolfowitz's bound
        usual = 0.87 / np.sqrt(self.checked_rows)  # the mean gap of a model that is right
        advice = self.margin_advice or ['Try basis="auto", or copula="mixture".'] * len(self.gaps)
        checks = []
        for name, gap, own_advice in zip(model.responses, self.net_gaps.tolist(), advice, strict=True):
            finding = (
                f"The fitted and the empirical distribution function of {name!r} differ by up to {gap:.3f}."
            )
            size = gap / max(margins.LARGE_GAP, usual)
            checks.append(Check("margin", name, gap, 0.0, size, bool(gap > by_chance), finding, own_advice))
        return checks

    def poor_shifts(self, model: Model) -> Array:
        """A mask `(responses,)` of the margins whose trend is both large and beyond chance."""
        rows = min(self.checked_rows, self.sampled_rows)
        terms = np.array([max(len(margin.shift or ()), 1) for margin in model.margins])
        by_chance = np.sqrt(special.chdtri(terms, FALSE_ALARMS / len(terms)) / rows)
        return self.trends > np.maximum(LARGE_TREND, by_chance)

    def tails(self, model: Model, params: Array) -> pd.DataFrame:
        return pairs.tail_table(
            model, params, self.tail_rates, self.typical, self.checked_rows, self.sampled_rows
        )


def _before_entry(sample: Scored, earliest: Array) -> dict[str, tuple[float, float]]:
    shares = shares_before_entry(sample.model, sample.params, sample.rows.thinned(TYPICAL_SAMPLE), earliest)
    found = zip(sample.model.responses, earliest.tolist(), shares.tolist(), strict=True)
    return {name: (entry, share) for name, entry, share in found if np.isfinite(entry)}


def _tail_thresholds(sample: Scored) -> Array:
    """The scores `(levels, sides)` below which the tails lie. A high tail's applies to the negated score.

    They are the rows' own quantiles, so that a poor margin is not blamed on the copula.
    """
    shares_below = _shares_below(_histograms(sample.z, sample.rows.weights))
    lows = [np.interp(pairs.TAIL_LEVELS, shares, SCORE_EDGES) for shares in shares_below]
    highs = [np.interp(1 - pairs.TAIL_LEVELS, shares, SCORE_EDGES) for shares in shares_below]
    return np.vstack([lows, np.negative(highs)]).T


def _joint_counts(is_in_tail: Array, weights: Array) -> Array:
    """The weight (sides, sides) in both of two tails, from a mask (sides, rows)."""
    some = np.flatnonzero(is_in_tail.any(axis=0))
    return weighted_gram(is_in_tail[:, some], weights[some])


def _moments_with_shifts(model: Model, z: Array, rows: Rows) -> list[Array]:
    """For each margin, the sums of products of a one, its shift covariates and its score.

    Only a mixture needs them. Its narrow components can hold a shift where the bulk of the rows is not, while
    the other families' estimates leave no trend.
    """
    moments = []
    for margin, scores in zip(model.margins, z, strict=True):
        if margin.shift and model.family.has_local_optima:
            columns = np.vstack([np.ones(len(rows)), margin.shift(rows), scores])
            moments.append(weighted_gram(columns, rows.weights))
        else:
            moments.append(np.zeros((2, 2)))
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
    places = z * (1 / width) + (1 - SCORE_EDGES[0] / width)
    places = places.clip(0, bins - 1, out=places).astype(np.intp)
    return np.array([np.bincount(own, weights, bins) for own in places])


def _shares_below(histograms: Array) -> Array:
    """The empirical distribution functions at the bins' edges, `(responses, edges)`."""
    totals = histograms.cumsum(axis=1)
    return totals[:, :-1] / totals[:, -1:]
