"""Bounds and point masses, against a known law: every question, and every way of fitting."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import chunks, differences
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from mctmstat import CoresetStream, MctmWarning, build_coreset, load, mctm, plots
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.likelihood.general import GeneralLikelihood
from mctmstat.estimation.likelihood.split import SplitLikelihood

FORMULA = "rain + hours ~ x"
RHO, SHIFT = 0.6, 0.5
HEAP = (-0.3, 0.5)  # the scores that give 40 hours
TOP = 1.6  # the score from which hours are coded as their top, 51


def draw(n, seed):
    """Rain is 0 below a score of 0. Hours have a heap and a top code."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    z = rng.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], n).T + SHIFT * x
    hours = np.where(z[1] < HEAP[0], 40 + 5 * (z[1] - HEAP[0]), 40 + 10 * (z[1] - HEAP[1]).clip(0))
    table = pd.DataFrame({"rain": np.expm1(z[0].clip(0)), "hours": np.where(z[1] > TOP, 51, hours), "x": x})
    return table.assign(g=rng.choice(["a", "b"], n), w=rng.integers(1, 4, n), site=rng.integers(80, size=n))


SMALL = draw(1200, 2)
AT_ZERO = {"x": [0]}


@pytest.fixture(scope="module")
def fit():
    return mctm(FORMULA, draw(30_000, 1))


def test_the_parameters_are_the_true_ones(fit):
    assert_allclose(fit.params[["beta[rain,x]", "beta[hours,x]"]], SHIFT, atol=0.02)
    assert_allclose(fit.params["theta[hours,jump at 40]"], HEAP[1] - HEAP[0], atol=0.02)
    assert_allclose(fit.correlation().iloc[0, 1], RHO, atol=0.015)
    assert "POOR" not in str(fit.summary())


def test_one_response_at_its_masses(fit):
    hours = fit.marginal("hours")
    at = {"hours": [39.999999, 40, 51, 51.5], "x": [0] * 4}
    below = special.ndtr([*HEAP, TOP])
    assert_allclose(hours.cdf(at), [below[0], below[1], 1, 1], atol=0.008)
    assert_allclose(hours.sf(at), 1 - hours.cdf(at), atol=1e-12)
    assert_allclose(hours.pdf(at)[1:], [below[1] - below[0], 1 - below[2], 0], atol=0.008)
    assert_allclose(hours.hazard(at)[1:3], [(below[1] - below[0]) / (1 - below[0]), 1], atol=0.01)
    assert hours.quantile([0, 0.4, 0.68, 0.96, 1], AT_ZERO).iloc[0].tolist() == [0, 40, 40, 51, 51]
    assert_allclose(hours.normal_scores(at).iloc[1], special.ndtri(below[:2].mean()), atol=0.02)
    draws = hours.sample(50_000, AT_ZERO, seed=1)["hours"]
    assert_allclose([np.mean(draws == 40), np.mean(draws == 51)], hours.pdf(at)[1:3], atol=0.006)


@pytest.mark.parametrize("name", ["rain", "hours"])
@pytest.mark.parametrize("clip", [None, (1, 40), (40, 45), (None, 51)], ids=str)
def test_a_mean_is_that_of_the_quantiles(fit, name, clip):
    levels = (np.arange(200_000) + 0.5) / 200_000
    quantiles = fit.marginal(name).quantile(levels, AT_ZERO).to_numpy()
    expected = quantiles.clip(*clip).mean() if clip else quantiles.mean()
    assert_allclose(fit.marginal(name).mean(AT_ZERO, clip=clip), expected, rtol=3e-4)


def test_the_density_and_the_masses_add_up_to_one():
    fit = mctm("hours ~ 1", SMALL.round())
    grid = np.linspace(0, 51, 200_001)[1:-1] + 1e-7
    masses = fit.pdf({"hours": [0, *fit._design.choices.held("hours")]})
    assert_allclose(integrate.trapezoid(fit.pdf({"hours": grid}), grid) + masses.sum(), 1, atol=2e-4)


