import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import all_columns, correlated, half_widths
from numpy.testing import assert_allclose

from mctmstat import CoresetStream, MctmError, MctmWarning, load, mctm

FORMULA = "y1 + y2 ~ 1"


def streamed(formula, data, parts, k, seed, **options):
    stream = CoresetStream(formula, k, seed=seed, **options)
    for places in np.array_split(np.arange(len(data)), parts):
        stream.update(data.iloc[places])
    return stream


def test_a_stream_is_not_merged_twice(table):
    first, second = (CoresetStream("y1 + y2 ~ 1", 100).update(table) for _ in range(2))
    with pytest.raises(MctmError, match="already"):
        first.merge(second).merge(second)


def test_errors_match_the_spread_over_seeds_on_sorted_data():
    data = correlated(30_000, 0.6, seed=1).sort_values("y1")
    intervals = pd.concat(
        mctm(FORMULA, coreset=streamed(FORMULA, data, 6, 400, seed, adapt=False).coreset()).conf_int(
            "correlation"
        )
        for seed in range(50)
    )
    assert (
        abs(intervals["estimate"].mean() - mctm(FORMULA, data, adapt=False).correlation().iloc[0, 1])
        < 3 * intervals["estimate"].sem()
    )
    assert_allclose(half_widths(intervals).mean() / 1.96, intervals["estimate"].std(), rtol=0.25)


@pytest.mark.filterwarnings("ignore:In effect few")  # one level has ten rows
def test_merged_streams_hold_every_row_and_level(tmp_path):
    data = correlated(20_000, 0.5, seed=1).assign(
        x=np.linspace(0, 3, 20_000), g=np.repeat(["m", "z", "a"], [12_000, 7990, 10])
    )
    data.loc[::50, "x"] = np.nan
    formula = "y1 + y2 ~ g + bs(x, knots=[1], lower_bound=0, upper_bound=3)"
    first, second = (
        pickle.loads(pickle.dumps(streamed(formula, part, 4, 300, seed=1)))
        for part in (data[:9000], data[9000:])
    )
    coreset = first.merge(second).coreset()
    assert (len(coreset) <= 300, coreset.nobs) == (True, 19_600)
    assert "10,780 rows" in repr(second)
    assert_allclose(coreset.data["y1"], data["y1"].iloc[coreset.positions])
    assert set(coreset.data["g"]) == {"a", "m", "z"}
    assert_allclose(first.coreset().weights, coreset.weights)
    coreset.save(tmp_path / "coreset")
    fit, full = (
        mctm(formula, data, coreset=load(tmp_path / "coreset"), adapt=False),
        mctm(formula, data, adapt=False),
    )
    supports = [f.summary().tables["margins"][["support_low", "support_high"]] for f in (fit, full)]
    assert_allclose(*supports, atol=0.01)
    assert (np.abs(fit.params - full.params) < 4 * fit.bse).all()


def test_memory_does_not_grow_with_the_rows():
    short, long = (
        len(pickle.dumps(streamed(FORMULA, correlated(n, 0.5, seed=1), n // 5000, 100, 1)))
        for n in (20_000, 200_000)
    )
    assert long < 1.5 * short


def test_inexact_and_weighted_streams(table):
    data = pd.concat([table] * 20).assign(
        flag=lambda t: t["y3"] > 0, y2=lambda t: t["y2"].mask(t["site"] < 10)
    )
    formula, options = (
        "y1 + y2 + flag ~ x",
        {"missing": "integrate", "weights": "w", "order": 3, "copula": "gaussian"},
    )
    fit = mctm(formula, coreset=streamed(formula, data, 5, 300, 1, **options).coreset())
    assert (np.abs(fit.params - mctm(formula, data, **options).params) < 4 * fit.bse).all()


def test_a_short_stream_gives_the_full_fit(table):
    with pytest.warns(MctmWarning, match="all the rows"):
        coreset = streamed(FORMULA, table, 3, 1000, 1).coreset()
    assert_allclose(mctm(FORMULA, coreset=coreset).bse, mctm(FORMULA, table).bse, atol=1e-7)


@pytest.mark.parametrize(
    "term",
    [
        "scale(x)",
        "scale(x, center=1)",
        "bs(x, df=4)",
        "bs(x, knots=[0])",
        "I(center(x)^2)",
        "ns(x, 3)",
        "bernstein(x, 3)",
    ],
)
def test_terms_without_their_state_are_refused(term):
    with pytest.raises(MctmError, match="cannot learn the state"):
        CoresetStream(f"y1 + y2 ~ {term}", 100)


def test_a_refused_table_or_merge_leaves_the_stream_as_it_was(table):
    stream = streamed("y1 + y2 ~ scale(x, center=1, scale=2)", table, 2, 100, 1)
    for attempt, message in [
        (lambda: stream.update(table.drop(columns="x")), "table 3 .* lacks 'x'"),
        (lambda: stream.update(table.assign(x="?")), "text"),
        (lambda: stream.merge(CoresetStream(FORMULA, 100)), "differ in formula"),
        (lambda: stream.merge(stream), "another"),
        (lambda: CoresetStream(FORMULA, 100).coreset(), "no rows"),
    ]:
        with pytest.raises(MctmError, match=message):
            attempt()
    assert stream.update(table[:0]).coreset().nobs == len(table)


def test_covertype_in_file_order(covertype):
    formula = all_columns(covertype)
    best, whole = (
        mctm(formula, covertype, adapt=False).llf,
        mctm(formula, covertype, coreset="l2hull", k=2000, seed=1, adapt=False).llf,
    )
    stream = mctm(
        formula, covertype, coreset=streamed(formula, covertype, 50, 2000, 1, adapt=False).coreset()
    ).llf
    assert best - stream < 3 * (best - whole)
