"""All the checks of a fit. Frequencies, the rows' order and extremes take a pass, and the others a sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.rows import Rows, Sums
from mctmstat.estimation.likelihood.general import PlainState
from mctmstat.inference.checks import margins, pairs, ranges
from mctmstat.inference.checks.covariates import covariate_checks
from mctmstat.inference.checks.sample import Scored
from mctmstat.inference.checks.serial import SerialSums, far_lag, serial_checks
from mctmstat.inference.checks.verdicts import Check
from mctmstat.model.model import Model
from mctmstat.prediction.entry import shares_before_entry
from mctmstat.prediction.row_scores import scores_of

SCORE_EDGES = np.linspace(-4, 4, 2049)  # of the bins in which normal scores are counted
LARGE_TREND = 0.08
FALSE_ALARMS = 0.001  # the chance of a flag on data from the model, over all margins
TYPICAL_SAMPLE = 25_600  # rows from which the family takes its typical ones


class Tallies(NamedTuple):
    """What a pass over the rows adds up. Lists collect an item from each chunk."""

    weight: float
    histograms: Array  # of the scores, (responses, bins)
    tails: Array  # as `Diagnostics.tail_rates`
    shift_moments: "_Addable"
    serial: "_Addable"
    farthest: list[list[Rows]]  # as `ranges.farthest_rows`
    earliest: list[Array]  # entries, (responses,)


class _Addable(tuple[Any, ...]):
    """A tuple that is added item by item."""

    def __add__(self, other: Any) -> "_Addable":
        return _Addable(left + right for left, right in zip(self, other, strict=True))


def tally_function(sample: Scored, n_rows: int) -> Callable[[PlainState], Sums]:
    """The function from the model's state on a chunk to its `Tallies`. It keeps no reference to rows."""
    params = sample.params
    thresholds = _tail_thresholds(sample)
    ends = np.array([sample.design.profiles[name].at(0, 1) for name in sample.model.responses])

    def tally(here: PlainState) -> Sums:
        model = here.model
        rows = here.features.rows
        z = scores_of(here, params)
        sides = np.concatenate([z, -z])
        entries = np.full(z.shape, -np.inf) if rows.entries is None else rows.entries
        has_covariates = any(margin.blocks for margin in model.margins)
        return Tallies(
            weight=rows.weight,
            histograms=_histograms(z, rows.weights),
            tails=np.array([_joint_counts(sides < level[:, None], rows.weights) for level in thresholds]),
            shift_moments=_Addable(_moments_with_shifts(model, z, rows)),
            serial=_Addable(SerialSums.of(z, rows, far_lag(n_rows))),
            farthest=[ranges.farthest_rows(model, params, ends, rows)] if has_covariates else [],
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
    checked_rows: float  # the effective sample size of the observed frequencies
    sampled_rows: float  # that of the estimate, for a sampled coreset; else infinite
    on_all_rows: bool
    before_entry: dict[str, tuple[float, float]]  # by response: its earliest entry, and the share below
    margin_advice: list[str]  # by response
    others: list[Check]  # all but those of the gaps and the joint tails
    has_all_checks: bool = True  # a file of format 1 has no others

    @classmethod
    def of(
        cls, sample: Scored, tallies: Tallies, checked_rows: float, sampled_rows: float, on_all_rows: bool
    ) -> "Diagnostics":
        model = sample.model
        effective_rows = min(checked_rows, sampled_rows)
        sample = replace(sample, most_effective_rows=effective_rows, is_from_coreset=sampled_rows < np.inf)
        shares_below = _shares_below(tallies.histograms)
        normal = special.ndtr(SCORE_EDGES)
        net_gaps = np.array([margins.gap_beyond_rounding(shares, normal) for shares in shares_below])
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
        candidates = [Rows.joined(list(by_chunk)) for by_chunk in zip(*tallies.farthest, strict=True)]
        others += ranges.extrapolation_checks(sample, candidates)
        return cls(
            gaps=np.abs(shares_below - normal).max(axis=1),
            net_gaps=net_gaps,
            tail_rates=tallies.tails / tallies.weight,
            trends=np.array([_trend(sums / tallies.weight) for sums in tallies.shift_moments]),
            typical=typical,
            checked_rows=float(checked_rows),
            sampled_rows=float(sampled_rows),
            on_all_rows=on_all_rows,
            before_entry=_before_entry(sample, np.min(tallies.earliest, axis=0)) if model.truncated else {},
            margin_advice=advice,
            others=others,
        )

    def margin_checks(self, model: Model) -> list[Check]:
        """A check for each margin, of its Kolmogorov distance."""
        rows = min(self.checked_rows, self.sampled_rows)
        false_alarms = FALSE_ALARMS / len(self.gaps)
        by_chance = np.sqrt(-np.log(false_alarms / 2) / (2 * rows))  # Dvoretzky, Kiefer and Wolfowitz's bound
        usual = 0.87 / np.sqrt(self.checked_rows)  # the mean gap of a model that is right
        checks = []
        for name, gap, remedy in zip(
            model.responses, self.net_gaps.tolist(), self.margin_advice, strict=True
        ):
            finding = (
                f"The fitted and the empirical distribution function of {name!r} differ by up to {gap:.3f}."
            )
            size = gap / max(margins.LARGE_GAP, usual)
            checks.append(Check("margin", name, gap, 0.0, size, bool(gap > by_chance), finding, remedy))
        return checks

    def poor_shifts(self, model: Model) -> Array:
        """A mask `(responses,)` of the margins whose trend is both large and beyond chance."""
        rows = min(self.checked_rows, self.sampled_rows)
        terms = np.array([max(len(margin.shift or ()), 1) for margin in model.margins])
        by_chance = np.sqrt(special.chdtri(terms, FALSE_ALARMS / len(terms)) / rows)
        return self.trends > np.maximum(LARGE_TREND, by_chance)

    def tails(self, model: Model, params: Array) -> pd.DataFrame:
        """The fit's `pairs.tail_table`."""
        return pairs.tail_table(
            model, params, self.tail_rates, self.typical, self.checked_rows, self.sampled_rows
        )


def _before_entry(sample: Scored, earliest: Array) -> dict[str, tuple[float, float]]:
    """For each response with delayed entry: its earliest entry, and the fitted share below that."""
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
        if margin.shift and model.family.reshapes_margins:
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
    return np.array([np.bincount(codes, weights, bins) for codes in places])


def _shares_below(histograms: Array) -> Array:
    """The empirical distribution functions at the bins' edges, `(responses, edges)`."""
    totals = histograms.cumsum(axis=1)
    return totals[:, :-1] / totals[:, -1:]
