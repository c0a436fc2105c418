"""Messy input gives the clean answer, and bad input a clear error."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same_fit, correlated
from numpy.testing import assert_allclose

from mctmstat import MctmError, MctmWarning, mctm

FORMULA = "y1 + y2 ~ scale(x) + g"
FORMS = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow_dtypes": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda t: t.astype(object),
    "decimals": lambda t: t.assign(y2=t["y2"].map(Decimal)),
    "polars": lambda t: pl.from_pandas(t, nan_to_null=False),
    "polars_categorical": lambda t: pl.from_pandas(t).cast({"g": pl.Categorical}),
    "polars_enum": lambda t: pl.from_pandas(t).cast({"g": pl.Enum(["a", "b", "c", "z"])}),
    "arrow": pa.Table.from_pandas,
    "dict": lambda t: t.to_dict("list"),
    "duplicate_index": lambda t: t.set_axis([7] * len(t)),
    "shuffled_index": lambda t: t.set_axis(t.index[::-1]),
    "multi_index": lambda t: t.set_index(["site", "g"], drop=False),
    "unused_categories": lambda t: t.astype({"g": pd.CategoricalDtype(["z", "a", "b", "y", "c"])}),
    "unused_columns": lambda t: t.assign(other=np.nan, day=pd.Timestamp("2020-01-01")),
}


@pytest.fixture
def holed(table):
    for row, column in enumerate(["y1", "x", "g", "w"]):
        table[column] = table[column].where(table.index != 10 * row)
    return table


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_table_gives_the_clean_fit(holed, form):
    before = holed.copy()
    clean, fit = mctm(FORMULA, holed.dropna(), weights="w"), mctm(FORMULA, form(holed), weights="w")
    assert_same_fit(fit, clean)
    assert_allclose(fit.pdf(form(holed)), clean.pdf(holed))
    assert "596 used, 4 dropped" in str(fit.summary())
    assert holed.equals(before)


def test_narrow_dtypes_do_not_overflow(table):
    small = table.assign(x=(30 * table["x"]).round().astype("int8"), y1=table["y1"].astype("float32"))
    assert_same_fit(
        *(mctm("y1 + y2 ~ x + I(x^2)", t) for t in (small, small.astype({"x": float, "y1": float})))
    )


def test_zero_weights_drop_rows_and_their_levels(table):
    assert_same_fit(mctm(FORMULA, table, weights=table["g"] != "c"), mctm(FORMULA, table.query("g != 'c'")))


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
    "options", [{}, {"warp": None, "support": "range"}, {"dependence": "x"}, {"scale": "x"}]
)
@pytest.mark.parametrize(
    "change",
    [
        {"y1": lambda t: t.y1 * 1e-9},
        {"y1": lambda t: t.y1 * 1e9},
        {"y1": lambda t: t.y1 + 1e6},
        {"x": lambda t: 20000 + 10 * t.x},
    ],
)
def test_units_do_not_matter(table, change, options):
    formula = "y1 + y2 ~ g" if "scale" in options else "y1 + y2 ~ x"
    fits = [
        mctm(formula, t, **options).conf_int("correlation", newdata=t[:3])
        for t in (table, table.assign(**change))
    ]
    assert_allclose(*fits, atol=1e-6)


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
        def logit(x):  # hides the built-in one
            return np.tanh(x)

        cut = 0.5
        return mctm("y1 + y2 ~ logit(x) + I(x > cut)", table), logit, cut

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
    ("side", "row", "message"),
    [
        ("g", {"g": "z"}, "g has the value 'z'"),
        ("g", {"g": 2}, "g has the value 2"),
        ("C(w)", {"w": 7}, r"C\(w\) has the value 7"),
        ("x", {"x": "1,5"}, "'x' holds text such as '1,5'"),
        ("bs(x, df=4)", {"x": 9}, r"bs\(x, df=4\).*range, -3.*to 3"),
    ],
)
def test_bad_newdata(table, side, row, message):
    with pytest.raises(MctmError, match=message):
        mctm(f"y1 ~ {side}", table).quantile(0.5, row)


def with_text(table, text):
    return table["x"].astype(str).where(table.index != 5, text)


def reread(text):
    return pd.read_csv(io.StringIO(text))


BAD_DATA = {
    "comma": (
        lambda t: t.assign(y1=t.y1.astype(str).str.replace(".", ",")),
        r"'y1' holds text such as '\d,\d+'.*decimal=",
    ),
    "n/a": (lambda t: t.assign(x=with_text(t, "n/a")), "'x' holds text such as 'n/a'.*na_values="),
    "thousands": (lambda t: t.assign(x=with_text(t, "1 200")), "'1 200'"),
    "text_response": (lambda t: t.assign(y1=t.g), "'y1' holds text or an unordered factor"),
    "separator": (lambda t: reread(t.to_csv(sep=";", index=False)), "sep=';'"),
    "title_row": (lambda t: reread("Report,,,,,,\n" + t.to_csv(index=False)), "title row"),
    "date": (lambda t: t.assign(x=pd.date_range("2020", periods=len(t))), "'x' holds dates"),
    "infinity": (lambda t: t.assign(y2=t.y2.where(t.index > 1, np.inf)), "'y2' is infinite in 2 rows"),
    "duplicate": (lambda t: pd.concat([t, t.x], axis=1), "more than one column called 'x'"),
    "constant": (lambda t: t.assign(y2=3), "'y2' is constant"),
    "multiple": (lambda t: t.assign(y2=2 * t.y1), "'y1', 'y2' determine one another"),
    "monotone": (lambda t: t.assign(y2=-np.exp(t.y1)), "'y1', 'y2' determine one another"),
    "sum": (lambda t: t.assign(y2=t.y1 + t.x), "'x', 'y1', 'y2' determine one another"),
    "constant_covariate": (lambda t: t.assign(x=0.1), "'x' is constant"),
    "few_rows": (lambda t: t[:5], "at least 10 complete rows, and the data has 5"),
    "no_rows": (lambda t: t[:0], "no rows"),
    "empty_column": (lambda t: t.assign(x=np.nan), "600 in 'x'"),
    "not_a_table": (lambda t: t.to_numpy(), "must be a pandas"),
}


@pytest.mark.parametrize(("spoil", "message"), BAD_DATA.values(), ids=BAD_DATA)
def test_bad_data(table, spoil, message):
    with pytest.raises(MctmError, match=message):
        mctm("y1 + y2 ~ x", spoil(table))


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wieghts": "w"}, "Did you mean 'weights'"),
        ({"coreset": "l2hul"}, "Did you mean 'l2hull'"),
        ({"order": {"y11": 3}}, "Did you mean 'y1'"),
        ({"order": 2.5}, "whole number"),
        ({"support": (3, 1)}, "low < high"),
        ({"weights": np.ones(7)}, "length 7, but the data has 600"),
        ({"weights": "x"}, "weights in 'x' are negative"),
        ({"weights": pd.Series(1.0, range(599, -1, -1))}, "another order"),
        ({"warp": "log"}, r"'y2': \d+ of its values are at or below 0"),
        ({"coreset": "l2", "k": 5}, "least is 10"),
        ({"k": 100}, "needs a method"),
        ({"link": "logit", "parametrization": "conditional"}, "needs probit"),
        ({"fixed": {"lambda[y2,y1]": 0}}, r"Did you mean 'lambda\[y2,y1,Intercept\]'"),
        ({"strata": "x"}, "collinear"),
        ({"seed": "one"}, "seed must be"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(MctmError, match=message):
        mctm("y1 + y2 ~ x", table, **options)


def test_missing_can_raise(holed):
    with pytest.raises(MctmError, match="1 in 'y1', 1 in 'x'"):
        mctm("y1 + y2 ~ x", holed, missing="raise")


def test_an_id_as_a_factor_is_refused_before_it_is_coded():
    data = correlated(200_000, 0.5, seed=1).assign(id=lambda t: t.index)
    with pytest.raises(MctmError, match=r"limit is 8,000.*C\(id\) has 200,000 levels"):
        mctm("y1 + y2 ~ C(id)", data)


@pytest.mark.parametrize("basis", ["bernstein", "spline"])
@pytest.mark.parametrize(
    ("tie", "share"),
    [
        (lambda y: y.clip(y.quantile(0.6)), "60%"),
        (lambda y: y.clip(y.quantile(0.9)), "90%"),
        (lambda y: pd.qcut(y, 4, labels=False), "25%"),
    ],
)
def test_heavy_ties_give_a_warning_and_a_fit(table, tie, share, basis):
    with pytest.warns(MctmWarning, match=f"{share} of its values.*ordinal"):
        fit = mctm("y1 + y2 ~ 1", table.assign(y2=tie(table["y2"])), basis=basis)
    assert fit.converged
    assert 0.1 < fit.correlation().iloc[0, 1] < 0.9


def test_a_generous_support_gives_a_warning_and_tails_with_density(table):
    with pytest.warns(MctmWarning, match="cover"):
        fit = mctm("y2 ~ 1", table, warp=None, support=(-50, 50))
    assert np.isfinite(fit.logpdf({"y2": [-100, 100]})).all()
