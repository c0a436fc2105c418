"""Densities, probabilities, quantiles and draws agree with each other and with closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, MODELS
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from mctmstat import MctmError, MctmWarning, mctm

AT = {"x": 0.4, "g": "b"}


@pytest.fixture(params=MODELS.values(), ids=MODELS)
def fit(request, table):
    return mctm(FORMULA, table, **request.param)


def test_the_density_integrates_to_one_and_is_the_derivative_of_the_cdf(fit):
    pair, levels = fit.marginal("y3", "y2"), special.ndtr(np.linspace(-6, 6, 401))
    y2, y3 = (fit.marginal(name).quantile(levels, AT).to_numpy()[0] for name in ("y2", "y3"))
    density = pair.pdf({"y2": y2.repeat(401), "y3": np.tile(y3, 401), **AT}).to_numpy().reshape(401, 401)
    assert_allclose(integrate.simpson(integrate.simpson(density, x=y3), x=y2), 1, atol=1e-4)
    corners = pair.cdf(
        {"y2": 0.3 + 1e-4 * np.array([1, 1, -1, -1]), "y3": -0.2 + 1e-4 * np.array([1, -1, 1, -1]), **AT}
    )
    assert_allclose(
        corners @ np.array([1, -1, -1, 1]) / 4e-8, pair.pdf({"y2": 0.3, "y3": -0.2, **AT})[0], rtol=1e-5
    )


def test_joint_is_marginal_times_conditional(fit, table):
    assert_allclose(fit.llf, fit.logpdf(table).sum())
    for given in (["y1"], ["y3"], ["y3", "y1"]):
        assert_allclose(
            fit.logpdf(table),
            fit.marginal(*given).logpdf(table) + fit.given(*given).logpdf(table),
            atol=1e-10,
        )
    assert fit.given("y3", "y1").cdf(table).equals(fit.given("y1").given("y3").cdf(table))
    assert_allclose(
        fit.given("y3").marginal("y1").cdf(table), fit.marginal("y3", "y1").given("y3").cdf(table)
    )
    assert_allclose(
        special.ndtr(fit.normal_scores(table)["y3"]), fit.given("y1", "y2").cdf(table), atol=1e-12
    )


def test_draws_agree_with_cdf_sf_and_mean(fit):
    point = {"y1": 1.3, "y2": 0.2, "y3": 0.1}
    draws = fit.sample(40_000, AT, seed=1)
    assert_allclose((draws <= pd.Series(point)).all(axis=1).mean(), fit.cdf(point | AT)[0], atol=0.008)
    assert_allclose((draws > pd.Series(point)).all(axis=1).mean(), fit.sf(point | AT)[0], atol=0.008)
    conditional = fit.given("y2").marginal("y1")
    draws = conditional.sample(40_000, point | AT, seed=1)["y1"]
    assert stats.kstest(conditional.cdf(point | AT | {"y1": draws.to_numpy()}), "uniform").pvalue > 0.001
    assert abs(draws.mean() - conditional.mean(point | AT)[0]) < 4 * draws.sem()


def test_quantiles_invert_the_cdf(fit, table):
    rows, margin = table.head(20), fit.given("y3").marginal("y2")
    for level, values in margin.quantile([1e-12, 0.01, 0.3, 0.999], rows).items():
        assert_allclose(margin.cdf(rows.assign(y2=values)), level, rtol=1e-8)
    assert margin.quantile([0, 1], rows).iloc[0].tolist() == [-np.inf, np.inf]


def test_mean_of_a_lognormal(table):
    fit = mctm("y1 ~ 1", table, order=1, warp="log")
    logs = np.log(table["y1"])
    assert_allclose(fit.mean()[0], np.exp(logs.mean() + logs.var(ddof=0) / 2), rtol=1e-9)


def test_a_tail_without_a_mean_gives_a_warning():
    data = {"y": np.exp(1.5 * np.random.default_rng(1).logistic(size=500))}
    with pytest.warns(MctmWarning, match="too heavy"):
        assert np.isnan(mctm("y ~ 1", data, order=1, warp="log", link="logit").mean()[0])


@pytest.mark.parametrize("options", [{}, {"warp": None}, {"link": "logit"}])
def test_far_beyond_the_data(table, options):
    fit, far = (
        mctm("y1 + y2 + y3 ~ 1", table, adapt=False, **options),
        table["y1"].max() * np.array([1, 10, 1e6]),
    )
    points = {"y1": far, "y2": 0, "y3": 0}
    for values in (fit.logpdf(points), fit.logsf(points)):
        assert np.isfinite(values).all()
        assert (np.diff(values) < 0).all()
    margin = fit.marginal("y1")
    if "warp" not in options:
        assert_allclose(margin.quantile(margin.cdf({"y1": -far[:1]})).iloc[0], -far[:1], rtol=1e-7)
    ends = fit.cdf({"y1": [np.inf, -np.inf, np.inf], "y2": [np.inf, 0, 0], "y3": [np.inf, 0, np.inf]})
    assert_allclose(ends, [1, 0, fit.marginal("y2").cdf({"y2": 0})[0]], atol=1e-9)
    assert fit.pdf({"y1": np.inf, "y2": np.inf, "y3": 0})[0] == 0


def test_values_outside_a_warps_domain_have_no_probability(table):
    fit = mctm(
        "y1 + share ~ 1", table.assign(share=special.expit(table["y2"])), warp={"y1": "log", "share": "logit"}
    )
    points = {"y1": [-1, 0, 1], "share": [0.5, 0.5, 1.5]}
    assert fit.pdf(points).tolist() == [0, 0, 0]
    assert_allclose(fit.cdf(points), [0, 0, fit.marginal("y1").cdf({"y1": 1})[0]])


def test_results_keep_the_index_and_give_nan_for_missing_values(table):
    fit = mctm("y1 + y2 ~ x + g", table, dependence="x")
    rows = table.head(4).set_axis(["d", "a", "a", "b"]).assign(x=[0, np.nan, 1, 0], g=["a", "b", "c", None])
    one = fit.marginal("y1")
    for result in (
        fit.pdf(rows),
        fit.cdf(rows),
        fit.sf(rows),
        one.mean(rows),
        one.quantile(0.5, rows)[0.5],
        fit.normal_scores(rows)["y2"],
    ):
        assert result.index.equals(rows.index)
        assert result.isna().tolist() == [False, True, False, True]
    draws = fit.sample(2, rows, seed=1)
    assert draws.index.tolist()[:3] == [("d", 0), ("d", 1), ("a", 0)]
    assert draws["y1"].isna().tolist() == [False, False, True, True] * 2
    assert fit.correlation(rows)["y1"].isna().tolist() == [False, False, True, True, *[False] * 4]


def test_zero_rows_give_empty_results(table):
    fit, empty = mctm("y1 + y2 + y3 ~ bs(x, df=4) + g", table, dependence="x"), table.head(0)
    one = fit.marginal("y1")
    results = [
        fit.pdf(empty),
        fit.cdf(empty),
        fit.sample(3, empty),
        one.quantile(0.5, empty),
        one.mean(empty),
        fit.correlation(empty),
    ]
    assert [len(result) for result in [*results, fit.conf_int("correlation", newdata=empty)]] == [0] * 7


def test_cdf_does_not_depend_on_the_call_or_the_other_rows(fit, table):
    rows = table.head(37)
    values = fit.cdf(rows)
    assert_array_equal(values, fit.cdf(rows))
    assert_array_equal(values, fit.cdf(rows[::-1])[::-1])
    assert_allclose(values[5], fit.cdf(rows[5:6]), rtol=1e-12)


def test_seeds(table):
    fit, rng = mctm("y1 + y2 ~ 1", table), np.random.default_rng(1)
    assert fit.sample(5, seed=1).equals(fit.sample(5, seed=1))
    assert not fit.sample(5, seed=rng).equals(fit.sample(5, seed=rng))
    assert fit.sample(20_000, seed=1)["y2"].max() > table["y2"].max()  # draws are not clamped to the data


def test_predict_speaks_r(table):
    fit = mctm(FORMULA, table)
    for spelling, method in [
        ("density", fit.pdf),
        ("logdensity", fit.logpdf),
        ("distribution", fit.cdf),
        ("survivor", fit.sf),
    ]:
        assert fit.predict(table[:3], type=spelling).equals(method(table[:3]))


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda fit: fit.quantile(0.5), "one response"),
        (lambda fit: fit.marginal("y1").quantile(0.5), "depends on 'x'"),
        (lambda fit: fit.marginal("y1").quantile(50, AT), "from 0 to 1"),
        (lambda fit: fit.marginal("y11"), "Did you mean 'y1'"),
        (lambda fit: fit.given("y1", "y2", "y3"), "no response is left"),
        (lambda fit: fit.correlation(), "depends on 'x'"),
        (lambda fit: fit.cdf(AT), "no column 'y1'"),
        (lambda fit: fit.predict(AT, type="densty"), "Did you mean 'density'"),
        (lambda fit: fit.conf_int(level=95), "such as 0.95"),
    ],
)
def test_unanswerable_questions(table, question, message):
    with pytest.raises(MctmError, match=message):
        question(mctm(FORMULA, table, dependence="x"))
