"""The location-scale form, offsets, ratios and Wald's tests."""

import numpy as np
import pytest
from designs import rows
from helpers import clustered
from numpy.testing import assert_allclose
from scipy import optimize, stats

from mctmstat import MctmError, MctmWarning, anova, mctm

TABLE = rows(1000)
POINTS = {"x": [0.2, 0.9], "u": [0.5, 0.1], "g": "b", "y1": [0.0, 1.0]}


def test_no_origin_affects_the_location_scale_model(adults):
    adults = adults.assign(born=2018 - adults["age"], far=adults["bmi"] + 300)
    by_age = mctm("systolic ~ age", adults, scale="sex + bmi", scale_shift=True)
    by_birth = mctm("systolic ~ born", adults, scale="sex + far", scale_shift=True)
    assert_allclose(by_birth.llf, by_age.llf)
    assert_allclose(by_birth.pvalues, by_age.pvalues, rtol=1e-5)
    for hypothesis in ("born", "beta[systolic,born] = 0"):
        assert_allclose(by_birth.wald_test(hypothesis), by_age.wald_test("age"), rtol=1e-5)
    assert_allclose(by_birth.cdf(adults[:9]), by_age.cdf(adults[:9]))
    farther = mctm("systolic ~ born", adults, scale="born", scale_shift=True)
    assert any("center()" in note for note in farther.summary().notes)
    centred = mctm("systolic ~ born", adults, scale="center(born)", scale_shift=True)
    assert not any("center()" in note or "scale_shift" in note for note in centred.summary().notes)
    assert any(
        "scale_shift=True" in note
        for note in mctm("systolic ~ age", adults, scale="sex", scale_shift=False).summary().notes
    )


def test_a_straight_location_scale_margin_is_normal_regression_with_a_log_linear_variance():
    x, u, y = (TABLE[name].to_numpy() for name in ("x", "u", "y1"))
    found = optimize.minimize(
        lambda p: -stats.norm.logpdf(y, p[0] + p[1] * x, np.exp(p[2] - p[3] * u / 2)).sum(), np.zeros(4)
    )
    fit = mctm("y1 ~ x", TABLE, scale="u", scale_shift=True, order=1, warp=None)
    assert_allclose(fit.llf, -found.fun)
    assert_allclose(
        fit.params[["beta[y1,x]", "gamma[y1,u]"]], [found.x[1] / np.exp(found.x[2]), found.x[3]], atol=1e-4
    )
    assert_allclose(fit.mean(POINTS), found.x[0] + found.x[1] * np.array(POINTS["x"]), atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"link": "cloglog"},
        {"scale": "u"},
        {"scale": "u", "scale_shift": True},
        {"parametrization": "conditional"},
    ],
)
def test_an_offset_is_a_shift_that_is_fixed_at_one(options):
    fit = mctm("y2 + y1 ~ g + offset(x)", TABLE, **options)
    fixed = mctm("y2 + y1 ~ g + x", TABLE, fixed={"beta[y1,x]": 1, "beta[y2,x]": 1}, **options)
    assert_allclose([fit.llf, fit.aic], [fixed.llf, fixed.aic])
    assert_allclose(fit.conf_int(), fixed.conf_int().loc[fit.params.index], atol=1e-5)
    assert_allclose(
        fit.marginal("y1").quantile(0.3, POINTS), fixed.marginal("y1").quantile(0.3, POINTS), atol=1e-6
    )


def test_offsets_add_up_and_may_be_constant_far_or_beside_their_own_term():
    free = mctm("y1 ~ x", TABLE, link="cloglog")
    beside = mctm("y1 ~ x + offset(x) + offset(2 * x) + offset(far)", TABLE.assign(far=500), link="cloglog")
    assert_allclose(beside.llf, free.llf)
    assert_allclose(beside.params["beta[y1,x]"], free.params["beta[y1,x]"] - 3)


def test_anova_knows_how_offsets_and_the_two_forms_nest():
    offset = mctm("y2 ~ offset(x)", TABLE)
    free = mctm("y2 ~ x", TABLE)
    wald = free.wald_test("beta[y2,x] = 1")
    assert_allclose(anova(offset, free)["p_value"][1], wald["p_value"], atol=0.05)
    location_scale = mctm("y2 ~ x", TABLE, scale="u", scale_shift=True)
    assert_allclose(
        anova(free, location_scale)["p_value"][1], location_scale.pvalues["gamma[y2,u]"], atol=0.01
    )
    for other in (
        (mctm("y2 ~ u", TABLE), offset),
        (location_scale, mctm("y2 ~ x + g", TABLE, scale="u", scale_shift=False)),
    ):
        with pytest.warns(MctmWarning, match="special case"):
            anova(*other)


def test_the_summarys_ratios_are_those_of_the_fitted_hazards_and_odds():
    fit = mctm("y1 + y2 ~ g + ns(x, df=3)", TABLE, link={"y1": "cloglog", "y2": "logit"})
    ratios = fit.summary().tables["ratios"]
    assert ratios["kind"].to_dict() == {"beta[y1,g[T.b]]": "hazard ratio", "beta[y2,g[T.b]]": "odds ratio"}
    groups = {"g": ["a", "b"], "x": 0.5, "y1": 0.2, "y2": 1.0}

    def fitted_ratios(distribution):
        hazards = distribution.marginal("y1").hazard(groups)
        odds = distribution.marginal("y2").sf(groups) / distribution.marginal("y2").cdf(groups)
        return hazards[1] / hazards[0], odds[1] / odds[0]

    assert_allclose(
        ratios[["estimate", "lower", "upper"]], fit.conf_int(fitted_ratios, scale="log"), rtol=1e-4
    )
    assert "above 1 means a higher hazard" in " ".join(repr(fit.summary()).split())


