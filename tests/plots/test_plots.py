"""What the plots draw, and compare_coresets."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mctmstat import MctmError, build_coreset, compare_coresets, load, mctm, plots


@pytest.fixture(autouse=True)
def closed_figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def every_plot(fit, **data):
    first, second = fit.responses[:2]
    return [
        *plots.margins(fit, **data),
        *plots.pairs(fit, **data).flat,
        *plots.qq(fit, **data),
        plots.contours(fit, **data),
        plots.correlation_matrix(fit),
        plots.correlation_curve(fit, **data),
        plots.quantile_curves(fit, first, "g", **data),
        plots.quantile_curves(fit, second, first, **data),
        plots.coreset(fit, **data),
    ]


@pytest.mark.parametrize("left", ["`$a_^$` + y2", "Surv(y2, w > 1) + grade + y3"])
def test_every_plot_draws_and_names_stay_text(table, left):
    data = table.assign(
        **{
            "$a_^$": table["y1"],
            "grade": pd.qcut(table["y1"], 3, ["$_$", "b", "c"]),
            "y3": table["y3"].mask(table["site"] < 9),
        }
    )
    fit = mctm(
        f"{left} ~ x + g", data, dependence="x", missing="integrate", order=3, coreset="l2hull", k=300, seed=1
    )
    axes = every_plot(fit)
    for figure in {ax.figure for ax in axes}:
        figure.savefig(io.BytesIO(), dpi=30)
    assert axes[0].get_xlabel() == fit.responses[0]


def test_a_loaded_fit_needs_its_rows_and_takes_them_from_a_source(table, tmp_path):
    mctm("y1 + y2 ~ g", table, dependence="x", coreset="calibrated", k=100, seed=1).save(tmp_path / "fit")
    with pytest.raises(MctmError, match="data="):
        plots.margins(load(tmp_path / "fit"))
    assert all(
        ax.has_data() or ax.texts
        for ax in every_plot(load(tmp_path / "fit"), data=lambda: [table[:300], table[300:]])
    )


def test_curves_are_the_fits_answers(table):
    fit, (_, axes) = mctm("y1 + y2 ~ x", table, dependence="x"), plt.subplots(2)
    assert plots.correlation_curve(fit, ax=axes[0]) is axes[0]
    x, correlations = axes[0].lines[0].get_data()
    assert_allclose(correlations, fit.conf_int("correlation", newdata={"x": x})["estimate"])
    x, quantiles = plots.quantile_curves(fit, "y2", "y1", [0.9], at={"x": 1}, ax=axes[1]).lines[0].get_data()
    assert_allclose(quantiles, fit.given("y1").quantile(0.9, {"y1": x, "x": 1})[0.9])


def test_a_margins_curve_is_the_density_averaged_over_the_rows(table):
    fit = mctm("y2 ~ x + g", table)
    y, density = plots.margins(fit)[0].lines[0].get_data()
    assert_allclose(density[::50], [fit.pdf(table.assign(y2=value)).mean() for value in y[::50]], rtol=0.08)


def test_a_few_gaps_are_not_called_none():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 2)), columns=["a", "b"])
    rows.loc[0, "a"] = np.nan
    (remark,) = plots.margins(mctm("a + b ~ 1", rows))[0].texts
    assert remark.get_text() == "<1% missing, not drawn"


def test_contours_hold_their_shares(table):
    fit = mctm("y2 + y3 ~ 1", table)
    levels, densities = plots.contours(fit).collections[-1].levels, fit.pdf(fit.sample(20_000, seed=1))
    assert_allclose([(densities > level).mean() for level in levels], [0.95, 0.8, 0.5], atol=0.015)


def test_a_coresets_areas_are_its_weights(table):
    coreset = build_coreset("y1 + y2 ~ 1", table, k=50, seed=1)
    drawn, hull = plots.coreset(coreset).collections
    assert len(hull.get_offsets()) == 10
    assert np.corrcoef(drawn.get_sizes(), coreset.weights[coreset.weights != 1])[0, 1] > 0.999


def test_the_comparison_has_the_papers_metrics(table):
    comparison = compare_coresets(
        "y1 + y2 ~ 1", table, ["l2hull", "uniform", "calibrated"], [60, 12], 2, seed=1, order=5
    )
    full, first = (
        mctm("y1 + y2 ~ 1", table, order=5),
        mctm("y1 + y2 ~ 1", table, order=5, coreset="l2hull", k=60, seed=1),
    )
    units = len(table) * np.log(table[["y1", "y2"]].std(ddof=0)).sum()
    gaps = first.params - full.params
    expected = [
        (first.llf + units) / (full.llf + units),
        (full.llf - first.llf) / 600,
        np.linalg.norm(gaps[:-1]),
        abs(gaps.iloc[-1]),
    ]
    assert_allclose(
        comparison.loc[0, ["likelihood_ratio", "excess_per_row", "theta_distance", "lambda_distance"]].astype(
            float
        ),
        expected,
    )
    means = comparison.query("k == 60").groupby("method")["relative_improvement"].mean()
    assert_allclose(means[["uniform", "calibrated"]], [0, 100], atol=1e-3)
    assert (
        comparison.query("method == 'calibrated' and k == 12")["note"]
        .str.contains("too small to calibrate")
        .all()
    )
    assert len(plots.error_against_k(comparison).lines) == 3


def test_a_factors_effect_is_its_difference_from_the_reference(table):
    fit = mctm("y2 ~ relevel(g, 'b')", table, order=2)
    (dots, _) = plots.effect(fit, "g").lines
    first, last = fit.params.filter(like="beta")
    assert dots.get_ydata() == pytest.approx([first, 0, last])


def test_a_legend_shows_every_level_as_it_is_written(table):
    data = table.assign(g=table["g"].map({"a": "_low", "b": "$1-$5", "c": "c"}))
    fit = mctm("y1 ~ s(x, by=g)", data, order=2)
    for ax in (plots.effect(fit, "x"), plots.survival(fit, by="g")):
        texts = ax.get_legend().get_texts()
        assert [text.get_text() for text in texts[:3]] == ["$1-$5", "_low", "c"]
        assert not any(text.get_parse_math() for text in texts)
