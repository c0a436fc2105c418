"""Checks of where the fit goes and the data does not: to impossible values, and far beyond its range."""

import numpy as np

from mctmstat.checks.sample import Scored
from mctmstat.checks.verdicts import Check, count_surprise, is_surprising
from mctmstat.common.arrays import Array
from mctmstat.design.design import Design
from mctmstat.distribution.means import means_and_doubts
from mctmstat.model.model import Model
from mctmstat.responses.profile import Profile
from mctmstat.rows.rows import Rows

LARGE_SHARE = 0.005  # on impossible values
LARGE_SHARE_OF_TIMES = 0.01  # which needs no evidence: a time is known to be positive
TYPICAL_ROWS = 400
MEAN_ROWS = 4
IMPLAUSIBLE_SCORE = 3  # of the data's own extreme, at a row whose median lies beyond it
UNREACHED_MEDIAN = (
    "The median lies beyond the censoring, so it is a guess. Ask for sf(), cdf() or mean(clip=)."
)


def impossible_checks(sample: Scored) -> list[Check]:
    """For responses that are never negative, and for shares."""
    checks = []
    for j, response in enumerate(sample.design.responses):
        margin = sample.model.margins[j]
        profile = sample.design.profiles[response.name]
        least, most = profile.at(0, 1)
        is_hidden_below, is_hidden_above = profile.censored_sides
        may_be_negative = least < 0 or (
            is_hidden_below and least == 0
        )  # below a limit of 0 lies a latent one
        if margin.is_discrete or may_be_negative or margin.warp.kind == "logit":
            continue
        is_share = most <= 1 and not is_hidden_above
        if margin.warp.kind == "log" and not is_share:
            continue
        rows = sample.typical_rows(j, TYPICAL_ROWS)
        above_zero, above_one = rows.weights @ sample.law(j, rows).survivor(np.array([0.0, 1.0]))
        mass = max(float(1 - above_zero + is_share * above_one), 0.0)
        is_time = response.censoring == "right"
        is_sure = bool(is_surprising(count_surprise(0.0, mass, sample.worth), len(sample.z)))
        is_sure |= is_time and mass > LARGE_SHARE_OF_TIMES
        place = "outside 0 to 1" if is_share else "below 0"
        finding = f"The fit puts {mass:.1%} of {response.name!r} {place}, where the data has none."
        advice = _domain_advice(sample.design, j, passes_one=is_share and above_one > LARGE_SHARE / 2)
        subject = f"{response.name}, {place}"
        checks.append(
            Check("impossible values", subject, 0.0, mass, mass / LARGE_SHARE, is_sure, finding, advice)
        )
    return checks


def warp_argument(design: Design, j: int, warp: str) -> str:
    """As a call would give it to response j alone."""
    return (
        f'warp="{warp}"' if len(design.responses) == 1 else f'warp={{"{design.responses[j].name}": "{warp}"}}'
    )


def _domain_advice(design: Design, j: int, passes_one: bool) -> str:
    response = design.responses[j]
    name = response.value.in_formula
    profile = design.profiles[response.name]
    least, most = profile.at(0, 1)
    cause = "The margin does not know of that limit."
    if passes_one:
        if least > 0 and most < 1:
            return f"{cause} Try {warp_argument(design, j, 'logit')}."
        low = f"np.where({name} > 0, {name}, -np.inf)"
        high = f"np.where({name} < 1, {name}, np.inf)"
        return f"{cause} Try Interval({low}, {high}), whose values beyond a limit stand for that limit."
    if least > 0:
        return f"{cause} Try {warp_argument(design, j, 'log')}."
    if response.censoring == "right":
        return (
            f"{cause} Give the times of 0 a small positive value, and try {warp_argument(design, j, 'log')}."
        )
    if profile.is_whole:
        return f"{cause} Try Count({name})."
    return f'{cause} Try Surv({name}, {name} > 0, type="left"), whose values below 0 stand for 0.'


