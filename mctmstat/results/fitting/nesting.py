"""Whether two fits saw the same observations, and whether one model is a special case of the other."""

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.parameters import BETA, GAMMA, INTERCEPT, LAMBDA, SD, THETA, Kind, Parameter
from mctmstat.core.rows import Rows
from mctmstat.inputs.formulas.expressions import columns_of
from mctmstat.inputs.formulas.terms import Terms
from mctmstat.inputs.responses.censored import Delayed
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.responses.response import Response
from mctmstat.model.margins.margin import Margin
from mctmstat.model.margins.ordinal import OrdinalMargin
from mctmstat.results.fitting.record import FitRecord

COMPARED_ROWS = 5000
COEFFICIENTS = (BETA, GAMMA, LAMBDA)  # the kinds of parameter that multiply a term


def observed_differently(first: FitRecord, second: FitRecord) -> list[str]:
    """The responses whose values or censoring differ between two fits to the same rows."""
    others = {response.name: response for response in second.design.responses}
    differing = []
    for response in first.design.responses:
        name = response.name
        profiles = first.design.profiles[name], second.design.profiles[name]
        if not _observed_alike(response, others[name], *profiles):
            differing.append(name)
    return differing


def _observed_alike(response: Response, other: Response, profile: Profile, other_profile: Profile) -> bool:
    entries = [side.entry.text if isinstance(side, Delayed) else None for side in (response, other)]
    if entries[0] != entries[1]:
        return False
    if profile.totals is not None and other_profile.totals is not None:
        return np.allclose(profile.totals, other_profile.totals, rtol=1e-9, atol=0)
    if (response.signature, response.levels) != (other.signature, other.levels):
        return False
    if profile.shares is not None and other_profile.shares is not None:
        return np.allclose(profile.shares, other_profile.shares, rtol=1e-9, atol=0)
    # Files of format 1 have no totals. One text can still give other values, through a caller's variable.
    outline = [*profile.open_shares, *profile.at(0, 1)]
    other_outline = [*other_profile.open_shares, *other_profile.at(0, 1)]
    return np.allclose(outline, other_outline, rtol=1e-9, atol=0)


def may_be_nested(small: FitRecord, large: FitRecord) -> bool:
    """False where the smaller model is plainly no special case of the larger."""
    inner, outer = ({own.name for own in fit.model.parameters if own.kind == SD} for fit in (small, large))
    return inner <= outer and _family_may_be_nested(small, large) and margins_may_be_nested(small, large)


def margins_may_be_nested(small: FitRecord, large: FitRecord) -> bool:
    """The same, whatever the copulas."""
    covering = {margin.name: margin for margin in large.model.margins}
    for margin in small.model.margins:
        if not _margin_may_be_nested(small, margin, large, covering[margin.name]):
            return False
    fixed = large.model.parameters.fixed()
    if not all(_is_held_in(small, large, parameter) for parameter in fixed):
        return False
    sides = {(parameter.kind, parameter.responses) for parameter in fixed if parameter.kind in COEFFICIENTS}
    return all(_free_terms_suffice(small, large, kind, responses) for kind, responses in sides)


def agrees_with_wald(small: FitRecord, large: FitRecord, statistic: float) -> bool:
    """Whether a likelihood ratio is near Wald's statistic for the coefficients that the smaller model holds.

    It is not if the fits lie at different local optima, or if the models differ in more than those.
    """
    in_small = {parameter.name: parameter for parameter in small.model.parameters}
    places = []
    held_at = []
    for parameter in large.model.parameters:
        value = in_small[parameter.name].fixed if parameter.name in in_small else 0.0
        if parameter.kind in (BETA, GAMMA) and parameter.fixed is None and value is not None:
            places.append(parameter.place)
            held_at.append(value)
    if len(places) != large.model.n_free - small.model.n_free:
        return False
    slopes = large.model.report_jacobian(large.params)[places].toarray()
    gaps = large.model.report(large.params)[places] - held_at
    wald = gaps @ np.linalg.solve(slopes @ large.covariance("model").matrix @ slopes.T, gaps)
    return bool(np.isclose(np.sqrt(max(statistic, 0)), np.sqrt(wald), rtol=0.2, atol=0.2))


