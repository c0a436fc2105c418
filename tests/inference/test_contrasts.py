"""Contrasts against the raw rows, closed forms, least squares and the model's own averages."""

import numpy as np
import pandas as pd
import pytest
from helpers import chunks
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import MctmError, MctmWarning, load, mctm, plots

LINEAR = {"order": 1, "warp": None, "adapt": False}


def trial(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x, first, own = rng.normal(size=(3, n))
    arm = rng.choice(["control", "treated"], n, p=[0.6, 0.4])
    is_treated = arm == "treated"
    b = np.exp((0.6 * first + 0.8 * own + x) / 2)
    columns = {"a": x + (1 + is_treated) * first + 0.3 * is_treated, "b": b, "x": x, "arm": arm}
    columns |= {"zeros": (b - 0.8).clip(0), "g": rng.choice(["u", "v"], n), "w": rng.integers(1, 4, n)}
    grade = pd.cut(own + is_treated / 2, [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"])
    return pd.DataFrame(columns | {"grade": grade, "site": np.arange(n) % 30})


DATA = trial()
CONTROL, TREATED = (rows for _, rows in DATA.groupby("arm"))


@pytest.fixture(scope="module")
def adjusted():
    return mctm("a + b ~ arm + x", DATA)


def test_with_the_arm_alone_it_is_welchs_test():
    table = mctm("a + zeros ~ arm", DATA).contrast("arm", ["a", "zeros", "a + zeros"])
    for (text, _), row in table.iterrows():
        treated, control = (rows.eval(text).astype(float) for rows in (TREATED, CONTROL))
        test = stats.ttest_ind(treated, control, equal_var=False)
        estimate = treated.mean() - control.mean()
        expected = [control.mean(), treated.mean(), estimate, estimate / test.statistic]
        assert_allclose(row, [*expected, *test.confidence_interval(), test.pvalue], rtol=1e-7)


def test_with_the_arm_alone_quantiles_ratios_and_superiority_are_the_rows_own():
    fit = mctm("zeros + grade ~ arm", DATA)
    quantiles = fit.contrast("arm", "zeros", quantiles=[0.1, 0.5, 0.9])
    assert_allclose(
        quantiles["compared"], np.quantile(TREATED["zeros"], [0.1, 0.5, 0.9], method="inverted_cdf")
    )
    assert quantiles.iloc[0].tolist() == [0, 0, 0, 0, 0, 0, 1]

    ratio = fit.contrast("arm", "zeros", kind="ratio").iloc[0]
    variances = [stats.sem(rows["zeros"]) ** 2 / rows["zeros"].mean() ** 2 for rows in (TREATED, CONTROL)]
    assert ratio["estimate"] == pytest.approx(TREATED["zeros"].mean() / CONTROL["zeros"].mean())
    assert ratio["std_error"] == pytest.approx(ratio["estimate"] * np.sqrt(sum(variances)))

    codes = [rows["grade"].cat.codes for rows in (TREATED, CONTROL)]
    superiority = fit.contrast("arm", "grade", kind="superiority").iloc[0]
    assert superiority["estimate"] == pytest.approx(
        stats.mannwhitneyu(*codes)[0] / len(TREATED) / len(CONTROL)
    )
    z = (superiority["estimate"] - 0.5) / superiority["std_error"]
    assert z == pytest.approx(-stats.brunnermunzel(*codes).statistic)
    shares = fit.contrast("arm", "grade")
    assert shares.index.get_level_values("outcome").tolist() == ["grade >= 'mid'", "grade >= 'high'"]
    assert_allclose(shares["reference"], [(codes[1] >= 1).mean(), (codes[1] == 2).mean()])


def test_a_linear_model_gives_least_squares_and_its_robust_error_although_the_arms_differ():
    data = DATA.assign(x=DATA["x"] + (DATA["arm"] == "treated"))
    design = np.column_stack([np.ones(len(data)), data["arm"] == "treated", data["x"]])
    weights = np.linalg.pinv(design)
    errors = np.sqrt(weights**2 @ (data["a"] - design @ weights @ data["a"]) ** 2)
    fit = mctm("a ~ arm + x", data, **LINEAR)
    table = pd.concat([fit.contrast("arm"), fit.contrast("x", values=(0, 1))])
    assert_allclose(table["estimate"], (weights @ data["a"])[1:], rtol=1e-3)
    assert_allclose(table["std_error"], errors[1:], rtol=0.01)


def test_the_cells_give_the_correction_of_all_the_rows():
    data = trial(3000).assign(u=lambda rows: rows["b"] + (rows["arm"] == "treated"))
    fit = mctm("a ~ arm * x + log(u)", data, scale="u")
    found = fit.contrast("arm", "a > 1", by="g").loc["a > 1"]
    for (group, _), row in found.iterrows():
        rows = data[data["g"] == group]
        predicted = fit.sf(rows.assign(a=1, arm="treated"))
        residuals = ((rows["a"] > 1) - predicted)[rows["arm"] == "treated"]
        assert row["compared"] == pytest.approx(
            predicted.mean() + residuals.mean(), abs=row["std_error"] / 20
        )


@pytest.mark.parametrize("copula", ["gaussian", "t", "flexible", "mixture"])
def test_a_numbers_contrast_is_the_models_own(copula):
    data = DATA[:250].assign(x=DATA["x"].round())
    fit = mctm("a + zeros ~ x", data, copula=copula, order=3, components=None if copula in "gaussiant" else 2)
    found = fit.contrast("x", "a > 1 & zeros > 0", values=(0, 1)).iloc[0]
    expected = fit.conf_int(lambda d: np.diff(d.sf({"a": 1, "zeros": 0, "x": [0, 1]}))).iloc[0]
    assert_allclose(found[["estimate", "lower", "upper"]], expected, atol=found["std_error"] / 10)


def test_dropouts_are_replaced_by_what_their_rows_lead_one_to_expect():
    rng = np.random.default_rng(1)
    arm = rng.random(4000) < 0.5
    first = rng.normal(size=4000) + arm
    last = (0.8 * first + 0.6 * rng.normal(size=4000)) + 0.2 * arm
    fit = mctm(
        "first + last ~ arm",
        {"first": first, "last": np.where(first > 0.8, np.nan, last), "arm": arm},
        **LINEAR,
    )
    found = fit.contrast("arm", "last").iloc[0]
    expected = fit.conf_int(lambda d: np.diff(d.marginal("last").mean({"arm": [0, 1]}))).iloc[0]
    assert_allclose(found[["estimate", "lower", "upper"]], expected, atol=found["std_error"] / 8)
    assert found["lower"] < 1 < found["upper"]


def test_a_restricted_mean_survival_is_kaplan_meiers():
    limit = np.random.default_rng(0).uniform(0, 4, len(DATA))
    data = DATA.assign(t=np.minimum(DATA["b"], limit), event=DATA["b"] <= limit)
    found = mctm("Surv(t, event) ~ arm", data).contrast("arm", "pmin(t, 2)").iloc[0]
    rows = data[data["arm"] == "treated"]
    curve = stats.ecdf(stats.CensoredData.right_censored(rows["t"], ~rows["event"])).sf
    assert found["compared"] == pytest.approx(2 * curve.evaluate(np.linspace(0, 2, 4001)).mean(), abs=0.01)
    with pytest.warns(MctmWarning, match="comes from beyond the data"):
        mctm("Surv(pmin(b, 1), b < 1) ~ arm", data).contrast("arm")


def test_frequencies_are_repeated_rows():
    weighted = mctm("a ~ arm + x", DATA, weights="w", order=3).contrast("arm", quantiles=0.5)
    repeated = DATA.loc[DATA.index.repeat(DATA["w"])].sample(frac=1, random_state=0)
    assert_allclose(
        weighted.iloc[:, :6],
        mctm("a ~ arm + x", repeated, order=3).contrast("arm", quantiles=0.5).iloc[:, :6],
        atol=0.01,
    )


def test_a_trial_of_few_equal_clusters_is_welchs_test_of_their_means():
    data = DATA.assign(site=DATA["site"] % 10).assign(arm=lambda rows: rows["site"] < 4)
    means = data.groupby("site")["a"].mean()
    test = stats.ttest_ind(means[:4], means[4:], equal_var=False)
    found = mctm("a ~ arm", data, cluster="site").contrast("arm").iloc[0]
    assert_allclose(found[["lower", "upper", "p_value"]], [*test.confidence_interval(), test.pvalue])


@pytest.mark.parametrize("cluster", ["site", None])
def test_a_surveys_strata_lower_the_error_as_in_the_textbook(cluster):
    data = DATA.assign(stratum=DATA["site"] % 5, weight=1.5 + DATA["site"] % 3)
    data["a"] += 3 * data["stratum"] * (data["arm"] == "treated")
    found = mctm("a ~ arm", data, weights="weight", sampling_strata="stratum", cluster=cluster).contrast(
        "arm"
    )
    by_arm = data.groupby("arm")["weight"].transform("sum")
    means = (data["a"] * data["weight"]).groupby(data["arm"]).transform("sum") / by_arm
    influences = (data["a"] - means) * data["weight"] / by_arm * np.where(data["arm"] == "treated", 1, -1)
    totals = (
        influences.groupby([data["stratum"], data[cluster] if cluster else data.index]).sum().groupby(level=0)
    )
    assert found["std_error"].item() == pytest.approx(np.sqrt((totals.var() * totals.size()).sum()), rel=0.03)


def test_sources_files_and_coresets_give_the_same_contrast(adjusted, tmp_path):
    expected = adjusted.contrast("arm", by="g")
    assert_allclose(mctm("a + b ~ arm + x", chunks(DATA)).contrast("arm", by="g"), expected, atol=2e-3)
    calibrated = mctm("a + b ~ arm + x", DATA, coreset="calibrated", k=200, seed=1)
    calibrated.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").contrast("arm", by="g", data=DATA), expected, atol=1e-6)
    with pytest.raises(MctmError, match="data="):
        load(tmp_path / "fit").contrast("arm")


def test_a_sampled_coresets_error_is_included():
    data = trial(6000)
    full = mctm("a ~ arm + x", data, order=3).contrast("arm").iloc[0]
    fits = [mctm("a ~ arm + x", data, order=3, coreset="l2hull", k=300, seed=seed) for seed in range(12)]
    found = pd.concat([fit.contrast("arm") for fit in fits])
    assert 0.6 < np.sqrt((((found["estimate"] - full["estimate"]) / found["std_error"]) ** 2).mean()) < 1.4
    assert fits[0].contrast("arm", data=data)["std_error"].item() == pytest.approx(full["std_error"], rel=0.1)


def test_the_reference_is_the_formulas_and_values_choose_another():
    fit = mctm("a ~ relevel(grade, 'mid') + C(w)", DATA, order=2)
    table = fit.contrast("grade")
    assert table.index.get_level_values("contrast").tolist() == ["low vs mid", "high vs mid"]
    assert fit.contrast("grade", values=("low", "high"))["estimate"].item() == pytest.approx(
        np.diff(table["estimate"])[0], abs=1e-4
    )
    assert len(fit.contrast("w")) == 2


def test_simultaneous_contrasts_lie_between_one_and_sidaks(adjusted):
    alone = adjusted.contrast("arm", "b")
    assert_allclose(adjusted.contrast("arm", ["b", "b + 0"], simultaneous=True).iloc[:1], alone, rtol=1e-3)
    together = adjusted.contrast("arm", "b", by="g", simultaneous=True)
    sidak = adjusted.contrast("arm", "b", by="g", level=np.sqrt(0.95))
    assert_allclose(together["upper"], sidak["upper"], atol=1e-3)
    assert_allclose(together["p_value"], 1 - (1 - sidak["p_value"]) ** 2, atol=5e-3)


def test_a_quantiles_interval_ends_at_zero_at_the_level_of_its_p_value(adjusted):
    p_value = adjusted.contrast("arm", "a", quantiles=0.75)["p_value"].item()
    wider, narrower = (
        adjusted.contrast("arm", "a", quantiles=0.75, level=1 - p_value * own) for own in (0.99, 1.01)
    )
    assert wider["lower"].item() <= 0 < narrower["lower"].item()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "arms"}, "'arms' is not a covariate.*'arm'"),
        ({"variable": "x"}, "values=\\(40, 60\\)"),
        ({"values": ("control", "placebo")}, "No row of the fit has arm = 'placebo'"),
        ({"outcomes": "a - x"}, "names 'x', which is a covariate"),
        ({"outcomes": "a - d"}, "no response 'd'"),
        ({"outcomes": "a - c"}, "c is a function"),
        ({"outcomes": "log(a)"}, "undefined"),
        ({"outcomes": "a - a.mean()"}, "depends on the other rows"),
        ({"by": "x"}, "over 200 groups"),
        ({"by": "gg"}, "no column 'gg'"),
        ({"quantiles": 1.0}, "between 0 and 1"),
    ],
)
def test_a_bad_question_is_named(adjusted, arguments, message):
    with pytest.raises(MctmError, match=message):
        adjusted.contrast(**{"variable": "arm"} | arguments)


