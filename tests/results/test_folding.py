"""A printed summary fits a screen or two, and its tables stay whole."""

import numpy as np
import pandas as pd
import pytest
from helpers import all_columns

from mctmstat import mctm


def wide(size, prefix="y", rows=2000):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1)) * np.linspace(0.2, 2, size)
    return pd.DataFrame(y / np.sqrt(rng.chisquare(4, (rows, 1)))).add_prefix(prefix)


@pytest.mark.parametrize("prefix", ["y", "a rather long name "])
def test_ten_responses_print_their_correlations_as_a_matrix(prefix):
    table = wide(10, prefix)
    fit = mctm(all_columns(table), table, copula="gaussian")
    summary = fit.summary()
    lines = str(summary).splitlines()
    assert len(lines) <= 90
    assert not any("theta[" in line or "lambda[" in line for line in lines)
    last_row = fit.correlation().iloc[-1, :-1].map("{:.2f}".format).tolist()
    assert any(line.split()[-9:] == last_row for line in lines)
    assert summary.tables["coefficients"].index.equals(fit.params.index)
    assert len(summary.tables["correlations"]) == 45
    assert summary.to_latex().count("corr[") == summary.to_latex().count("lambda[") == 45
    of_replicates = str(fit.bootstrap(50, seed=1).summary())
    assert of_replicates.count("corr[") == 45
    assert len(of_replicates.splitlines()) <= 60


def test_more_responses_print_their_strongest_correlations():
    table = wide(14, rows=600)
    summary = mctm(all_columns(table), table, order=2).summary()
    assert summary.tables["correlations"]["estimate"].idxmax() in str(summary)
    assert str(summary).count("corr[") == 10


def test_a_factor_of_many_levels_does_not_hide_the_other_terms():
    table = wide(2).assign(g=np.arange(2000) % 50, x=np.random.default_rng(1).normal(size=2000))
    summary = mctm("y0 + y1 ~ C(g) + x", table).summary()
    for text in (str(summary), summary._repr_html_()):
        assert text.count("beta[") == text.count(",x]") == 2
        assert "beta of C(g)" in " ".join(text.split())


def test_a_model_with_nothing_but_theta_prints_no_empty_table():
    summary = mctm("y0 ~ 1", wide(1), adapt=False).summary()
    assert 'Coefficients\nOnly in tables["coefficients"]: theta.' in str(summary)
    assert "Estimate" not in summary._repr_html_()
    assert summary.to_latex().count("theta[") == 7


def test_a_table_that_is_still_too_long_says_where_it_is_cut():
    table = wide(3).join(wide(20, "x").sample(frac=1, random_state=0, ignore_index=True))
    text = " ".join(str(mctm("y0 + y1 + y2 ~ .", table, copula="gaussian").summary()).split())
    assert "13 more rows, from beta[y2,x10] on; theta." in text
