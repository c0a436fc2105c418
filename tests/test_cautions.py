"""Answers that would be silently wrong come with a warning or an error."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit
from numpy.testing import assert_allclose

from mctmstat import CoresetStream, MctmError, MctmWarning, anova, build_coreset, datasets, mctm


def chunks(data, change=lambda number, part: part):
    return lambda: (
        change(number, data[start : start + 200]) for number, start in enumerate(range(0, len(data), 200))
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_tail_beyond_the_censoring_limit_continues_sensibly(seed):
    y = np.exp(np.random.default_rng(seed).normal(size=2000))
    fit = mctm("Surv(time, event) ~ 1", {"time": np.minimum(y, 0.5), "event": y < 0.5})
    assert_allclose(fit.quantile([0.3, 0.5]).iloc[0], [0.59, 1], rtol=0.6)


def test_undetected_mercury_stays_near_its_limit(adults):
    fit = mctm(
        "Surv(mercury, ~undetected, type='left') ~ 1",
        adults.assign(undetected=adults["mercury"] == 0.2),
        warp="log",
    )
    assert 0.01 < fit.quantile(0.05).iloc[0, 0] < 0.2


def test_a_flat_censored_tail_is_warned_of(adults):
    with pytest.warns(MctmWarning, match="lower tail of 'mercury' is all but flat"):
        mctm("Surv(y=mercury, event=mercury > 0.2, type='left') ~ 1", adults, warp="log", support=(0.2, 12))


def test_current_status_data_is_not_entirely_censored(table):
    visit = np.random.default_rng(1).normal(size=len(table))
    data = table.assign(
        low=np.where(table["y2"] > visit, visit, np.nan), high=np.where(table["y2"] > visit, np.nan, visit)
    )
    fit = mctm("Interval(low=low, high=high) ~ x", data, order=1, warp=None)
    assert abs(fit.params["beta[low,x]"] + 0.3) < 3 * fit.bse["beta[low,x]"]
    assert_same_fit(fit, mctm("Interval(low, high) ~ x", chunks(data), order=1, warp=None), 1e-5)


@pytest.mark.parametrize("form", [lambda data: data, chunks])
def test_a_level_of_one_row_makes_the_sandwich_warn(table, form):
    fit = mctm("y1 + y2 ~ g", form(table.assign(g=table["g"].mask(table.index == 9, "z"))))
    with pytest.warns(MctmWarning, match="Very few rows have 'g=z'"):
        assert "g=z" in fit.summary().notes[0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"g": lambda t: t.g.mask(t.index < 20, t.g + " ")}, {}, "differ only in spelling"),
        ({"w": 1 / 600}, {"weights": "w"}, 'weight_type="sampling"'),
        ({}, {"cluster": "w"}, "only 3 clusters"),
    ],
)
def test_warnings(table, change, options, message):
    with pytest.warns(MctmWarning, match=message):
        mctm("y1 + y2 ~ g", table.assign(**change), **options).conf_int()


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


def test_what_a_formula_borrows_is_kept_and_can_be_pickled(table):
    limits = [0.5]
    formula = "y1 ~ I(x > limits[0]) + pd.cut(x, [-9, -1, 9]) + I(math.pi * site) + I((w > 1) & ~(site > 9))"
    fit = mctm(formula, table)
    assert_same_fit(fit, mctm(formula, chunks(table)))
    before, limits[0] = fit.pdf(table), math.inf
    assert pickle.loads(pickle.dumps(fit)).pdf(table).equals(before)


def test_a_coreset_does_not_stand_for_other_rows():
    people = datasets.nhanes()
    narrow, wide = (
        build_coreset(f"weight_kg + height_cm {more} ~ 1", people, k=300, seed=1) for more in ("+ hba1c", "")
    )
    with pytest.warns(MctmWarning, match="also complete in 'hba1c'"):
        mctm("weight_kg + height_cm ~ 1", coreset=narrow)
    with pytest.warns(MctmWarning), pytest.raises(MctmError, match="does not stand for"):
        mctm("weight_kg + height_cm ~ 1", people, coreset=narrow)
    with pytest.raises(MctmError, match="lack a value"):
        mctm("weight_kg + height_cm ~ hba1c", coreset=wide)
    with pytest.warns(MctmWarning, match="not built for 'sex'"):
        mctm("weight_kg + height_cm ~ sex", coreset=wide)


def test_options_given_with_a_coreset(table):
    coreset = build_coreset("y1 + y2 ~ 1", table, k=200, order=3, seed=1)
    assert mctm("y1 + y2 ~ 1", coreset=coreset, order={"y1": 2}).summary().tables["margins"][
        "order"
    ].tolist() == [2, 3]
    with pytest.raises(MctmError, match="needs all the rows"):
        mctm("y1 + y2 ~ 1", coreset=coreset, basis="auto")


def test_anova_checks_nesting_on_the_rows(table):
    def p_value(small, large, **options):
        return anova(mctm(f"y1 + y2 ~ {small}", table, **options), mctm(f"y1 + y2 ~ {large}", table))[
            "p_value"
        ].iloc[1]

    assert 0 < p_value("x", "ns(x, 3)") < 1
    assert p_value("x", "x", fixed={"beta[y1,x]": 0}) < 0.001
    with pytest.warns(MctmWarning, match="special case"):
        assert np.isnan(p_value("ns(x, 2)", "poly(x, 3) + g"))


def test_the_delta_method_refuses_a_random_function(table):
    with pytest.raises(MctmError, match="random"):
        mctm("y1 ~ 1", table).conf_int(lambda d: d.sample(100).mean())


@pytest.mark.parametrize("labels", [None, ["low", "mid", "high"], [1, 2, 3]])
def test_ordinal_levels_survive_every_source(table, tmp_path, labels):
    data = table.assign(
        grade=pd.cut(table["y2"], [-9, -0.5, 0.7, 9], labels=labels),
        flag=table["site"] > 20,
        dose=table["w"].astype("category"),
    )
    formula = "y1 + grade ~ dose"
    fit = mctm(formula, data)
    assert_same_fit(mctm(formula, chunks(data)), fit, 1e-5)
    with pytest.warns(MctmWarning, match="all the rows"):
        assert_allclose(
            mctm(formula, coreset=CoresetStream(formula, 700).update(data).coreset()).llf, fit.llf
        )
    if labels:
        data.to_parquet(tmp_path, partition_cols=["flag"])
        assert_allclose(
            mctm(f"{formula} + flag", tmp_path).pdf(data),
            mctm(f"{formula} + flag", data).pdf(data),
            rtol=1e-6,
        )


def test_parts_must_agree_on_an_ordinal_order(table):
    data = table.assign(grade=pd.cut(table["y2"], [-9, -0.5, 0.7, 9], labels=["low", "mid", "high"]))
    one_as_text = chunks(data, lambda number, part: part.astype({"grade": str}) if number == 1 else part)
    assert_same_fit(mctm("y1 + grade ~ 1", one_as_text), mctm("y1 + grade ~ 1", data), 1e-5)
    reordered = chunks(
        data,
        lambda number, part: part.assign(
            grade=part["grade"].cat.reorder_categories(np.roll(["low", "mid", "high"], number))
        ),
    )
    own_level = [
        part.assign(grade=part["grade"].cat.remove_unused_categories()) for _, part in data.groupby("grade")
    ]
    for source in (reordered, lambda: own_level):
        with pytest.raises(MctmError, match="do not agree on one order"):
            mctm("y1 + grade ~ 1", source)


def test_a_stream_is_not_merged_twice(table):
    first, second = (CoresetStream("y1 + y2 ~ 1", 100).update(table) for _ in range(2))
    with pytest.raises(MctmError, match="already"):
        first.merge(second).merge(second)