def test_a_group_without_an_arm_has_no_comparison():
    data = DATA.assign(g=DATA["g"].mask((DATA["arm"] == "control") & (DATA["x"] > 1), "w"))
    with pytest.warns(MctmWarning, match="arm = treated and g = w"):
        table = mctm("a ~ arm", data).contrast("arm", by="g")
    assert table["estimate"].isna().tolist() == [False, False, True]


def test_a_forest_has_a_line_for_each_row(adjusted):
    table = adjusted.contrast("arm", "b", kind="ratio", by="g")
    ax = plots.forest(table)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["g u", "g v"]
    assert (ax.get_xscale(), ax.get_title()) == ("log", "b, treated vs control")
    assert_allclose([line[:, 0] for line in ax.collections[0].get_segments()], table[["lower", "upper"]])
    assert len(plots.forest(adjusted.conf_int("correlation")).get_yticklabels()) == 1


def test_wild_predictions_of_a_tail_do_not_widen_its_interval():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=40_000), rng.random(40_000) < 0.5
    stalls = (rng.random(40_000) < 0.02) * rng.exponential(30, 40_000)
    data = {"y": x + rng.normal(size=40_000) / 4 + stalls, "x": x, "arm": arm}
    adjusted, raw = (mctm(f"y ~ {side}", data).contrast("arm", "y > 40") for side in ("arm + x", "arm"))
    assert adjusted["std_error"].item() < 1.15 * raw["std_error"].item()