def test_both_responses_at_masses(fit):
    normal = stats.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]])
    corner = normal.cdf([0, HEAP[1]]) - normal.cdf([0, HEAP[0]])
    at = pd.DataFrame({"rain": [0, 0.7, 0, 0.7], "hours": [40, 40, 35, 35], "x": 0})
    assert_allclose(fit.pdf(at)[0], corner, atol=0.005)
    assert_allclose(fit.cdf(at)[0], normal.cdf([0, HEAP[1]]), atol=0.006)
    assert_allclose(fit.loglik(at), fit.logpdf(at), atol=1e-6)
    assert_allclose(fit.given("rain").pdf(at)[0], corner / 0.5, atol=0.01)
    assert_allclose(fit.given("rain").pdf(at), fit.pdf(at) / fit.marginal("rain").pdf(at), rtol=1e-6)
    draws = fit.given("rain").sample(20_000, at[:2], seed=1)["hours"]
    assert_allclose((draws == 40).groupby(level=0).mean(), fit.given("rain").pdf(at[:2]), atol=0.012)


def test_a_region_holds_its_share_and_runs_along_the_masses(fit):
    draws = fit.sample(20_000, AT_ZERO, seed=1).reset_index(drop=True).assign(x=0)
    assert_allclose(np.mean(fit.region_level(draws) < 0.9), 0.9, atol=0.01)
    rings = [ring for _, ring in fit.region(0.9, AT_ZERO).groupby("ring")]
    assert any((ring["rain"] == 0).all() and ring["hours"].nunique() == 2 for ring in rings)
    assert min(ring["rain"].min() for ring in rings) == 0
    longest = max(
        (ring for ring in rings if (ring["hours"] == 40).all()), key=lambda ring: ring["rain"].max()
    )
    end = longest.nlargest(1, "rain").assign(x=0)
    assert_allclose(fit.region_level(end), 0.9, atol=0.02)


def test_a_quantile_at_a_mass_has_an_interval_only_where_it_is_sure():
    rain = mctm("rain ~ x", SMALL)
    assert rain.conf_int(lambda law: law.quantile(0.2, AT_ZERO)).to_numpy().tolist() == [[0, 0, 0]]
    nearly = rain.cdf({"rain": [0], "x": [0]})[0] - 0.005
    with pytest.warns(MctmWarning, match="point mass.*bootstrap"):
        assert rain.conf_int(lambda law: law.quantile(nearly, AT_ZERO))["upper"].isna().all()


@pytest.mark.parametrize("source", [False, True])
def test_the_split_likelihood_runs_and_is_the_general_one(source, spy):
    table = draw(5000, 3).assign(rain=lambda rows: (rows["rain"] + rows["x"].abs() - 0.1).clip(0))
    expansions = spy(SplitLikelihood, "expand")
    fit = mctm(FORMULA, chunks(table) if source else table, weights="w", copula="gaussian")
    assert expansions
    record = fit._record
    params = record.params * 1.01
    long_way = GeneralLikelihood(record.model, record.dataset.rows)
    for found, expected in zip(
        likelihood(record.model, record.dataset.rows).expand(params), long_way.expand(params), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-3, atol=1e-6 * np.abs(expected).max())
    assert_allclose(fit.llf, fit.loglik(table) @ table["w"], rtol=1e-9)


def test_the_gradient_is_the_numeric_one():
    record = mctm(FORMULA, SMALL[:400].round({"hours": 0}), scale="x", link="logit")._record
    loss = likelihood(record.model, record.dataset.rows)
    params = record.params * 1.02
    assert_allclose(loss.expand(params).gradient, differences(loss.loss, params, 1e-6), atol=2e-4, rtol=1e-4)


