"""Warnings of answers that the data does not support, and the warp that avoids some."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mctmstat import MctmWarning, load, mctm

RNG = np.random.default_rng(0)
AGE = RNG.uniform(2, 20, 500)
CHILDREN = {"age": AGE, "height": 170 * (1 - np.exp(-AGE / 6)) + 5 * RNG.normal(size=500)}


@pytest.mark.parametrize("side", ["age", "ns(age, df=3)", "log(age)", "s(age)"])
def test_a_covariate_well_outside_its_range(side, tmp_path):
    mctm(f"height ~ {side}", CHILDREN).save(tmp_path / "fit.mctm")
    fit = load(tmp_path / "fit.mctm")
    fit.cdf({"age": [1.5, 22, np.nan], "height": 100})  # a little outside is not worth a word
    with pytest.warns(MctmWarning, match="age = 60, well outside the fitted rows' 2.0"):
        fit.cdf({"age": [10, 60], "height": 100})


def test_a_periodic_covariate_has_no_outside():
    fit = mctm("height ~ s(age, period=20)", CHILDREN)
    assert_allclose(fit.quantile(0.5, {"age": 70}), fit.quantile(0.5, {"age": 10}))


def test_a_mean_from_beyond_the_data_and_its_remedy():
    rng = np.random.default_rng(1)
    y = np.r_[rng.lognormal(0.7, 0.9, 121), 30, 100, 100, 1000]
    fit = mctm("y ~ 1", {"y": y}, adapt=False)
    with pytest.warns(MctmWarning, match=r"mostly from beyond the data.*clip=\(.*, 1000\)"):
        assert fit.mean()[0] > 2 * y.mean()
    assert_allclose(fit.mean(clip=(0, 1000)), y.mean(), rtol=0.4)


def test_an_ordinary_skewed_mean_has_no_warning():
    y = np.random.default_rng(1).lognormal(size=2000)
    assert_allclose(mctm("y ~ 1", {"y": y}).mean(), np.exp(0.5), rtol=0.1)


def test_a_bootstrap_warns_once():
    boot = mctm("height ~ age", CHILDREN).bootstrap(200, seed=1)
    with pytest.warns(MctmWarning, match="well outside") as caught:
        boot.conf_int(lambda d: d.cdf({"age": 26, "height": 190}))
    assert len(caught) == 1


def test_the_automatic_warp_takes_logs_only_where_zero_is_near():
    rng = np.random.default_rng(2)
    z = rng.normal(size=(5, 1000))
    data = {"price": np.exp(z[0]), "height": 170 + 10 * z[1], "gain": z[2], "time": 50 + z[3]}
    data |= {"seen": rng.random(1000) < 0.8, "rain": np.r_[0, np.exp(z[4, 1:])]}
    formula = "price + height + gain + Surv(time, seen) + rain ~ 1"
    assert mctm(formula, data).summary().tables["margins"]["warp"].tolist()[2:] == ["asinh", "log", "log"]
    few = mctm(formula, pd.DataFrame(data)[:100]).summary().tables["margins"]
    assert few["warp"].tolist()[:2] == ["log", "asinh"]
    assert set(mctm(formula, data, adapt=False).summary().tables["margins"]["warp"]) == {"asinh"}