def test_shares_have_newcombes_interval_also_without_events():
    data = pd.DataFrame(
        {"arm": np.repeat([0, 1], 400), "y": np.r_[np.linspace(0, 1, 400), np.linspace(0, 1.1, 400)]}
    )
    table = mctm("y ~ arm", data).contrast("arm", ["y > 0.9", "y > 1.05", "y > 2"])
    for (text, _), row in table.iterrows():
        counts = data.eval(text).groupby(data["arm"]).sum()
        first, second = (stats.binomtest(count, 400).proportion_ci(method="wilson") for count in counts)
        reference, compared = counts / 400
        below = np.hypot(compared - second.low, first.high - reference)
        above = np.hypot(second.high - compared, reference - first.low)
        assert_allclose(
            [row["estimate"] - row["lower"], row["upper"] - row["estimate"]], [below, above], 0.01
        )


def test_an_arm_without_events_has_a_share_of_zero_whatever_the_model_predicts(adjusted):
    assert CONTROL["a"].max() < 5 < TREATED["a"].max()
    assert adjusted.contrast("arm", "a > 5")["reference"].item() == 0


def test_arms_that_do_not_overlap_have_no_interval_for_their_superiority():
    fit = mctm("y ~ arm", {"arm": np.repeat([0, 1], 10), "y": np.r_[0:10, 12:22] / 3}, **LINEAR)
    with pytest.warns(MctmWarning, match="do not overlap"):
        row = fit.contrast("arm", kind="superiority").iloc[0]
    assert row["estimate"] == 1
    assert np.isnan(row["p_value"])


