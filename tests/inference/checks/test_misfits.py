"""Each kind of misfit is told, at its true size, and its advice removes it."""

import numpy as np
import pandas as pd
import pytest
from helpers import correlated
from numpy.testing import assert_allclose
from scipy import stats
from verdict_tables import advised, checks_of, poor

from mctmstat import MctmWarning, mctm

N = 4000


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def rows(rng):
    """Two standard normal responses with a correlation of 0.5, a number and a factor."""
    return correlated(N, 0.5, 1).assign(x=rng.uniform(0, 1, N), g=rng.choice(["a", "b"], N))


def test_errors_that_cancel_over_a_covariate(rows):
    rows["y1"] += 1.2 * np.sin(np.pi * rows["x"])
    fit = mctm("y1 ~ x + g", rows)
    found = poor(fit)
    assert list(found.index) == ["y1, level by x"]
    # The outer tenths lie 1.2 (2 / pi - 0.156) below the mean, and the residual's deviation is 1.066.
    assert_allclose(found["observed"], -0.54, atol=0.12)
    assert "Try s(x)" in found["advice"].iloc[0]
    assert poor(mctm("y1 ~ s(x) + g", rows)).empty


@pytest.mark.parametrize("by", ["x", "g"])
def test_a_spread_that_changes(rows, by):
    rows["y1"] *= np.exp(rows["x"] if by == "x" else 0.5 * (rows["g"] == "b"))
    check = poor(mctm("y1 ~ x + g", rows)).loc[f"y1, spread by {by}"]
    assert poor(mctm("y1 ~ x + g", rows, **advised(check["advice"]))).empty


@pytest.mark.parametrize("copula", ["gaussian", "t"])
def test_a_correlation_that_changes(rows, rng, copula):
    rho = 0.8 * rows["x"]
    rows["y2"] = rho * rows["y1"] + np.sqrt(1 - rho**2) * rng.normal(size=N)
    check = poor(mctm("y1 + y2 ~ x", rows, copula=copula)).loc["y1 and y2, correlation by x"]
    assert poor(mctm("y1 + y2 ~ x", rows, copula=copula, **advised(check["advice"]))).empty


def test_independence_that_is_assumed(rows):
    check = poor(mctm("y1 + y2 ~ 1", rows, dependence="0"), "rank correlation").iloc[0]
    assert_allclose(check["observed"], stats.spearmanr(rows["y1"], rows["y2"]).statistic, atol=1e-3)
    assert check["fitted"] == 0
    assert 'Leave out dependence="0"' in check["advice"]


def test_a_stiff_basis(rng):
    data = {"y": rng.normal(size=N) + 6 * rng.integers(3, size=N)}
    assert "Leave out adapt=False" in poor(mctm("y ~ 1", data, adapt=False), "margin").loc["y", "advice"]
    assert "Leave out order and basis" in poor(mctm("y ~ 1", data, order=6), "margin").loc["y", "advice"]
    assert poor(mctm("y ~ 1", data)).empty


@pytest.fixture(scope="module")
def gems():
    """Sizes in clumps, and prices that follow them along a curve, more tightly at the cheap end."""
    rng = np.random.default_rng(0)
    size = rng.uniform(0.2, 1.1, N).round(2)
    return pd.DataFrame({"size": size, "price": 9000 * size**2 * np.exp(rng.normal(size=N) * size**3 / 4)})


def test_a_copula_that_bends_the_margins(gems):
    found = poor(mctm("size + price ~ 1", gems, copula="gaussian"))
    of_margins = found[found["check"].str.startswith("margin")]
    assert len(of_margins)
    assert of_margins["advice"].str.contains("the copula has bent it").all()
    remedy = advised(of_margins["advice"].iloc[0])
    assert poor(mctm("size + price ~ 1", gems, **remedy)).empty


def test_a_large_gap_with_weak_evidence_is_unclear(gems):
    fit = mctm("size + price ~ 1", gems, coreset="l2hull", k=100, seed=1, copula="gaussian")
    margins = checks_of(fit).query("check == 'margin' and observed > 0.025")
    assert set(margins["verdict"]) == {"unclear"}
    assert margins["advice"].str.contains('coreset="calibrated"').all()


def test_rounding_is_no_misfit_but_a_lone_pile_is(rng):
    y = 5 * rng.normal(size=20_000)
    summary = mctm("y ~ 1", {"y": y.round()}).summary()
    assert_allclose(summary.tables["margins"]["gap"], stats.norm.pdf(0, scale=5) / 2, atol=0.006)
    assert (summary.tables["checks"]["verdict"] == "ok").all()

    piled = {"y": np.maximum(y, -7)}  # 8%, as in the largest step above
    advice = poor(mctm("y ~ 1", piled, masses=None))["advice"].iloc[0]
    assert advised(advice) == {"masses": [-7]}
    assert poor(mctm("y ~ 1", piled, **advised(advice))).empty


