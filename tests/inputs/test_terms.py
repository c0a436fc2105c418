"""Names, levels and states that could merge or differ, and terms whose columns are not all estimable."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_numbers, assert_term_is, plain_table
from helpers import chunks
from numpy.testing import assert_allclose

from mctmstat import MctmError, MctmWarning, load, mctm
from mctmstat.inputs.sources import part_survey, sketch

DATA = plain_table()
NORMAL = {"order": 1, "warp": None}


@pytest.mark.parametrize("name", ["1", "0", "Intercept", "x:z", "_v0_", "."])
def test_no_name_loses_its_column(name):
    renamed = DATA[["y", "x", "z", "g"]].rename(columns={"x": name})
    assert_same_numbers(mctm("y ~ .", renamed), mctm("y ~ x + z + g", DATA))
    mctm("y ~ .", renamed).summary()


def test_an_arrays_columns_are_all_used():
    fit = mctm("`0` ~ .", pd.DataFrame(DATA[["y", "x", "z"]].to_numpy()), adapt=False)
    assert list(fit.params.index[7:]) == ["beta[0,1]", "beta[0,2]"]


def test_two_coefficients_of_one_name_are_refused():
    with pytest.raises(MctmError, match="called 'x:z'"):
        mctm("y ~ x:z + `x:z`", DATA.assign(**{"x:z": DATA["t"]}))
    with pytest.raises(MctmError, match="both a column's name and code"):
        mctm("y ~ log(z) + `log(z)`", DATA.assign(**{"log(z)": DATA["t"]}))
    with pytest.raises(MctmError, match="called 'Intercept'"):
        mctm("y + y2 ~ 1", DATA.assign(Intercept=DATA["x"]), dependence="Intercept")


@pytest.mark.parametrize("level", ["__other__", "__kind__", "_v0l0_", "b]:[c"])
def test_no_level_is_merged(level):
    renamed = DATA.assign(g=pd.Categorical(DATA["g"]).rename_categories({"b": level}))
    fit = mctm("y ~ g", renamed)
    assert_same_numbers(fit, mctm("y ~ g", DATA))
    assert f"beta[y,g[T.{level}]]" in fit.params


def test_levels_of_one_name_are_refused():
    with pytest.raises(MctmError, match="have one name"):
        mctm("y ~ C(m)", DATA.assign(m=np.array([1, "1", 2, "2"], dtype=object)[DATA["k"] - 1]))


def test_a_comparison_keeps_the_training_order(tmp_path):
    mctm("y ~ I(s > 'lo')", DATA).save(tmp_path / "fit.mctm")
    fit = load(tmp_path / "fit.mctm")
    expected = fit.quantile(0.5, DATA)
    for other in (DATA["s"].cat.reorder_categories(["hi", "lo", "mid"]), DATA["s"].astype(str)):
        assert_allclose(fit.quantile(0.5, DATA.assign(s=other)), expected)


@pytest.mark.parametrize("function", ["bs", "ns", "cr"])
def test_knots_may_come_in_any_order(function):
    assert_same_numbers(*(mctm(f"y ~ {function}(z, knots={knots})", DATA) for knots in ([4, 2], [2, 4])))


def test_tied_knots_are_named():
    with pytest.raises(MctmError, match=r"knots .* are not distinct.*tied at 0"):
        mctm("y ~ bs(x, df=4)", DATA.assign(x=DATA["x"].clip(lower=0.5).sub(0.5)))


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(600_000) < 0.3, 1, rng.lognormal(size=600_000))
    return pd.DataFrame({"x": x, "y": np.log(x) + rng.normal(size=600_000)})


@pytest.mark.parametrize("term", ["poly(x, 2)", "cr(x, df=4)"])
def test_a_large_source_learns_the_state_of_its_table(large, term):
    options = NORMAL | {"support": (-3, 3)}  # the default one comes from a summary of the quantiles
    parts = [large[start : start + 200_000] for start in range(0, len(large), 200_000)]
    assert_same_numbers(
        mctm(f"y ~ {term}", lambda: parts, **options), mctm(f"y ~ {term}", large, **options), 1e-6
    )


@pytest.mark.filterwarnings("ignore:In effect few")
def test_a_source_beyond_exact_quantiles_keeps_the_scale_of_its_polynomials(large, monkeypatch):
    monkeypatch.setattr(part_survey, "EXACT_INPUTS", 2**15)
    monkeypatch.setattr(sketch, "GRID", 2**12)
    table = large[:100_000]
    fits = [mctm("y ~ poly(x, 2)", data, **NORMAL) for data in (table, lambda: [table])]
    assert_allclose(*(fit.params for fit in fits), rtol=1e-3)
    assert not np.allclose(*(fit.params for fit in fits), rtol=1e-7)  # the source's quantiles were not exact


@pytest.mark.parametrize("empty", [("a", "u"), ("c", "v"), ("a", "v")])
@pytest.mark.parametrize("source", [lambda table: table, chunks])
def test_an_empty_cell_is_left_out_and_not_predicted(empty, source, tmp_path):
    data = DATA[(DATA["g"] != empty[0]) | (DATA["h"] != empty[1])]
    with pytest.warns(MctmWarning, match="have no rows"):
        mctm("y ~ g * h", source(data), **NORMAL).save(tmp_path / "fit.mctm")
    fit = load(tmp_path / "fit.mctm")
    assert_allclose(fit.mean(data), data.groupby(["g", "h"])["y"].transform("mean"), atol=1e-6)
    assert any("have no rows" in note for note in fit.summary().notes)
    with pytest.raises(MctmError, match=f"g = {empty[0]} and h = {empty[1]}"):
        fit.mean({"g": empty[0], "h": empty[1]})


def test_nested_factors():
    data = DATA.assign(
        g=(DATA.index // 20).astype(str).map("g{}".format), site=(DATA.index // 10).map("s{}".format)
    )
    with pytest.warns(MctmWarning, match="have no rows"):
        nested = mctm("y ~ g / site", data)
    assert_allclose(nested.logpdf(data), mctm("y ~ site", data).logpdf(data), atol=1e-7)


def test_an_empty_cell_beside_a_boolean():
    with pytest.warns(MctmWarning, match="have no rows"):
        fit = mctm("y ~ g * flag", DATA.query("g != 'a' or not flag"))
    with pytest.raises(MctmError, match="g = a and flag = 1"):
        fit.mean({"g": "a", "flag": True})


def test_other_collinearity_is_still_refused():
    with pytest.raises(MctmError, match="collinear"):
        mctm("y ~ g + site", DATA.assign(site=DATA["g"] + DATA["h"]))


def test_a_spline_goes_without_the_line_that_strata_hold():
    fit = mctm("y + y2 ~ ns(x, df=5)", DATA, strata={"y": "x"}, order=3)
    assert [fit.params.index.str.startswith(f"beta[{name},").sum() for name in ("y", "y2")] == [4, 5]
    without_line = "I(x^2) + I(x^3)"
    assert_allclose(*(mctm(f"y ~ {side}", DATA, strata="x").llf for side in ("poly(x, 3)", without_line)))
    assert mctm("y ~ s(x)", DATA, strata="x", order=2).converged


def test_dates_as_factors(tmp_path):
    dates = pd.Timestamp("2020-01-15") + pd.to_timedelta(30 * DATA["k"], "D")
    data = DATA.assign(date=dates, day=dates.dt.date, period=dates.dt.to_period("M"), start=dates.min())
    for term in ("C(date)", "C(day)", "C(period)", "C(date.dt.month)"):
        assert_term_is(term, data, pd.Categorical(DATA["k"]))
        mctm(f"y ~ {term}", chunks(data)).save(tmp_path / "fit.mctm")
        assert_allclose(load(tmp_path / "fit.mctm").logpdf(data), mctm("y ~ C(k)", data).logpdf(data))
    assert_term_is("I((date - start).dt.days)", data, 30 * (DATA["k"] - 1))
    for formula in ("Surv(wait, flag) ~ 1", "y ~ I(date - start)", "y ~ log(wait)"):
        with pytest.raises(MctmError, match=r"\.dt\.days"):
            mctm(formula, data.assign(wait=pd.to_timedelta(DATA["t"], "D")))


def test_rows_censored_at_zero_add_nothing():
    zeros = pd.DataFrame({"t": np.zeros(5), "flag": False})
    fits = [
        mctm("Surv(t, flag) ~ 1", data, warp="log", support=(0.2, 5))
        for data in (DATA, pd.concat([DATA, zeros]))
    ]
    assert_same_numbers(*fits)
    assert np.isfinite(mctm("Surv(t, flag) ~ 1", pd.concat([DATA[:100], zeros]), warp="log").llf)


@pytest.mark.parametrize("source", [lambda table: table, chunks])
def test_intervals_that_all_overlap_are_refused(source):
    with pytest.raises(MctmError, match="overlap"):
        mctm("Interval(lo, hi) ~ 1", source(DATA.assign(lo=41 - DATA["t"], hi=44 + DATA["z"])))


@pytest.mark.parametrize(
    "options", [{}, {"coreset": "calibrated", "k": 300}, {"basis": "spline", "order": 12}]
)
def test_strata_on_very_different_scales_are_refused_with_a_remedy_that_works(options):
    data = DATA.assign(y=np.where(DATA["flag"], np.exp(15 + DATA["y"]), DATA["y"]))
    with pytest.raises(MctmError, match=r"very different scales.*within its strata"):
        mctm("y + y2 ~ 1", data, strata="C(flag)", adapt=False, **options)
    data["y"] = data.groupby("flag")["y"].transform(lambda own: (own - own.mean()) / own.std())
    assert np.isfinite(mctm("y + y2 ~ 1", data, strata="C(flag)", adapt=False).bse).all()
