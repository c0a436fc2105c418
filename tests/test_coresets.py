import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, MODELS, all_columns, correlated
from numpy.testing import assert_allclose
from scipy import optimize

from mctmstat import MctmError, MctmWarning, build_coreset, datasets, mctm
from mctmstat.coresets.balancing import cut
from mctmstat.coresets.hull import farthest_first
from mctmstat.coresets.leverage import leverage_map, leverages
from mctmstat.likelihood import likelihood
from mctmstat.margins.bases import Bernstein

SAMPLED = ["l2hull", "l2", "uniform", "ridge", "rootl2"]


def test_leverages_are_the_diagonal_of_the_hat_matrix(table):
    fit = mctm("y1 + y2 ~ x", table, warp=None, support="range", order=3)
    columns = [np.vander((y - y.mean()) / y.std(), 4) for y in (table["y1"], table["y2"])]
    stack = np.column_stack([*columns, table["x"]])
    model, rows = fit._design.model, fit._evidence.sample.rows
    found = leverages(model, leverage_map(likelihood(model, rows)), rows) / len(table)
    assert_allclose(found, np.diag(stack @ np.linalg.pinv(stack)), rtol=1e-3)


def test_each_hull_point_is_about_the_farthest_from_the_hull_so_far():
    points = Bernstein(6).slopes(np.r_[0, 1, np.linspace(0.01, 0.99, 50)]).T
    order = list(farthest_first(points))
    assert sorted(order) == list(range(len(points)))
    for count in range(2, 7):
        corners = np.vstack([points[order[:count]].T, np.full(count, 1e4)])
        distances = [optimize.nnls(corners, np.append(point, 1e4))[1] for point in points]
        assert distances[order[count]] > 0.9 * max(distances)


@pytest.mark.parametrize("method", SAMPLED)
def test_weighted_sums_are_unbiased(table, method):
    def totals(rows, weights):
        return [weights.sum(), rows["y1"] ** 2 @ weights, (rows["g"] == "a") @ weights]

    coresets = [build_coreset("y1 + y2 ~ 1", table, method, 60, weights="w", seed=seed) for seed in range(60)]
    found = np.array([totals(c.data, c.weights) for c in coresets])
    assert (
        np.abs(found.mean(axis=0) - totals(table, table["w"])) <= 3.5 * found.std(axis=0) / np.sqrt(60) + 1e-9
    ).all()


@pytest.mark.parametrize("method", [*SAMPLED, "calibrated"])
def test_a_coreset_holds_real_rows(table, method):
    table.loc[::7, "y1"] = np.nan
    coreset = build_coreset(FORMULA, table.set_axis(table.index[::-1]), method, 100, seed=1)
    assert len(coreset.data) == len(set(coreset.positions)) <= 100
    assert_allclose(coreset.data["y1"], table["y1"].iloc[coreset.positions], equal_nan=False)
    assert (coreset.weights > 0).all()
    assert (coreset.method, coreset.nobs) == (method, table["y1"].count())
    fit = mctm(FORMULA, table, coreset=method, k=100, seed=1)
    assert_allclose(fit.llf, fit.logpdf(table).sum())
    alone = mctm(FORMULA, coreset=coreset)
    assert_allclose(alone.params, fit.params)
    assert np.isnan([alone.llf, fit.aic]).tolist() == [method != "calibrated"] * 2
    assert_allclose(mctm(FORMULA, table, coreset=coreset).llf, fit.llf)


def test_the_hull_has_the_extremes_with_weight_one(table):
    coreset = build_coreset("y1 + y2 ~ 1", table, k=50, seed=1)
    hull = coreset.data[coreset.weights == 1]
    assert len(hull) == 10
    assert_allclose(hull[["y1", "y2"]].agg(["min", "max"]), table[["y1", "y2"]].agg(["min", "max"]))


@pytest.mark.parametrize("method", [*SAMPLED, "calibrated"])
def test_rare_levels_stay(method):
    data = correlated(20_000, 0.5, seed=1).assign(
        g=lambda t: np.select([t.index < 4, t.index < 44], ["a", "z"], "m")
    )
    for seed in range(3):
        assert set(build_coreset("y1 + y2 ~ g", data, method, 100, seed=seed).data["g"]) == {"a", "m", "z"}


