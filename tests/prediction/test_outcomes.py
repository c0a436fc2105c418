"""Outcomes, averages, shortfalls, scores and imputations, against closed forms and the long way."""

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, differences, half_widths
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import MctmError, MctmWarning, mctm
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.log_slopes import log_slopes

LINEAR = {"order": 1, "warp": None, "adapt": False}


def moments(data):
    return data.mean().to_numpy(), data.cov(ddof=0).to_numpy()


@pytest.mark.parametrize("size", [2, 10])
def test_a_linear_outcome_of_normal_data_is_normal(size):
    data = correlated(500, 0.6 * np.eye(size) + 0.4, seed=size)
    weights = np.linspace(1, -0.5, size)
    text = " + ".join(f"weights[{j}] * y{j + 1}" for j in range(size))
    outcome = mctm(" + ".join(data) + " ~ 1", data, **LINEAR).of(text)
    means, covariance = moments(data)
    law = stats.norm(weights @ means, np.sqrt(weights @ covariance @ weights))
    q = [0.001, 0.01, 0.5, 0.9]
    assert_allclose(outcome.quantile(q).iloc[0], law.ppf(q), atol=0.002 * law.std())
    assert_allclose(outcome.mean(), law.mean(), atol=0.002 * law.std())
    assert_allclose(outcome.cdf({text: law.ppf(q)}), q, rtol=0.005)
    assert_allclose(
        outcome.shortfall(0.01), law.mean() - law.std() * stats.norm.pdf(2.326348) / 0.01, rtol=0.002
    )
    assert stats.kstest(outcome.sample(500, seed=1)[text], law.cdf).pvalue > 0.01


def test_the_larger_of_two_normal_values_has_clarks_mean():
    data = correlated(500, 0.5, seed=0)
    (first, second), covariance = moments(data)
    spread = np.sqrt([1, -1] @ covariance @ [1, -1])
    z = (first - second) / spread
    expected = second + spread * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    assert_allclose(mctm("y1 + y2 ~ 1", data, **LINEAR).of("pmax(y1, y2)").mean(), expected, atol=1e-3)


def test_shortfall_and_crps_of_a_normal_response():
    data = correlated(300, 0.5, seed=0)
    fit = mctm("y1 ~ 1", data, **LINEAR)
    mean, spread = data["y1"].mean(), data["y1"].std(ddof=0)
    z = np.array([-15, -1, 0.2, 3])
    expected = spread * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    for distribution, name in ((fit, "y1"), (fit.of("y1 + 0"), "y1 + 0")):
        assert_allclose(distribution.crps({name: mean + spread * z}), expected, rtol=1e-4)
        assert_allclose(distribution.shortfall(0.95), mean + spread * 2.062713, rtol=1e-4)


