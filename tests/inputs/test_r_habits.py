"""R's operators, functions and special terms mean what they do in R, or say how they are spelt here."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_numbers, assert_term_is, plain_table
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import MctmError, MctmWarning, load, mctm

DATA = plain_table()
x, z, g, s, k, flag = (DATA[name] for name in ("x", "z", "g", "s", "k", "flag"))
MEANINGS = {
    "I(x > 0 & flag)": (x > 0) & flag,
    "I(k == 1 | flag)": (k == 1) | flag,
    "I(x > 0 && z < 3 || k == 2)": (x > 0) & (z < 3) | (k == 2),
    "I((flag | x > 1) == 0)": ~(flag | (x > 1)),
    "I((x > 0) + (z > 2))": (x > 0).astype(int) + (z > 2),
    "I((x > 0) - flag * 2)": (x > 0) - 2 * flag,
    "I(-(x > 0))": -1.0 * (x > 0),
    "exp(x > 0)": np.exp(1.0 * (x > 0)),
    "I(0 < x < 1)": x.between(0, 1),
    "I(!flag)": ~flag,
    "I(!x > 0)": x <= 0,
    "I(!flag & k != 2)": ~flag & (k != 2),
    "I((x + 1)^2)": (x + 1) ** 2,
    "I(z^(1/2))": np.sqrt(z),
    "I((-x)^2)": x**2,
    "I(-x^2)": -(x**2),
    "I((x * z)^2 / 2)": (x * z) ** 2 / 2,
    "I(g %in% c('a', 'c'))": g != "b",
    "I(!g %in% c('a'))": g != "a",
    "I(x * k %in% c(1, 2))": x * (k <= 2),
    "I((2 * k) %in% c(2, 4))": k <= 2,
    "I(2 * k %% 3)": 2 * (k % 3),
    "I(k %/% 2L)": k // 2,
    "ifelse(x > 0, z, 0)": z * (x > 0),
    "ifelse(g == 'a', 'p', 'q')": g != "a",
    "pmin(x, 1)": x.clip(upper=1),
    "pmax(x, z - 3, 0)": np.maximum(x, z - 3).clip(lower=0),
    "as.numeric(flag)": flag,
    "as.numeric(s)": s.cat.codes + 1,
    "as.integer(z)": np.floor(z),
    "log(z, 2)": np.log2(z),
    "log(z, base = 10)": np.log10(z),
    "round(z, digits = 1)": z.round(1),
    "pnorm(x)": stats.norm.cdf(x),
    "I(flag == T)": flag,
    "relevel(g, ref = 'b')": pd.Categorical(g, ["b", "a", "c"]),
    "relevel(factor(k), 3)": pd.Categorical(k, [3, 1, 2, 4]),
    "factor(k, c(3, 1, 2, 4))": pd.Categorical(k, [3, 1, 2, 4]),
    "cut(x, c(-Inf, 0, 1, Inf))": pd.cut(x, [-np.inf, 0, 1, np.inf]),
    "interaction(g, h)": pd.Categorical(g + "." + DATA["h"], ["a.u", "b.u", "c.u", "a.v", "b.v", "c.v"]),
    "I(x * k %/% 2 %% 2)": x * (k // 2 % 2),
    "I(k %in% c('1', 2))": k <= 2,
    "relevel(factor(k), ref='2')": pd.Categorical(k, [2, 1, 3, 4]),
    "factor(k, levels=c('4', '3', '2', '1'))": pd.Categorical(k, [4, 3, 2, 1]),
    "cut(z, c(0, 2, 3, 9), labels=FALSE)": np.digitize(z, [2, 3]) + 1,
}


@pytest.mark.parametrize("term", MEANINGS)
def test_a_term_has_rs_meaning_and_keeps_it_in_a_file(term, tmp_path):
    assert_term_is(term, DATA, MEANINGS[term])
    fit = mctm(f"y ~ {term}", DATA)
    fit.save(tmp_path / "fit.mctm")
    assert_allclose(load(tmp_path / "fit.mctm").logpdf(DATA[:3]), fit.logpdf(DATA)[:3])


def test_terms_that_were_read_rightly_keep_their_names():
    fit = mctm(
        'y ~ I(x^2) + I((x>0)&(z<2)) + np.log( z ) + C(g,contr.treatment("b")) + as.factor(h)',
        DATA,
        adapt=False,
    )
    assert [name[7:-1] for name in fit.params.index[7:]] == [
        "I(x ^ 2)",
        "I((x > 0) & (z < 2))",
        "np.log(z)",
        "C(g, contr.treatment('b'))[T.a]",
        "C(g, contr.treatment('b'))[T.c]",
        "factor(h)[T.v]",
    ]


def test_an_event_has_rs_precedence():
    assert_same_numbers(mctm("Surv(t, t < 9 & flag) ~ x", DATA), mctm("Surv(t, flag) ~ x", DATA))


def test_a_power_of_a_response_is_taken():
    assert_same_numbers(mctm("t^2 + y ~ x", DATA), mctm("I(t * t) + y ~ x", DATA))


@pytest.mark.parametrize("side", ["x + x^2", "x + x**3", "x + (x)^2", "x * x", "z + x:x"])
def test_a_power_among_terms_is_warned_of(side):
    with pytest.warns(MctmWarning, match=r"I\(x\^2\)"):
        mctm(f"y ~ {side}", DATA)


def test_a_power_of_a_sum_is_its_interactions():
    assert_same_numbers(mctm("y ~ (x + z)^2", DATA), mctm("y ~ x * z", DATA))


@pytest.mark.parametrize("side", ["x:flag", "flag / x", "z + x:I(z > 2)"])
def test_a_boolean_that_r_would_code_otherwise_is_a_factor(side):
    as_factor = side.replace("flag", "C(flag)").replace("I(z", "C(z")
    assert_same_numbers(mctm(f"y ~ {side}", DATA), mctm(f"y ~ {as_factor}", DATA))


def test_a_boolean_beside_its_lower_terms_is_rs_model():
    assert_allclose(mctm("y ~ x * flag", DATA).llf, mctm("y ~ C(flag) / x", DATA).llf)


def test_nesting_has_no_main_effect():
    assert list(mctm("y ~ x %in% g", DATA, adapt=False).params.index[7:]) == [
        f"beta[y,x:g[{level}]]" for level in "abc"
    ]


@pytest.mark.parametrize("name", ["yield", "class", "lambda", "in", "wave.1", "is.big"])
def test_names_that_python_could_not_read(name):
    assert_same_numbers(mctm(f"y ~ log({name})", DATA.rename(columns={"z": name})), mctm("y ~ log(z)", DATA))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + strata(g)", 'strata="g"'),
        ("y ~ x + cluster(k)", "cluster="),
        ("y ~ x + frailty(g)", "cluster="),
        ("y | g ~ x", "strata="),
        ("y ~ pspline(x)", r"s\(x\)"),
        ("y ~ I(x - mean(x))", r"center\(\)"),
        ("y ~ !flag", r"I\(!flag\)"),
        ("y ~ x > 0", r"I\(x > 0\)"),
        ("y ~ g %in% c('a')", r"in I\(\)"),
        ("y ~ I(k %in% 1:2)", r"c\(1, 2, 3\)"),
        ("y ~ I(x * !flag)", "brackets"),
        ("y ~ log(d$z)", "without its table"),
        ("y ~ as.numeric(g)", "unordered factor"),
        ("y ~ I(g > 'a')", "no order"),
        ("y ~ relevel(g, 'd')", "'d' is not among"),
        ("y ~ poly(x, z)", "one column"),
        ('Surv(t, z, type="interval2") ~ 1', r"Interval\(low, high\)"),
    ],
)
def test_what_has_another_spelling_says_so(formula, message):
    with pytest.raises(MctmError, match=message):
        mctm(formula, DATA)


def test_an_imported_function_goes_before_rs():
    from pandas import cut  # noqa: F401  (the formula borrows it)

    assert (
        "beta[y,cut(z, [0, 3, 9], labels=False)]" in mctm("y ~ cut(z, [0, 3, 9], labels=False)", DATA).params
    )


def test_events_coded_as_in_r_get_rs_advice():
    data = DATA.assign(status=1 + flag, cause=k)
    with pytest.raises(MctmError, match="status == 2"):
        mctm("Surv(t, status) ~ x", data)
    with pytest.raises(MctmError, match="Say which code") as caught:
        mctm("Surv(t, cause) ~ x", data)
    assert "== 1" not in str(caught.value)


@pytest.mark.parametrize("term", ["x.fillna(0)", "ifelse(is.na(x), 0, x)", "np.nan_to_num(x)"])
def test_filled_rows_are_used(term):
    holed = DATA.assign(x=x.mask(k == 1))
    assert_term_is(term, holed, holed["x"].fillna(0))
    fit = mctm(f"y ~ {term} + is.na(x)", holed)
    assert fit.nobs == len(holed)
    assert fit.logpdf(holed).notna().all()
    assert "POOR" not in repr(fit.summary())
    assert mctm(f"y ~ {term} + x:z", holed).nobs == (k > 1).sum()


def test_a_value_is_missing_where_r_would_have_none():
    a, b = x.mask(k <= 2), z.mask(k % 2 == 0)
    holed = DATA.assign(a=a, b=b)
    for term in ("a.fillna(b)", "ifelse(is.na(a), b, a)"):
        assert_term_is(term, holed, a.fillna(b))
    assert_term_is("ifelse(is.na(a) & flag, 0, a > 0)", holed, (1.0 * (a > 0)).mask(a.isna() & ~flag))
    assert_term_is("I(is.na(a) | b > 3)", holed, (1.0 * (a.isna() | (b > 3))).mask(a.notna() & b.isna()))


def test_an_ordinal_response_from_cut():
    made = DATA.assign(grade=pd.cut(DATA["y"], [-np.inf, 0, 1, np.inf]))
    for response in (
        "ordered(cut(y, c(-Inf, 0, 1, Inf)))",
        "cut(y, c(-Inf, 0, 1, Inf), ordered_result=TRUE)",
    ):
        assert_same_numbers(mctm(f"{response} ~ x", DATA), mctm("grade ~ x", made))


def test_a_high_power_of_a_few_terms_is_within_the_limit():
    data = DATA.join(pd.DataFrame(np.random.default_rng(1).normal(size=(len(DATA), 6)), columns=[*"ABDEGH"]))
    assert len(mctm("y ~ (A + B + D + E + G + H)^6", data, adapt=False).params) == 7 + 63


def test_a_factor_can_be_filled_with_a_new_level():
    assert_term_is("g.fillna('none')", DATA.assign(g=g.mask(k == 1)), pd.Categorical(g.mask(k == 1, "none")))
