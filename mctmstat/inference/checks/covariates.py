"""Checks along each covariate: of the scores' level, spread, skew and tails, and of their correlation.

Errors that cancel over all the rows show here.
"""

from dataclasses import replace

import numpy as np

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.covariates import Covariates
from mctmstat.core.normal.matrices import lower_entries
from mctmstat.inference.checks.groups import LEAST_GROUP, Difference, Groups
from mctmstat.inference.checks.sample import FARTHEST_SCORE, Scored
from mctmstat.inference.checks.verdicts import (
    FALSE_ALARMS,
    LEAST_EXPECTED,
    POOR,
    TINY,
    UNCLEAR,
    Check,
    is_significant,
    poisson_z,
)
from mctmstat.inputs.design.axes import Axis
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.formulas.terms import Terms

LARGE_LEVEL = 0.1  # in standard deviations
LARGE_SPREAD = 0.1  # in the logarithm of one
LARGE_SKEW = 0.5
LARGE_CORRELATION = 0.1
CHECKS_OF_A_MARGIN = 3  # along each covariate, beside the tails of a factor's levels
TAIL_SHARE = 0.05
LARGE_TAIL_RATIO = 2
MOST_ROWS = 20_000  # for the correlations, whose scores are costly


def covariate_checks(sample: Scored) -> tuple[list[list[Check]], list[Check]]:
    """A list of checks for each margin, and the checks of the correlations."""
    model = sample.model
    groupings = []
    if sample.rows.axes is not None:
        pairs = zip(sample.design.axes, sample.rows.axes, strict=True)
        groupings = [Groups.of(axis, values, sample) for axis, values in pairs]
        groupings = [groups for groups in groupings if len(groups.names) > 1]
    n_checks = len(groupings) * (CHECKS_OF_A_MARGIN * len(model.margins) + model.family.n_pairs)
    of_margins = [
        [check for groups in groupings for check in _along(sample, groups, j, n_checks)]
        for j in range(len(model.margins))
    ]
    if not (groupings and model.family.n_pairs):
        return of_margins, []
    places = sample.some_places(MOST_ROWS)
    family_params = sample.params[model.family_slice]
    noise = model.family.innovations(family_params, sample.z[:, places], sample.rows[places])
    noise = np.nan_to_num(noise).clip(-FARTHEST_SCORE, FARTHEST_SCORE)
    return of_margins, [_correlation(sample, groups, places, noise, n_checks) for groups in groupings]


def _along(sample: Scored, groups: Groups, j: int, n_checks: int) -> list[Check]:
    """Response j's checks along one covariate, with advice that does not contradict itself.

    Strata replace a factor's shift and scale. Along a number a missed level or spread often causes the rest.
    """
    level, spread, skew = (check(sample, groups, j, n_checks) for check in (_level, _spread, _skew))
    is_factor = groups.axis.levels is not None
    checks = [level, spread, skew, *([_tails(sample, groups, j, n_checks)] if is_factor else [])]
    verdict = POOR if any(check.verdict == POOR for check in checks) else UNCLEAR
    simple = [check.advice for check in (level, spread) if check.verdict == verdict]
    needs_strata = not simple or skew.advice in simple or (is_factor and skew.verdict == verdict)
    return [replace(check, advice=skew.advice if needs_strata else " ".join(simple)) for check in checks]


def _level(sample: Scored, groups: Groups, j: int, n_checks: int) -> Check:
    """Whether the mean of response j's scores differs between the groups."""
    z = sample.clipped[j]
    means = groups.means(z)
    found = groups.difference(means, np.maximum(groups.means(z**2) - means**2, 1) / groups.counts)
    name = sample.model.responses[j]
    miss = float(means[found.farthest] - found.centre)
    return Check(
        check="covariate",
        subject=f"{name}, level by {groups.axis.name}",
        observed=miss,
        fitted=0.0,
        size=found.size / LARGE_LEVEL,
        is_beyond_chance=groups.is_beyond_chance(found, z, n_checks),
        finding=(
            f"{groups.where(found.farthest)}, {name!r} lies {abs(miss):.2f} standard deviations "
            f"{'above' if miss > 0 else 'below'} its fit."
        ),
        advice=_level_advice(sample.design, j, groups.axis),
    )


def _standardized(groups: Groups, z: Array) -> tuple[Array, Array]:
    """The scores (rows,) standardized within their groups, and the groups' variances."""
    residuals = z - groups.by_row(groups.means(z))
    variances = np.maximum(groups.means(residuals**2), 1e-6)
    return residuals / groups.by_row(np.sqrt(variances), np.inf), variances


