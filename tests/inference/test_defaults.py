"""The defaults behind intervals: weights, gaps, scales, few units and series."""

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, half_widths
from numpy.testing import assert_allclose
from scipy import signal, special, stats

from mctmstat import CoresetStream, MctmError, MctmWarning, build_coreset, load, mctm

LINEAR = {"adapt": False, "order": 1, "warp": None}


def in_chunks(table, size):
    return lambda: (table[start : start + size] for start in range(0, len(table), size))


def median(distribution):
    return distribution.quantile(0.5)


# Weights


@pytest.mark.parametrize(
    ("weights", "kind"),
    [
        ([1, 2, 3, 500], "frequency"),
        ([1, 1, 5, 9], "frequency"),
        ([0.5, 2, 3, 4], "sampling"),
        ([900.5, 2000, 3000, 4000], "sampling"),
        ([0, 0, 0, 4], None),
        ([1, 3, 4, 4], None),
        ([900, 2000, 3000, 4000], None),
    ],
)
@pytest.mark.parametrize("size", [None, 70])
def test_the_weights_show_their_kind_or_need_it_named(weights, kind, size):
    table = correlated(400, 0.5, 1).assign(w=np.tile(weights, 100))
    data = table if size is None else in_chunks(table, size)
    if kind is None:
        with pytest.raises(MctmError, match=r'weight_type="sampling".*weight_type="frequency"'):
            mctm("y1 ~ 1", data, weights="w")
        return
    fit = mctm("y1 ~ 1", data, weights="w")
    assert kind in fit.summary().tables["model"].loc["Weights", "value"]
    assert_allclose(fit.bse, mctm("y1 ~ 1", table, weights="w", weight_type=kind).bse, rtol=1e-4)


def test_a_stream_refuses_ambiguous_weights_at_once_and_a_coreset_keeps_their_kind():
    table = correlated(2000, 0.5, 1).assign(w=np.tile([1, 2], 1000))
    with pytest.raises(MctmError, match="either kind"):
        CoresetStream("y1 + y2 ~ 1", 200, weights="w").update(table.assign(w=100))
    coreset = build_coreset("y1 + y2 ~ 1", table, k=300, weights="w", seed=1)
    reused = mctm("y1 ~ 1", coreset=coreset, weight_type="frequency")
    assert reused.nobs == 3000
    assert "frequency" in reused.summary().tables["model"].loc["Weights", "value"]


def test_the_criteria_follow_from_llf_under_sampling_weights_of_any_scale():
    table = correlated(400, 0.5, 1).assign(w=np.random.default_rng(1).uniform(1, 3, 400))
    fit, scaled = (mctm("y1 + y2 ~ 1", table, weights=table["w"] * factor) for factor in (1, 1000))
    count = len(fit.params)
    assert_allclose([fit.aic, fit.bic], -2 * fit.llf + count * np.array([2, np.log(400)]))
    assert_allclose(scaled.llf, fit.llf)
    assert_allclose(fit.llf, 400 * np.average(fit.loglik(table), weights=table["w"]))


# Gaps, and the scale term


def test_dropouts_give_no_bias():
    table = correlated(3000, 0.8, 1)
    table["y2"] = table["y2"].mask(table["y1"] > 0.3)
    fit = mctm("y1 + y2 ~ 1", table)
    assert abs(median(fit.marginal("y2")).iloc[0, 0]) < 0.07
    assert median(mctm("y1 + y2 ~ 1", table, missing="drop").marginal("y2")).iloc[0, 0] < -0.4
    assert f"{table['y2'].isna().sum():,} lack a response" in str(fit.summary())


def test_complete_rows_take_the_fast_likelihood_and_cvxpy_drops_the_others():
    table = correlated(200, 0.5, 1)
    assert not mctm("y1 + y2 ~ 1", table)._record.model.inexact
    table.loc[3, "y1"] = np.nan
    assert mctm("y1 + y2 ~ 1", table, solver="cvxpy").nobs == 199


@pytest.mark.parametrize("options", [{}, {"strata": "g"}])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_that_lacks_a_response_is_dropped_with_a_warning(table, level, options):
    table = table.assign(y2=table["y2"].mask(table["g"] == level))
    formula = "y1 + y2 ~ x" if options else "y1 + y2 ~ x + g"
    with pytest.warns(MctmWarning, match="have 'y2' do not determine.*are dropped"):
        fit = mctm(formula, table, **options)
    assert_allclose(fit.bse, mctm(formula, table.dropna(), **options).bse)
    with pytest.raises(MctmError, match="whole level"):
        mctm(formula, table, missing="integrate", **options)


def test_gaps_beside_very_many_responses_are_dropped_with_a_warning():
    table = correlated(200, np.eye(31), 1)
    table.loc[3, "y1"] = np.nan
    with pytest.warns(MctmWarning, match="over 30 responses.*are dropped"):
        assert mctm(" + ".join(table) + " ~ 1", table, **LINEAR).nobs == 199


