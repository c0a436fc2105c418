import math
import pickle

import numpy as np
import pandas as pd  # noqa: F401  (a formula borrows it)
import pytest
from helpers import assert_same_fit, chunks
from numpy.testing import assert_allclose

from mctmstat import MctmError, mctm


def test_what_a_formula_borrows_is_kept_and_can_be_pickled(table):
    limits = [0.5]
    formula = "y1 ~ I(x > limits[0]) + pd.cut(x, [-9, -1, 9]) + I(math.pi * site) + I((w > 1) & ~(site > 9))"
    fit = mctm(formula, table)
    assert_same_fit(fit, mctm(formula, chunks(table)))
    before, limits[0] = fit.pdf(table), math.inf
    assert pickle.loads(pickle.dumps(fit)).pdf(table).equals(before)


@pytest.mark.parametrize(
    "name", ["Sepal.Length", "größe", "b-foo", "body mass", "C", "log", "class", "µg", "a^b", "a~b"]
)
def test_awkward_names(table, name):
    clean = mctm("y1 + y2 ~ x + log(x + 9) + C(g)", table)
    assert_same_fit(
        mctm(f"y1 + y2 ~ `{name}` + log(`{name}` + 9) + C(g)", table.rename(columns={"x": name})), clean
    )
    fit = mctm(f"`{name}` + y2 ~ x + log(x + 9) + C(g)", table.rename(columns={"y1": name}))
    assert_same_fit(fit, clean)
    assert fit.responses[0] == name


def test_dotted_names_need_no_backticks(table):
    fit = mctm(
        "log(Sepal.Length) + y2 ~ Petal.Width",
        table.rename(columns={"y1": "Sepal.Length", "x": "Petal.Width"}),
    )
    assert_same_fit(fit, mctm("log(y1) + y2 ~ x", table))


@pytest.mark.parametrize(
    ("habit", "plain"),
    [
        ("cbind(y1, y2) ~ x", "y1 + y2 ~ x"),
        ("y1 + y2 ~ factor(g)", "y1 + y2 ~ g"),
        ("y1 + y2 ~ 0 + g", "y1 + y2 ~ g"),
        ("y1 + y2 ~ C(g, contr.treatment('b'))", "y1 + y2 ~ g"),
        ("y1 + y2 ~ x + I(1 + 2*x^2)", "y1 + y2 ~ poly(x, 2)"),
        ("y1 + y2 ~ ns(x, df=4)", "y1 + y2 ~ ns(x, 4)"),
        ("y1 + y2 ~ ns(x, knots=c(-1, 1))", "y1 + y2 ~ cr(x, knots=[-1, 1])"),
        ("y1 + y2 ~ bernstein(x, 3, (-5, 5))", "y1 + y2 ~ poly(x, 3)"),
        ("sqrt(y1) + y2 ~ .", "np.sqrt(y1) + y2 ~ y3 + x + g + w + site"),
        ("y1 + y2 ~ . - site - w", "y1 + y2 ~ y3 + x + g"),
    ],
)
def test_r_habits(table, habit, plain):
    assert_allclose(mctm(habit, table).llf, mctm(plain, table).llf)


def test_the_callers_functions_and_constants(table):
    def fit_here():
        def squash(x):
            return np.tanh(x)

        cut = 0.5
        return mctm("y1 + y2 ~ squash(x) + I(x > cut)", table), squash, cut

    plain = table.assign(u=np.tanh(table["x"]), v=table["x"] > 0.5)
    assert_allclose(fit_here()[0].pdf(table), mctm("y1 + y2 ~ u + v", plain).pdf(plain))


@pytest.mark.parametrize(
    "side",
    [
        "g",
        "C(site > 9)",
        "factor(w)",
        "scale(x)",
        "center(x):g",
        "poly(x, 3)",
        "bs(x, df=5)",
        "ns(x, 3)",
        "cr(x, df=4)",
    ],
)
def test_one_row_has_the_value_that_it_has_in_the_table(table, side):
    fit = mctm(f"y1 + y2 ~ {side}", table)
    assert_allclose([fit.pdf(table[7:8]).iloc[0], fit.pdf(table.iloc[7]).iloc[0]], fit.pdf(table)[7])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y1 + y22 ~ 1", "no column 'y22'. Did you mean 'y2'"),
        ("y1 ~ log(sitte)", "Did you mean 'site'"),
        ("y1 ~ . - sitte", "Did you mean 'site'"),
        ("y1 ~ sqr(x)", "Did you mean 'sqrt'"),
        ("y1 + body mass ~ 1", "`body mass`"),
        ("y1 ~ b-foo", "`b-foo`"),
        ("y1 + y2", "y1 \\+ y2 ~ 1"),
        ("y1 + y1 ~ 1", "'y1' appears more than once"),
        ("y1 + y2 ~ log(y1)", "'y1' is both a response and a covariate"),
        ("y1 * y2 ~ 1", r"'y1 \* y2' is not one response"),
        ("y1 - y2 ~ 1", "not one response"),
        ("y1 ~ x + I(2 * x)", r"'x', 'I\(2 \* x\)' are collinear"),
        ("log(y2) ~ 1", r"log\(y2\) is undefined or infinite in \d+ rows"),
        ("y1 ~ I(x - x.mean())", "depends on the other rows"),
        ("y1 + y2 ~ id", "id has 600 levels"),
    ],
)
def test_bad_formulas(table, formula, message):
    table = table.assign(**{"body mass": table.y2, "b-foo": table.x, "id": [f"p{i}" for i in table.index]})
    with pytest.raises(MctmError, match=message):
        mctm(formula, table)
