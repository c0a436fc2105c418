"""Derivatives against numeric ones, and the likelihood's paths against each other."""

import numpy as np
import pytest
from helpers import FORMULA, MODELS, correlated
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import mctm
from mctmstat.likelihood.fast import FastLikelihood
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.general import GeneralLikelihood, state
from mctmstat.margins.bases import Bernstein, Spline
from mctmstat.margins.links import LINKS


def off_the_optimum(table, **options):
    fit = mctm(FORMULA, table, weights="w", **options)
    params = fit._working + np.random.default_rng(1).uniform(0.01, 0.05, len(fit._working))
    return fit._design.model, fit._evidence.sample.rows, params


def differences(function, point, step=1e-5):
    return np.array(
        [(function(point + move) - function(point - move)) / (2 * step) for move in step * np.eye(len(point))]
    )


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_derivatives_match_numeric_ones(table, options):
    model, rows, params = off_the_optimum(table, **options)
    likelihood = GeneralLikelihood(model, rows)
    _, gradient, hessian = likelihood.expand(params)
    assert_allclose(gradient, differences(likelihood.loss, params), atol=1e-4)
    assert_allclose(
        hessian, differences(lambda p: likelihood.expand(p).gradient, params), rtol=1e-6, atol=1e-4
    )
    features = Features.of(model, rows)
    by_row = differences(lambda p: state(features, p).row_losses(), params)
    assert_allclose(state(features, params).row_gradients(), by_row, atol=1e-6)


@pytest.mark.parametrize("name", ["plain", "conditional", "independent", "spline", "strata"])
def test_fast_case_equals_general_case(table, name):
    model, rows, params = off_the_optimum(table, **MODELS[name])
    for fast, general in zip(
        FastLikelihood(model, rows).expand(params), GeneralLikelihood(model, rows).expand(params), strict=True
    ):
        assert_allclose(fast, general, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"warp": None, "support": "range"}, {"basis": "spline", "order": 20}]
)
def test_binning_loses_nothing_on_large_data(options):
    data = np.exp(correlated(60_000, 0.5, seed=1))
    fit = mctm("y1 + y2 ~ 1", data, **options)
    model, rows = fit._design.model, fit._evidence.sample.rows
    _, gradient, hessian = GeneralLikelihood(model, rows).expand(fit._working)
    free = fit._working > model.floors + 1e-10
    assert_allclose(fit.llf, fit.logpdf(data).sum(), rtol=0, atol=1e-5)
    assert gradient[free] @ np.linalg.solve(hessian[free][:, free], gradient[free]) < 1e-8


def test_bernstein_basis_is_a_binomial_tail():
    t, k = np.linspace(0, 1, 11), np.arange(10)[:, None]
    assert_allclose(Bernstein(9)(t)[0], stats.binom.sf(k - 1, 9, t), atol=1e-14)


@pytest.mark.parametrize(
    "basis", [Bernstein(1), Bernstein(6), Bernstein(40), Spline(3, ()), Spline(6, (0.1, 0.3, 0.8))]
)
def test_basis_slopes_and_linear_tails(basis):
    t = np.linspace(-0.53, 1.52, 41)
    values, slopes = basis(t)
    assert_allclose(slopes, (basis(t + 1e-7)[0] - basis(t - 1e-7)[0]) / 2e-7, atol=1e-6)
    assert_allclose(np.diff(basis.abscissae, prepend=0) @ values, t, atol=1e-13)
    assert (slopes >= 0).all()


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("probit", stats.norm),
        ("logit", stats.logistic),
        ("cloglog", stats.gumbel_l),
        ("loglog", stats.gumbel_r),
    ],
)
def test_links_in_both_tails(name, law):
    h = np.array([-30, -6, -1, 0, 0.3, 2, 6, 30.0])
    z, log_slope = LINKS[name].score(h)
    assert_allclose(
        np.where(z < 0, stats.norm.logcdf(z), stats.norm.logsf(z)),
        np.minimum(law.logcdf(h), law.logsf(h)),
        rtol=1e-11,
    )
    assert_allclose(stats.norm.logpdf(z) + log_slope, law.logpdf(h), rtol=1e-11)
    assert_allclose(LINKS[name].inverse(z), h, atol=1e-10)