def test_a_covariates_origin_does_not_matter_beside_a_scale():
    rng = np.random.default_rng(1)
    x = rng.normal(size=500)
    table = pd.DataFrame({"x": x, "y": x + np.exp(x / 3) * rng.normal(size=500)})
    first, second = (mctm("y ~ x", table.assign(x=x + origin), scale="x") for origin in (0, 10))
    assert_allclose(first.llf, second.llf)
    assert_allclose(first.wald_test("x"), second.wald_test("x"), rtol=1e-4)


# Probabilities


def test_a_probability_is_on_the_logit_scale_and_a_difference_is_not():
    table = correlated(150, 0.5, 1)
    fit = mctm("y1 + y2 ~ 1", table.assign(y2=table["y2"].clip(-0.5)), cov_type="sandwich")
    far = {"y1": 2.6, "y2": 2.6}

    def questions(law):
        rare = law.sf(far).iloc[0]
        at_mass = law.marginal("y2").pdf({"y2": -0.5}).iloc[0]
        density = law.marginal("y2").pdf({"y2": 0}).iloc[0]
        return [rare, 1 - rare, at_mass, density, law.marginal("y1").sf(far).iloc[0] - rare]

    default, plain, logit = (fit.conf_int(questions, scale=scale) for scale in (None, "identity", "logit"))
    assert_allclose(default[:3], logit[:3])
    assert_allclose(default[3:], plain[3:])
    assert plain["lower"][0] < 0 < default["lower"][0]

    boot = fit.bootstrap(100, seed=1)
    draws = special.logit(boot.draws(questions)[0])
    normal = boot.conf_int(questions, method="normal")
    assert_allclose(half_widths(special.logit(normal[:1])), 1.959964 * draws.std(), rtol=1e-6)
    assert boot.conf_int(questions, method="normal", scale="identity")["lower"][0] < 0


# Few units


def clustered(count, size=30, seed=1):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(count), size)
    x, effect = rng.normal(size=(2, count))[:, group]
    return pd.DataFrame({"g": group, "x": x, "y": effect + rng.normal(size=len(group))})


@pytest.mark.parametrize(("count", "kind"), [(12, "jackknife"), (400, "sandwich")])
def test_the_jackknife_is_taken_where_units_are_few(count, kind, tmp_path):
    fit = mctm("y ~ x", clustered(count, 5), cluster="g")
    assert fit.cov_type == kind
    assert_allclose(fit.conf_int(), mctm("y ~ x", clustered(count, 5), cluster="g", cov_type=kind).conf_int())
    fit.save(tmp_path / "fit")
    assert load(tmp_path / "fit").cov_type == kind
    assert_allclose(load(tmp_path / "fit").conf_int(), fit.conf_int())


@pytest.mark.parametrize("k", [None, 250])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_bootstrap_agrees_with_the_jackknife(k, level):
    def questions(law):
        return [law.params["beta[y,x]"], law.sf({"y": 0, "x": 0}).iloc[0]]

    fit = mctm("y ~ x", clustered(12), cluster="g")
    boot = fit.bootstrap(600, k=k, seed=1)
    wanted = half_widths(fit.conf_int(questions, level))
    assert_allclose(half_widths(boot.conf_int(questions, level)), wanted, rtol=0.12)
    plain = mctm("y ~ x", clustered(12), cluster="g", cov_type="sandwich")
    with pytest.warns(MctmWarning, match="only 12 clusters"):
        narrow = plain.bootstrap(600, k=k, seed=1)
    assert (half_widths(narrow.conf_int(questions, level)) < 0.85 * wanted).all()


def test_a_stretched_tail_probability_reaches_the_jackknifes_ends_and_its_multiples_stay_positive():
    def tail(law):
        return law.sf({"y": 3.5, "x": 0})

    fit = mctm("y ~ x", clustered(6), cluster="g")
    boot = fit.bootstrap(200, seed=1)
    assert_allclose(special.logit(boot.conf_int(tail)), special.logit(fit.conf_int(tail)), atol=0.1)
    assert (boot.draws(lambda law: 100 * tail(law)) >= 0).all(axis=None)
    slope = boot.conf_int(lambda law: law.params["beta[y,x]"] + 0)
    assert_allclose(slope.iloc[0], fit.conf_int().loc["beta[y,x]"], atol=0.02)


