"""Penalized smooths, against SciPy's smoothing spline, closed forms and known truths."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from designs import rows
from helpers import half_widths, root_mean_square
from numpy.testing import assert_allclose
from scipy import interpolate, optimize

from mctmstat import MctmError, MctmWarning, anova, build_coreset, datasets, mctm, plots
from mctmstat.core.splines import PenalizedSplines

TABLE = rows(1000)
GRID = {"x": np.linspace(0.02, 0.98, 25)}
LINEAR = {"order": 1, "warp": None}


def wavy(count, seed, curve=lambda x: np.sin(6 * x)):
    rng = np.random.default_rng(seed)
    x = rng.random(count)
    return pd.DataFrame({"x": x, "y": curve(x) + rng.normal(size=count), "u": rng.random(count)})


def medians(distribution, newdata=GRID):
    return distribution.quantile(0.5, newdata)[0.5]


@pytest.mark.parametrize("is_periodic", [False, True])
def test_roughness_is_the_integral_of_the_squared_second_derivative(is_periodic):
    splines = PenalizedSplines.of(np.array([1.0, 1.5, 3, 3.2, 5, 8, 9]), is_periodic)
    x = np.linspace(1, 9, 80_001)
    bends = np.diff(splines(x[None]), 2)
    integrals = bends @ bends.T
    assert_allclose(
        integrals / np.median(np.diag(integrals)), np.diag(splines.roughness), rtol=2e-3, atol=2e-3
    )


def test_with_a_knot_at_each_value_it_is_scipys_smoothing_spline():
    data = wavy(600, 1)
    data["x"] = (data["x"] * 11).round() / 11
    fit = mctm("y ~ s(x)", data, **LINEAR)
    cells = data.groupby("x")["y"].agg(["mean", "size"])
    ours = medians(fit, {"x": cells.index}).to_numpy()

    def spline(log_weight, values=cells["mean"]):
        found = interpolate.make_smoothing_spline(cells.index, values, cells["size"], np.exp(log_weight))
        return found(cells.index)

    nearest = optimize.minimize_scalar(lambda w: ((spline(w) - ours) ** 2).sum(), bracket=(-6, -2), tol=1e-10)
    assert_allclose(spline(nearest.x), ours, atol=1e-6)
    trace = sum(spline(nearest.x, unit) @ unit for unit in np.eye(len(cells)))
    assert_allclose(fit.edf["y", "s(x)"], trace - 1, atol=0.02)
    assert_allclose(fit.aic, -2 * fit.llf + 2 * (2 + fit.edf.sum()))


def test_units_origins_and_the_order_of_rows_change_nothing():
    data = wavy(500, 2)
    fit = mctm("y ~ s(x)", data)
    moved = mctm("y ~ s(x)", data.assign(x=1e9 - 1e6 * data["x"])[::-1])
    assert_allclose(medians(moved, {"x": 1e9 - 1e6 * GRID["x"]}), medians(fit), atol=1e-6)
    assert_allclose(moved.edf, fit.edf, atol=1e-5)


def test_a_skewed_covariate_with_an_outlier_is_followed_where_its_rows_are():
    rng = np.random.default_rng(3)
    x = np.r_[np.exp(rng.normal(size=2999)), 1e6]
    data = pd.DataFrame({"x": x, "y": np.sin(2 * x.clip(0, 4)) + rng.normal(size=3000) / 2})
    grid = np.linspace(0.2, 3.5, 20)
    errors = [medians(mctm("y ~ s(x)", own), {"x": grid}) - np.sin(2 * grid) for own in (data, data[:-1])]
    assert root_mean_square(errors[0]) < 1.1 * root_mean_square(errors[1]) < 0.1


def test_a_periodic_smooth_repeats():
    data = wavy(1500, 4, lambda x: np.cos(2 * np.pi * x)).eval("day = 365 * x + 365 * (u > 0.5)")
    fit = mctm("y ~ s(day, period=365)", data)
    days = 365 * GRID["x"]
    assert_allclose(medians(fit, {"day": days}), np.cos(2 * np.pi * GRID["x"]), atol=0.2)
    assert_allclose(medians(fit, {"day": days - 730}), medians(fit, {"day": days}))
    assert_allclose(*medians(fit, {"day": [-1e-6, 1e-6]}), atol=1e-6)


def test_beyond_its_knots_a_curve_is_straight():
    with pytest.warns(UserWarning, match="extrapolation"):
        steps = np.diff(medians(mctm("y ~ s(x)", wavy(500, 5), **LINEAR), {"x": [1.5, 2, 2.5]}))
    assert_allclose(*steps)


def test_a_factor_as_by_gives_each_level_its_curve_smoothness_and_level():
    data = pd.concat([wavy(800, 6).assign(g="a"), wavy(800, 7, lambda x: 3 + x).assign(g="b")])
    fit = mctm("y ~ s(x, by=g)", data, **LINEAR)
    assert fit.edf["y", "s(x, by=g)[a]"] > 4
    assert fit.edf["y", "s(x, by=g)[b]"] < 2.5
    assert root_mean_square(medians(fit, GRID | {"g": "b"}) - 3 - GRID["x"]) < 0.1
    for side in ("g + s(x, by=g)", "C(g) + s(x, by = g)"):
        assert_allclose(mctm(f"y ~ {side}", data, **LINEAR).llf, fit.llf)
    assert_allclose(mctm("y ~ s(x, by=g)", data, strata="g", **LINEAR).llf, fit.llf, atol=2)
    assert_allclose(mctm("y ~ s(x) + s(x, by=g)", data, **LINEAR).llf, fit.llf, atol=3)


def test_a_number_as_by_has_a_coefficient_that_varies():
    data = wavy(3000, 8, np.zeros_like).eval("z = 4000 * (u - 0.3)").eval("y = y + z / 1000 * sin(6 * x)")
    fit = mctm("y ~ s(x, by=z)", data, **LINEAR)
    assert_allclose(medians(fit, GRID | {"z": 1000}), np.sin(6 * GRID["x"]), atol=0.15)
    x, coefficient = plots.effect(fit, "s(x, by=z)").lines[0].get_data()
    assert root_mean_square(1000 * coefficient - np.sin(6 * x)) < 0.07
    plt.close("all")


def test_groups_that_are_coded_as_numbers_get_advice_that_works():
    data = TABLE.assign(is_b=1 * (TABLE["g"] == "b"))
    with pytest.warns(MctmWarning, match=r"by=C\(is_b\)"):
        mctm("y1 ~ s(x, by=is_b)", data)
    assert_allclose(mctm("y1 ~ s(x, by=C(is_b))", data).llf, mctm("y1 ~ s(x, by=g)", data).llf)


def test_another_function_of_by_does_not_stand_in_for_its_main_effect():
    assert "beta[y1,u]" in mctm("y1 ~ I(u^2) + s(x, by=u)", TABLE).params


def test_a_small_table_is_not_interpolated_and_gets_a_warning():
    data = wavy(15, 1, lambda x: 300 * x**2).assign(x=lambda table: table["x"].round(2))
    with pytest.warns(MctmWarning, match="predictions are too narrow"):
        fit = mctm("y ~ s(x)", data)
    assert np.median(np.diff(fit.quantile([0.16, 0.84], data))) > 0.5


def test_the_effect_plot_draws_one_period_and_one_variable():
    data = wavy(2000, 13, lambda x: np.sin(2 * np.pi * 100 * x))
    x, curve = plots.effect(mctm("y ~ s(x, period=0.01)", data, **LINEAR), "x").lines[0].get_data()
    assert_allclose(np.ptp(x), 0.01)
    assert_allclose(curve, np.sin(2 * np.pi * 100 * x), atol=0.2)
    with pytest.raises(MctmError, match="several variables"):
        plots.effect(mctm("y ~ s(x * u)", data), "s(x * u)")
    plt.close("all")


def test_splines_do_not_thin_the_rows_behind_another_term():
    straight, smooth = (mctm(f"y1 ~ {side}", TABLE[:150]) for side in ("g * x", "s(x, by=g)"))
    counts = [fit.summary().tables["units"].loc["g[T.b]", "effective"] for fit in (straight, smooth)]
    assert counts[1] > counts[0]


def test_a_line_beside_its_smooth_is_the_same_model():
    assert_allclose(mctm("y1 ~ x + s(x)", TABLE).llf, mctm("y1 ~ s(x)", TABLE).llf)


def test_bands_cover_a_shift_on_average():
    covered = []
    for seed in range(40):
        band = mctm("y ~ s(x)", wavy(400, seed), **LINEAR).conf_int(medians)
        covered.append(
            ((band["lower"] < np.sin(6 * GRID["x"])) & (np.sin(6 * GRID["x"]) < band["upper"])).mean()
        )
    assert 0.92 < np.mean(covered) < 0.98


def test_a_correlation_and_a_spread_that_vary_are_recovered():
    data = wavy(6000, 9, np.zeros_like)
    rho = 0.6 * np.sin(2 * np.pi * data["x"])
    data["y2"] = rho * data["y"] + np.sqrt(1 - rho**2) * np.random.default_rng(1).normal(size=len(data))
    data["y"] *= np.exp(np.cos(5 * data["x"]) / 2)
    fit = mctm("y + y2 ~ 1", data, dependence="s(x)", scale={"y": "s(x)"}, **LINEAR)
    assert list(fit.edf.index) == [("y", "scale: s(x)"), ("y2,y", "s(x)")]
    correlations = fit.conf_int("correlation", newdata=GRID)["estimate"]
    assert root_mean_square(correlations - 0.6 * np.sin(2 * np.pi * GRID["x"])) < 0.04
    spreads = fit.marginal("y").quantile(0.8413, GRID).iloc[:, 0]
    assert_allclose(spreads, np.exp(np.cos(5 * GRID["x"]) / 2), rtol=0.1)


def test_copies_within_clusters_and_the_scale_of_sampling_weights_are_no_evidence():
    data = wavy(600, 10).reset_index(names="unit")
    alone = mctm("y ~ s(x)", data, order=2, adapt=False)
    clustered = mctm("y ~ s(x)", pd.concat([data] * 10), order=2, cluster="unit", adapt=False)
    sampled = mctm(
        "y ~ s(x)", data.assign(w=1000.0), order=2, weights="w", weight_type="sampling", adapt=False
    )
    for fit in (clustered, sampled):
        assert_allclose(fit.edf, alone.edf, atol=0.4)
        assert_allclose(half_widths(fit.conf_int(medians)), half_widths(alone.conf_int(medians)), rtol=0.08)


def test_a_sampled_coreset_is_smoothed_as_its_own_size_asks():
    data = wavy(50_000, 11)
    coreset = build_coreset("y ~ s(x) + u", data, "uniform", 400, seed=1)
    assert 3 < mctm("y ~ s(x)", coreset=coreset).edf.iloc[0] < 7 < mctm("y ~ s(x)", data).edf.iloc[0]


def test_the_summary_has_one_line_for_a_smooth():
    fit = mctm("y1 ~ s(x) + s(u) + g", TABLE)
    summary = fit.summary()
    smooths = summary.tables["smooths"]
    assert list(smooths.index) == ["beta[y1,s(x)]", "beta[y1,s(u)]"]
    assert smooths["p_value"].iloc[0] < 1e-20 < 0.01 < smooths["p_value"].iloc[1]
    assert_allclose(smooths["p_value"].iloc[1], fit.wald_test("s(u)")["p_value"])
    assert fit.wald_test("beta[y1,s(u)]").equals(fit.wald_test("u"))
    assert repr(summary).count("beta[y1,s(x)") == 1
    assert fit.pvalues.dropna().index.tolist() == ["beta[y1,g[T.b]]"]
    assert "s(x)[" not in repr(fit.bootstrap(50, seed=1).summary())


def test_too_few_knots_are_told_and_more_mend_it():
    data = wavy(3000, 12, lambda x: 2 * np.sin(45 * x))
    assert any("k=40" in note for note in mctm("y ~ s(x)", data, **LINEAR).summary().notes)
    assert (
        root_mean_square(medians(mctm("y ~ s(x, k=40)", data, **LINEAR)) - 2 * np.sin(45 * GRID["x"])) < 0.15
    )


def test_anova_counts_edf_and_does_not_reject_for_a_straightened_curve():
    fits = [mctm(f"y1 ~ {side}", TABLE, order=6) for side in ("x + u", "s(x) + u", "s(x) + s(u)")]
    table = anova(*fits)
    assert_allclose(table["n_params"], [9, 8 + fits[1].edf.sum(), 7 + fits[2].edf.sum()])
    assert table["p_value"][1] < 1e-10
    assert table["p_value"][2] > 0.05


def test_the_effect_plot_draws_the_centred_curve_within_its_band():
    fit = mctm("y1 + y2 ~ s(x) + g", TABLE, **LINEAR)
    axes = plots.effect(fit, "s(x)")
    x, curve = axes[0].lines[0].get_data()
    assert root_mean_square(curve - np.sin(6 * x) + np.sin(6 * TABLE["x"]).mean()) < 0.12
    boot = fit.bootstrap(400, seed=1)
    bands = [
        ax.collections[0].get_paths()[0].vertices
        for ax in (axes[0], plots.effect(fit, "x", "y1", bootstrap=boot))
    ]
    assert_allclose(*bands, atol=0.08)
    _, levels = plots.effect(fit, "g", "y1").lines[0].get_data()
    assert_allclose(np.diff(levels), fit.params["beta[y1,g[T.b]]"])
    plt.close("all")


def test_growth_centiles_hold_in_every_age_band():
    children = datasets.nhanes().query("2 <= age <= 20").dropna(subset="height_cm")
    fit = mctm("height_cm ~ s(age, by=sex)", children, scale="s(age, by=sex)", scale_shift=True)
    centiles = fit.cdf(children)
    shares = pd.DataFrame({"low": centiles < 0.03, "high": centiles > 0.97}).groupby(
        pd.qcut(children["age"], 4)
    )
    assert shares.mean().stack().between(0.02, 0.045).all()


@pytest.mark.parametrize(
    ("side", "options", "message"),
    [
        ("s(w)", {}, r"s\(w\).*5 distinct values, and this has 3"),
        ("s(w, period=1)", {}, "distinct values, and this has 1"),
        ("s(g)", {}, "holds text"),
        ("s(x, u, v)", {}, r"Write s\(x\)"),
        ("s(x, bs='cc')", {}, "period=365"),
        ("s(x, by='g')", {}, "without quotes"),
        ("s(x, by=nobody)", {}, "no column 'nobody'"),
        ("s(x, period=0)", {}, "positive number"),
        ("s(x, k=100000)", {}, "from 5 to 500"),
        ("w + s(x, by=C(w))", {}, "each need a level"),
        ("s(x, by=C(w))", {"strata": "w"}, "each need a level"),
        ("I(g == 'a') + s(x, by=g)", {}, "collinear"),
        ("x - offset(u)", {}, "minus inside"),
        ("ti(x, u)", {}, r"written te\(x, z\)"),
        ("s(x):g", {}, r"s\(x, by=g\)"),
        ("I(2 * s(x))", {}, "whole term"),
        ("I(s + x)", {}, "no column 's'"),
        ("1", {"strata": "s(x)"}, "strata cannot hold a smooth"),
        ("1", {"dependence": "0 + s(x)"}, "needs its intercept"),
        ("s(x)", {"solver": "cvxpy"}, "smooths"),
        ("s(x)", {"fixed": {"beta[y1,s(x)[1]]": 0}}, "cannot be fixed"),
        ("x", {"scale": "offset(u)"}, "belongs in the formula"),
        ("offset(u):g", {}, "interaction"),
        ("offset(g)", {}, "holds text"),
        ("Count(visits)", {}, "whole response"),
        ("x", {"scale": "u", "scale_shift": "yes"}, "True or False"),
    ],
)
def test_bad_terms_are_refused(side, options, message):
    with pytest.raises(MctmError, match=message):
        mctm(f"y1 + y2 ~ {side}", TABLE, **options)


def test_a_column_or_variable_called_s_does_not_hide_the_smooth():
    s = 3  # noqa: F841
    assert len(mctm("y1 ~ s(s)", TABLE.rename(columns={"x": "s"})).edf) == 1
