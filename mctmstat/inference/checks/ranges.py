"""Checks of where the fit goes and the data does not: to impossible values, and far beyond its range."""

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.inference.checks.sample import Scored
from mctmstat.inference.checks.verdicts import TINY, Check, is_significant, poisson_z
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.responses.profile import Profile
from mctmstat.model.model import Model
from mctmstat.prediction.means import means_and_extrapolation

LARGE_SHARE = 0.005  # of the fitted probability, on impossible values
LARGE_SHARE_OF_TIMES = 0.01  # so much is POOR without a test, since a time is known to be positive
TYPICAL_ROWS = 400
MEAN_ROWS = 4
IMPLAUSIBLE_SCORE = 3  # the score of the data's extreme value, at a row whose median lies beyond it
UNREACHED_MEDIAN = (
    "The median lies beyond the censoring, so it is a guess. Ask for sf(), cdf() or mean(clip=)."
)


def impossible_checks(sample: Scored) -> list[Check]:
    """Check the fitted probability below 0 for non-negative responses, and above 1 for shares."""
    checks = []
    for j, response in enumerate(sample.design.responses):
        margin = sample.model.margins[j]
        profile = sample.design.profiles[response.name]
        least, most = profile.at(0, 1)
        is_hidden_below, is_hidden_above = profile.censored_sides
        # A response that is censored below at 0 has a latent value, which may be negative.
        may_be_negative = least < 0 or (is_hidden_below and least == 0)
        if margin.is_discrete or may_be_negative:
            continue
        is_share = most <= 1 and not is_hidden_above
        has_floor, has_ceiling = np.isinf(margin.position(np.array([-TINY, 1.0])))
        if has_floor and (has_ceiling or not is_share):
            continue
        rows = sample.typical_rows(j, TYPICAL_ROWS)
        above_zero, above_one = rows.weights @ sample.law(j, rows).survivor(
            np.r_[margin.just_below(np.zeros(1)), 1.0]
        )
        mass = max(float(1 - above_zero + is_share * above_one), 0.0)
        is_time = response.censoring == "right"
        is_sure = bool(is_significant(poisson_z(0.0, mass, sample.effective_rows), len(sample.z)))
        is_sure |= is_time and mass > LARGE_SHARE_OF_TIMES
        place = "outside 0 to 1" if is_share else "below 0"
        finding = f"The fit puts {mass:.1%} of {response.name!r} {place}, where the data has none."
        remedy = margin_argument(sample.design, j, "bounds", "(0, 1)" if is_share else "(0, None)")
        advice = f"The margin does not know of that limit. Try {remedy}."
        subject = f"{response.name}, {place}"
        size = mass / LARGE_SHARE
        checks.append(Check("impossible values", subject, 0.0, mass, size, is_sure, finding, advice))
    return checks


def margin_argument(design: Design, j: int, option: str, value: str) -> str:
    """The text of the argument that would give this option to response j alone."""
    if len(design.responses) == 1:
        return f"{option}={value}"
    return f'{option}={{"{design.responses[j].name}": {value}}}'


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
    """Check each response's mean, and its farthest median among its `candidates`."""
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
    """The check of the fitted median that lies farthest beyond the data, among these rows."""
    name = sample.model.responses[j]
    law = sample.law(j, rows)
    medians = law.quantiles(np.zeros(1))[:, 0]
    distances = profile.distances_beyond(medians)
    farthest = int(np.argmax(distances))
    median = float(medians[farthest])
    least, most = profile.at(0, 1)
    is_high = median > (least + most) / 2
    extreme = most if is_high else least
    z, _ = law.scores(np.full((1, len(rows)), extreme))
    is_hidden = profile.censored_sides[int(is_high)]  # then the row's value may well lie out there
    is_sure = bool(abs(z[0, farthest]) > IMPLAUSIBLE_SCORE) and not is_hidden
    finding = (
        f"At one of the fitted rows the median of {name!r} is {median:,.7g}, and its "
        f"{'largest' if is_high else 'least'} value is {extreme:,.7g}."
    )
    advice = UNREACHED_MEDIAN if is_hidden else _far_row_advice(sample, rows[np.array([farthest])])
    size = float(distances[farthest])
    subject = f"{name}, farthest median"
    return Check("extrapolation", subject, extreme, median, size, is_sure, finding, advice)


def _far_row_advice(sample: Scored, row: Rows) -> str:
    """Advice that names the numeric covariate in which the row is most unusual."""
    numbers = [place for place, axis in enumerate(sample.design.axes) if axis.levels is None]
    if not numbers or row.axes is None or sample.rows.axes is None:
        return "A straight shift carries far covariates too far. Try a smooth, or a logarithm, of them."
    low, middle, high = np.quantile(sample.rows.axes[numbers], [0.05, 0.5, 0.95], axis=1)
    place = numbers[int(np.argmax(np.abs(row.axes[numbers, 0] - middle) / np.maximum(high - low, 1e-30)))]
    axis = sample.design.axes[place]
    term = f"s(log({axis.term}))" if axis.low > 0 else f"s({axis.term})"
    # A file must not hold its value.
    size = "large" if row.axes[place, 0] > middle[numbers.index(place)] else "small"
    cause = f"There {axis.name} is unusually {size}, which the shift carries too far."
    if term in sample.design.expressions or not np.isfinite(axis.low):  # a periodic term has no outside
        return f"{cause} Too few rows lie out there: do not predict at it, or leave that row out."
    return f"{cause} Try {term} in its place."


def _mean(sample: Scored, j: int, profile: Profile) -> Check:
    """The check of a mean. It is never significant, since a tail may truly be that heavy."""
    name = sample.model.responses[j]
    law = sample.law(j, sample.typical_rows(j, MEAN_ROWS))
    means, within, sizes = means_and_extrapolation((-np.inf, np.inf), profile, law)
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