def _spread(sample: Scored, groups: Groups, j: int, n_checks: int) -> Check:
    """Whether the variance of response j's scores differs between the groups."""
    standard, variances = _standardized(groups, sample.clipped[j])
    squares = standard**2 * groups.by_row(variances)
    kurtosis = max(np.average(groups.means(standard**4), weights=groups.shares), 3)
    # The cube root of a variance is nearly normal, even in a small group. Its slope is 2 / 3.
    roots = np.cbrt(variances / np.average(variances, weights=groups.shares))
    found = groups.difference(roots, (kurtosis - 1) / 9 / groups.counts)
    name = sample.model.responses[j]
    spread = float(np.sqrt(variances[found.farthest]))
    return Check(
        check="covariate",
        subject=f"{name}, spread by {groups.axis.name}",
        observed=spread,
        fitted=1.0,
        size=1.5 * found.size / LARGE_SPREAD,
        is_beyond_chance=groups.is_beyond_chance(found, squares, n_checks),
        finding=f"{groups.where(found.farthest)}, {name!r} has {spread:.2f} times its fitted spread.",
        advice=_spread_advice(sample.design, j, groups.axis),
    )


def _skew(sample: Scored, groups: Groups, j: int, n_checks: int) -> Check:
    """Whether the skewness of response j's scores differs between the groups."""
    standard, _ = _standardized(groups, sample.clipped[j])
    cubes = standard * (standard**2 - 3)
    skews = groups.means(cubes)
    found = groups.difference(skews, np.maximum(groups.means(cubes**2) - skews**2, 6) / groups.counts)
    name = sample.model.responses[j]
    skew = float(skews[found.farthest])
    return Check(
        check="covariate",
        subject=f"{name}, skew by {groups.axis.name}",
        observed=skew,
        fitted=0.0,
        size=found.size / LARGE_SKEW,
        is_beyond_chance=groups.is_beyond_chance(found, cubes, n_checks),
        finding=f"{groups.where(found.farthest)}, the scores of {name!r} have a skewness of {skew:.2f}.",
        advice=_shape_advice(sample.design, j, groups.axis),
    )


def _tails(sample: Scored, groups: Groups, j: int, n_checks: int) -> Check:
    """Whether a level has far more or fewer rows in a tail than the others, at the worst level and side."""
    z = sample.z[j]
    edges = np.quantile(z, [TAIL_SHARE, 1 - TAIL_SHARE], weights=sample.shares, method="inverted_cdf")
    masks = np.array([z < edges[0], z > edges[1]])
    observed = np.array([groups.means(mask) for mask in masks])  # (sides, groups)
    expected = np.maximum(masks @ sample.shares, TINY)[:, None]
    ratios = np.maximum(observed, 0.5 / groups.counts) / expected
    sizes = np.abs(np.log(ratios)) / np.log(LARGE_TAIL_RATIO) * (groups.counts * expected >= LEAST_EXPECTED)
    is_sure = is_significant(poisson_z(observed, expected, groups.counts), n_checks * observed.size)
    worst = np.lexsort([sizes.ravel(), (is_sure & (sizes > 1)).ravel()])[-1]
    side, group = divmod(int(worst), len(groups.names))
    name = sample.model.responses[j]
    return Check(
        check="covariate",
        subject=f"{name}, tails by {groups.axis.name}",
        observed=float(observed[side, group]),
        fitted=float(expected[side, 0]),
        size=float(sizes[side, group]),
        is_beyond_chance=bool(is_sure[side, group]),
        finding=(
            f"{groups.where(group)}, {observed[side, group]:.1%} of {name!r} lies in its fitted "
            f"{'upper' if side else 'lower'} {TAIL_SHARE:.0%} tail."
        ),
        advice=_shape_advice(sample.design, j, groups.axis),
    )


