"""Each kind of term and response, with every family, coreset, source, bootstrap and file."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from designs import MODELS, rows
from helpers import chunks, differences, half_widths
from numpy.testing import assert_allclose

from mctmstat import CoresetStream, build_coreset, load, mctm, plots
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import state

TABLE = rows(1000)
FAMILIES = {"gaussian": {}, "t": {"copula": "t"}, "mixture": {"copula": "mixture", "components": 2}}
every_model = pytest.mark.parametrize("name", MODELS)
every_family = pytest.mark.parametrize("family", FAMILIES)
pytestmark = pytest.mark.filterwarnings("ignore:.*replicates are too few")


def fit_of(name, data=TABLE, **options):
    formula, own_options = MODELS[name]
    return mctm(formula, data, **{"order": 3, "seed": 1} | own_options | options)


@cache
def fitted(name, family="gaussian"):
    return fit_of(name, **FAMILIES[family])


def question(distribution):
    points = {"x": [0.2, 0.8], "u": [0.7, 0.3], "g": ["a", "b"], "y2": [0.5, 1.0]}
    return distribution.sf(points | {"y1": 0.3, "visits": 2, "exit": 1.5})


@every_model
@every_family
def test_derivatives_match_numeric_ones(name, family):
    record = fitted(name, family)._record
    some = record.dataset.rows[:60]
    params = record.params + np.random.default_rng(1).uniform(0.01, 0.03, len(record.params))
    own = likelihood(record.model, some)
    _, gradient, hessian = own.expand(params)
    scale = np.sqrt(1 + np.abs(np.diag(hessian)))  # a straightened curve's penalty is huge
    features = Features.of(record.model, some)
    by_row = state(features, params).row_gradients()
    assert_allclose(by_row.sum(axis=1) / scale, gradient / scale, rtol=1e-8, atol=1e-8)
    numeric = differences(lambda p: state(features, p).gradient(some.weights), params)
    assert_allclose(hessian / np.outer(scale, scale), numeric / np.outer(scale, scale), atol=2e-3)
    rounding = 1e-10 * abs(own.loss(params))
    assert_allclose(gradient, differences(own.loss, params), rtol=1e-5, atol=1e-3 + rounding)


@every_model
@every_family
def test_a_fit_adds_up_passes_its_checks_and_is_saved_whole(name, family, tmp_path):
    fit = fitted(name, family)
    assert fit.converged
    assert_allclose(fit.loglik(TABLE).sum(), fit.llf, rtol=1e-9)
    summary = fit.summary()
    assert not summary.tables["tails"]["poor"].any()
    assert not summary.tables["margins"]["poor"].any()
    fit.save(tmp_path / "fit.mctm")
    loaded = load(tmp_path / "fit.mctm")
    assert repr(loaded.summary()) == repr(summary)
    assert_allclose(loaded.conf_int(question), fit.conf_int(question))
    assert_allclose(loaded.loglik(TABLE), fit.loglik(TABLE))


@every_model
@every_family
def test_calibrated_replicates_spread_as_the_delta_method_says(name, family):
    fit = fitted(name, family)
    boot = fit.bootstrap(150, k=250, seed=1)
    widths = half_widths(boot.conf_int(question, method="normal"))
    assert_allclose(widths, half_widths(fit.conf_int(question)), rtol=0.3)


@every_model
@pytest.mark.parametrize("kind", ["bayesian", "parametric"])
def test_replicates_on_all_rows_are_centred_and_spread_as_the_delta_method_says(name, kind):
    fit = fitted(name)
    draws = fit.bootstrap(60, kind=kind, seed=1).draws(question)
    errors = half_widths(fit.conf_int(question)) / 1.96
    assert_allclose(draws.std(), errors, rtol=0.35)
    assert np.abs((draws.mean() - question(fit)) / errors).max() < 0.6


@every_model
@pytest.mark.parametrize("family", ["t", "mixture"])
@pytest.mark.parametrize("kind", ["bayesian", "parametric"])
def test_replicates_of_the_other_families_stay_near(name, family, kind):
    fit = fitted(name, family)
    draws = fit.bootstrap(2, kind=kind, seed=1).draws(question)
    assert 0 < (draws - question(fit)).abs().to_numpy().max() < 0.12


@every_model
def test_a_source_gives_the_fit_in_memory(name):
    from_source = fit_of(name, chunks(TABLE))
    assert_allclose(from_source.params, fitted(name).params, atol=1e-5)
    assert_allclose(from_source.bse, fitted(name).bse, atol=1e-5)


@every_model
def test_a_weight_is_a_repeat(name):
    weighted = fit_of(name, weights="w")
    repeated = fit_of(name, TABLE.loc[TABLE.index.repeat(TABLE["w"])])
    assert_allclose(weighted.conf_int(question), repeated.conf_int(question), atol=1e-5)
    assert_allclose(weighted.loglik(TABLE) @ TABLE["w"], weighted.llf)


@every_model
def test_a_saved_calibrated_coreset_gives_the_fit_to_all_rows(name, tmp_path):
    formula, options = MODELS[name]
    build_coreset(formula, TABLE, "calibrated", 200, seed=1, order=3, **options).save(tmp_path / "c.mctm")
    fit = mctm(formula, coreset=load(tmp_path / "c.mctm"), order=3)
    assert_allclose(fit.conf_int(question), fitted(name).conf_int(question), atol=1e-5)
    assert_allclose([fit.aic, *fit.edf], [fitted(name).aic, *fitted(name).edf])


@every_model
@pytest.mark.parametrize("method", ["l2hull", "uniform", "stream"])
def test_a_sampled_coreset_is_near_the_fit_to_all_rows(name, method):
    formula, options = MODELS[name]
    large = rows(6000, seed=1)
    if method == "stream":
        stream = CoresetStream(formula, 500, seed=1, order=3, **options)
        for start in (0, 4500):
            stream.update(large[start : start + 4500])
        fit = mctm(formula, large, coreset=stream.coreset())
    else:
        fit = fit_of(name, large, coreset=method, k=500)
    intervals = fit.conf_int(question, 0.999)
    assert question(fit_of(name, large)).between(intervals["lower"], intervals["upper"]).all()
    assert_allclose(fit.loglik(large).sum(), fit.llf)


@every_model
def test_auto_bases_the_jackknife_and_the_plots(name):
    fit = fit_of(name, TABLE[:400], basis="auto", cov_type="jackknife")
    assert_allclose(question(fit), question(fitted(name)), atol=0.1)
    assert fit.summary().tables["coefficients"]["std_error"].notna().all()
    assert plots.pairs(fit).shape == (2, 2)
    assert plots.qq(fit).shape == (2,)
    assert len(plots.survival(fit, by="g").collections) == 2
    plt.close("all")