def test_mass_below_zero(rng):
    data = {"y": rng.exponential(size=N)}
    fit = mctm("y ~ 1", data, order=2, adapt=False)
    check = poor(fit, "impossible values").loc["y, below 0"]
    assert_allclose(check["fitted"], fit.cdf({"y": 0})[0])
    assert poor(
        mctm("y ~ 1", data, order=2, adapt=False, **advised(check["advice"])), "impossible values"
    ).empty


def test_a_time_below_zero_needs_no_evidence(rng):
    time, limit = rng.weibull(0.8, 60), rng.uniform(0, 3, 60)
    data = {"time": np.minimum(time, limit), "seen": time < limit}
    assert "time, below 0" in poor(mctm("Surv(time, seen) ~ 1", data, order=2, adapt=False)).index
    assert poor(mctm("Surv(time, seen) ~ 1", data, order=2)).empty


def test_shares_beyond_one(rng):
    data = {"y": rng.beta(0.8, 0.8, N)}
    check = poor(mctm("y ~ 1", data, order=3, bounds=None), "impossible values").loc["y, outside 0 to 1"]
    assert advised(check["advice"]) == {"bounds": (0, 1)}
    assert poor(mctm("y ~ 1", data, **advised(check["advice"]))).empty


@pytest.mark.filterwarnings("ignore:In effect few")
def test_a_shift_that_carries_one_row_far_away(rng):
    x = np.r_[rng.lognormal(2.7, 0.5, 599), 300]
    data = {"x": x, "y": np.exp(0.4 * np.log(x) + 2 + 0.2 * rng.standard_t(4, 600))}
    fit = mctm("y ~ x", data)
    check = poor(fit, "extrapolation").loc["y, farthest median"]
    assert check["observed"] == data["y"].max()
    with pytest.warns(MctmWarning, match="50% quantile of 'y'.*extrapolation"):
        assert_allclose(check["fitted"], fit.quantile(0.5, data).max())
    assert "There x is unusually large" in check["advice"]
    assert "Try s(log(x))" in check["advice"]
    assert poor(mctm("y ~ s(log(x))", data)).empty