@pytest.mark.parametrize(("n", "q"), [(30, 0.95), (31, 0.99), (300, 0.999)])
def test_a_quantile_that_the_rows_do_not_reach_has_an_endless_interval(n, q):
    data = {"arm": np.repeat([0, 1], n), "y": np.random.default_rng(0).lognormal(size=2 * n)}
    row = mctm("y ~ arm", data).contrast("arm", quantiles=q).iloc[0]
    assert (row["lower"], row["upper"]) == (-np.inf, np.inf)
    assert row["p_value"] > 0.1


def test_the_quantiles_of_levels_keep_to_those():
    row = mctm("grade ~ arm", DATA[:60]).contrast("arm", quantiles=0.99).iloc[0]
    assert -2 <= row["lower"] <= row["upper"] <= 2


def test_pairs_with_their_own_shifts_give_the_paired_test():
    control, treated = np.random.default_rng(0).normal(size=(2, 30)) + np.arange(30) / 10
    data = {"y": np.r_[control, treated], "arm": np.repeat([0, 1], 30), "pair": np.tile(np.arange(30), 2)}
    row = mctm("y ~ arm + C(pair)", data, cluster="pair", **LINEAR).contrast("arm").iloc[0]
    assert_allclose(row["std_error"], stats.sem(treated - control), rtol=0.01)


