"""Labels and names as people store them: padded, blank, or in another Unicode form."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import assert_same_numbers, plain_table
from helpers import chunks
from numpy.testing import assert_allclose

from mctmstat import CoresetStream, MctmError, MctmWarning, load, mctm, plots

PLAIN = {"order": 2, "adapt": False}
DATA = plain_table()
DATA = DATA.assign(
    g=DATA["g"].map({"a": "São Paulo", "b": "Zürich", "c": "Århus"}),
    site=[f"é {number % 60}" for number in range(len(DATA))],
)


def untidy(column, rng):
    def stored(label):
        label = unicodedata.normalize(rng.choice(["NFC", "NFD"]), label)
        label = label.replace(" ", rng.choice([" ", "  ", "\xa0"]))
        return rng.choice(["", " ", "\t", "\ufeff"]) + label + rng.choice(["", " ", "\xa0"])

    return pd.Series([stored(label) for label in column], column.index, dtype=object)


CONTAINERS = [lambda table: table.astype({"g": "category"}), pa.table, pl.from_pandas, chunks]


@pytest.mark.parametrize("seed", range(len(CONTAINERS)))
def test_untidy_labels_permuted_rows_and_other_containers_give_the_same_default_fit(seed):
    rng = np.random.default_rng(seed)
    formula = "y + y2 ~ relevel(h, 'v') + g + x:I(g == 'Zürich') + x"
    expected = mctm(formula, DATA, cluster="site")
    data = DATA.assign(**{name: untidy(DATA[name], rng) for name in ("g", "h", "site")})
    data = data.sample(frac=1, random_state=seed).rename(columns={"x": " x", "site": "site "})
    fit = mctm(formula, CONTAINERS[seed](data), cluster="site")
    pd.testing.assert_series_equal(fit.params, expected.params, atol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-4)
    assert_allclose(expected.loglik(data).sum(), expected.llf)


def test_untidy_labels_reach_streams_files_and_plots(tmp_path):
    rng = np.random.default_rng(0)
    data = DATA.assign(g=untidy(DATA["g"], rng), site=untidy(DATA["site"], rng))
    stream = (
        CoresetStream("y ~ g", k=599, seed=1, cluster="site", **PLAIN).update(data[:300]).update(data[300:])
    )
    stream.coreset().save(tmp_path / "coreset")
    summary = mctm("y ~ g", coreset=load(tmp_path / "coreset")).summary()
    assert "60 clusters" in repr(summary)
    assert "beta[y,g[T.Zürich]]" in summary.tables["coefficients"].index
    ax = plots.effect(mctm("y ~ g", data, **PLAIN), "g")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["São Paulo", "Zürich", "Århus"]


def test_lookalike_characters_are_one_level_and_superscripts_are_not():
    names = np.array(["5 \u00b5g", "5 \u03bcg", "dose 10²", "dose 102"])
    data = DATA.assign(dose=names[DATA["k"] - 1]).sort_values("k")
    with pytest.warns(MctmWarning, match="'dose 102', 'dose 10²' of dose differ only in spelling"):
        fits = [mctm("y ~ dose", own, **PLAIN) for own in (data, lambda: [data[:100], data[100:]])]
    assert len(fits[0].params) == 5
    assert_same_numbers(*fits, 1e-5)
    assert fits[0].mean({"dose": names[:2]}).nunique() == 1


@pytest.mark.parametrize("blank", ["", "  ", b" "])
def test_a_blank_label_is_missing(blank):
    holed = {"g": DATA["g"].mask(DATA["k"] == 1), "site": DATA["site"].mask(DATA["x"] > 1)}
    blanked = {name: column.astype(object).fillna(blank) for name, column in holed.items()}
    expected, fit = (mctm("y ~ g", DATA.assign(**own), cluster="site", **PLAIN) for own in (holed, blanked))
    assert fit.nobs == expected.nobs < 450
    assert_allclose(fit.bse, expected.bse)
    assert fit.mean({"g": [blank, "Zürich"]}).isna().tolist() == [True, False]


def test_a_padded_code_for_missing_names_both_readings():
    with pytest.raises(MctmError, match=r"' NA'. If that means missing.*If it is a level"):
        mctm("y ~ h", DATA.assign(h=DATA["h"].where(DATA["k"] > 1, " NA")))


@pytest.mark.parametrize(
    "label", ["Don't know", "9. Refused", "DK/NA", "i_dont_know", "Not applicable", "Prefer not to say"]
)
def test_a_non_answer_is_not_ranked_unless_the_formula_says_so(label):
    data = DATA.assign(answer=pd.Categorical.from_codes(DATA["k"] - 1, ["low", "mid", "high", label], True))
    with pytest.raises(MctmError, match=r"looks like no answer.*remove_categories.*ordered"):
        mctm("answer ~ x", data)
    assert len(mctm(f"ordered(answer, ['low', 'mid', 'high', {label!r}]) ~ x", data).params) == 4
    assert (
        len(mctm("answer ~ x", data.assign(answer=data["answer"].cat.remove_categories([label]))).params) == 3
    )


@pytest.mark.parametrize(
    "levels",
    [["Nationwide", "Don't know", "Namely"], ["No response", "Partial response", "Complete response"]],
)
def test_a_rank_that_only_looks_like_a_non_answer_stays(levels):
    answer = pd.Categorical.from_codes(DATA["k"] % 3, levels, ordered=True)
    assert len(mctm("answer ~ x", DATA.assign(answer=answer)).params) == 3


def test_intervals_are_the_same_levels_with_whole_or_float_ends():
    fit = mctm("y ~ band", DATA.assign(band=pd.cut(DATA["z"], [0, 2, 10])), **PLAIN)
    whole, floats = ({"band": pd.cut([1, 3], ends)} for ends in ([0, 2, 10], [0.0, 2.0, 10.0]))
    assert_allclose(fit.mean(floats), fit.mean(whole))


def test_a_response_goes_by_its_name_as_typed_and_its_draws_can_be_passed_back():
    data = DATA.assign(**{"dose_\u00b5g": DATA["t"]})
    fit = mctm("ordered(k) + log(dose_\u00b5g) + I(y/2) ~ 1", data, link={"k": "logit"}, **PLAIN)
    assert fit.marginal("k", "log(dose_\u00b5g)", "I(y/2)").responses == fit.responses
    assert fit.marginal("log(dose_\u03bcg)").responses == ["log(dose_\u00b5g)"]
    draws = fit.sample(5, seed=1)
    k, logs, halves = (draws[name] for name in fit.responses)
    original = {"k": k.astype(int), "dose_\u00b5g": np.exp(logs), "y": 2 * halves}
    assert_allclose(fit.logpdf(draws), fit.logpdf(original))
    assert_allclose(fit.loglik(draws), fit.logpdf(original))
    assert_allclose(
        fit.marginal("k", "I(y/2)").given("k").mean(draws),
        fit.marginal("k", "I(y/2)").given("k").mean(original),
    )
    with pytest.raises(MctmError, match="not a response"):  # whose answers would be on the log scale
        fit.marginal("dose_\u00b5g")
