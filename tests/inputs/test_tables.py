from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same_fit
from numpy.testing import assert_allclose

from mctmstat import mctm

FORMULA = "y1 + y2 ~ scale(x) + g"


FORMS = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow_dtypes": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda t: t.astype(object),
    "decimals": lambda t: t.assign(y2=t["y2"].map(Decimal)),
    "polars": lambda t: pl.from_pandas(t.astype({"g": "string"}), nan_to_null=False),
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
    clean, fit = mctm(FORMULA, holed, weights="w"), mctm(FORMULA, form(holed), weights="w")
    assert_same_fit(fit, clean)
    assert_allclose(fit.pdf(form(holed)), clean.pdf(holed))
    fit = mctm(FORMULA, form(holed), weights="w", missing="drop")
    assert_same_fit(fit, mctm(FORMULA, holed.dropna(), weights="w"))
    assert "596 used, 4 dropped" in str(fit.summary())
    assert holed.equals(before)


def test_narrow_dtypes_do_not_overflow(table):
    small = table.assign(x=(30 * table["x"]).round().astype("int8"), y1=table["y1"].astype("float32"))
    assert_same_fit(
        *(mctm("y1 + y2 ~ x + I(x^2)", t) for t in (small, small.astype({"x": float, "y1": float})))
    )
