"""Checks of each margin as a whole and in its tails, and the likely cause when one fails."""

from dataclasses import replace

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.solvers.estimate import estimate
from mctmstat.inference.checks.ranges import margin_argument
from mctmstat.inference.checks.sample import Scored
from mctmstat.inference.checks.verdicts import LEAST_EXPECTED, POOR, Check, is_significant, poisson_z
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.responses.profile import PROBABILITIES, Profile
from mctmstat.model.model import Model
from mctmstat.prediction.row_scores import completed_scores

LARGE_GAP = 0.025  # between a margin's fitted and empirical distribution function
TAIL_SHARES = np.array([0.01, 0.025, 0.05])
LARGE_MISS = 0.15  # of a tail's quantile, as a share of the distance between the 1% and 99% quantiles
LARGE_RATIO = 2  # between the observed and the fitted share beyond a quantile
LEAST_MISS = 0.15  # in interquartile ranges, for that ratio to matter: at a sharp edge any miss doubles it
TYPICAL_ROWS = 16
LIGHT_TIE = 0.04  # one value with this share of the rows can cause a large gap
HEAVY_TIE = 0.1  # and with this share it is taken as the cause, before any other
REFITTED_ROWS = 10_000
MOST_REFITS = 3  # so many of the worst margins are refitted alone, to find the cause


def gap_beyond_rounding(shares_below: Array, fitted: Array) -> float:
    """Kolmogorov's distance of two distribution functions (edges,), less what rounding adds.

    A smooth curve can only pass through the middle of a step. A step counts as rounding as far as one of its
    neighbours is as high, so that a lone pile of values is not excused.
    """
    gaps = np.abs(shares_below - fitted)
    bins = np.flatnonzero(np.diff(shares_below) > 0)
    steps = np.pad(np.diff(shares_below)[bins], 1)
    rounding = np.minimum(steps[1:-1], np.maximum(steps[:-2], steps[2:])).clip(max=HEAVY_TIE)
    at_steps = np.maximum(gaps[bins], gaps[bins + 1]) - rounding / 2
    return float(max(at_steps.max(initial=0), gaps[0], gaps[-1]))


def _tail_checks(sample: Scored, j: int) -> list[Check]:
    """The checks of a margin's lower and upper tail."""
    fitted_scores = special.ndtri([TAIL_SHARES, 1 - TAIL_SHARES])  # (sides, levels)
    observed_scores = _quantiles(sample.z[j], sample.shares, special.ndtr(fitted_scores))
    law = sample.law(j, sample.typical_rows(j, TYPICAL_ROWS))
    scores = np.r_[special.ndtri([0.25, 0.75]), observed_scores.ravel(), fitted_scores.ravel()]
    quantiles = np.median(law.quantiles(scores), axis=0)
    observed, fitted = quantiles[2:].reshape(2, 2, -1)
    widths = (observed[1, 0] - observed[0, 0], quantiles[1] - quantiles[0])
    return [_tail(sample, j, bool(side), observed[side], fitted[side], widths) for side in (0, 1)]


def _tail(
    sample: Scored, j: int, is_upper: bool, observed: Array, fitted: Array, widths: tuple[float, float]
) -> Check:
    """The check of one tail, at the worst of a typical row's quantiles, which are (levels,).

    `widths` are the distance between the 1% and 99% quantiles, and the interquartile range.
    """
    name = sample.model.responses[j]
    z = -sample.z[j] if is_upper else sample.z[j]
    beyond = (z < special.ndtri(TAIL_SHARES)[:, None]) @ sample.shares
    ratios = np.maximum(beyond, 0.5 / sample.effective_rows) / TAIL_SHARES
    has_enough_rows = sample.effective_rows * TAIL_SHARES >= LEAST_EXPECTED
    sizes = np.abs(np.log(ratios)) / np.log(LARGE_RATIO) * has_enough_rows
    if not sample.model.margins[j].is_discrete and not any(sample.design.profiles[name].censored_sides):
        misses = np.abs(fitted - observed)
        sizes = np.fmin(sizes, misses / widths[1] / LEAST_MISS)
        sizes = np.fmax(sizes, misses / widths[0] / LARGE_MISS)
    z_statistics = poisson_z(beyond, TAIL_SHARES, sample.effective_rows)
    is_sure = is_significant(z_statistics, 2 * len(sample.z) * len(TAIL_SHARES))

    worst = np.lexsort([sizes, is_sure & (sizes > 1)])[-1]
    percent = 100 * (1 - TAIL_SHARES[worst] if is_upper else TAIL_SHARES[worst])
    return Check(
        check="margin tail",
        subject=f"{name}, {percent:g}% quantile",
        observed=float(observed[worst]),
        fitted=float(fitted[worst]),
        size=float(sizes[worst]),
        is_beyond_chance=bool(is_sure[worst]),
        finding=(
            f"{beyond[worst]:.2%} of {name!r} lies {'above' if is_upper else 'below'} its fitted "
            f"{percent:g}% quantile, which is {fitted[worst]:,.5g} where the rows suggest "
            f"{observed[worst]:,.5g}."
        ),
    )


