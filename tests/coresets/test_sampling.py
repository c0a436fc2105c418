import numpy as np
import pytest
from helpers import FORMULA, chunks, correlated
from numpy.testing import assert_allclose
from scipy import optimize

from mctmstat import CoresetStream, MctmWarning, build_coreset, datasets, mctm
from mctmstat.coresets.hull import farthest_first
from mctmstat.coresets.leverage import leverage_map, leverages
from mctmstat.estimation.likelihood import likelihood
from mctmstat.model.margins.bases import Bernstein

SAMPLED = ["l2hull", "l2", "uniform", "ridge", "rootl2"]


def test_leverages_are_the_diagonal_of_the_hat_matrix(table):
    fit = mctm("y1 + y2 ~ x", table, warp=None, support="range", order=3)
    columns = [np.vander((y - y.mean()) / y.std(), 4) for y in (table["y1"], table["y2"])]
    stack = np.column_stack([*columns, table["x"]])
    model, rows = fit._record.design.model, fit._record.dataset.rows
    found = leverages(model, leverage_map(likelihood(model, rows)), rows) / len(table)
    assert_allclose(found, np.diag(stack @ np.linalg.pinv(stack)), rtol=1e-3)


@pytest.mark.parametrize("order", [3, 6, 12])
def test_each_hull_point_is_the_farthest_from_the_hull_so_far(order):
    points = Bernstein(order).slopes(np.r_[0, 1, np.linspace(0.01, 0.99, 50)]).T
    picks = list(farthest_first(points))
    assert sorted(picks) == list(range(len(points)))
    for count in range(2, 40):
        corners = np.vstack([points[picks[:count]].T, np.full(count, 1e4)])
        distances = [optimize.nnls(corners, np.append(point, 1e4))[1] for point in points]
        assert distances[picks[count]] > 0.999 * max(distances)


@pytest.mark.parametrize("method", SAMPLED)
def test_weighted_sums_are_unbiased(table, method):
    def totals(rows, weights):
        return [weights.sum(), rows["y1"] ** 2 @ weights, (rows["g"] == "a") @ weights]

    coresets = [
        build_coreset("y1 + y2 ~ 1", table, method, 60, weights="w", seed=seed, adapt=False)
        for seed in range(60)
    ]
    found = np.array([totals(c.data, c.weights) for c in coresets])
    assert (
        np.abs(found.mean(axis=0) - totals(table, table["w"])) <= 3.5 * found.std(axis=0) / np.sqrt(60) + 1e-9
    ).all()


@pytest.mark.parametrize("method", [*SAMPLED, "calibrated"])
def test_a_coreset_holds_real_rows(table, method):
    table.loc[::7, ["y1", "y2", "y3"]] = np.nan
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


def test_k_at_the_number_of_rows_gives_the_full_fit(table):
    with pytest.warns(MctmWarning, match="all the rows"):
        fit = mctm(FORMULA, table, coreset="l2hull", k=600)
    assert fit.coreset is None
    assert fit.aic == mctm(FORMULA, table).aic


@pytest.mark.parametrize("process", datasets.PROCESSES)
def test_every_method_at_k_30(process):
    data = datasets.simulate(process, 10_000, seed=1)
    for options in ({}, {"warp": None, "support": "range"}):
        for method in SAMPLED:
            assert mctm("y1 + y2 ~ 1", data, coreset=method, k=30, seed=1, adapt=False, **options).converged
        cold = mctm(
            "y1 + y2 ~ 1",
            coreset=build_coreset("y1 + y2 ~ 1", data, "calibrated", 30, seed=1, adapt=False, **options),
        )
        assert mctm("y1 + y2 ~ 1", data, adapt=False, **options).llf - cold.logpdf(data).sum() < 0.01


def assert_unbiased(estimates, truth):
    assert abs(np.mean(estimates) - truth) < 3.5 * np.std(estimates) / np.sqrt(len(estimates))
    assert np.std(estimates) < truth  # or the check would be idle


@pytest.mark.parametrize("side", ["v", "I(v + 7)", "x + I(x + v)"])
def test_rows_that_alone_identify_a_term_are_not_overweighted(side):
    rng = np.random.default_rng(1)
    data = correlated(5000, 0.5, seed=1).assign(x=rng.normal(size=5000), v=0.0)
    data.loc[:19, "v"] = rng.uniform(1, 2, 20)
    coresets = [
        build_coreset(f"y1 + y2 ~ {side}", data, "uniform", 100, seed=seed, adapt=False) for seed in range(40)
    ]
    assert_unbiased([coreset.data["v"] @ coreset.weights for coreset in coresets], data["v"].sum())


def test_places_that_the_hull_cannot_use_go_to_the_draws():
    data = correlated(20_000, 0.5, seed=1).round().clip(-1, 1)
    assert len(build_coreset("ordered(y1) + ordered(y2) ~ 1", data, k=200, seed=1)) > 195


def streamed(data, seed):
    stream = CoresetStream("y1 + y2 ~ 1", 200, seed=seed)
    for start in range(0, len(data), 10_000):
        stream.update(data[start : start + 10_000])
    return stream.coreset()


def from_source(data, seed):
    return build_coreset("y1 + y2 ~ 1", lambda: [data[:30_000], data[30_000:]], k=200, seed=seed)


@pytest.mark.parametrize("build", [from_source, streamed])
def test_hull_rows_of_a_source_or_stream_stand_for_themselves(build):
    data = correlated(60_000, 0.5, seed=1)
    coresets = [build(data, seed) for seed in range(20)]
    for coreset in coresets:
        assert_allclose(coreset.weights[coreset._record.hull], np.ones(40))
    assert_unbiased([coreset.weights.sum() for coreset in coresets], len(data))


@pytest.mark.parametrize("form", [lambda data: data, chunks])
def test_uniform_with_case_weights_draws_without_replacement(table, form):
    coreset = build_coreset("y1 + y2 ~ 1", form(table), "uniform", 300, weights="w", seed=1)
    assert len(coreset) == 300
    assert_allclose(coreset.weights, table["w"].sum() / 300)


@pytest.mark.parametrize("method", ["l2hull", "calibrated"])
def test_the_summary_gives_a_seed_that_gives_the_coreset_again(table, method):
    def line(fit):
        return fit.summary().tables["model"].loc["Coreset", "value"]

    fit = mctm("y1 + y2 ~ 1", table, coreset=method, k=300)
    again = mctm("y1 + y2 ~ 1", table, coreset=method, k=300, seed=int(line(fit).split()[-1]))
    assert again.coreset.positions.tolist() == fit.coreset.positions.tolist()
    assert "not recorded" in line(
        mctm("y1 + y2 ~ 1", table, coreset=method, k=300, seed=np.random.default_rng(1))
    )
