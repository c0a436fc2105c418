"""Derivatives against numeric ones, and the likelihood's paths against each other."""

import numpy as np
import pytest
from helpers import FORMULA, MODELS, correlated, differences
from numpy.testing import assert_allclose

from mctmstat import mctm
from mctmstat.likelihood.fast import FastLikelihood
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.general import GeneralLikelihood, state


def off_the_optimum(table, **options):
    fit = mctm(FORMULA, table, weights="w", **options)
    params = fit._record.params + np.random.default_rng(1).uniform(0.01, 0.05, len(fit._record.params))
    return fit._record.design.model, fit._record.dataset.rows, params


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
    model, rows = fit._record.design.model, fit._record.dataset.rows
    _, gradient, hessian = GeneralLikelihood(model, rows).expand(fit._record.params)
    free = fit._record.params > model.parameters.floors + 1e-10
    assert_allclose(fit.llf, fit.logpdf(data).sum(), rtol=0, atol=1e-5)
    assert gradient[free] @ np.linalg.solve(hessian[free][:, free], gradient[free]) < 1e-8