def test_a_wide_models_jackknife_needs_only_a_few_axes_of_each_row(monkeypatch):
    table = correlated(300, 0.5, 1).assign(g=pd.Categorical(np.sqrt(np.arange(9, 309) * 3).astype(int)))
    sizes = []
    eigh = np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: sizes.append(len(matrix)) or eigh(matrix))
    short_way = mctm("y1 + y2 ~ g", table, adapt=False).conf_int()
    assert sizes.count(24) == 300
    monkeypatch.setattr("mctmstat.inference.jackknife.SKETCHED_AXES", 1000)
    assert_allclose(short_way, mctm("y1 + y2 ~ g", table, adapt=False).conf_int(), atol=1e-7)


def test_a_far_tail_in_one_cluster_leaves_the_mean_its_interval():
    table = clustered(12, 150, seed=3).eval("y = y + 2.5 * (g == 0)")
    fit = mctm("y ~ 1", table.sample(frac=1, random_state=1), cluster="g")
    error = table.groupby("g")["y"].mean().sem()
    assert_allclose(half_widths(fit.conf_int(lambda law: law.mean())), 2.2 * error, rtol=0.15)


def test_blocks_follow_the_rows_that_are_used():
    y = np.r_[np.full(2000, np.nan), np.random.default_rng(1).normal(size=200)]
    assert "8 clusters by blocks of 25 rows" in str(mctm("y ~ 1", {"y": y}, block="auto").summary())
    with pytest.raises(MctmError, match="single block"):
        mctm("y ~ 1", {"y": y}, block=1000)


def test_stretched_draws_are_those_of_the_interval_and_keep_their_range():
    table = clustered(8).assign(y=lambda own: own["y"].clip(0), n=lambda own: (3 * own["y"]).round())
    boot = mctm("y ~ 1", table, cluster="g").bootstrap(100, seed=1)
    assert_allclose(boot.draws().quantile([0.025, 0.975]).T, boot.conf_int()[["lower", "upper"]])
    assert boot.draws(median).min(axis=None) == 0
    assert boot.draws(lambda law: law.sample(50).mean()).notna().all(axis=None)
    counts = mctm("Count(n) ~ 1", table, cluster="g").bootstrap(100, seed=1).draws(median)
    assert ((counts % 1 == 0) & (counts >= 0)).all(axis=None)


# Series


def garch(rng, rows):
    y = rng.normal(size=rows)
    variance = 1.0
    for t in range(rows):
        y[t] *= np.sqrt(variance)
        variance = 0.02 + 0.1 * y[t] ** 2 + 0.88 * variance
    return y


def autoregressive(rng, rows):
    return signal.lfilter([1], [1, -0.7], rng.normal(size=rows))


@pytest.mark.parametrize("series", [garch, autoregressive])
@pytest.mark.parametrize("size", [None, 2500])
def test_intervals_warn_of_a_series_and_blocks_mend_them(series, size):
    table = pd.DataFrame({"y": series(np.random.default_rng(1), 5000)})
    data = table if size is None else in_chunks(table, size)
    fit = mctm("y ~ 1", data)
    with pytest.warns(MctmWarning, match='block="auto"'):
        narrow = fit.conf_int(lambda law: law.quantile(0.05))
    with pytest.warns(MctmWarning, match='block="auto"'):
        fit.bootstrap(2, k=500, seed=1)
    assert "POOR" in fit.summary().tables["checks"].query("check == 'serial'")["verdict"].to_list()

    mended = mctm("y ~ 1", data, block="auto")
    assert half_widths(mended.conf_int(lambda law: law.quantile(0.05))) > 1.5 * half_widths(narrow)
    assert "POOR" not in mended.summary().tables["checks"].query("check == 'serial'")["verdict"].to_list()


def test_a_table_sorted_by_groups_of_unequal_spread_is_no_series():
    y = np.random.default_rng(1).normal(size=3000) * np.repeat([1, 3, 0.5], 1000)
    assert np.isfinite(mctm("y ~ 1", {"y": y}).bse).all()


@pytest.mark.parametrize("size", [None, 130])
def test_blocks_are_clusters_of_consecutive_rows_and_count_dropped_ones(size):
    table = correlated(900, 0.5, 1).assign(group=np.arange(900) // 40)
    table.loc[100:130, ["y1", "y2"]] = np.nan
    fit = mctm("y1 + y2 ~ 1", table if size is None else in_chunks(table, size), block=40)
    assert_allclose(fit.conf_int(), mctm("y1 + y2 ~ 1", table, cluster="group").conf_int(), atol=1e-5)
    assert "23 clusters by blocks of 40 rows" in str(fit.summary())


@pytest.mark.parametrize("method", ["l2hull", "calibrated"])
def test_a_coreset_keeps_its_blocks(method, tmp_path):
    table = correlated(3000, 0.5, 1).assign(group=np.arange(3000) // 30)
    by_blocks, by_column = (
        build_coreset("y1 + y2 ~ 1", table, method, 300, seed=1, **units)
        for units in ({"block": 30}, {"cluster": "group"})
    )
    by_blocks.save(tmp_path / "coreset")
    formula = "y1 ~ 1" if method == "l2hull" else "y1 + y2 ~ 1"
    assert_allclose(
        mctm(formula, coreset=load(tmp_path / "coreset")).bse, mctm(formula, coreset=by_column).bse
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 100}, "single block"),
        ({"block": 0}, "block must be"),
        ({"block": "g"}, "cluster='g'"),
        ({"block": 5, "cluster": "g"}, "only one"),
        ({"sampling_strata": "g", "cluster": "g"}, "another column"),
        ({"sampling_strata": ["g"]}, "name of a column"),
        ({"sampling_strata": "h"}, "'h'"),
    ],
)
def test_units_that_make_no_sense_are_refused(options, message):
    with pytest.raises(MctmError, match=message):
        mctm("y ~ 1", clustered(10, 10), **options)


