"""Whether two fits saw the same observations, and whether one model is a special case of the other."""

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.fitting.record import FitRecord
from mctmstat.formulas.expressions import columns_of
from mctmstat.formulas.terms import Terms
from mctmstat.margins.margin import Margin
from mctmstat.parameters.table import BETA, GAMMA, LAMBDA, THETA, Parameter
from mctmstat.responses.profile import Profile
from mctmstat.responses.response import Response
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.rows import Rows

COMPARED_ROWS = 5000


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
    if profile.totals is not None and other_profile.totals is not None:
        return np.allclose(profile.totals, other_profile.totals, rtol=1e-9, atol=0)
    if (response.signature, response.levels) != (other.signature, other.levels):
        return False
    if profile.shares is not None and other_profile.shares is not None:
        return np.allclose(profile.shares, other_profile.shares, rtol=1e-9, atol=0)
    return np.allclose(profile.open_shares, other_profile.open_shares, rtol=1e-9, atol=0)


def may_be_nested(small: FitRecord, large: FitRecord) -> bool:
    """False where the smaller model is plainly no special case of the larger."""
    covering = {margin.name: margin for margin in large.model.margins}
    for margin in small.model.margins:
        if not _margin_may_be_nested(small, margin, large, covering[margin.name]):
            return False
    if not _family_may_be_nested(small, large):
        return False
    return all(_is_held_in(small, large, parameter) for parameter in large.model.parameters.fixed())


def _margin_may_be_nested(small: FitRecord, inner: Margin, large: FitRecord, outer: Margin) -> bool:
    if (inner.link, inner.warp) != (outer.link, outer.warp):
        return False
    is_straight = inner.basis.order == 1 and not inner.is_discrete  # every basis and support hold that
    if not (is_straight or (inner.support == outer.support and outer.basis.contains(inner.basis))):
        return False
    # Strata move all of theta, and with that the shift and the scale.
    return (
        _spans(large, [outer.shift, outer.strata], small, inner.shift)
        and _spans(large, [outer.scale, outer.strata], small, inner.scale)
        and _spans(large, [outer.strata], small, inner.strata)
    )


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
    own = next((row for row in small.model.parameters if row.name == fixed.name), None)
    if fixed.kind == LAMBDA and small.model.responses != large.model.responses:
        return not small.model.family.n_parameters and fixed.fixed == 0
    if own is None:  # a term that it lacks has the coefficient zero
        return fixed.kind in (BETA, GAMMA, LAMBDA) and fixed.fixed == 0
    if fixed.kind == THETA and _shape(small, fixed) != _shape(large, fixed):
        return False
    if fixed.fixed != 0 and small.design.options.parametrization != large.design.options.parametrization:
        return fixed.kind == LAMBDA and own.fixed == fixed.fixed  # the margins' are on another scale
    return own.fixed == fixed.fixed


def _shape(record: FitRecord, theta: Parameter) -> tuple[object, ...]:
    """What gives a theta its meaning."""
    margin = record.model.margins[record.model.responses.index(theta.responses[0])]
    return margin.basis, margin.support


def _columns(record: FitRecord, parts: list[Covariates]) -> set[str]:
    """The table's columns behind some covariates."""
    return set(columns_of(record.design.expressions_in(part.block for part in parts).values()))


def _some_rows(record: FitRecord) -> Rows | None:
    if record.dataset is None or not isinstance(record.dataset.rows, Rows):
        return None
    return record.dataset.rows.thinned(COMPARED_ROWS)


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
    parts = [own for own in covering if own]
    if not _columns(small, [part]) <= _columns(large, parts):
        return False
    inner = _some_rows(small)
    outer = _some_rows(large)
    if inner is None or outer is None:
        return True
    if not np.allclose(inner.responses.sum(axis=0), outer.responses.sum(axis=0)):  # in another order
        return True
    columns = [own(outer) for own in parts]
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
