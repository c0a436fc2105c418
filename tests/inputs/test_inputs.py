"""Messy input gives the clean answer, and bad input a clear error."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, chunks, correlated
from numpy.testing import assert_allclose

from mctmstat import MctmError, MctmWarning, mctm

FORMULA = "y1 + y2 ~ scale(x) + g"


@pytest.fixture
def holed(table):
    for row, column in enumerate(["y1", "x", "g", "w"]):
        table[column] = table[column].where(table.index != 10 * row)
    return table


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


def test_current_status_data_is_not_entirely_censored(table):
    visit = np.random.default_rng(1).normal(size=len(table))
    data = table.assign(
        low=np.where(table["y2"] > visit, visit, np.nan), high=np.where(table["y2"] > visit, np.nan, visit)
    )
    fit = mctm("Interval(low=low, high=high) ~ x", data, order=1, warp=None)
    assert abs(fit.params["beta[low,x]"] + 0.3) < 3 * fit.bse["beta[low,x]"]
    assert_same_fit(fit, mctm("Interval(low, high) ~ x", chunks(data), order=1, warp=None), 1e-5)


def test_series_in_another_order_are_warned_of(table):
    shuffled = table.sort_values("x")
    with pytest.warns(MctmWarning, match="another order"):
        mctm("y1 + y2 ~ 1", shuffled, weights=table["w"])
    with pytest.warns(MctmWarning, match="different orders"):
        mctm("y1 + y2 ~ 1", {"y1": table["y1"], "y2": shuffled["y2"]})


@pytest.mark.parametrize(
    ("side", "column", "message"),
    [
        ("v", lambda t: "2020-01-" + (t.w + 10).astype(str), "dates as text"),
        ("v", lambda t: t.site.astype(str) + " kg", r"text such as '\d+ kg'"),
        ("I(v > v.quantile(0.9))", lambda t: t.x, "depends on the other rows"),
        ("v.clip(upper=v.quantile(0.99))", lambda t: t.x, "depends on the other rows"),
    ],
)
def test_refused_covariates(table, side, column, message):
    with pytest.raises(MctmError, match=message):
        mctm(f"y1 ~ {side}", table.assign(v=column))


def test_zero_weights_drop_rows_and_their_levels(table):
    assert_same_fit(mctm(FORMULA, table, weights=table["g"] != "c"), mctm(FORMULA, table.query("g != 'c'")))


@pytest.mark.parametrize(
    "options", [{}, {"warp": None, "support": "range"}, {"dependence": "x"}, {"scale": "x"}]
)
@pytest.mark.parametrize(
    ("change", "adapt"),
    [
        ({"y1": lambda t: t.y1 * 1e-9}, True),
        ({"y1": lambda t: t.y1 * 1e9}, True),
        ({"y1": lambda t: t.y1 + 1e6}, False),  # the default follows a bound at zero
        ({"x": lambda t: 20000 + 10 * t.x}, True),
    ],
)
def test_units_do_not_matter(table, change, adapt, options):
    formula = "y1 + y2 ~ g" if "scale" in options else "y1 + y2 ~ x"
    fits = [
        mctm(formula, t, adapt=adapt, **options).conf_int("correlation", newdata=t[:3])
        for t in (table, table.assign(**change))
    ]
    assert_allclose(*fits, atol=1e-6)


@pytest.mark.parametrize(
    ("side", "row", "message"),
    [
        ("g", {"g": "z"}, "g has the value 'z'"),
        ("g", {"g": 2}, "g has the value 2"),
        ("C(w)", {"w": 7}, r"C\(w\) has the value 7"),
        ("x", {"x": "1,5"}, "'x' holds text such as '1,5'"),
    ],
)
def test_bad_newdata(table, side, row, message):
    with pytest.raises(MctmError, match=message):
        mctm(f"y1 ~ {side}", table).quantile(0.5, row)


@pytest.mark.parametrize(("spoil", "message"), BAD_DATA.values(), ids=BAD_DATA)
def test_bad_data(table, spoil, message):
    with pytest.raises(MctmError, match=message):
        mctm("y1 + y2 ~ x", spoil(table))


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
        mctm("y1 + y2 ~ x", table, adapt=False, **options)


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
    with pytest.warns(MctmWarning, match=f"{share} of its values"):
        fit = mctm("y1 + y2 ~ 1", table.assign(y2=tie(table["y2"])), basis=basis, adapt=False)
    assert fit.converged
    assert 0.1 < fit.correlation().iloc[0, 1] < 0.9


def test_a_generous_support_gives_a_warning_and_tails_with_density(table):
    with pytest.warns(MctmWarning, match="cover"):
        fit = mctm("y2 ~ 1", table, warp=None, support=(-50, 50))
    assert np.isfinite(fit.logpdf({"y2": [-100, 100]})).all()