def farthest_rows(model: Model, params: Array, ends: Array, rows: Rows) -> list[Rows]:
    """For each margin, the two rows that the fit puts farthest beyond the data's `ends`, (responses, 2)."""
    found = []
    for margin, place, (least, most) in zip(model.margins, model.slices, ends, strict=True):
        places = [0, 0]
        if margin.blocks:
            at_least, _ = margin.normal_score(params[place], np.full(len(rows), least), rows)
            at_most, _ = margin.normal_score(params[place], np.full(len(rows), most), rows)
            places = [int(np.argmax(np.nan_to_num(at_least))), int(np.argmin(np.nan_to_num(at_most)))]
        found.append(rows[np.array(places)])
    return found


def extrapolation_checks(sample: Scored, candidates: list[Rows]) -> list[Check]:
    """Of each response's farthest median, among its candidate rows, and of its mean."""
    checks = []
    for j, response in enumerate(sample.design.responses):
        if response.levels:
            continue
        profile = sample.design.profiles[response.name]
        if sample.model.margins[j].blocks:
            checks.append(_farthest_median(sample, j, profile, candidates[j]))
        if not any(profile.censored_sides):  # beyond a limit a mean is known to be a guess
            checks.append(_mean(sample, j, profile))
    return checks


def _farthest_median(sample: Scored, j: int, profile: Profile, rows: Rows) -> Check:
    name = sample.model.responses[j]
    law = sample.law(j, rows)
    medians = law.quantiles(np.zeros(1))[:, 0]
    distances = profile.distances_beyond(medians)
    farthest = int(np.argmax(distances))
    least, most = profile.at(0, 1)
    is_high = medians[farthest] > (least + most) / 2
    extreme = most if is_high else least
    z, _ = law.scores(np.full((1, len(rows)), extreme))
    is_hidden = profile.censored_sides[int(is_high)]  # then the row's value may well lie out there
    is_sure = bool(abs(z[0, farthest]) > IMPLAUSIBLE_SCORE) and not is_hidden
    finding = (
        f"At one of the fitted rows the median of {name!r} is {medians[farthest]:,.7g}, and its "
        f"{'largest' if is_high else 'least'} value is {extreme:,.7g}."
    )
    advice = UNREACHED_MEDIAN if is_hidden else _far_row_advice(sample, rows[np.array([farthest])])
    size = float(distances[farthest])
    return Check(
        "extrapolation",
        f"{name}, farthest median",
        extreme,
        float(medians[farthest]),
        size,
        is_sure,
        finding,
        advice,
    )


def _far_row_advice(sample: Scored, row: Rows) -> str:
    """It names the number in which the row is most unusual."""
    numbers = [place for place, axis in enumerate(sample.design.axes) if axis.levels is None]
    if not numbers or row.axes is None or sample.rows.axes is None:
        return "A straight shift carries far covariates too far. Try a smooth, or a logarithm, of them."
    low, middle, high = np.quantile(sample.rows.axes[numbers], [0.05, 0.5, 0.95], axis=1)
    place = numbers[int(np.argmax(np.abs(row.axes[numbers, 0] - middle) / np.maximum(high - low, 1e-30)))]
    axis = sample.design.axes[place]
    term = f"s(log({axis.term}))" if axis.low > 0 else f"s({axis.term})"
    cause = f"There {axis.name} is {axis.shown(row.axes[place, 0])}, which the shift carries too far."
    if term in sample.design.expressions:
        return f"{cause} Too few rows lie out there: do not predict at it, or leave that row out."
    return f"{cause} Try {term} in its place."


def _mean(sample: Scored, j: int, profile: Profile) -> Check:
    """It is never beyond chance: a tail that heavy may be the truth, of which the rows show little."""
    name = sample.model.responses[j]
    law = sample.law(j, sample.typical_rows(j, MEAN_ROWS))
    means, within, sizes = means_and_doubts((-np.inf, np.inf), profile, law)
    return Check(
        check="extrapolation",
        subject=f"{name}, mean",
        observed=float(within.mean()),
        fitted=float(means.mean()),
        size=float(np.median(sizes)),
        is_beyond_chance=False,
        finding=f"The fitted mean of {name!r} comes mostly from beyond the data, or does not exist.",
        advice='A tail is extrapolated too far. Use quantile() or mean(clip=), or try support="range".',
    )
