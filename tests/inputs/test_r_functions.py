"""The formulas' functions against R's own columns, argument by argument."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_numbers, plain_table
from numpy.testing import assert_allclose

from mctmstat import MctmError, MctmWarning, load, mctm
from mctmstat.inputs.design.options import Options
from mctmstat.inputs.sources.reading import read_new
from mctmstat.inputs.tables.table import Table

FOLDER = Path(__file__).parents[1] / "reference" / "formulas"
IN_R = json.loads((FOLDER / "expected.json").read_text())
ROWS = pd.read_csv(FOLDER / "data.csv", dtype={"digit": str}).assign(y=np.arange(46.0))
DATA = plain_table()
PLAIN = {"order": 2, "adapt": False}


def columns_and_levels(term):
    """Learnt from the first 40 rows, for all of them."""
    variables = read_new(f"y ~ {term}", ROWS[:40], Options(), {}).variables
    plan = variables.formulas
    block, _ = plan.blocks[0].learn(variables.values, 40, plan.expressions)
    columns = plan.read(Table(ROWS), ROWS.columns)
    values = {text: expression(columns) for text, expression in plan.covariates.items()}
    return block(values, len(ROWS)), next(iter(plan.covariates.values())).levels


@pytest.mark.parametrize("term", IN_R)
def test_a_term_has_the_columns_that_r_gives_it(term):
    ours, levels = columns_and_levels(term)
    theirs = np.array(IN_R[term]["columns"])
    if term.startswith("ns("):  # another basis of the same curves
        assert ours.shape == theirs.shape
        ours = np.linalg.lstsq(ours.T[:40], theirs.T[:40])[0].T @ ours
    assert_allclose(ours, theirs, atol=1e-8)
    if term.startswith(("cut(", "factor(")) and levels:
        assert list(map(str, levels)) == IN_R[term]["levels"]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(k > '2')", "by the alphabet"),
        ("I(k == 'two')", "values are numbers"),
        ("I(k.astype(str) == '1')", "the data spells '1.0'"),
        ("I(ifelse(flag, 'Yes', 'No') != 'no')", "the data spells 'No'"),
        ("relevel(factor(k + 1), ref=2.0)", "ref='2' or ref='3'"),
        ("I(g == 1)", "compares text, such as 'a', with the number 1"),
        ("I(k == g)", "values are numbers"),
        ("I(s == 'Mid')", "the data spells 'mid'"),
        ("I(g != '')", "is.na"),
        ("ifelse(g, x, 0)", "no condition"),
        ("I(!g)", "no condition"),
        ("relevel(factor(k + 1), ref=2)", "ref='2' or ref='3'"),
        ("factor(k, labels=c('a', 'b', 'c', 'd'))", "labels need the levels"),
        ("cut(x, c(-9, 0, 9), labels=c('a'))", "needs 2 labels"),
        ("cut(x, c(-9, 0, 0, 9))", "distinct breaks"),
        ("pnorm(x, mu=1)", r"no argument mu here. Write pnorm\(q, mean=, sd=, lower.tail=, log.p=\)"),
        ("sqrt(z, 2)", r"Write sqrt\(x\)"),
        ("cut(x)", r"Write cut\(x, breaks"),
        ("interaction(g, h, lex.order=TRUE)", "no argument lex.order"),
        ("C(g, contr.treatment, base=2)", "relevel"),
    ],
)
def test_what_has_no_one_meaning_is_refused_in_our_words(term, message):
    with pytest.raises(MctmError, match=message):
        mctm(f"y ~ {term}", DATA, **PLAIN)


@pytest.mark.parametrize(
    "event",
    [
        "status != '0'",
        "status.isin(['1'])",
        "status.ne('0')",
        "np.isin(status, ['1'])",
        "text == 1",
        "np.not_equal(status, '0')",
        "(status > 0) != 'FALSE'",
        "status.astype(str) != 0",
    ],
)
def test_a_number_compared_with_text_keeps_the_censoring(event):
    data = DATA.assign(status=1 * DATA["flag"], text=DATA["flag"].map({True: "1", False: "0"}))
    assert_same_numbers(
        mctm(f"Surv(t, {event}) ~ x", data, **PLAIN), mctm("Surv(t, flag) ~ x", data, **PLAIN)
    )


@pytest.mark.parametrize(
    "term",
    ["cut(x, bins)", "as.numeric(ordered(k * k))", "x:flag", "cut(x=x, breaks=2 + 1)", "s(z, by=flag)"],
)
def test_what_a_term_learns_is_the_same_from_a_source_and_from_a_file(term, tmp_path):
    bins = 3  # noqa: F841
    fit = mctm(f"y ~ {term}", DATA, **PLAIN)
    mctm(f"y ~ {term}", lambda: [DATA[:250], DATA[250:]], **PLAIN).save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").logpdf(DATA[:2]), fit.logpdf(DATA)[:2], rtol=1e-5)


def test_a_boolean_gives_each_group_a_curve_unless_there_is_a_common_one():
    assert_same_numbers(mctm("y ~ s(x, by=flag)", DATA, **PLAIN), mctm("y ~ s(x, by=C(flag))", DATA, **PLAIN))
    assert len(mctm("y ~ s(x) + s(x, by=flag)", DATA, **PLAIN).edf) == 2


@pytest.mark.parametrize(
    ("values", "period"),
    [
        (range(1, 13), 12),
        (range(1, 366), 365),
        (np.arange(0, 24, 0.5), 24),
        (np.arange(144) / 6, 24),
        (range(0, 361, 10), 360),
    ],
)
def test_a_cycle_of_steps_is_one_step_longer_unless_it_is_a_full_turn(values, period):
    data = DATA.assign(phase=np.resize(values, len(DATA)))
    fit = mctm("y ~ cc(phase, df=4)", data, **PLAIN)
    first, next_first, halfway = fit.mean({"phase": values[0] + period * np.array([0, 1, 0.97])})
    assert first == pytest.approx(next_first, abs=1e-9)
    assert abs(first - halfway) > 1e-4


def test_the_formulas_own_names_mean_one_thing():
    from math import log, tanh  # noqa: F401

    def s(x):
        return x**2

    Count = cut = s  # noqa: F841
    offset = np.sin  # noqa: F841
    for formula in ("y ~ s(x)", "y ~ offset(x)", "y ~ I(cut(x))", "Count(k) ~ x"):
        with pytest.raises(MctmError, match="both its own function and one of yours"):
            mctm(formula, DATA, **PLAIN)
    assert mctm("y ~ log(z) + tanh(x)", DATA, **PLAIN).converged


@pytest.mark.parametrize(
    ("term", "is_told"),
    [("asin(z / 100)", True), ("I(z * sin(k))", True), ("np.sin(z)", False), ("I(z %% 2)", False)],
)
def test_only_a_periodic_term_has_no_outside(term, is_told, recwarn):
    mctm(f"y ~ {term}", DATA, **PLAIN).quantile(0.5, {"z": 8, "k": 2})
    assert any("z = 8, well outside" in str(warning.message) for warning in recwarn) == is_told


@pytest.mark.parametrize("term", ["s(u, by=h)", "h * ns(u, df=2)"])
def test_a_curve_is_a_guess_beyond_its_own_levels_rows(term, tmp_path):
    data = DATA.assign(u=DATA["z"] + 4 * (DATA["h"] == "v"))
    mctm(f"y ~ {term}", data, **PLAIN).save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    fit.cdf({"y": 0, "u": [5.5, 4.5], "h": ["u", "v"]})
    with pytest.warns(MctmWarning, match="u = 8 with h = u, well outside"):
        fit.cdf({"y": 0, "u": 8, "h": ["v", "u"]})


def test_a_curve_is_a_guess_deep_in_a_gap():
    data = DATA.assign(u=DATA["z"] + 14 * DATA["flag"])
    fit = mctm("y ~ s(u)", data, **PLAIN)
    fit.cdf({"y": 0, "u": [6, 14]})
    mctm("y ~ u", data, **PLAIN).cdf({"y": 0, "u": 10})
    with pytest.warns(MctmWarning, match=r"u = 10, well outside the fitted rows' 1.\d* to 4.\d* and 15"):
        fit.cdf({"y": 0, "u": 10})


def test_a_b_spline_continues_just_outside_and_warns_far_out():
    fit = mctm("y ~ bs(z, df=5)", DATA, **PLAIN)
    assert np.ptp(fit.mean({"z": [4.99, 5.01]})) < 0.05
    with pytest.warns(MctmWarning, match="well outside"):
        fit.cdf({"y": 0, "z": 7})