def _correlation(sample: Scored, groups: Groups, places: Array, noise: Array, n_checks: int) -> Check:
    """Whether a pair's residual correlation differs between the groups, for the worst pair.

    If the model is right, `noise` (responses, places) is uncorrelated in each group.
    """
    later, earlier = lower_entries(len(noise))
    estimates = np.zeros((len(groups.names), len(later)))
    variances = np.full_like(estimates, 1e6)
    standard = np.full(sample.z.shape, np.nan)  # the noise, standardized within its groups
    for code in range(len(groups.names)):
        members = np.flatnonzero(groups.codes[places] == code)
        if len(members) < LEAST_GROUP / 2:
            continue
        weights = sample.shares[places[members]]
        shares = weights / weights.sum()
        centred = noise[:, members] - (noise[:, members] @ shares)[:, None]
        centred /= np.sqrt(np.maximum(centred**2 @ shares, 1e-12))[:, None]
        standard[:, places[members]] = centred
        estimates[code] = weighted_gram(centred, shares)[later, earlier]
        count = groups.counts[code]
        if len(places) < len(sample.rows):
            count = min(count, len(members))
        scatter = weighted_gram(centred**2, shares)[later, earlier] - estimates[code] ** 2
        variances[code] = np.maximum(scatter, 1) / count

    def badness(found: Difference) -> tuple[bool, float]:
        return found.size > LARGE_CORRELATION and found.p_value < FALSE_ALARMS / n_checks, found.size

    results = [groups.difference(*of_pair) for of_pair in zip(estimates.T, variances.T, strict=True)]
    pair = max(range(len(later)), key=lambda place: badness(results[place]))
    found = results[pair]
    products = standard[later[pair]] * standard[earlier[pair]]
    first, second = (sample.model.responses[place[pair]] for place in (earlier, later))
    left = float(estimates[found.farthest, pair])
    return Check(
        check="covariate",
        subject=f"{first} and {second}, correlation by {groups.axis.name}",
        observed=left,
        fitted=0.0,
        size=found.size / LARGE_CORRELATION,
        is_beyond_chance=found.size > 0 and groups.is_beyond_chance(found, products, n_checks),
        finding=(
            f"{groups.where(found.farthest)}, {first!r} and {second!r} keep a correlation of {left:.2f} "
            "beyond the fitted one."
        ),
        advice=_correlation_advice(sample.design, groups.axis),
    )


def _correlation_advice(design: Design, axis: Axis) -> str:
    covariates = design.model.family.covariates
    if axis.levels is not None and _has_term(design, axis, covariates):
        return (
            'The groups differ in more than a correlation. Mend the margins first, or try copula="mixture".'
        )
    term = _richer_term(design, covariates, axis)
    remedy = f"{term} in dependence" if covariates else f'dependence="{term}"'
    cost = ", at the cost of the flexible copula" if design.model.family.fits_margins_first else ""
    return f"The dependence changes with {axis.name}. Try {remedy}{cost}."


def _shape_advice(design: Design, j: int, axis: Axis) -> str:
    if _has_term(design, axis, design.model.margins[j].strata):
        return f"The strata of {axis.name} do not suffice. Try interactions of it with the other covariates."
    return (
        f'Its shape changes with {axis.name}. Try strata="{axis.term}", in place of any shift and scale by '
        f"{axis.term} itself."
    )


def _level_advice(design: Design, j: int, axis: Axis) -> str:
    margin = design.model.margins[j]
    if axis.levels is not None and _has_term(design, axis, margin.shift, margin.strata):
        return _shape_advice(design, j, axis)
    term = _richer_term(design, margin.shift, axis)
    return f"The formula misses how it moves with {axis.name}. Try {term} there."


def _spread_advice(design: Design, j: int, axis: Axis) -> str:
    margin = design.model.margins[j]
    term = _richer_term(design, margin.scale, axis)
    if axis.levels is not None and _has_term(design, axis, margin.scale, margin.strata):
        return _shape_advice(design, j, axis)
    if margin.scale:
        return f"Its spread changes with {axis.name}. Try {term} in scale."
    return f'Its spread changes with {axis.name}. Try scale="{term}".'


def _has_term(design: Design, axis: Axis, *sides: Covariates | None) -> bool:
    """Whether any of these right-hand sides has the covariate as it is."""
    return any(side is not None and axis.name in design.blocks[side.block].factors for side in sides)


def _richer_term(design: Design, covariates: Covariates | None, axis: Axis) -> str:
    """The term that a right-hand side lacks for this covariate."""
    if axis.levels is not None:
        return axis.term
    if not axis.is_smoothable:
        return f"C({axis.term})"
    block = None if covariates is None else design.blocks[covariates.block]
    for smooth in block.smooths if isinstance(block, Terms) else ():
        expression = design.expressions[smooth.x]
        if expression.columns == (axis.name,) and smooth.z is None:
            return f"k={2 * len(expression.states[-1]['places'])}, or a factor as by=, for {smooth.term}"
    # Another part of the model may show that it is periodic.
    for text, expression in design.covariates.items():
        is_periodic = any(state.get("is_periodic") for state in expression.states)
        if is_periodic and expression.columns == (axis.name,):
            return text
    return f"s({axis.term})"