def assert_near_the_truth(fit, tolerance=0.06):
    at = pd.DataFrame({"rain": [0], "hours": [40], "x": 0, "g": "a"})
    assert fit.converged
    assert_allclose(fit.marginal("rain").pdf(at), 0.5, atol=tolerance)
    assert_allclose(fit.marginal("hours").pdf(at), np.diff(special.ndtr(HEAP)), atol=tolerance)
    draws = fit.sample(2000, at, seed=1)
    assert (draws["rain"].min(), draws["hours"].max()) == (0, 51)
    assert_allclose(fit.marginal("hours").mean(at), draws["hours"].mean(), atol=0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"link": "logit"},
        {"link": {"rain": "cloglog", "hours": "loglog"}},
        {"scale": "x"},
        {"scale": "x + g", "scale_shift": True},
        {"strata": "g"},
        {"formula": "rain + hours ~ s(x) + offset(x / 5)"},
        {"dependence": "x"},
        {"dependence": "0"},
        {"parametrization": "conditional"},
        {"fixed": {"beta[rain,x]": SHIFT}},
        {"copula": "t"},
        {"copula": "mixture", "components": 2},
        {"weights": "w"},
        {"weights": "w", "weight_type": "sampling"},
        {"cluster": "site", "cov_type": "jackknife"},
        {"coreset": "calibrated", "k": 200},
        *({"coreset": method, "k": 900} for method in ("l2hull", "uniform")),
    ],
    ids=str,
)
def test_every_option_fits_bootstraps_and_is_saved(options, tmp_path):
    fit = mctm(**{"formula": FORMULA, "data": SMALL, "seed": 1} | options)
    assert_near_the_truth(fit, 0.08 if "coreset" in options else 0.06)
    assert fit.bootstrap(4, seed=1).n_failed == 0
    fit.save(tmp_path / "fit.mctm")
    loaded = load(tmp_path / "fit.mctm")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.logpdf(SMALL).equals(fit.logpdf(SMALL))


@pytest.mark.parametrize(
    "other", ["Surv(u, u < 2)", "Interval(floor(u), floor(u) + 1)", "Count(floor(u))", "ordered(w)", "holed"]
)
def test_beside_every_kind_of_response(other):
    u = np.random.default_rng(1).gamma(2, size=len(SMALL))
    table = SMALL.assign(u=np.minimum(u, 2) if "Surv" in other else u, holed=np.where(u < 3, u, np.nan))
    fit = mctm(f"rain + {other} ~ x", table, missing="integrate")
    assert_allclose(fit.marginal("rain").pdf({"rain": [0], "x": [0]}), 0.5, atol=0.04)
    assert_allclose(fit.loglik(table).sum(), fit.llf, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"k": 200}, {"kind": "parametric"}], ids=str)
def test_each_bootstrap_spreads_as_the_delta_method_says(options):
    fit = mctm(FORMULA, SMALL)
    names = ["beta[rain,x]", "theta[hours,jump at 40]", "lambda[hours,rain,Intercept]"]
    assert_allclose(fit.bootstrap(120, seed=1, **options).draws()[names].std(), fit.bse[names], rtol=0.22)


def test_sources_streams_and_reused_coresets():
    table = draw(8000, 4)
    assert_allclose(mctm(FORMULA, chunks(table)).params, mctm(FORMULA, table).params, atol=1e-5)
    stream = CoresetStream(FORMULA, 1500, seed=1)
    for part in chunks(table)():
        stream.update(part)
    assert_near_the_truth(mctm(FORMULA, coreset=pickle.loads(pickle.dumps(stream)).coreset()))
    coreset = build_coreset(FORMULA, table, k=1500, seed=1)
    for options in ({"link": "logit"}, {"order": 5}, {"scale": "x"}):
        assert_near_the_truth(mctm(FORMULA, coreset=coreset, **options))


def test_the_plot_of_a_margin_shows_its_masses():
    fit = mctm(FORMULA, SMALL)
    _, panel = plots.margins(fit, ["hours"])[0].figure.axes
    assert_allclose(
        panel.lines[0].get_xydata(),
        [[40, np.mean(SMALL["hours"] == 40)], [51, np.mean(SMALL["hours"] == 51)]],
        atol=0.01,
    )
