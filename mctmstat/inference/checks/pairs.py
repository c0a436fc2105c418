"""Checks of the copula: each pair's rank correlation, and its joint tails.

A "side" is one tail of one response. The sides are numbered with all the low tails first, then all the high.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.normal.matrices import lower_entries
from mctmstat.inference.checks.sample import Scored
from mctmstat.inference.checks.verdicts import TINY, Check, is_significant, poisson_z
from mctmstat.model.copulas.family import Corners
from mctmstat.model.model import Model

TAIL_LEVELS = np.array([0.05, 0.01])
LARGE_RATIO = 1.5  # between a joint tail's observed and fitted frequency
# A ratio counts only with so many rows in the tail, observed or expected, or with a z statistic above this.
LEAST_COUNT = 20
LEAST_Z = 2
LARGE_RANK_GAP = 0.04
RANKED_ROWS = 20_000


def rank_checks(sample: Scored, typical: Array) -> list[Check]:
    """Check each pair's Spearman correlation of the scores. `typical` is from `Family.typical_inputs`."""
    model = sample.model
    places = sample.some_places(RANKED_ROWS)
    shares = sample.shares[places] / sample.shares[places].sum()
    ranks = np.array([_mid_ranks(z, shares) for z in sample.z[:, places]]) - 0.5
    covariance = weighted_gram(ranks, shares)
    deviations = np.sqrt(np.diag(covariance))
    observed = (covariance / np.outer(deviations, deviations))[lower_entries(len(ranks))]
    fitted = model.family.mean_correlations(sample.params[model.family_slice], typical, "spearman")

    effective_rows = sample.effective_rows
    if len(places) < len(sample.rows):
        effective_rows = min(effective_rows, 1 / (shares @ shares))
    errors = np.maximum(1 - fitted**2, 0.4) * np.sqrt(1.06 / effective_rows)  # Fieller, Hartley and Pearson's
    is_sure = is_significant((observed - fitted) / errors, len(fitted)).tolist()
    advice = copula_advice(model)
    checks = []
    for pair, (later, earlier) in enumerate(model.pairs):
        seen = float(observed[pair])
        expected = float(fitted[pair])
        subject = f"{earlier} and {later}"
        size = abs(seen - expected) / LARGE_RANK_GAP
        finding = (
            f"The rank correlation of {earlier!r} and {later!r} is {seen:.3f}, and in the fit {expected:.3f}."
        )
        checks.append(
            Check("rank correlation", subject, seen, expected, size, is_sure[pair], finding, advice)
        )
    return checks


def _mid_ranks(values: Array, shares: Array) -> Array:
    _, places = np.unique(values, return_inverse=True)
    totals = np.bincount(places, shares)
    return (np.cumsum(totals) - totals / 2)[places]


def copula_advice(model: Model) -> str:
    if not model.family.n_parameters:
        return 'The responses are not independent. Leave out dependence="0".'
    return f"The dependence has a shape that this {model.family.title} cannot take. {model.tail_remedy}"


def tail_table(
    model: Model, params: Array, rates: Array, typical: Array, checked_rows: float, sampled_rows: float
) -> pd.DataFrame:
    """The observed and fitted frequencies of each pair's joint tails, worst first.

    A pair has the two corners along its correlation, at each level. The arguments are as in `Diagnostics`.
    """
    size = len(model.responses)
    family_params = params[model.family_slice]
    correlations = model.family.mean_correlations(family_params, typical, "latent")
    pair, first_high, second_high, level = _corners_to_check(correlations)
    later, earlier = lower_entries(size)
    first_side = earlier[pair] + size * first_high
    second_side = later[pair] + size * second_high
    observed = rates[level, first_side, second_side]

    # A single tail's share is kept off 0 and 1, so that it has a normal score.
    shares_alone = (rates[level, side, side].clip(1e-15, 1 - 1e-15) for side in (first_side, second_side))
    corners = Corners(pair, first_high, second_high, *shares_alone)
    probabilities = partial(model.family.corner_probabilities, family_params, typical, corners)
    fitted = probabilities(0)
    ratio = observed / np.maximum(fitted, TINY)

    is_large = (ratio > LARGE_RATIO) | (ratio < 1 / LARGE_RATIO)
    fisher_slack = 3 / np.sqrt(sampled_rows)  # allows for a coreset's error in the correlations
    nearest = observed.clip(probabilities(-fisher_slack), probabilities(fisher_slack))
    poor = is_large & is_significant(poisson_z(observed, nearest, checked_rows), 2 * len(observed))

    names = np.array(model.responses, dtype=object)
    words = ("low", "high")
    table = pd.DataFrame(
        {
            "first": names[earlier[pair]],
            "second": names[later[pair]],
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


def _corners_to_check(correlations: Array) -> tuple[Array, Array, Array, Array]:
    """Each corner's pair, whether its first tail is high, whether its second is, and its level."""
    pairs = np.arange(len(correlations))
    levels = np.arange(len(TAIL_LEVELS))
    grids = np.meshgrid(pairs, [0, 1], levels, indexing="ij")
    pair, first_high, level = (grid.ravel() for grid in grids)
    second_high = first_high ^ (correlations[pair] < 0)  # a negative correlation joins opposite tails
    return pair, first_high, second_high, level


def joint_tail_checks(model: Model, table: pd.DataFrame, checked_rows: float) -> list[Check]:
    """A check for each pair, of its worst corner in a `tail_table`."""
    counts = checked_rows * table[["observed", "fitted"]].max(axis=1)
    ratios = np.maximum(table["observed"], 0.5 / checked_rows) / np.maximum(table["fitted"], TINY)
    z_statistics = poisson_z(table["observed"].to_numpy(), table["fitted"].to_numpy(), checked_rows)
    has_enough_rows = (counts >= LEAST_COUNT) | (z_statistics > LEAST_Z)
    sizes = np.abs(np.log(ratios)) / np.log(LARGE_RATIO) * has_enough_rows
    sized = table.assign(misfit=sizes, is_large=sizes > 1)
    ranked = sized.sort_values(["poor", "is_large"], ascending=False, kind="stable")
    advice = copula_advice(model)
    checks = []
    for row in ranked.drop_duplicates(["first", "second"]).itertuples():
        verb = "understates" if row.ratio > 1 else "overstates"
        finding = (
            f"The {model.family.title} does not fit the joint tails: {row.first} and {row.second} are "
            f"both in their {row.tail:.0%} tails ({row.corner}) in {row.observed:.2%} of the rows, "
            f"where it expects {row.fitted:.2%}. It {verb} such joint extremes, so do not rely on cdf or "
            "sf for them."
        )
        subject = f"{row.first} and {row.second}, {row.tail:.0%} {row.corner.replace(', ', '-')}"
        checks.append(
            Check("joint tail", subject, row.observed, row.fitted, row.misfit, row.poor, finding, advice)
        )
    return checks
