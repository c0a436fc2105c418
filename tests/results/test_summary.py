import numpy as np
import pytest
from helpers import FORMULA, MODELS
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import datasets, mctm


@pytest.mark.parametrize("options", [{}, {"coreset": "l2hull", "k": 500, "seed": 1}])
def test_flight_delays_are_flagged(flights, options):
    summary = mctm("dep_delay + arr_delay ~ 1", flights, copula="gaussian", **options).summary()
    assert summary.tables["tails"].query("corner == 'high, high'")["poor"].any()
    assert any("does not fit the joint tails" in note for note in summary.notes)


def test_weight_and_waist_pass(adults):
    assert mctm("weight_kg + waist_cm ~ 1", adults).summary().notes == []


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("copies", [1, 20])
def test_data_from_the_model_passes(table, options, copies):
    draws = (
        mctm(FORMULA, table, **options)
        .sample(copies, table, seed=1)
        .droplevel("draw")
        .join(table[["x", "g"]])
    )
    notes = mctm(FORMULA, draws, **options).summary().notes
    assert ["scale_shift=True" in note for note in notes] == [True] * ("scale_shift" in options)


def test_the_gap_is_kolmogorovs_distance():
    data = datasets.simulate("bimodal_clusters", 5000, seed=1)
    fit = mctm("y1 ~ 1", data, order=2)
    summary = fit.summary()
    assert_allclose(
        summary.tables["margins"]["gap"], stats.kstest(fit.cdf(data), "uniform").statistic, atol=0.002
    )
    assert "Leave out order and basis" in summary.notes[0]


def test_coefficient_table(table):
    fit = mctm(FORMULA, table, order=10)
    rows = fit.summary().tables["coefficients"]
    thetas = rows.index.str.startswith("theta")
    assert rows["p_value"].isna().tolist() == thetas.tolist()
    assert_allclose(rows["p_value"][~thetas], 2 * stats.norm.sf(np.abs(fit.params / fit.bse))[~thetas])
    assert (rows["status"] == "bound").sum() == (np.abs(fit.params.diff()) < 1e-9).sum() > 0


def test_a_sampled_coreset_points_to_calibration(table):
    text = str(mctm(FORMULA, table, coreset="l2hull", k=300, seed=1).summary())
    assert 'coreset="calibrated"' in text
    assert "AIC" not in text


def test_names_stay_text(table):
    data = table.rename(columns={"y1": "<b>a_%$"}).assign(g=table["g"].replace("b", "b<i>&#"))
    summary = mctm("`<b>a_%$` + y2 ~ g", data).summary()
    html, latex = summary._repr_html_(), summary.to_latex()
    assert "<b>" not in html
    assert "&lt;i&gt;&amp;#" in html
    assert r"\textless{}b\textgreater{}a\_\%\$" in latex
    assert "%" not in latex.replace(r"\%", "")