def test_a_sampled_coreset_lends_the_full_datas_basis_to_another_model(table):
    coreset = build_coreset("y1 + y2 ~ scale(x) + g", table, k=300, order=4, seed=1)
    fit, full = (
        mctm("y2 ~ scale(x)", coreset=coreset, link="logit"),
        mctm("y2 ~ scale(x)", table, order=4, link="logit"),
    )
    columns = ["order", "support_low", "support_high"]
    assert fit.summary().tables["margins"][columns].equals(full.summary().tables["margins"][columns])
    assert (np.abs(fit.params - full.params) < 3 * fit.bse).all()
    assert len(mctm("y2 ~ 1", coreset=coreset, order=6).params) == 7


def test_a_calibrated_coreset_refuses_another_model(table):
    coreset = build_coreset("y1 + y2 ~ x", table, "calibrated", 100, order=4, seed=1)
    assert mctm("y1+y2~x", coreset=coreset, order=4).converged
    for formula, options in [
        ("y1 + y2 ~ 1", {}),
        ("y1 + y2 ~ x", {"order": 6}),
        ("y1 + y2 ~ x", {"link": "logit"}),
    ]:
        with pytest.raises(MctmError, match="calibrated to one model"):
            mctm(formula, coreset=coreset, **options)
    with pytest.raises(MctmError, match="not the table"):
        mctm("y1 + y2 ~ x", table[1:], coreset=coreset)


def test_k_at_the_number_of_rows_gives_the_full_fit(table):
    with pytest.warns(MctmWarning, match="all the rows"):
        fit = mctm(FORMULA, table, coreset="l2hull", k=600)
    assert fit.coreset is None
    assert fit.aic == mctm(FORMULA, table).aic


def test_cutting_keeps_totals_and_expectations():
    rng = np.random.default_rng(1)
    features, weights = np.vstack([np.ones(40), rng.normal(size=(5, 40))]), rng.uniform(1, 3, 40)
    for k in (6, 20):
        cuts = np.array([cut(features, weights, weights, k, rng) for _ in range(400)])
        assert (np.count_nonzero(cuts, axis=1) <= k).all()
        assert_allclose(cuts @ features.T - features @ weights, 0, atol=1e-10)
        assert (np.abs(cuts.mean(axis=0) - weights) < 4 * cuts.std(axis=0) / 20).all()


@pytest.mark.parametrize(
    "options",
    [*MODELS.values(), {"weights": "w"}, {"weights": "w", "weight_type": "sampling"}, {"cluster": "site"}],
)
def test_a_calibrated_fit_is_the_full_fit(table, options):
    full, fit = (
        mctm(FORMULA, table, **options),
        mctm(FORMULA, table, coreset="calibrated", k=120, seed=1, **options),
    )
    assert len(fit.coreset) <= 120
    assert_allclose(fit.params, full.params, atol=1e-6)
    assert_allclose(fit.bse, full.bse, atol=1e-6)


def test_calibration_says_what_k_would_do(table):
    with pytest.raises(MctmError, match="least k is 28"):
        build_coreset(FORMULA, table, "calibrated", 27)


@pytest.mark.parametrize("process", datasets.PROCESSES)
def test_every_method_at_k_30(process):
    data = datasets.simulate(process, 10_000, seed=1)
    for options in ({}, {"warp": None, "support": "range"}):
        for method in SAMPLED:
            assert mctm("y1 + y2 ~ 1", data, coreset=method, k=30, seed=1, **options).converged
        cold = mctm(
            "y1 + y2 ~ 1", coreset=build_coreset("y1 + y2 ~ 1", data, "calibrated", 30, seed=1, **options)
        )
        assert mctm("y1 + y2 ~ 1", data, **options).llf - cold.logpdf(data).sum() < 0.01


def test_calibration_of_tied_flights_by_a_plain_weighted_fit(flights):
    options, formula = {"warp": None, "support": (-20, 200)}, "dep_delay + arr_delay ~ 1"
    coreset = build_coreset(formula, flights, "calibrated", 500, seed=1, **options)
    plain = mctm(formula, coreset.data, weights=coreset.weights, **options)
    assert mctm(formula, flights, **options).llf - plain.logpdf(flights).sum() < 0.01


def test_calibration_of_covertype_and_the_stocks(covertype, large_data):
    for data in (covertype, pd.read_csv(large_data / "stocks10_logreturns.csv.xz", index_col=0)):
        formula = all_columns(data)
        cold = mctm(formula, coreset=build_coreset(formula, data, "calibrated", 500, seed=1))
        assert abs(cold.llf - cold.logpdf(data).sum()) < 0.01
