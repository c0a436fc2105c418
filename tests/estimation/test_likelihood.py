"""Derivatives against numeric ones, and the likelihood's paths against each other."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import FORMULA, MODELS, correlated, differences, uneven_table
from numpy.testing import assert_allclose

from mctmstat import mctm
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.likelihood.fast import FastLikelihood
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import GeneralLikelihood, state


def off_the_optimum(table, **options):
    fit = mctm(FORMULA, table, weights="w", **{"copula": "gaussian"} | options)
    params = fit._record.params + np.random.default_rng(1).uniform(0.01, 0.05, len(fit._record.params))
    return fit._record.design.model, fit._record.dataset.rows, params


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_derivatives_match_numeric_ones(table, options):
    model, rows, params = off_the_optimum(table, **options)
    general = GeneralLikelihood(model, rows)
    _, gradient, hessian = general.expand(params)
    assert_allclose(gradient, differences(general.loss, params), atol=1e-4)
    assert_allclose(hessian, differences(lambda p: general.expand(p).gradient, params), rtol=1e-6, atol=1e-4)
    features = Features.of(model, rows)
    by_row = differences(lambda p: state(features, p).row_losses(), params)
    assert_allclose(state(features, params).row_gradients(), by_row, atol=1e-6)


@pytest.mark.parametrize("name", ["plain", "conditional", "independent", "spline", "strata"])
def test_fast_case_equals_general_case(table, name):
    model, rows, params = off_the_optimum(table, **MODELS[name])
    chosen = likelihood(model, rows)
    assert isinstance(chosen, FastLikelihood)
    for fast, general in zip(
        chosen.expand(params), GeneralLikelihood(model, rows).expand(params), strict=True
    ):
        assert_allclose(fast, general, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"warp": None, "support": "range"}, {"basis": "spline", "order": 20}]
)
def test_binning_loses_nothing_on_large_data(options):
    data = np.exp(correlated(60_000, 0.5, seed=1))
    fit = mctm("y1 + y2 ~ 1", data, adapt=False, **options)
    model, rows = fit._record.design.model, fit._record.dataset.rows
    _, gradient, hessian = GeneralLikelihood(model, rows).expand(fit._record.params)
    free = fit._record.params > model.parameters.floors + 1e-10
    assert_allclose(fit.llf, fit.logpdf(data).sum(), rtol=0, atol=1e-5)
    assert gradient[free] @ np.linalg.solve(hessian[free][:, free], gradient[free]) < 1e-8


def test_bins_stand_for_weighted_and_tied_rows_after_one_pass(spy):
    record = mctm("y1 + y2 ~ x", uneven_table(30_000), weights="w", adapt=False)._record
    model, rows, params = record.model, record.dataset.rows, record.params + 0.01
    expected = GeneralLikelihood(model, rows).expand(params)
    passes = spy(Rows, "total")
    binned = likelihood(model, rows)
    binned.loss(record.params)
    for found, wanted in zip(binned.expand(params), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-9, atol=1e-6)
    assert len(passes) == 1


@pytest.mark.parametrize("link", ["probit", "logit"], ids=["fast", "general"])
def test_features_are_built_once_for_all_parameters_and_penalties(table, link, spy):
    record, other = (
        mctm("y1 + y2 ~ s(x)", data, weights="w", weight_type="frequency", link=link)._record
        for data in (table, table.assign(w=100 * table["w"]))
    )
    rows, params = record.dataset.rows, record.params + 0.01
    rougher = replace(record.model, smoothness=other.model.smoothness)
    expected = likelihood(rougher, rows).expand(params)
    first = likelihood(record.model, rows)
    assert abs(first.loss(params) - expected.loss) > 0.1
    built = spy(Features, "of")
    for found, wanted in zip(first.with_model(rougher).expand(params), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-12)
    assert not built
