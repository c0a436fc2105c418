"""Wald's test of a smaller model within a larger one's fit. It holds under any copula."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.parameters import BETA, GAMMA, INTERCEPT, LAMBDA, THETA
from mctmstat.estimation.likelihood.features import Features, MarginFeatures
from mctmstat.inference.covariance import Covariance
from mctmstat.inference.wald import SLIGHT_FREEDOM, Contrasts, WaldTest, contrasts_test, curve_contrasts
from mctmstat.model.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.results.fitting.nesting import margins_may_be_nested, matching_rows
from mctmstat.results.fitting.record import FitRecord

SPANNED = 1e-6  # the root mean square below which the smaller model's columns leave nothing of another
OFF_BOUNDS = 1e-6


def wald_between(small: FitRecord, large: FitRecord) -> WaldTest | None:
    """None if the first model is not the second with some restrictions on its coefficients."""
    if any(fit.model.family.reshapes_margins for fit in (small, large)) or not margins_may_be_nested(
        small, large
    ):
        return None
    covariance = large.covariance()
    contrasts = _by_names(small, large, covariance)
    if contrasts is None and not any(
        fit.model.family.covariates or fit.model.fixed for fit in (small, large)
    ):
        contrasts = _by_rows(small, large, covariance)
        if (
            contrasts is not None
            and np.abs(contrasts.slopes[:, large.model.parameters.is_of(THETA)]).max() > SPANNED
        ):
            covariance = _without_bounds(large)
    return None if contrasts is None else contrasts_test(contrasts, covariance)


def _by_names(small: FitRecord, large: FitRecord, covariance: Covariance) -> Contrasts | None:
    """Where the smaller model only lacks or holds some of the larger one's coefficients and curves."""
    model = large.model
    kinds = (THETA, BETA, GAMMA, LAMBDA)
    has_one_order = small.model.responses == model.responses
    if not has_one_order and (small.model.family.covariates or small.model.parameters.fixed(LAMBDA)):
        return None
    in_small = {row.name: row for row in small.model.parameters if row.kind in kinds}
    in_large = {row.name: row for row in model.parameters if row.kind in kinds}
    if not has_one_order and small.model.family.n_parameters:  # both have a constant Lambda, by other names
        in_small = {name: row for name, row in in_small.items() if row.kind != LAMBDA}
        in_small |= {
            name: row for name, row in in_large.items() if row.kind == LAMBDA and row.term == INTERCEPT
        }
    added = [row for name, row in in_large.items() if name not in in_small]
    if (
        set(in_small) - set(in_large)
        or any(row.kind == THETA for row in added)
        or _offsets(small) != _offsets(large)
    ):
        return None

    held = {row.place: 0.0 for row in added if not row.is_smooth}
    held |= {in_large[name].place: row.fixed for name, row in in_small.items() if row.fixed is not None}
    places = [place for place in held if not model.parameters.is_fixed[place]]
    values = model.report(large.params)[places] - [held[place] for place in places]
    parts = [Contrasts(values, model.report_jacobian(large.params)[places].toarray())]
    earlier = {curve.name for curve in small.model.curves}
    for curve in model.curves:
        if curve.name not in earlier:
            parts.append(curve_contrasts(model, large.params, covariance, curve))
    contrasts = Contrasts.joined(parts)
    return contrasts if len(contrasts.values) else None


def _offsets(fit: FitRecord) -> dict[str, tuple[str, ...]]:
    return {margin.name: margin.offset.names for margin in fit.model.margins if margin.offset}


class _Span(NamedTuple):
    """A function of a margin's parameters, which must be a combination of the smaller model's columns."""

    places: slice  # of those parameters
    columns: Array  # (those, rows)
    allowed: list[Array]  # each (columns, rows)
    constant: Array | float = 0.0  # the rest of the function, (rows,)


def _spans(margin: Margin, outer: MarginFeatures, inner: MarginFeatures) -> Iterator[_Span]:
    ones = np.ones((1, len(outer.position)))
    offsets = [0.0 if part.offset is None else part.offset for part in (inner, outer)]
    constant = offsets[0] - offsets[1]
    if margin.scale and not margin.scale_shift:  # which keeps theta and the shift apart
        yield _Span(margin.theta, outer.values, [inner.values])
        yield _Span(margin.beta, -outer.shift, [inner.shift, ones], constant)
    else:
        yield _Span(
            margin.scaled if margin.scale else slice(margin.size),
            np.vstack([outer.values, -outer.shift]),
            [inner.values, inner.shift],
            constant,
        )
    yield _Span(margin.gamma, outer.scale, [inner.scale, ones])


def _by_rows(small: FitRecord, large: FitRecord, covariance: Covariance) -> Contrasts | None:
    """Where the two write their margins in other terms: what the smaller one's columns cannot follow."""
    rows = matching_rows(small, large)
    if rows is None:
        return None
    model = large.model
    inner = dict(zip(small.model.responses, Features.of(small.model, rows[0]).margins, strict=True))
    outer = Features.of(model, rows[1]).margins
    parts = []
    for margin, place, features in zip(model.margins, model.slices, outer, strict=True):
        for span in _spans(margin, features, inner[margin.name]):
            wanted = np.vstack([span.columns, span.constant + np.zeros(len(rows[1]))]).T
            allowed = np.vstack(span.allowed).T
            left = (wanted - allowed @ np.linalg.lstsq(allowed, wanted)[0]) / np.sqrt(len(wanted))
            axes, sizes, _ = np.linalg.svd(left[:, :-1], full_matrices=False)
            reduced = axes[:, sizes > SPANNED].T @ left
            slopes = np.zeros((len(reduced), model.size))
            slopes[:, place][:, span.places] = reduced[:, :-1]
            parts.append(Contrasts(slopes @ large.params + reduced[:, -1], slopes))
    values, slopes = Contrasts.joined(parts)
    if model.curves and len(values) and covariance.is_known:  # as in `curve_contrasts`
        rank = max(math.ceil(_margins_freedom(model) - _margins_freedom(small.model) - SLIGHT_FREEDOM), 1)
        shapes = np.linalg.eigh(slopes @ covariance.bread @ slopes.T).eigenvectors[:, -rank:].T
        values, slopes = shapes @ values, shapes @ slopes
    return Contrasts(values, slopes) if len(values) else None


def _margins_freedom(model: Model) -> float:
    spared = sum(curve.places.size - model.smoothness_of(curve).test_df for curve in model.curves)
    return model.margins_size - spared


def _without_bounds(fit: FitRecord) -> Covariance:
    """The covariance if no theta is held at its bound, since a test must not take those as known."""
    kind = "sandwich" if fit.cov_type == "jackknife" else fit.cov_type
    own = fit.covariance()
    free = Covariance.of(
        kind, fit.model, fit.params + OFF_BOUNDS, fit.information, own.weight_per_observation, None
    )
    return replace(free, jackknife=own.jackknife)  # for its degrees of freedom