# A survey's strata. With a linear margin the median is the weighted mean.


def survey(sizes, rows=12, seed=1):
    rng = np.random.default_rng(seed)
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    unit = np.concatenate([np.arange(size) for size in sizes])
    means = 2 * rng.normal(size=len(sizes))[stratum] + rng.normal(size=len(unit))
    weights = rng.integers(200, 900, len(sizes))[stratum]
    units = pd.DataFrame({"stratum": stratum, "unit": unit, "y": means, "w": weights})
    table = units.loc[units.index.repeat(rows)].sample(frac=1, random_state=1).reset_index(drop=True)
    return table.assign(y=table["y"] + rng.normal(size=len(table)), row=np.arange(len(table)))


def textbook_error(table, unit):
    residuals = table["w"] * (table["y"] - np.average(table["y"], weights=table["w"])) / table["w"].sum()
    by_stratum = residuals.groupby([table["stratum"], table[unit]]).sum().groupby("stratum")
    return np.sqrt(by_stratum.apply(lambda t: len(t) * t.var() if len(t) > 1 else t.iloc[0] ** 2).sum())


DESIGN = {"weights": "w", "sampling_strata": "stratum"} | LINEAR


@pytest.mark.filterwarnings("ignore:In effect few")
@pytest.mark.parametrize("size", [None, 100])
@pytest.mark.parametrize(
    ("sizes", "cluster", "degrees"),
    [([2] * 15, "unit", 15), ([1, 2, 3, 6, 9], "unit", 16), ([2] * 5, None, 115)],
)
def test_strata_give_the_textbooks_error_and_degrees(sizes, cluster, degrees, size):
    table = survey(sizes)
    data = table if size is None else in_chunks(table, size)
    fit = mctm("y ~ 1", data, cluster=cluster, cov_type="sandwich", **DESIGN)
    wanted = stats.t.ppf(0.975, degrees) * textbook_error(table, cluster or "row")
    assert_allclose(half_widths(fit.conf_int(median)), wanted, rtol=1e-3)
    summary = fit.summary()
    assert f"{len(sizes)} strata with {degrees} degrees" in str(summary)
    assert ("single unit" in str(summary)) == (1 in sizes)


def test_the_jackknife_of_a_survey_is_that_of_fits_without_each_unit():
    table = survey([2, 3, 4, 2, 5])
    table = table[(table["unit"] > 0) | (table["row"] % 3 == 0)].eval("x = y + row % 7")
    fit = mctm("y ~ x", table, cluster="unit", cov_type="jackknife", **DESIGN)
    variance = 0
    for stratum, unit in table[["stratum", "unit"]].drop_duplicates().to_numpy():
        is_beside = table["stratum"] == stratum
        count = table["unit"][is_beside].nunique()
        weights = table["w"].mask(is_beside, table["w"] * (table["unit"] != unit) * count / (count - 1))
        refit = mctm("y ~ x", table, weights=weights, weight_type="sampling", **LINEAR)
        variance += (count - 1) / count * (refit.params["beta[y,x]"] - fit.params["beta[y,x]"]) ** 2
    assert_allclose(fit.bse["beta[y,x]"], np.sqrt(variance), rtol=0.02)


@pytest.mark.parametrize("k", [None, 300])
@pytest.mark.parametrize(("sizes", "cluster"), [([2] * 15, "unit"), ([2] * 50, "unit"), ([5] * 8, None)])
def test_the_bootstraps_of_a_survey_have_its_error(sizes, cluster, k, tmp_path):
    table = survey(sizes)
    fit = mctm("y ~ 1", table, cluster=cluster, **DESIGN)
    wanted = fit.conf_int(median)
    assert_allclose(
        half_widths(fit.bootstrap(400, k=k, seed=1).conf_int(median)), half_widths(wanted), rtol=0.12
    )
    assert half_widths(wanted) < 1.15 * 2 * textbook_error(table, cluster or "row")
    fit.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").conf_int(median, data=table), wanted)
