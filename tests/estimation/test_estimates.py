"""Estimation: closed forms, known truth, hard data, and the options."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, all_columns, assert_same_fit, correlated
from numpy.testing import assert_allclose
from scipy import special, stats

from mctmstat import MctmError, MctmWarning, build_coreset, mctm
from mctmstat.estimation.solvers import newton


def test_linear_margins_give_the_multivariate_normal(table):
    y = table[["y1", "y2", "y3"]]
    fit = mctm("y1 + y2 + y3 ~ 1", table, order=1, warp=None)
    assert_allclose(fit.correlation(), y.corr(), atol=1e-9)
    assert_allclose(fit.llf, stats.multivariate_normal(y.mean(), y.cov(ddof=0)).logpdf(y).sum())
    precision = np.linalg.inv(y.corr())
    assert_allclose(
        fit.correlation(kind="partial").iloc[0, 2],
        -precision[0, 2] / np.sqrt(precision[0, 0] * precision[2, 2]),
    )
    assert_allclose([fit.aic, fit.bic], -2 * fit.llf + 9 * np.array([2, np.log(600)]))


def test_known_parameters_are_recovered():
    rng = np.random.default_rng(3)
    x, (first, second) = rng.uniform(-1, 1, 30_000), rng.normal(size=(2, 30_000))
    entry = -0.6 + 0.5 * x
    z = (second - entry * first) / np.sqrt(1 + entry**2)
    y1 = (special.logit(special.ndtr(first)) + 0.8 * x) / np.exp(0.4 * x / 2)
    data = pd.DataFrame({"x": x, "y1": y1, "y2": np.exp(z - 0.3 * x)})
    fit = mctm(
        "y1 + y2 ~ x",
        data,
        link={"y1": "logit"},
        scale={"y1": "x"},
        warp={"y1": None, "y2": "log"},
        dependence="x",
    )
    truth = {
        "beta[y1,x]": 0.8,
        "gamma[y1,x]": 0.4,
        "beta[y2,x]": -0.3,
        "lambda[y2,y1,Intercept]": -0.6,
        "lambda[y2,y1,x]": 0.5,
    }
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3.5 * fit.bse[name] < 0.1


def test_parametrizations_agree_for_a_constant_lambda(table):
    marginal, conditional = (mctm(FORMULA, table, parametrization=p) for p in ("marginal", "conditional"))
    assert_allclose(marginal.lambda_matrix(), conditional.lambda_matrix(), atol=1e-8)
    assert_allclose(marginal.marginal("y3").cdf(table), conditional.marginal("y3").cdf(table), atol=1e-8)
    assert_allclose(marginal.conf_int("correlation"), conditional.conf_int("correlation"), atol=1e-6)


def test_independence_is_the_sum_of_the_margins(table):
    fit = mctm(FORMULA, table, dependence="0")
    assert_allclose(fit.llf, sum(mctm(f"{y} ~ x", table).llf for y in fit.responses))
    assert_allclose(fit.correlation(), np.eye(3))


def test_strata_are_separate_fits(table):
    options = {"warp": None, "support": (-2, 2), "order": 3}
    separate = sum(mctm("y2 ~ 1", part, **options).llf for _, part in table.groupby("g"))
    fit = mctm("y2 ~ 1", table, strata="g", **options)
    assert_allclose(fit.llf, separate)
    assert "theta[y2,0,g=b]" in fit.params


@pytest.mark.parametrize("strata", ["x", "bs(x, df=3)", "g + x"])
def test_numeric_strata_stay_monotone_and_refuse_to_extrapolate(table, strata):
    fit = mctm("y2 ~ 1", table, strata=strata, order=2)
    assert (np.diff(fit.quantile([0.01, 0.5, 0.99], table), axis=1) > 0).all()
    with pytest.raises(MctmError, match="outside"):
        fit.quantile(0.5, {"x": [9.0], "g": ["a"]})


@pytest.mark.parametrize("options", [{}, {"dependence": "x", "scale": "x"}])
@pytest.mark.parametrize("name", ["theta[y1,2]", "beta[y2,x]", "lambda[y2,y1,Intercept]"])
def test_a_fixed_parameter_is_held_and_profiled(table, name, options):
    table = table.assign(x=table["x"] + 2)
    free = mctm(FORMULA, table, order=3, cov_type="model", adapt=False, **options)
    value = free.params[name] + 0.2 * free.bse[name]
    fit = mctm(FORMULA, table, order=3, fixed={name: value}, adapt=False, **options)
    assert (fit.params[name], fit.bse[name]) == (value, 0)
    assert_allclose(2 * (free.llf - fit.llf), 0.2**2, rtol=0.1)
    assert_allclose(fit.aic, free.aic - 2, atol=0.1)
    assert "fixed" in str(fit.summary())


def test_fixed_thetas_must_rise(table):
    with pytest.raises(MctmError, match="Theta must rise"):
        mctm(FORMULA, table, fixed={"theta[y1,1]": 1, "theta[y1,3]": 0})


def test_frequency_weights_equal_repeated_rows(table):
    weighted, repeated = (
        mctm(FORMULA, table, weights="w"),
        mctm(FORMULA, table.loc[table.index.repeat(table["w"])]),
    )
    assert_same_fit(weighted, repeated)
    assert weighted.nobs == repeated.nobs == table["w"].sum()


@pytest.mark.parametrize(
    "options", [{"link": "logit"}, {"scale": "x"}, {"dependence": "x"}, {"fixed": {"beta[y1,x]": 0}}]
)
def test_cvxpy_refuses_what_it_does_not_cover(table, options):
    with pytest.raises(MctmError, match="does not cover"):
        mctm(FORMULA, table, solver="cvxpy", **options)


def test_no_convergence_is_reported(table, monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    with pytest.warns(MctmWarning, match="did not converge.*try"):
        fit = mctm(FORMULA, table)
    assert not fit.converged
    assert "DID NOT CONVERGE" in str(fit.summary())
    with pytest.raises(MctmError, match="did not converge"):
        fit.bootstrap(10)


def test_covertype(covertype):
    formula = all_columns(covertype)
    assert mctm(formula, covertype, adapt=False).converged
    assert_allclose(
        mctm(formula, covertype, warp=None, support="range", adapt=False).llf,
        -32_371_157.2,
        rtol=0,
        atol=0.05,
    )
    coreset = build_coreset(formula, covertype, k=500, seed=1, adapt=False)
    by_newton, by_cvxpy = (mctm(formula, coreset=coreset, solver=solver) for solver in ("newton", "cvxpy"))
    assert by_cvxpy.converged
    gap = np.average(by_newton.logpdf(coreset.data) - by_cvxpy.logpdf(coreset.data), weights=coreset.weights)
    assert abs(gap) < 1e-6


@pytest.mark.parametrize("options", [{}, {"warp": None, "support": "range"}])
@pytest.mark.parametrize("count", [10, 20])
def test_stocks_converge(large_data, count, options):
    returns = pd.read_csv(large_data / f"stocks{count}_logreturns.csv.xz", index_col=0)
    assert mctm(all_columns(returns), returns, adapt=False, **options).converged


def test_many_responses():
    data = correlated(3000, 0.3 + 0.7 * np.eye(40), seed=1)
    fit = mctm(all_columns(data), data)
    assert fit.converged
    assert_allclose(fit.correlation(), data.corr(), atol=0.01)