def _margin_may_be_nested(small: FitRecord, inner: Margin, large: FitRecord, outer: Margin) -> bool:
    if (inner.link, inner.warp) != (outer.link, outer.warp):
        return False
    # Every basis and support hold that.
    is_straight = inner.basis.order == 1 and not isinstance(inner, OrdinalMargin)
    if not (is_straight or (inner.support == outer.support and outer.basis.contains(inner.basis))):
        return False
    if not _spans(large, [outer.strata], small, inner.strata):
        return False
    if not _offset_may_be_nested(small, inner, large, outer):
        return False
    if (
        inner.scale
        and (inner.shift or inner.offset)
        and outer.scale
        and inner.scale_shift != outer.scale_shift
    ):
        return False

    # Strata move all of theta, so they can stand in for a shift, and for a scale that is constant in each.
    scaling_strata = None if _varies_within_strata(small, inner.scale, large, outer.strata) else outer.strata
    if _spans(large, [scaling_strata], small, inner.scale):
        if not inner.scale_shift:
            return _spans(large, [outer.shift, outer.strata], small, inner.shift)
        if not inner.offset and _spans(large, [scaling_strata], small, inner.shift):
            return True
    # A scale term multiplies theta and not the shift, so beside one the strata are no shift.
    has_scale = _spans(large, [outer.scale, scaling_strata], small, inner.scale)
    return has_scale and _spans(large, [outer.shift], small, inner.shift)


def _offset_may_be_nested(small: FitRecord, inner: Margin, large: FitRecord, outer: Margin) -> bool:
    """Whether they have the same offsets, or the larger model's shift can make up for the difference."""
    if inner.offset and outer.offset and inner.offset.names == outer.offset.names:
        return True
    shifts = [outer.shift, outer.strata]
    return _spans(large, shifts, small, inner.offset) and _spans(large, shifts, large, outer.offset)


def _varies_within_strata(
    small: FitRecord, scale: Covariates | None, large: FitRecord, strata: Covariates | None
) -> bool:
    """Whether the scale uses a number among the strata. Theta is linear in that, and not exponential."""
    if scale is None or strata is None:
        return False
    expressions = large.design.expressions_in([strata.block])
    numbers = [
        expression
        for text, expression in expressions.items()
        if not (expression.levels or text in large.design.binaries)
    ]
    return not _columns(small, [scale]).isdisjoint(columns_of(numbers))


def _family_may_be_nested(small: FitRecord, large: FitRecord) -> bool:
    inner = small.model.family
    outer = large.model.family
    if not outer.contains(inner, same_order=small.model.responses == large.model.responses):
        return False
    if not inner.n_parameters or not (inner.covariates or outer.covariates):
        return True
    if inner.covariates:
        return _spans(large, [outer.covariates], small, inner.covariates, with_constant=False)
    assert outer.covariates
    return _spans_constant(large, outer.covariates)


def _is_held_in(small: FitRecord, large: FitRecord, fixed: Parameter) -> bool:
    """Whether the smaller model has a parameter at the value at which the larger one fixes it."""
    counterpart = next((row for row in small.model.parameters if row.name == fixed.name), None)
    if fixed.kind == LAMBDA and small.model.responses != large.model.responses:
        return not small.model.family.n_parameters and fixed.fixed == 0
    if counterpart is None:  # a term that it lacks has the coefficient zero
        return fixed.kind in COEFFICIENTS and fixed.fixed == 0
    if fixed.kind == THETA and _shape(small, fixed) != _shape(large, fixed):
        return False
    if fixed.fixed != 0 and small.design.options.parametrization != large.design.options.parametrization:
        return fixed.kind == LAMBDA and counterpart.fixed == fixed.fixed  # the margins' are on another scale
    return counterpart.fixed == fixed.fixed


