"""Checks of each margin as a whole and in its tails, and the likely cause when one fails."""

from dataclasses import replace

import numpy as np
from scipy import special

from mctmstat.checks.pairs import copula_remedy
from mctmstat.checks.ranges import warp_argument
from mctmstat.checks.sample import Scored
from mctmstat.checks.verdicts import POOR, Check, count_surprise, is_surprising
from mctmstat.common.arrays import Array
from mctmstat.design.design import Design
from mctmstat.distribution.row_scores import completed_scores
from mctmstat.likelihood import likelihood
from mctmstat.model.model import Model
from mctmstat.responses.profile import PROBABILITIES, Profile
from mctmstat.solvers.estimate import estimate

LARGE_GAP = 0.025  # between a margin's fitted and empirical distribution function
TAIL_SHARES = np.array([0.01, 0.025, 0.05])
LARGE_MISS = 0.15  # of a tail's quantile, as a share of the distance between the 1% and 99% quantiles
LARGE_RATIO = 2  # between the observed and the fitted share beyond a quantile
LEAST_MISS = 0.15  # in interquartile ranges, for that ratio to matter: at a sharp edge any miss doubles it
LEAST_EXPECTED = 10  # rows beyond a quantile, for such a ratio to mean anything
TYPICAL_ROWS = 16
LIGHT_TIE, HEAVY_TIE = 0.04, 0.1  # shares of one value: enough for a large gap, and for no other cure
REFITTED_ROWS = 10_000
MOST_REFITS = 3  # of the worst margins, to find the cause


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
    """Of a margin's lower and upper tail."""
    fitted_scores = special.ndtri([TAIL_SHARES, 1 - TAIL_SHARES])  # (sides, levels)
    own_scores = _quantiles(sample.z[j], sample.shares, special.ndtr(fitted_scores))
    law = sample.law(j, sample.typical_rows(j, TYPICAL_ROWS))
    scores = np.r_[special.ndtri([0.25, 0.75]), own_scores.ravel(), fitted_scores.ravel()]
    quantiles = np.median(law.quantiles(scores), axis=0)
    observed, fitted = quantiles[2:].reshape(2, 2, -1)
    widths = (observed[1, 0] - observed[0, 0], quantiles[1] - quantiles[0])
    return [_tail(sample, j, bool(side), observed[side], fitted[side], widths) for side in (0, 1)]


def _tail(
    sample: Scored, j: int, is_upper: bool, observed: Array, fitted: Array, widths: tuple[float, float]
) -> Check:
    """At the worst of its quantiles, which are (levels,) and those of a typical row.

    `widths` are those of the middle 98% and the middle half.
    """
    name = sample.model.responses[j]
    z = -sample.z[j] if is_upper else sample.z[j]
    beyond = (z < special.ndtri(TAIL_SHARES)[:, None]) @ sample.shares
    ratios = np.maximum(beyond, 0.5 / sample.worth) / TAIL_SHARES
    sizes = np.abs(np.log(ratios)) / np.log(LARGE_RATIO) * (sample.worth * TAIL_SHARES >= LEAST_EXPECTED)
    if not sample.model.margins[j].is_discrete and not any(sample.design.profiles[name].censored_sides):
        misses = np.abs(fitted - observed)
        sizes = np.fmin(sizes, misses / widths[1] / LEAST_MISS)
        sizes = np.fmax(sizes, misses / widths[0] / LARGE_MISS)
    surprises = count_surprise(beyond, TAIL_SHARES, sample.worth)
    is_sure = is_surprising(surprises, 2 * len(sample.z) * len(TAIL_SHARES))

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
    order = np.argsort(z)
    middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp(probabilities, middles, z[order])


def advised(sample: Scored, gaps: Array, of_covariates: list[list[Check]]) -> tuple[list[str], list[Check]]:
    """Advice for each margin's gap, (responses,), and its checks of tails and covariates with theirs."""
    of_tails = [_tail_checks(sample, j) for j in range(len(gaps))]
    sizes = np.fmax(gaps / LARGE_GAP, [max(check.size for check in own) for own in of_tails])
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
    design = sample.design
    family = sample.model.family
    response = design.responses[j]
    if family.n_parameters and not family.has_local_optima and may_refit and _fits_better_alone(sample, j):
        return f"It fits far better on its own, so the copula has bent it. {copula_remedy(sample.model)}"
    if response.has_basis and response.name not in design.auto_bases:
        return 'The basis is too stiff for it. Try basis="auto".'
    return _tie_advice(design, j, LIGHT_TIE) or _without_margin_cause(design, j)


def _without_margin_cause(design: Design, j: int) -> str:
    """For a margin that is as flexible as it can be."""
    margin = design.model.margins[j]
    if margin.shift:
        return "The covariates may change its spread or shape. Try scale= with scale_shift=True, or strata=."
    if design.model.family.has_local_optima:
        return "Try more components."
    return 'Try copula="mixture", whose components can shape a margin too.'


def _fits_better_alone(sample: Scored, j: int) -> bool:
    """Whether the same margin, fitted without the copula, has less than half of the misfit."""
    model = sample.model
    places = sample.some_places(REFITTED_ROWS)
    places = places[sample.rows.known[j, places]]
    rows = sample.rows[places].of_responses([j])
    alone = replace(
        Model.of_one(model.margins[j], model.inexact, model.truncated), smoothness=model.smoothness
    )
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
    """For a margin that has a tie of over this share, and cannot fit it. Otherwise ""."""
    response = design.responses[j]
    profile = design.profiles[response.name]
    value, share = _largest_tie(profile)
    if response.expects_ties or share <= least_share:
        return ""
    name = response.value.in_formula
    least, most = profile.at(0, 1)
    cause = f"Many of its values are {value:g}, which no density can follow."
    if profile.is_whole and least >= 0:
        return f'{cause} Try Count({name}), with basis="auto".'
    if value == least:
        warp = f", with {warp_argument(design, j, 'log')}" if least > 0 else ""
        advice = f'{cause} Try Surv({name}, {name} > {value:.10g}, type="left"){warp}.'
        return f"{advice} If they stand in for a higher detection limit, set them to that, and censor there."
    if value == most:
        return f"{cause} Try Surv({name}, {name} < {value:.10g})."
    return f"{cause} Try ordered({name}), or Interval() with the ends of its rounding."
