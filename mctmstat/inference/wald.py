"""Wald's tests of terms, smooths and linear equations. A contrast is a vector of slopes, (params,)."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import linalg, special

from mctmstat.core.arrays import Array, whitener
from mctmstat.core.errors import MctmError, suggestion, warn
from mctmstat.core.parameters import BETA
from mctmstat.core.penalties import PenalizedCurve
from mctmstat.inference.covariance import Covariance
from mctmstat.inference.quantities import Function
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.term_places import TermPlace, find_term, term_places
from mctmstat.model.model import Model

SLIGHT_FREEDOM = 0.05  # a smooth's degrees of freedom are rounded up only from this fraction on
REDUNDANT = 1e-10  # the relative eigenvalue below which a contrast only repeats others
ALIAS = "_parameter_number_"  # stands for a name in an equation, since names hold brackets and operators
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
    """The joint test of one or more terms and equations, or of a function's values."""
    if callable(hypothesis):
        function = Function(design, params, hypothesis)
        slopes = function.slopes(covariance)
        values = np.where(np.isfinite(slopes).all(axis=1), function.estimate, np.nan)
        return contrasts_test(Contrasts(values, slopes), covariance)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts)):
        raise MctmError(f"Cannot test {hypothesis!r:.60}. {USAGE}")
    parts = []
    for text in texts:
        named = [curve for curve in design.model.curves if curve.name == text]  # as the summary prints it
        if named:
            parts.append(curve_contrasts(design.model, params, covariance, *named))
        elif _is_equation(design.model, text):
            parts.append(_of_equation(design.model, params, text))
        else:
            shifts = [term for term in term_places(design) if term.kind == BETA]
            places = find_term(design, shifts, text, "shift term")
            parts += [_of_term(design.model, params, covariance, term) for term in places]
            _warn_of_curves_by(text, [term for term in shifts if term.text not in texts])
    return contrasts_test(Contrasts.joined(parts), covariance)


def curve_test(model: Model, params: Array, covariance: Covariance, curve: PenalizedCurve) -> WaldTest:
    """The test of whether a curve is flat."""
    return contrasts_test(curve_contrasts(model, params, covariance, curve), covariance)


def _warn_of_curves_by(column: str, others: list[TermPlace]) -> None:
    """Warn if the tested column is also a smooth's `by`, whose main effect the user may not have written."""
    smooths = [term.text for term in others if term.curves and column in term.inputs[term.n_x_inputs :]]
    if smooths:
        warn(
            f"This tests only the average effect of {column}, and not how it changes the curves of "
            f"{smooths[0]}. For both, use anova with a fit that leaves {column} out."
        )


def _is_equation(model: Model, text: str) -> bool:
    symbols = {parameter.kind.symbol for parameter in model.parameters} | {"beta", "gamma", "lambda", "theta"}
    has_equals_sign = "=" in re.sub(r"\(.*\)|`.*`", "", text)
    return has_equals_sign or any(f"{symbol}[" in text for symbol in symbols)


def _read_equation(text: str, names: Sequence[str]) -> tuple[Array, float]:
    """A linear equation's coefficients (names,), and its right side. Without one, that is zero."""
    aliased, places = _with_aliases(text, names)
    unknown = re.search(r"\w+\[.*?\]+(?=\s*(?:[-+*/=)]|$))", aliased)
    if unknown:
        raise MctmError(f"{unknown[0]} is no parameter. {suggestion(unknown[0], names)}")
    aliases = [f"{ALIAS}{place}" for place in places]
    with suppress(FormulaicError, ArithmeticError, KeyError, RuntimeError, SyntaxError, ValueError):
        equation = LinearConstraints.from_spec(_for_formulaic(aliased), aliases)
        coefficients = np.zeros(len(names))
        coefficients[places] = equation.constraint_matrix[0]
        target = float(equation.constraint_values[0])
        if coefficients.any() and np.isfinite([*coefficients, target]).all():
            return coefficients, target
    raise MctmError(f'Cannot read {text!r} as a linear equation, such as "beta[y1,x] = 2 * beta[y2,x]".')