@pytest.mark.parametrize("options", [{"scale": "x"}, {"scale": "u", "scale_shift": True}, {"link": "probit"}])
def test_no_ratio_is_shown_where_none_is_constant(options):
    assert "ratios" not in mctm("y1 ~ x", TABLE, **{"link": "logit"} | options).summary().tables


def test_no_ratio_is_shown_beside_a_smooth_of_the_same_column():
    fit = mctm("y1 ~ x + s(x, by=g) + u", TABLE, link="logit")
    assert fit.summary().tables["ratios"].index.tolist() == ["beta[y1,u]"]
    with pytest.warns(MctmWarning, match="only the average effect of g"):
        assert fit.wald_test("g")["df"] == 1


@pytest.fixture
def fit(table):
    return mctm("y1 + y2 ~ x * g", table, cluster="site", cov_type="sandwich")


def by_hand(fit, names, matrix=None, targets=0):
    matrix = np.eye(len(names)) if matrix is None else np.array(matrix)
    gaps = matrix @ fit.params[names] - targets
    statistic = gaps @ np.linalg.solve(matrix @ fit.cov_params().loc[names, names] @ matrix.T, gaps)
    return statistic, len(matrix), stats.chi2.sf(statistic, len(matrix))


def test_a_term_is_tested_in_all_its_columns_and_margins(fit):
    main = [f"beta[{y},g[T.{level}]]" for y in ("y1", "y2") for level in "bc"]
    crossed = [name.replace(",", ",x:") for name in main]
    assert list(fit.wald_test("g").index) == ["statistic", "df", "p_value"]
    assert_allclose(fit.wald_test("g"), by_hand(fit, main))
    assert_allclose(fit.wald_test("g : x"), by_hand(fit, crossed))
    assert_allclose(fit.wald_test(["g", "x:g", "beta[y1,g[T.b]] = 0"]), by_hand(fit, main + crossed))


def test_equations_are_linear_in_the_parameters(fit):
    names = ["beta[y1,x]", "beta[y2,x]"]
    assert_allclose(fit.wald_test("beta[y1,x] = beta[y2,x]"), by_hand(fit, names, [[1, -1]]))
    assert_allclose(
        fit.wald_test("2 * beta[y1, x] + beta[y2,x] / 2 == 5e-1"), by_hand(fit, names, [[2, 0.5]], 0.5)
    )
    assert_allclose(fit.wald_test("beta[y1,x] / -2 - -3 * -beta[y2,x]"), by_hand(fit, names, [[-0.5, -3]]))
    assert_allclose(fit.wald_test("beta[y1,x] = -0.3"), by_hand(fit, names[:1], targets=-0.3))
    assert_allclose(fit.wald_test("beta[y1,x:g[T.b]]")["p_value"], fit.pvalues["beta[y1,x:g[T.b]]"])


def test_a_column_stands_for_its_functions():
    fit = mctm("y1 ~ x + I(x^2) + C(w) + ns(u, df=3) + x:g", TABLE)
    assert [fit.wald_test(text)["df"] for text in ("x", "I(x ^ 2)", "w", "u", "ns(u,df=3)")] == [
        2,
        1,
        2,
        3,
        3,
    ]


def test_pvalues_are_the_summarys_and_the_jackknifes_test_is_its_t_test():
    data = clustered([20] * 12, seed=1)
    fit = mctm("y1 + y2 ~ x", data, cluster="c", cov_type="jackknife", fixed={"beta[y2,x]": 0})
    assert fit.pvalues.equals(fit.summary().tables["coefficients"]["p_value"])
    assert fit.pvalues.dropna().index.tolist() == ["beta[y1,x]", "lambda[y2,y1,Intercept]"]
    assert_allclose(fit.wald_test("x")[["df", "p_value"]], [1, fit.pvalues["beta[y1,x]"]])


def test_p_values_are_uniform_under_the_null():
    p_values = [
        mctm("y2 + exit ~ x + g + u", rows(300, seed), order=2).wald_test(["g", "u"])["p_value"]
        for seed in range(80)
    ]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("treat", "no shift term 'treat'"),
        ("beta[y1,z] = 0", r"beta\[y1,z\] is no parameter. Did you mean"),
        ("beta[y1,x] * beta[y2,x] = 1", "linear equation"),
        ("beta[y1,x] > 0", "linear equation"),
        ("beta[y1,x] = beta[y2,x] = 0", "linear equation"),
        ("beta[y1,x], beta[y2,x]", "linear equation"),
        ("beta[y1,x] =", "linear equation"),
        ("_3 = 0", "linear equation"),
        ("x = 0", "linear equation"),
        (["beta[y1,x] = 0", "beta[y1,x] = 1"], "contradict"),
        ([], "Give a term"),
        (np.eye(2), "Give a term"),
    ],
)
def test_bad_hypotheses_are_refused(fit, hypothesis, message):
    with pytest.raises(MctmError, match=message):
        fit.wald_test(hypothesis)
