"""Data that is valid, but probably not what was meant."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_numbers, plain_table
from helpers import chunks

from mctmstat import MctmWarning, mctm

DATA = plain_table()
IS_CODED = DATA.index % 20 == 0
table_and_source = pytest.mark.parametrize("source", [lambda table: table, chunks])


@table_and_source
@pytest.mark.parametrize("name", ["y", "z", "k"])
@pytest.mark.parametrize("code", [-999, -9, 99, 9999, -999.9, 888, -32768])
def test_a_code_for_missing(code, name, source):
    data = DATA.assign(**{name: DATA[name].astype(float).mask(IS_CODED, code)})
    with pytest.warns(MctmWarning, match=f"'{name}' is {code} in 5.0% of the rows.*code for missing"):
        mctm("y ~ z + k", source(data))


def test_a_negative_code_among_large_amounts_and_several_codes():
    with pytest.warns(MctmWarning, match="is -9 in"):
        mctm("y ~ income", DATA.assign(income=(20_000 * DATA["t"]).mask(IS_CODED, -9)))
    with pytest.warns(MctmWarning, match="is 999 or 998 in"):
        mctm("y ~ z", DATA.assign(z=DATA["z"].mask(IS_CODED, 999).mask(DATA.index == 1, 998)))


@pytest.mark.parametrize(
    "values",
    [
        (1000 + DATA["z"]).mask(IS_CODED, 0),  # real zeros
        (20 * DATA["z"]).clip(upper=99),  # a limit that the values reach
        DATA.index % 10,
        DATA.index % 3 - 1,
        DATA.index % 20 - 1,
        DATA["flag"] * 99,
        (3 * DATA["x"]).clip(-7, 7).round(),
    ],
)
def test_real_zeros_limits_and_scales_get_no_warning(values):
    assert mctm("y ~ made", DATA.assign(made=values)).converged


@table_and_source
@pytest.mark.parametrize("is_last", [True, False])
def test_a_row_of_totals(source, is_last):
    rows = DATA[["t", "z", "x"]].round(2)
    rows.loc[5, "x"] = np.nan  # a dropped row is part of the total
    totals = rows.sum().to_frame("Total").T
    data = pd.concat([rows, totals] if is_last else [totals, rows])
    with pytest.warns(MctmWarning, match="row 'Total' holds the sum of all the others in 't', 'z'"):
        mctm("t ~ z + x", source(data))


def test_a_row_of_totals_that_was_rounded_with_the_others():
    rows = 10 * DATA[["t"]][:40]
    with pytest.warns(MctmWarning, match="row 'Total'"):
        mctm("t ~ 1", pd.concat([rows, rows.sum().to_frame("Total").T]).round(), order=2)


def test_a_row_of_totals_that_is_dropped_anyway_gets_no_warning():
    data = pd.concat([DATA[["t", "g"]], pd.DataFrame({"t": [DATA["t"].sum()]})])
    assert mctm("t ~ g", data).nobs == len(DATA)


def test_masked_weights_are_missing():
    weights = np.ma.masked_array(DATA["k"], IS_CODED)
    assert_same_numbers(mctm("y ~ x", DATA, weights=weights), mctm("y ~ x", DATA[~IS_CODED], weights="k"))