def _free_terms_suffice(small: FitRecord, large: FitRecord, kind: Kind, responses: tuple[str, ...]) -> bool:
    """Whether a right-hand side of the larger model still spans the smaller's without its fixed terms.

    The smaller may hold such a term under another name, as `scale(x)` holds `x`. Only the rows show that.
    """
    rows = matching_rows(small, large)
    if rows is None:
        return True
    inner, outer = rows
    held = {parameter.term for parameter in large.model.parameters.fixed(kind, responses)}
    dropped = {
        parameter.term for parameter in small.model.parameters.fixed(kind, responses) if parameter.fixed == 0
    }
    wanted = _term_columns(small, inner, kind, responses, without=held | dropped)
    free = _term_columns(large, outer, kind, responses, without=held)
    if len(responses) == 1:  # theta stands in for a constant, or for the strata
        strata = _margin(large, responses[0]).strata
        free += list(strata(outer)) if strata else [np.ones(len(outer))]
    if not (wanted and free):
        return not wanted
    return _lies_in_span(np.array(wanted), np.array(free))


def _term_columns(
    record: FitRecord, rows: Rows, kind: Kind, responses: tuple[str, ...], without: set[str]
) -> list[Array]:
    """The column, (rows,), that each of these parameters multiplies, in units of its own spread."""
    if len(responses) == 1:
        margin = _margin(record, responses[0])
        covariates = margin.shift if kind == BETA else margin.scale
    else:
        covariates = record.model.family.covariates
    by_term = {INTERCEPT: np.ones(len(rows))}
    if covariates:
        by_term = dict(zip(covariates.names, covariates.columns(rows), strict=True))

    terms = [
        parameter.term
        for parameter in record.model.parameters
        if (parameter.kind, parameter.responses) == (kind, responses)
    ]
    columns = [by_term[term] for term in terms if term not in without]
    return [column / (column.std() or 1) for column in columns]


def _margin(record: FitRecord, response: str) -> Margin:
    return record.model.margins[record.model.responses.index(response)]


def _shape(record: FitRecord, theta: Parameter) -> tuple[object, ...]:
    """What gives a theta its meaning."""
    margin = _margin(record, theta.responses[0])
    return margin.basis, margin.support


def _columns(record: FitRecord, parts: list[Covariates]) -> set[str]:
    """The table's columns behind some covariates."""
    return set(columns_of(record.design.expressions_in(part.block for part in parts).values()))


def _some_rows(record: FitRecord) -> Rows | None:
    if record.dataset is None or not isinstance(record.dataset.rows, Rows):
        return None
    return record.dataset.rows.thinned(COMPARED_ROWS)


def matching_rows(small: FitRecord, large: FitRecord) -> tuple[Rows, Rows] | None:
    """Some rows as each fit encodes them. None unless both hold theirs, and in the same order."""
    inner = _some_rows(small)
    outer = _some_rows(large)
    if inner is None or outer is None:
        return None
    if not np.allclose(inner.responses.sum(axis=0), outer.responses.sum(axis=0)):
        return None
    return inner, outer


def _spans(
    large: FitRecord,
    covering: list[Covariates | None],
    small: FitRecord,
    part: Covariates | None,
    with_constant: bool = True,
) -> bool:
    """Whether some covariates of one fit span those of another: by the rows if at hand, else by name."""
    if part is None:
        return True
    parts = [part for part in covering if part]
    if not _columns(small, [part]) <= _columns(large, parts):
        return False
    rows = matching_rows(small, large)
    if rows is None:
        return True
    inner, outer = rows
    columns = [part(outer) for part in parts]
    if with_constant:
        columns.append(np.ones((1, len(outer))))
    return _lies_in_span(part(inner), np.vstack(columns))


def _spans_constant(record: FitRecord, covariates: Covariates) -> bool:
    """Whether a right-hand side can be constant: it has an intercept, or a factor's levels stand for one."""
    rows = _some_rows(record)
    if rows is not None:
        return _lies_in_span(np.ones((1, len(rows))), covariates(rows))
    block = record.design.blocks[covariates.block]
    expressions = record.design.expressions
    has_factor = any(all(expressions[text].levels for text in term) for term in block.terms)
    return has_factor or (isinstance(block, Terms) and block.keeps_intercept)


def _lies_in_span(wanted: Array, basis: Array) -> bool:
    """For matrices (columns, rows)."""
    coefficients = np.linalg.lstsq(basis.T, wanted.T)[0]
    return bool(np.abs(wanted.T - basis.T @ coefficients).max() < 1e-5)