def series(rng, rho):
    y = rng.normal(size=N)
    for t in range(1, N):
        y[t] += rho * y[t - 1]
    return pd.DataFrame({"y": y, "block": np.arange(N) // 50})


def test_tails_that_differ_between_levels_and_their_strata(rng):
    g = rng.choice([*"abcde"], N)
    z = rng.normal(size=N)
    data = {"g": g, "y": np.where(g == "a", z.clip(-1.2) + 0.05 * rng.normal(size=N), z)}
    check = poor(mctm("y ~ g", data), "covariate").loc["y, tails by g"]
    assert check["observed"] < 0.01
    assert poor(mctm("y ~ 1", data, **advised(check["advice"])), "covariate").empty


def test_all_the_checks_along_a_factor_give_one_advice(rng):
    g = rng.choice(["a", "b"], N)
    data = {"g": g, "y": np.where(g == "a", rng.normal(size=N), rng.standard_t(2, N))}
    checks = poor(mctm("y ~ g", data), "covariate")
    assert len(checks) > 1
    (advice,) = set(checks["advice"])
    assert "y, spread by g" not in poor(mctm("y ~ g", data, **advised(advice))).index


def test_advice_keeps_a_smooths_period(rng):
    hour = rng.uniform(0, 24, N)
    wave = np.sin(hour * np.pi / 12)
    data = {"hour": hour, "y": wave + np.exp(wave / 2) * rng.normal(size=N)}
    formula = "y ~ s(hour, period=24)"
    options = advised(poor(mctm(formula, data), "covariate").loc["y, spread by hour", "advice"])
    assert options == {"scale": "s(hour, period=24)"}
    assert poor(mctm(formula, data, **options), "covariate").empty


def test_a_series_and_its_blocks(rng):
    data = series(rng, 0.6)
    check = poor(mctm("y ~ 1", data), "serial").loc["y"]
    assert_allclose(check["observed"], 0.6, atol=0.04)
    assert "cluster=" in check["advice"]
    assert poor(mctm("y ~ 1", data, cluster="block")).empty


def test_a_series_that_only_rises_is_still_one(rng):
    data = series(rng, 0.9).assign(t=np.arange(N))[:400]
    data["y"] += 4 * data["t"]
    assert data["y"].is_monotonic_increasing
    assert "y" in poor(mctm("y ~ t", data, order=1, warp=None), "serial").index


def test_a_random_walk_is_a_series_even_beside_a_column_that_only_rises(rng):
    data = {"walk": rng.normal(size=N).cumsum(), "rising": rng.exponential(size=N).cumsum()}
    for formula in ("walk ~ 1", "walk + rising ~ 1"):
        assert poor(mctm(formula, data), "serial").loc["walk", "observed"] > 0.98


def test_long_groups_cannot_be_told_from_a_sorting(rng):
    data = {"y": rng.normal(size=N) + np.repeat(np.linspace(-1.7, 1.7, 8), N // 8)}
    assert checks_of(mctm("y ~ 1", data)).query("check == 'serial'")["verdict"].tolist() == ["unclear", "ok"]


@pytest.mark.filterwarnings("ignore:In effect few")
def test_clusters_do_not_hide_a_misfit_within_them(rng):
    site = np.arange(N) // 100
    x = rng.uniform(-1, 1, N)
    data = {"x": x, "site": site, "y": 1.5 * x**2 + rng.normal(size=40)[site] + rng.normal(size=N)}
    assert "y, level by x" in poor(mctm("y ~ x", data, cluster="site")).index
    between = data | {"x": rng.normal(size=40)[site]}  # whose groups differ by the clusters' chance alone
    assert poor(mctm("y ~ x", between, cluster="site"), "covariate").empty


def test_one_small_group_that_is_far_off(rng):
    g = rng.choice(["usual", "rare"], 20_000, p=[0.97, 0.03])
    data = {"g": g, "y": rng.normal(size=20_000) * np.where(g == "rare", 1.6, 1)}
    assert "y, spread by g" in poor(mctm("y ~ g", data)).index


def test_a_skew_that_changes(rows, rng):
    rows["y1"] = (rng.gamma(4, size=N) - 4) * np.where(rows["g"] == "a", 1, -1)
    check = poor(mctm("y1 ~ g", rows)).loc["y1, skew by g"]
    assert poor(mctm("y1 ~ 1", rows, **advised(check["advice"]))).empty


def test_time_stamps_keep_their_groups(rows):
    rows = rows.assign(y1=rows["y1"] + 1.2 * np.sin(np.pi * rows["x"]), stamp=1.7e9 + 100 * rows["x"])
    assert "Where stamp is 17000000" in mctm("y1 ~ stamp", rows).summary().notes[-1]


def test_a_positive_detection_limit_needs_the_log(rng):
    y = rng.lognormal(size=N)
    data = {"y": y.clip(0.7), "seen": y > 0.7, "other": rng.normal(size=N)}
    formula = 'Surv(y, seen, type="left") + other ~ 1'
    check = poor(mctm(formula, data, adapt=False)).loc["y, below 0"]
    assert advised(check["advice"]) == {"bounds": {"y": (0, None)}}
    assert_allclose(mctm(formula, data).marginal("y").quantile(0.1), np.exp(-1.2816), rtol=0.2)


def test_shares_that_reach_their_limits(rng):
    data = {"y": rng.normal(0.5, 0.27, N).clip(0, 1)}
    advice = poor(mctm("y ~ 1", data, adapt=False)).loc["y, outside 0 to 1", "advice"]
    assert poor(mctm("y ~ 1", data, adapt=False, **advised(advice))).empty


def test_clusters_across_the_series_do_not_excuse_it(rng):
    data = series(rng, 0.6).assign(block=np.arange(N) % 80)
    assert "y" in poor(mctm("y ~ 1", data, cluster="block"), "serial").index


@pytest.mark.parametrize("by", [["y1"], ["y2"], ["x"], ["g", "y1"], ["total"], ["rounded"]])
@pytest.mark.parametrize("ascending", [True, False])
def test_a_sorted_table_is_no_series(rows, by, ascending):
    rows = rows.assign(total=rows["y1"] + rows["y2"], rounded=rows["y1"].round())
    assert poor(mctm("y1 + y2 ~ x + g", rows.sort_values(by, ascending=ascending))).empty


def test_beside_dependence_the_advice_names_a_copula_that_takes_it(rng):
    data = correlated(N, 0.3, 1).mul(rng.chisquare(2, N) ** -0.5, axis=0).assign(g=rng.choice(["a", "b"], N))
    options = {"formula": "y1 + y2 ~ 1", "data": data, "dependence": "g"}
    advice = poor(mctm(**options), "joint tail")["advice"].iloc[0]
    assert poor(mctm(**options, **advised(advice)), "joint tail").empty
