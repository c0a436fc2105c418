from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import MctmError, MctmWarning, anova, mctm


def test_anova_checks_nesting_on_the_rows(table):
    def p_value(small, large, **options):
        return anova(mctm(f"y1 + y2 ~ {small}", table, **options), mctm(f"y1 + y2 ~ {large}", table))[
            "p_value"
        ].iloc[1]

    assert 0 < p_value("x", "ns(x, 3)") < 1
    assert p_value("x", "x", fixed={"beta[y1,x]": 0}) < 0.001
    with pytest.warns(MctmWarning, match="special case"):
        assert np.isnan(p_value("ns(x, 2)", "poly(x, 3) + g"))


def test_anova_is_the_likelihood_ratio_test(table):
    small, large = mctm("y1 + y2 ~ x", table), mctm("y2 + y1 ~ x + g", table)
    row = anova(small, large).iloc[1]
    assert (row["df"], row["aic"]) == (4, large.aic)
    assert_allclose(row["p_value"], stats.chi2.sf(2 * (large.llf - small.llf), 4))
    assert anova(large, small).iloc[1]["p_value"] == row["p_value"]


def test_anova_refuses_what_cannot_be_compared(table):
    fit = mctm("y1 + y2 ~ x", table)
    for other, cause in [
        (mctm("y1 + y2 ~ x", table[1:]), "different rows"),
        (mctm("y1 + y2 ~ x", table.assign(y2=table["y2"] + 1)), "different rows"),
        (mctm("log(y1) + y2 ~ x", table), "different responses"),
        (mctm("y1 + y2 ~ x", table, coreset="l2", k=200, seed=1), "sampled coreset"),
    ]:
        with pytest.raises(MctmError, match=cause):
            anova(fit, other)
    for other, cause in [
        (mctm("y1 + y2 ~ g", table), "special case"),
        (mctm("y1 + y2 ~ x + g", table, cluster="site"), "clusters"),
    ]:
        with pytest.warns(MctmWarning, match=cause):
            assert np.isnan(anova(fit, other).iloc[1]["p_value"])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("y", "Surv(y, y < 300)"),
        ("Surv(y, y < 250)", "Surv(y, y < 300)"),
        ("Surv(y, seen)", "Surv(y, seen, 'left')"),
    ],
)
@pytest.mark.filterwarnings("ignore:The censored upper tail")
def test_anova_refuses_fits_that_are_censored_differently(first, second):
    rng = np.random.default_rng(1)
    data = {"y": rng.gamma(4, 60, 500), "x": rng.normal(size=500), "seen": rng.random(500) < 0.8}
    with pytest.raises(MctmError, match="censoring"):
        anova(mctm(f"{first} ~ 1", data), mctm(f"{second} ~ x", data))
    assert anova(mctm(f"{second} ~ 1", data), mctm(f"{second} ~ x", data))["p_value"].iloc[1] > 0.01


@pytest.mark.parametrize("dependence", ["0", "0 + x"])
def test_a_larger_model_without_the_smaller_ones_dependence_gets_no_p_value(table, dependence):
    # The covariate explains more than the weak dependence does, so the larger model does fit better.
    small = mctm("y2 + y3 ~ 1", table)
    large = mctm("y2 + y3 ~ x + g", table, dependence=dependence)
    assert large.llf > small.llf
    with pytest.warns(MctmWarning, match="special case"):
        assert np.isnan(anova(small, large)["p_value"].iloc[1])


@pytest.mark.parametrize("dependence", ["1", "x", "0 + g"])
def test_independence_and_a_constant_lambda_are_special_cases(table, dependence):
    fits = [mctm("y1 + y2 ~ x", table, dependence=own) for own in dict.fromkeys(["0", "1", dependence])]
    assert anova(*fits)["p_value"].iloc[1:].between(0, 1).all()


def p_value_between(table, small, large):
    """Each model is its formula and its options."""
    fits = [mctm(formula, table, order=2, **options) for formula, options in (small, large)]
    return anova(*fits)["p_value"].iloc[1]


NO_SLOPE = {"fixed": {"beta[y1,x]": 0}}
NO_LAMBDA_IN_A = {"dependence": "g", "fixed": {"lambda[y2,y1,Intercept]": 0}}


@pytest.mark.parametrize(
    ("small", "large"),
    [
        # The larger model fixes a term that the smaller has under another name.
        (("y1 ~ scale(x)", {}), ("y1 ~ x + y2 + y3", NO_SLOPE)),
        (("y1 ~ g:x", {}), ("y1 ~ g * x + y2 + y3", NO_SLOPE)),
        (
            ("y1 ~ 1", {"scale": "scale(w)"}),
            ("y1 ~ x", {"scale": "w + g", "fixed": {"gamma[y1,w]": 0}}),
        ),
        (("y1 + y2 ~ 1", {"dependence": "0 + g"}), ("y1 + y2 ~ x + y3", NO_LAMBDA_IN_A)),
        (
            ("y1 + y2 ~ 1", {}),
            ("y1 + y2 ~ x + y3", {"dependence": "0 + g", "fixed": {"lambda[y2,y1,g[a]]": 0}}),
        ),
        # Theta is linear in a number among the strata, and a scale term is not.
        (("y1 ~ 1", {"scale": "x"}), ("y1 ~ y2", {"strata": "x"})),
        # A scale term multiplies the strata's theta, and leaves a shift alone.
        (("y1 ~ g", {"scale": "w"}), ("y1 ~ x", {"scale": "w", "strata": "g"})),
    ],
)
def test_models_that_only_share_their_columns_get_no_p_value(table, small, large):
    with pytest.warns(MctmWarning, match="special case"):
        assert np.isnan(p_value_between(table, small, large))


@pytest.mark.parametrize(
    ("small", "large"),
    [
        (("y1 ~ scale(y2)", {}), ("y1 ~ x + y2 + y3", NO_SLOPE)),
        (("y1 ~ x", {"fixed": {"beta[y1,x]": 0.4}}), ("y1 ~ x + g", {"fixed": {"beta[y1,x]": 0.4}})),
        (("y1 ~ g", {}), ("y1 ~ x + w", {"strata": "g", **NO_SLOPE})),
        (("y1 + y2 ~ 1", {"dependence": "0"}), ("y1 + y2 ~ 1", NO_LAMBDA_IN_A)),
        (("y1 + y2 ~ 1", {}), ("y1 + y2 ~ 1", {"dependence": "x + w", "fixed": {"lambda[y2,y1,x]": 0}})),
        (("y1 ~ g", {"scale": "g"}), ("y1 ~ 1", {"strata": "g"})),
        (("y1 ~ 1", {"scale": "I(1 * (x > 0))"}), ("y1 ~ 1", {"strata": "I(1 * (x > 0))"})),
        (("y1 ~ x", {}), ("y1 ~ 1", {"strata": "x"})),
    ],
)
def test_special_cases_under_fixed_terms_and_strata(table, small, large):
    assert 0 <= p_value_between(table, small, large) <= 1


def test_a_fit_without_totals_is_still_compared_by_its_values(table):
    def fitted(covariates, unit):
        return mctm(f"I(y1 / unit) ~ {covariates}", table)

    old = fitted("1", unit=1)
    profiles = old._record.design.profiles
    for name, profile in profiles.items():
        profiles[name] = replace(profile, totals=None)  # as from a file of format 1
    assert anova(old, fitted("x", unit=1))["p_value"].iloc[1] < 0.001
    with pytest.raises(MctmError, match="the values of"):
        anova(old, fitted("w", unit=10))
