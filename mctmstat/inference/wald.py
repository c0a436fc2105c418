"""Wald's tests of terms, smooths and linear equations. A contrast is a vector of slopes, (params,)."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from mctmstat.common.arrays import Array, whitener
from mctmstat.common.errors import MctmError, warn
from mctmstat.design.design import Design
from mctmstat.design.term_places import TermPlace, find_term, term_places
from mctmstat.inference.covariance import Covariance
from mctmstat.inference.equations import read_equation
from mctmstat.model.model import Model
from mctmstat.parameters.smooths import PenalizedCurve
from mctmstat.parameters.table import BETA

SLIGHT_FREEDOM = (
    0.05  # a smooth's degrees of freedom are rounded up, unless they exceed a whole number by less
)
REDUNDANT = 1e-10
USAGE = 'Give a term such as "treat", an equation such as "beta[y1,x] = beta[y2,x]", or a list of those.'


class Contrasts(NamedTuple):
    """Functions of the parameters that are zero under a hypothesis."""

    values: Array  # at the estimate, (contrasts,)
    slopes: Array  # (contrasts, params)

    @classmethod
    def joined(cls, parts: list["Contrasts"]) -> "Contrasts":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class WaldTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


def hypothesis_test(design: Design, params: Array, covariance: Covariance, hypothesis: Any) -> WaldTest:
    """The joint test of one or more terms and equations."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts)):
        raise MctmError(f"Cannot test {hypothesis!r:.60}. {USAGE}")
    parts = []
    for text in texts:
        named = [curve for curve in design.model.curves if curve.name == text]  # as the summary prints it
        if named:
            parts.append(_of_curve(design.model, params, covariance, *named))
        elif _is_equation(design.model, text):
            parts.append(_of_equation(design.model, params, text))
        else:
            shifts = [own for own in term_places(design) if own.kind == BETA]
            places = find_term(design, shifts, text, "shift term")
            parts += [_of_term(design.model, params, covariance, own) for own in places]
            _warn_of_curves_by(text, [own for own in shifts if own.text not in texts])
    return _test(Contrasts.joined(parts), covariance)


def curve_test(model: Model, params: Array, covariance: Covariance, curve: PenalizedCurve) -> WaldTest:
    """Of whether a curve is flat."""
    return _test(_of_curve(model, params, covariance, curve), covariance)


def _warn_of_curves_by(column: str, others: list[TermPlace]) -> None:
    """Unlike in an interaction, the user may never have written the main effect that is tested."""
    smooth = next((own.text for own in others if own.curves and column in own.inputs[own.n_x_inputs :]), None)
    if smooth:
        warn(
            f"This tests only the average effect of {column}, and not how it changes the curves of {smooth}. "
            f"For both, use anova with a fit that leaves {column} out."
        )


def _is_equation(model: Model, text: str) -> bool:
    symbols = {parameter.kind.symbol for parameter in model.parameters} | {"beta", "gamma", "lambda", "theta"}
    has_equals_sign = "=" in re.sub(r"\(.*\)|`.*`", "", text)
    return has_equals_sign or any(f"{symbol}[" in text for symbol in symbols)


def _of_equation(model: Model, params: Array, text: str) -> Contrasts:
    coefficients, target = read_equation(text, model.parameters.names)
    places = np.flatnonzero(coefficients)
    if (
        target == 0
        and model.is_scaled_shift[places].all()
        and len({model.parameters.rows[place].responses for place in places}) == 1
    ):
        return _at_mean_scale(model, params, coefficients[None, places], places)
    value = coefficients[places] @ model.report(params)[places] - target
    return Contrasts(
        np.array([value]), coefficients[None, places] @ model.report_jacobian(params)[places].toarray()
    )


def _of_term(model: Model, params: Array, covariance: Covariance, term: TermPlace) -> Contrasts:
    curves = [curve for curve in model.curves if curve.places.min() in term.places]
    if curves:
        return Contrasts.joined([_of_curve(model, params, covariance, curve) for curve in curves])
    return _at_mean_scale(model, params, np.eye(len(term.places)), term.places)


def _at_mean_scale(model: Model, params: Array, combinations: Array, places: Array) -> Contrasts:
    """Combinations (contrasts, places) of one margin's betas, without any factor for the scale's origin."""
    slopes = combinations @ model.linear_report[places].toarray()
    fixed = model.parameters.is_fixed[places]
    values = np.where(fixed, model.report(params)[places], model.linear_report[places] @ params)
    return Contrasts(combinations @ values, slopes)


def _of_curve(model: Model, params: Array, covariance: Covariance, curve: PenalizedCurve) -> Contrasts:
    """Only the shapes that the penalty leaves free enough count, as in Wood (2013).

    They are those in which the curve's values on the rows vary most by the inverse Hessian.
    """
    assert curve.curve.covariance is not None
    variances, axes = np.linalg.eigh(curve.curve.covariance)
    to_values = np.kron(np.linalg.cholesky(curve.coupling).T, (axes * np.sqrt(variances.clip(0))).T)
    slopes = to_values @ model.linear_report[curve.places.ravel()].toarray()
    test_df = model.smoothness_of(curve).test_df
    if not (covariance.is_known and np.isfinite(test_df)):
        return Contrasts(np.full(1, np.nan), slopes[:1])
    rank = max(math.ceil(test_df - SLIGHT_FREEDOM), 1)
    _, shapes = np.linalg.eigh(slopes @ covariance.bread @ slopes.T)
    slopes = shapes[:, -rank:].T @ slopes
    return Contrasts(slopes @ params, slopes)


def _test(contrasts: Contrasts, covariance: Covariance) -> WaldTest:
    values, slopes = contrasts
    if not (covariance.is_known and np.isfinite(values).all()):
        return WaldTest(np.nan, len(values), np.nan)
    values, slopes = _independent(contrasts, covariance)
    count = len(values)
    spread = covariance.spread(slopes)
    variance = slopes @ covariance.matrix @ slopes.T
    if spread.is_lost.any() or len(whitener(variance, REDUNDANT)) < count:
        warn("Too few rows or clusters stand behind this hypothesis for its variance, so there is no test.")
        return WaldTest(np.nan, count, np.nan)
    statistic = float(values @ linalg.solve(variance, values, assume_a="sym"))
    degrees = spread.degrees.mean()
    if np.isinf(degrees):
        return WaldTest(statistic, count, float(special.chdtrc(count, statistic)))
    # Hotelling's law, which for one contrast is that of t squared.
    left = max(degrees - count + 1, 1)
    ratio = statistic * left / (count * (left + count - 1))
    return WaldTest(statistic, count, float(special.fdtrc(count, left, ratio)))


def _independent(contrasts: Contrasts, covariance: Covariance) -> Contrasts:
    """Combinations that are white by the inverse Hessian, without those that are fixed or repeated."""
    values, slopes = contrasts
    is_free = covariance.spread(slopes).errors != 0
    if not is_free.any():
        raise MctmError("The hypothesis is only about parameters that are held fixed, so there is no test.")
    by_curvature = slopes[is_free] @ covariance.bread @ slopes[is_free].T
    whitening = whitener(by_curvature, REDUNDANT)
    white = whitening @ values[is_free]
    implied = np.zeros(len(values))
    implied[is_free] = by_curvature @ whitening.T @ white
    if not np.allclose(implied, values, rtol=1e-3, atol=1e-4 * np.sqrt(np.diag(by_curvature).max())):
        raise MctmError("The equations contradict each other, or the values of fixed parameters.")
    return Contrasts(white, whitening @ slopes[is_free])
