"""A mixture's derivatives against numeric ones, and its laws against SciPy, integrals and draws."""

import numpy as np
import pandas as pd
import pytest
from helpers import differences
from mixtures import NAMES, drawn, with_inexact
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from mctmstat import mctm
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import GeneralLikelihood, state

MODELS = {
    "exact": ("y1 + y2 + y3 ~ x", {}),
    "covariates": ("y1 + y2 ~ x", {"dependence": "x", "scale": "x"}),
    "censored": ("Surv(y1, y1 < 3) + holed + ordered(grade) ~ x", {"missing": "integrate"}),
    "intervals": ("Interval(low, high) + y2 ~ 1", {"dependence": "x"}),
}


@pytest.mark.parametrize(("formula", "options"), MODELS.values(), ids=MODELS)
def test_derivatives_match_numeric_ones(formula, options):
    table = with_inexact(drawn(150, seed=1))
    record = mctm(formula, table, copula="mixture", components=3, order=2, **options)._record
    rng = np.random.default_rng(1)
    rows = record.dataset.rows.reweighted(rng.uniform(0.5, 2, len(table)))
    params = record.params + rng.uniform(0.01, 0.05, record.model.size)
    likelihood = GeneralLikelihood(record.model, rows)
    _, gradient, hessian = likelihood.expand(params)
    assert_allclose(gradient, differences(likelihood.loss, params), atol=1e-5)
    numeric = differences(lambda point: likelihood.slope(point)[1], params)
    assert_allclose(hessian, numeric, atol=1e-5 * np.abs(numeric).max())

    features = Features.of(record.model, rows)
    by_row = differences(lambda point: state(features, point).row_losses(), params)
    assert_allclose(state(features, params).row_gradients(), by_row, atol=1e-6)
    batch = state(features, np.array([record.params, params]))
    assert_allclose(batch.gradient(np.tile(rows.weights, (2, 1)))[1], gradient, atol=1e-9)
    assert_allclose(batch.row_losses()[1], state(features, params).row_losses(), atol=1e-11)


@pytest.fixture(scope="module")
def data():
    return with_inexact(drawn(1500, seed=2))


@pytest.fixture(scope="module")
def fit(data):
    return mctm("y1 + y2 + y3 ~ 1", data, copula="mixture", components=3, order=3)


@pytest.fixture(scope="module")
def draws(fit):
    return fit.sample(200_000, seed=1)


def test_the_log_likelihood_is_that_of_the_density_without_the_prior(fit, data):
    assert_allclose(fit.llf, fit.logpdf(data).sum(), rtol=1e-10)


def test_density_and_cdf_are_scipys_sums(data):
    fit = mctm("y1 + y2 + y3 ~ 1", data, copula="mixture", components=3, order=1, warp=None)
    model = fit._design.model
    components = model.family.components(fit._working[model.family_slice])
    theta = fit.params.filter(like="theta").to_numpy().reshape(3, 2)
    low, high = np.array([margin.support for margin in model.margins]).T
    slopes = (theta[:, 1] - theta[:, 0]) / (high - low)
    points = data[NAMES].head(5)
    z = theta[:, 0] + slopes * (points.to_numpy() - low)
    laws = list(map(stats.multivariate_normal, components.means, components.covariances))
    assert_allclose(fit.pdf(points), components.weights @ [law.pdf(z) for law in laws] * slopes.prod())
    assert_allclose(fit.cdf(points), components.weights @ [law.cdf(z) for law in laws], atol=2e-4)


def test_joint_is_marginal_times_conditional(fit, data):
    rows = data.head(50)
    in_turn = fit.marginal("y3").logpdf(rows) + fit.given("y3").marginal("y1").logpdf(rows)
    assert_allclose(fit.logpdf(rows), in_turn + fit.given("y1", "y3").logpdf(rows), atol=1e-10)


def test_draws_agree_with_cdf_and_sf(fit, draws, data):
    points = data[NAMES].head(6)
    below = [(draws <= point).all(axis=1).mean() for _, point in points.iterrows()]
    above = [(draws > point).all(axis=1).mean() for _, point in points.iterrows()]
    assert_allclose(fit.cdf(points), below, atol=4 * np.sqrt(0.25 / len(draws)))
    assert_allclose(fit.sf(points), above, atol=4 * np.sqrt(0.25 / len(draws)))