def _quantiles(z: Array, weights: Array, probabilities: Array) -> Array:
    """Weighted quantiles, interpolated between the middles of the rows' weights."""
    order = np.argsort(z)
    middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp(probabilities, middles, z[order])


def advised(sample: Scored, gaps: Array, of_covariates: list[list[Check]]) -> tuple[list[str], list[Check]]:
    """The advice for each margin's gap (responses,), and its other checks with their advice filled in."""
    of_tails = [_tail_checks(sample, j) for j in range(len(gaps))]
    sizes = np.fmax(gaps / LARGE_GAP, [max(check.size for check in both) for both in of_tails])
    worst = np.argsort(-sizes)[:MOST_REFITS]
    all_advice = []
    checks = []
    for j, along in enumerate(of_covariates):
        advice = _tie_advice(sample.design, j, HEAVY_TIE)
        if advice:  # a pile of values bends the scores along every covariate too
            along = [replace(check, advice=f"{advice} If it stays: {check.advice}") for check in along]
        elif sizes[j] > 1:
            advice = _advice(sample, j, may_refit=j in worst)
            if any(check.verdict == POOR for check in along):
                advice = f"Mend its misfit along the covariates first. If this stays: {advice}"
        all_advice.append(advice)
        checks += [replace(check, advice=advice) for check in of_tails[j]] + along
    return all_advice, checks


def _advice(sample: Scored, j: int, may_refit: bool) -> str:
    """The likeliest cause of a margin's misfit, with its remedy."""
    design = sample.design
    family = sample.model.family
    response = design.responses[j]
    if family.n_parameters and not family.reshapes_margins and may_refit and _fits_better_alone(sample, j):
        return f"It fits far better on its own, so the copula has bent it. {sample.model.tail_remedy}"
    if response.has_basis and response.name not in design.auto_bases:
        named = "order and basis" if design.options.adapt else "adapt=False"
        return f"The basis is too stiff for it. Leave out {named}."
    if for_tie := _tie_advice(design, j, LIGHT_TIE):
        return for_tie
    if sample.model.margins[j].shift:
        options = "strata=" if sample.model.margins[j].scale else "scale= or strata="
        return f"The covariates may change its spread or shape. Try {options}."
    return family.margin_remedy


def _fits_better_alone(sample: Scored, j: int) -> bool:
    """Whether the same margin, fitted without the copula, has less than half of the misfit."""
    model = sample.model
    places = sample.some_places(REFITTED_ROWS)
    places = places[sample.rows.known[j, places]]
    rows = sample.rows[places].of_responses([j])
    alone = Model.of_one(model.margins[j], model.inexact, model.truncated)
    alone = replace(alone, smoothness=model.smoothness)
    (z,) = completed_scores(alone, estimate(likelihood(alone, rows)).params, rows)
    return _misfit(z, rows.weights) < _misfit(sample.z[j, places], rows.weights) / 2


def _misfit(z: Array, weights: Array) -> float:
    """The mean distance of the scores' quantiles from the standard normal's, out to the 1% tails."""
    expected = np.linspace(-2.3, 2.3, 47)
    return float(np.abs(_quantiles(z, weights, special.ndtr(expected)) - expected).mean())


def _largest_tie(profile: Profile) -> tuple[float, float]:
    """The commonest value, and roughly its share."""
    values, first, counts = np.unique(profile.quantiles, return_index=True, return_counts=True)
    shares = PROBABILITIES[first + counts - 1] - PROBABILITIES[first]
    return float(values[shares.argmax()]), float(shares.max())


def _tie_advice(design: Design, j: int, least_share: float) -> str:
    """The advice if one value holds over `least_share` of a continuous response. Otherwise it is empty."""
    response = design.responses[j]
    profile = design.profiles[response.name]
    value, share = _largest_tie(profile)
    if response.expects_ties or share <= least_share or value in design.model.margins[j].mass_values:
        return ""
    remedy = margin_argument(design, j, "masses", str(sorted([value, *design.choices.held(response.name)])))
    return f"Many of its values are {value:g}, which no density can follow. Try {remedy}."