def _with_aliases(text: str, names: Sequence[str]) -> tuple[str, list[int]]:
    """The text with an alias for each parameter's name, and the places of those that it names."""
    places = []
    for name in sorted(names, key=len, reverse=True):  # so that none is taken for a part of another
        if name.replace(" ", "") in text.replace(" ", ""):
            places.append(names.index(name))
            pattern = re.escape(name).replace(",", r",\s*")
            text = re.sub(pattern, f" {ALIAS}{places[-1]} ", text)
    return text, places


def _for_formulaic(equation: str) -> str:
    """The difference of an equation's sides, without what formulaic cannot read: 1e-3, or 2 * -x."""
    left, right = re.split("==?", equation) if "=" in equation else (equation, "0")
    text = f"({left}) - ({right})"
    if not re.fullmatch(r"[-+*/().\w\s]*", text) or re.search(r"\(\s*\)", text):
        raise ValueError(text)
    text = re.sub(r"[\d.]+[eE][-+]?\d+", lambda number: np.format_float_positional(float(number[0])), text)
    text = re.sub(r"/\s*([-+])", r"/ (\g<1>1) / ", text)
    return re.sub(r"([-+*])\s*([-+])", r"\1 (\g<2>1) * ", text)


def _of_equation(model: Model, params: Array, text: str) -> Contrasts:
    coefficients, target = _read_equation(text, model.parameters.names)
    places = np.flatnonzero(coefficients)
    combination = coefficients[None, places]
    is_of_one_margin = len({model.parameters.rows[place].responses for place in places}) == 1
    if target == 0 and is_of_one_margin and model.is_scaled_shift[places].all():
        return _at_mean_scale(model, params, combination, places)
    values = combination @ model.report(params)[places] - target
    return Contrasts(values, combination @ model.report_jacobian(params)[places].toarray())


def _of_term(model: Model, params: Array, covariance: Covariance, term: TermPlace) -> Contrasts:
    curves = [curve for curve in model.curves if curve.places.min() in term.places]
    if curves:
        return Contrasts.joined([curve_contrasts(model, params, covariance, curve) for curve in curves])
    return _at_mean_scale(model, params, np.eye(len(term.places)), term.places)


def _at_mean_scale(model: Model, params: Array, combinations: Array, places: Array) -> Contrasts:
    """Combinations (contrasts, places) of one margin's betas, without any factor for the scale's origin."""
    slopes = combinations @ model.linear_report[places].toarray()
    fixed = model.parameters.is_fixed[places]
    values = np.where(fixed, model.report(params)[places], model.linear_report[places] @ params)
    return Contrasts(combinations @ values, slopes)


def curve_contrasts(model: Model, params: Array, covariance: Covariance, curve: PenalizedCurve) -> Contrasts:
    """The contrasts of a penalized curve, as many as its degrees of freedom (Wood, 2013).

    They are the directions in which the curve's values on the rows vary most, by the inverse Hessian.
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


def contrasts_test(contrasts: Contrasts, covariance: Covariance) -> WaldTest:
    """The test of whether all of them are zero."""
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
    """The contrasts, whitened by the inverse Hessian, without those that are fixed or repeated."""
    values, slopes = contrasts
    is_free = covariance.spread(slopes).errors != 0
    if not is_free.any():
        raise MctmError("The hypothesis is only about parameters that are held fixed, so there is no test.")
    by_curvature = slopes[is_free] @ covariance.bread @ slopes[is_free].T
    whitening = _unrotated(whitener(by_curvature, REDUNDANT), by_curvature)
    white = whitening @ values[is_free]
    implied = np.zeros(len(values))
    implied[is_free] = by_curvature @ whitening.T @ white
    if not np.allclose(implied, values, rtol=1e-3, atol=1e-4 * np.sqrt(np.diag(by_curvature).max())):
        raise MctmError("The equations contradict each other, or the values of fixed parameters.")
    return Contrasts(white, whitening @ slopes[is_free])


def _unrotated(whitening: Array, covariance: Array) -> Array:
    """The rotation of a whitening (rank, contrasts) that stays nearest to the contrasts as they were given.

    Among equal eigenvalues rounding picks the rotation, and the degrees of freedom would follow it.
    """
    rank, count = whitening.shape
    loadings = whitening @ covariance / np.sqrt(np.diag(covariance))
    if rank < count:  # some repeat others, so take a fixed blend of them all
        loadings = loadings @ np.random.default_rng(0).standard_normal((count, rank))
    rotation, _ = linalg.polar(loadings)
    return np.asarray(rotation.T @ whitening)