def test_missing_outcomes_do_not_inherit_the_error_of_a_wrong_model():
    rng = np.random.default_rng(0)
    arm = np.arange(2000) % 2
    y = np.where(rng.random(2000) < 0.3, np.nan, rng.normal(size=2000) * (1 + 2 * arm))
    data = pd.DataFrame({"other": rng.normal(size=2000), "y": y, "arm": arm})
    row = mctm("other + y ~ arm", data, **LINEAR, missing="integrate").contrast("arm", "y > 2").iloc[0]
    shown = data.dropna().eval("y > 2").astype(float).groupby(data["arm"])
    assert_allclose(row[["reference", "compared"]], shown.mean(), atol=0.003)
    assert 0.98 < row["std_error"] / np.hypot(*shown.sem()) < 1.1


def test_crossing_survival_curves_are_kaplan_meiers():
    rng = np.random.default_rng(0)
    arm = np.arange(2000) % 2
    times, ends = rng.weibull(np.where(arm, 0.6, 2)), rng.uniform(0, 2.5, 2000)
    data = pd.DataFrame({"time": np.minimum(times, ends), "event": times < ends, "arm": arm})
    row = mctm("Surv(time, event) ~ arm", data).contrast("arm", "time > 1").iloc[0]
    shares, variances = [], []
    for _, rows in data.groupby("arm"):
        at_risk = rows["time"].rank(ascending=False)[rows["event"] & (rows["time"] <= 1)]
        shares.append((1 - 1 / at_risk).prod())
        variances.append(shares[-1] ** 2 * (1 / (at_risk * (at_risk - 1))).sum())  # Greenwood's
    assert_allclose(row[["reference", "compared"]], shares, atol=0.004)
    assert 0.98 < row["std_error"] / np.sqrt(sum(variances)) < 1.15