def test_quantiles_invert_the_cdf_far_into_the_tails(fit):
    law = fit.given("y2").marginal("y1")
    shares = np.array([1e-30, 1e-4, 0.3, 0.5, 0.9, 1 - 1e-9])
    quantiles = law.quantile(shares, {"y2": 2.5}).iloc[0].to_numpy()
    assert_allclose(law.cdf({"y1": quantiles, "y2": 2.5}), shares, rtol=1e-8)
    assert law.quantile([0, 1], {"y2": 2.5}).iloc[0].tolist() == [-np.inf, np.inf]


def test_the_mean_of_a_law_with_two_peaks_is_its_integral(fit):
    law = fit.given("y2").marginal("y1")
    grid = np.linspace(-30, 30, 60_001)
    density = law.pdf({"y1": grid, "y2": 3.0})
    assert_allclose(integrate.trapezoid(density, grid), 1, atol=1e-7)
    assert_allclose(law.mean({"y2": 3.0}), integrate.trapezoid(density * grid, grid), atol=1e-5)


def test_normal_scores_of_draws_are_independent_standard_normals(fit, draws):
    scores = fit.normal_scores(draws.head(20_000))
    assert min(stats.kstest(scores[name], "norm").pvalue for name in NAMES) > 0.001
    assert_allclose((scores**2).corr(), np.eye(3), atol=0.03)


def test_correlations_are_those_of_the_draws(fit, draws):
    normal_scores = special.ndtri(draws.rank() / (len(draws) + 1))
    precision = np.linalg.inv(normal_scores.corr())
    partial = 2 * np.eye(3) - precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    assert_allclose(fit.correlation(), normal_scores.corr(), atol=0.008)
    assert_allclose(fit.correlation(kind="partial"), partial, atol=0.008)
    assert_allclose(fit.correlation(kind="spearman"), draws.corr("spearman"), atol=0.008)
    assert_allclose(fit.correlation(kind="kendall"), draws.corr("kendall"), atol=0.005)
    assert_allclose(fit.correlation(kind="tail"), np.eye(3))


def test_spearman_is_the_sum_over_triples_of_components(fit):
    model = fit._design.model
    components = model.family.components(fit._working[model.family_slice])
    means, covariances = components.means, components.covariances
    concordance = 0
    for a, b, c in np.ndindex(3, 3, 3):
        covariance = covariances[a, :2, :2] + np.diag([covariances[b, 0, 0], covariances[c, 1, 1]])
        gaps = means[a, :2] - [means[b, 0], means[c, 1]]
        concordance += components.weights[[a, b, c]].prod() * stats.multivariate_normal(cov=covariance).cdf(
            gaps
        )
    assert_allclose(fit.correlation(kind="spearman").iloc[1, 0], 12 * concordance - 3, atol=1e-7)


@pytest.mark.parametrize("kind", ["latent", "spearman", "kendall", "partial"])
def test_intervals_of_correlations_have_the_numeric_slopes(data, kind):
    record = mctm("y1 + y2 + y3 ~ 1", data[:300], copula="mixture", components=2, dependence="x")._record
    family = record.model.family
    row = record.dataset.rows[:1]
    params = record.params[record.model.family_slice]
    numeric = differences(
        lambda own: family.correlation(own, row, kind)[np.tril_indices(3, -1)][:, 0], params
    )
    assert_allclose(family.correlation_slopes(params, row, kind), numeric.T, atol=1e-7)


def test_an_ordinal_response_is_a_level_in_every_question(data):
    fit = mctm("y1 + ordered(grade) ~ 1", data[:600], copula="mixture", components=2, order=3)
    name = fit.responses[1]
    assert_allclose(fit.llf, fit.logpdf(data[:600]).sum(), rtol=1e-9)
    levels = pd.DataFrame({"y1": 1.0, "grade": range(4)})
    assert_allclose(fit.pdf(levels).sum(), fit.marginal("y1").pdf({"y1": 1.0}).iloc[0])

    law = fit.given(name)
    draws = law.sample(40_000, {"grade": 3}, seed=1)["y1"]
    quartiles = law.quantile([0.25, 0.75], {"grade": 3}).iloc[0]
    assert_allclose([(draws <= quartile).mean() for quartile in quartiles], [0.25, 0.75], atol=0.009)