@pytest.fixture
def mixed(table):
    zeros = (table["y1"] - 0.9).clip(0)
    grade = pd.cut(table["y2"], [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"])
    return table.assign(zeros=zeros, grade=grade, n=np.floor(3 * table["y1"]), k=table["w"] ** 2)


@pytest.mark.parametrize(("response", "name"), [("zeros", "zeros"), ("Count(n)", "n"), ("ordered(k)", "k")])
def test_shortfall_and_crps_at_masses_are_those_of_draws(mixed, response, name):
    fit = mctm(f"{response} ~ x", mixed)
    draws = np.sort(fit.quantile((np.arange(20_000) + 0.5) / 20_000, {"x": 0.5}).to_numpy(float)[0])
    assert_allclose(fit.shortfall(0.6, {"x": 0.5}), draws[12_000:].mean(), rtol=1e-3)
    assert_allclose(fit.shortfall(0.45, {"x": 0.5}), draws[:9000].mean(), rtol=1e-3)
    spread = draws @ (2 * np.arange(20_000) + 1 - 20_000) / 20_000**2
    assert_allclose(fit.crps({name: 1, "x": 0.5}), np.abs(draws - 1).mean() - spread, rtol=1e-3)


@pytest.mark.parametrize("copula", ["gaussian", "t", "flexible", "mixture"])
def test_an_events_interval_is_that_of_its_exact_probability(mixed, copula):
    components = 2 if copula in ("flexible", "mixture") else None
    fit = mctm("zeros + grade + y3 ~ x", mixed[:300], copula=copula, components=components, order=2)
    point = {"x": 0.5, "zeros": 0.3, "grade": "low"}
    found = fit.conf_int(lambda d: d.of("zeros > 0.3 & grade >= 'mid'").mean(point))
    expected = fit.conf_int(lambda d: d.marginal("zeros", "grade").sf(point))
    assert_allclose(found, expected, atol=half_widths(expected)[0] / 20)


def test_an_outcome_chains_with_given_and_a_bootstrap(table):
    fit = mctm("y1 + y2 ~ x", table[:60], order=2, cov_type="sandwich")
    point = {"x": 0.5, "y2": 1.0}

    def both(d):
        return [d.of("y1 - y2").given("y2").quantile(0.8, point), d.given("y2").quantile(0.8, point) - 1]

    for source in (fit, fit.bootstrap(40, seed=1)):
        found, expected = source.conf_int(both).to_numpy()
        assert_allclose(found, expected, atol=np.ptp(expected) / 40)


def test_an_outcome_reads_a_transformed_response_by_its_text(table):
    fit = mctm("log(y1) + y2 ~ 1", table, **LINEAR)
    logs = np.log(table["y1"])
    assert_allclose(fit.of("exp(log(y1))").mean(), np.exp(logs.mean() + logs.var(ddof=0) / 2), rtol=1e-4)
    with pytest.raises(MctmError, match=r"but the response is log\(y1\)"):
        fit.of("y1 - y2")
    with pytest.raises(MctmError, match="not among the responses here"):
        fit.marginal("y2").of("log(y1) - y2")
    with pytest.warns(MctmWarning, match="too heavy to have a mean"):
        assert fit.of("1 / y2").mean().isna().all()


@pytest.mark.parametrize("copies", [1, 5])
def test_an_average_is_the_weighted_mean_of_its_members(mixed, copies):
    fit = mctm("zeros + y2 ~ x + g", mixed, scale="x", order=3, copula="gaussian")
    people = pd.concat([mixed.assign(x=mixed["x"] + shift / 7) for shift in range(copies)])
    average = fit.average(people, "w")
    point = {"zeros": 0.4, "y2": 0.5}

    def mean_of(values):
        return np.average(values, weights=people["w"], axis=0)

    for method in ("pdf", "cdf", "sf"):
        assert_allclose(
            getattr(average, method)(point), mean_of(getattr(fit, method)(people.assign(**point))), rtol=1e-3
        )
    assert_allclose(average.mean().iloc[0], mean_of(fit.mean(people)), rtol=1e-3)
    zero, high = average.marginal("zeros").quantile([0.1, 0.9]).iloc[0]
    assert zero == 0
    assert mean_of(fit.marginal("zeros").cdf(people.assign(zeros=high))) == pytest.approx(0.9, abs=1e-4)
    assert_allclose(average.of("zeros > 0.4 & y2 > 0.5").mean(), average.sf(point), rtol=0.01)


def test_what_is_given_before_an_average_is_each_members_and_after_it_everyones(table):
    fit = mctm("y1 + y2 ~ x", table, order=2)
    people = table[:50]
    assert_allclose(fit.given("y2").average(people).mean(), fit.given("y2").mean(people).mean())
    at_one = people.assign(y2=1.0)
    expected = np.average(fit.given("y2").mean(at_one), weights=fit.marginal("y2").pdf(at_one))
    later = fit.average(people).given("y2")
    assert_allclose(later.mean({"y2": 1}), expected)
    assert later.sample(4000, {"y2": 1}, seed=1)["y1"].mean() == pytest.approx(expected, abs=0.03)


def test_marginal_scores_are_each_responses_own(table):
    fit = mctm("y1 + y2 ~ x", table, order=2)
    scores = fit.normal_scores(table[:5], kind="marginal")
    assert_allclose(stats.norm.cdf(scores["y2"]), fit.marginal("y2").cdf(table[:5]))


def test_simultaneous_intervals_hold_that_share_of_the_replicates(table):
    fit = mctm("y1 + y2 + y3 ~ x", table, order=2)
    bootstrap = fit.bootstrap(1000, seed=1)

    def shifts(d):
        return d.params.filter(like="beta")

    for what in (shifts, "correlation", "params"):
        draws = bootstrap.draws(what)
        for source in (fit, bootstrap):
            ends = source.conf_int(what, 0.9, simultaneous=True)
            share = (draws.ge(ends["lower"]) & draws.le(ends["upper"])).all(axis=1).mean()
            assert share == pytest.approx(0.9, abs=0.03)
    assert_allclose(fit.wald_test(shifts), fit.wald_test("x"), rtol=1e-4)


def test_imputations_fill_only_the_gaps_and_keep_to_the_values_that_can_occur(mixed):
    holes = {
        "zeros": mixed["y3"] > 0.5,
        "grade": mixed["w"] == 1,
        "y1": mixed["site"] < 9,
        "x": mixed["site"] == 3,
    }
    data = mixed.assign(**{name: mixed[name].mask(own) for name, own in holes.items()})[:300]
    before = data.copy()
    imputed = mctm("zeros + grade + y3 ~ x", data, order=2, copula="gaussian").impute(m=3, seed=1)
    pd.testing.assert_frame_equal(data, before)
    for _, copy in imputed.groupby("imputation"):
        pd.testing.assert_frame_equal(
            copy.droplevel(0).where(data.notna()), data, check_names=False, check_index_type=False
        )
    filled = imputed.dropna(subset="x")
    assert filled[["zeros", "grade"]].notna().all(axis=None)
    assert filled["zeros"].min() == 0
    assert mctm("log(y1) + y3 ~ 1", data, order=2).impute(m=1, seed=1)["y1"].gt(0).all()


def test_imputations_spread_as_the_estimate_does():
    data = correlated(400, 0.8, seed=0)
    data["y2"] = data["y2"].mask(data["y1"] > 0)
    fit = mctm("y1 + y2 ~ 1", data, **LINEAR)
    means = fit.impute(m=200, seed=1)["y2"].groupby("imputation").mean()
    interval = fit.conf_int(lambda d: d.marginal("y2").mean())
    assert means.mean() == pytest.approx(interval["estimate"].item(), abs=0.02)
    assert 1.96 * np.sqrt(means.var() + 1 / 400) == pytest.approx(half_widths(interval)[0], rel=0.15)


@pytest.mark.parametrize("second", ["y2", "grade"])
def test_the_slopes_of_a_flexible_log_likelihood_are_its_numeric_ones(mixed, second):
    fit = mctm(f"zeros + {second} + y3 ~ x", mixed[:200], copula="flexible", components=2, order=2)
    model, rows = fit._design.model, fit._record.dataset.rows[:40]
    used, slopes = log_slopes(model, fit._working, rows, (0, 1))
    numeric = differences(
        lambda params: Conditional.of(model, params, (0, 1), (), rows).log_likelihood(), fit._working
    )
    assert_allclose(slopes, numeric[used], atol=1e-4)
