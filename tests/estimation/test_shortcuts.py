"""Each shortcut is taken, and agrees with the long way, also where the data is uneven."""

import warnings
from contextvars import Context

import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import CountedSource, all_columns, assert_same_fit, chunks, differences
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from mctmstat import datasets, mctm
from mctmstat.core import repeats, wide_blocks
from mctmstat.core.arrays import rough_whitener
from mctmstat.core.normal import orthant
from mctmstat.core.normal.intervals import interval_and_quantile
from mctmstat.coresets.leverage import leverage_map
from mctmstat.coresets.targets import Targets
from mctmstat.estimation.likelihood import exact, features, likelihood
from mctmstat.estimation.likelihood.fast import FastLikelihood
from mctmstat.estimation.likelihood.general import GeneralLikelihood
from mctmstat.estimation.likelihood.profiled import ProfiledLikelihood
from mctmstat.estimation.solvers import newton, staged_batch, start
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.inference import information, quantities
from mctmstat.inputs.design import collinearity
from mctmstat.inputs.design.design import Design
from mctmstat.model.copulas.gaussian.gapped_mass import GappedMass
from mctmstat.model.margins.bases import Bernstein
from mctmstat.model.margins.warps import Warp
from mctmstat.prediction import in_parts

pytestmark = pytest.mark.filterwarnings("ignore:In effect few", "ignore:Very few rows")


def skewed(n_rows, size):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n_rows, size)) + rng.normal(size=(n_rows, 1)) * rng.uniform(-2, 2, size)
    z[:, 0] += 6 * (z[:, 0] > 0)  # its margin lies on bounds
    return pd.DataFrame(np.exp(z / 3)).add_prefix("y"), rng


@pytest.mark.parametrize("parametrization", ["marginal", "conditional"])
def test_profiling_out_lambda_gives_newtons_fit(parametrization, plain_mctm, spy):
    table, rng = skewed(1500, 26)  # enough responses for it to pay
    formula = all_columns(table).replace("~ 1", "~ x")
    table = table.assign(x=rng.normal(size=len(table)), w=rng.integers(1, 9, len(table)))
    full_hessians = spy(FastLikelihood, "expand")
    fit = mctm(
        formula, table, weights="w", weight_type="frequency", parametrization=parametrization, adapt=False
    )
    assert not full_hessians
    expected = plain_mctm(
        formula, table, weights="w", weight_type="frequency", parametrization=parametrization, adapt=False
    )
    assert full_hessians
    assert_same_fit(fit, expected, 1e-6)


def test_the_profiled_derivatives_match_numeric_ones():
    table, rng = skewed(300, 4)
    record = mctm(all_columns(table), table, order=3, adapt=False)._record
    own = ProfiledLikelihood(likelihood(record.model, record.dataset.rows))
    params = record.params[:16] + rng.uniform(0.05, 0.2, 16)
    _, gradient, hessian = own.expand(params)
    assert_allclose(gradient, differences(own.loss, params), rtol=1e-6, atol=1e-5)
    assert_allclose(hessian, differences(lambda p: own.expand(p).gradient, params), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("parametrization", ["marginal", "conditional"])
def test_many_patterns_of_gaps_give_the_fit_by_pattern(parametrization, spy):
    table, rng = skewed(800, 7)
    table = table.mask(rng.random(table.shape) < np.linspace(0, 0.5, 7))
    formula = all_columns(table)
    table = table.loc[table.isna().sort_values([*table]).index].assign(w=rng.integers(1, 9, 800))
    options = {
        "missing": "integrate",
        "weights": "w",
        "weight_type": "frequency",
        "parametrization": parametrization,
        "order": 3,
    }
    all_at_once = spy(GappedMass, "second_order")
    expected = mctm(formula, CountedSource(table, 100), adapt=False, **options)  # each part has few patterns
    assert not all_at_once
    fit = mctm(formula, table, adapt=False, **options)
    assert all_at_once
    assert np.isfinite(fit.bse).all()
    assert_same_fit(fit, expected, 1e-6)


@pytest.fixture
def many_levels():
    table, rng = skewed(3000, 2)
    table["g"] = pd.Categorical(np.r_[np.arange(600) % 120, (rng.pareto(1, 2400) * 3).astype(int) % 120])
    return table.assign(year=1e6 + rng.integers(20, size=3000), w=rng.integers(1, 9, 3000))


@pytest.mark.parametrize("formulas", ["y0 + y1 ~ g + year", ["y0 ~ 1", "y1 ~ g + year"]])
def test_a_factor_of_many_uneven_levels_gives_the_dense_fit(many_levels, formulas, spy):
    fit, expected = (
        mctm(
            formulas,
            data,
            weights="w",
            weight_type="frequency",
            support=(0.5, 9),
            adapt=False,
            cov_type="sandwich",
        )
        for data in (chunks(many_levels), many_levels)
    )
    for own, is_sparse in [(fit, True), (expected, False)]:  # so few rows in memory keep dense features
        sums = spy(features, "factored_stack_at")
        likelihood(own._record.model, own._record.dataset.rows).loss(own._record.params)
        assert bool(sums) == is_sparse
    assert fit.params.index.equals(expected.params.index)
    assert_allclose(fit.llf, expected.llf, rtol=1e-10)
    is_shift = fit.params.index.str.startswith("beta")
    assert_allclose(fit.params[is_shift], expected.params[is_shift], atol=1e-6)
    assert_allclose(fit.bse[is_shift], expected.bse[is_shift], rtol=1e-5)


def test_the_moments_of_many_levels_are_the_dense_ones(many_levels, spy):
    matrix = pd.get_dummies(many_levels[["g", "year"]], dtype=float).to_numpy().T
    weights = many_levels["w"].to_numpy(float)
    sums = spy(wide_blocks, "centred_map")
    _, covariance = collinearity.moments(matrix, weights)
    assert sums
    assert_allclose(covariance, np.cov(matrix, aweights=weights, bias=True), atol=1e-10)


def test_the_start_under_many_levels_is_the_dense_linear_fit(many_levels, spy):
    record = mctm(
        "y1 ~ g + year", many_levels, weights="w", weight_type="frequency", order=1, warp=None, adapt=False
    )._record
    sums = spy(wide_blocks, "centred_map")
    found = start.linear_start(record.model, record.dataset.rows, Constraints.of(record.model))
    assert sums
    assert_allclose(found, record.params, atol=1e-6)


def test_main_effects_are_coded_without_formulaic_as_it_would_code_them(many_levels, spy):
    coded = spy(formulaic.SimpleFormula, "get_model_matrix")
    options = {"weights": "w", "weight_type": "frequency", "order": 1, "warp": None}
    fit = mctm("y1 ~ g + year", many_levels, adapt=False, **options)
    assert not coded
    expected = mctm("y1 ~ C(g, contr.treatment) + year", many_levels, adapt=False, **options)
    assert coded
    assert list(fit.params.index) == [
        name.replace("C(g, contr.treatment)", "g") for name in expected.params.index
    ]
    assert_same_fit(fit, expected)


def test_replicates_share_one_encoding_but_notice_changed_rows(table, spy):
    boot = mctm("y1 ~ x + g", table, adapt=False).bootstrap(30, seed=1)
    encodings, bases = spy(Design, "encode"), spy(Bernstein, "__call__")
    row = {"y1": 1.0, "g": "b"}

    def at_two_points(distribution):
        return [distribution.cdf(row.update(x=x) or row)[0] for x in (-1, 1)]

    both = boot.draws(at_two_points).to_numpy()
    assert len(encodings) == 4  # each point, for the estimate and for the replicates
    assert 0 < len(bases) < 30  # not once for each replicate
    for place, x in enumerate((-1, 1)):
        assert_allclose(both[:, place], boot.draws(lambda d, x=x: d.cdf(row | {"x": x}))[0])


@pytest.mark.parametrize("order", [1, 2, 6, 40])
def test_values_alone_are_those_that_come_with_the_slopes(order, spy):
    t = np.r_[-3, 0, 1e-9, np.linspace(0.01, 0.99, 30), 1, 7]
    values = np.empty((order + 1, len(t)))
    with_slopes = spy(Bernstein, "__call__")
    Bernstein(order).fill_values(t, values)
    assert not with_slopes
    assert_allclose(values, Bernstein(order)(t)[0], rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("largest", [5.0, 1e20, 1e149])
@pytest.mark.parametrize("weights", [np.full(64, 2.0), np.arange(64.0), np.ones(61)])
def test_the_total_log_slope_is_the_sum_over_rows(largest, weights):
    y = np.linspace(-largest, largest, len(weights))
    expected = -np.log(np.hypot(y - 1, 1e-9)) @ weights
    assert_allclose(Warp("asinh", 1, 1e-9).total_log_slope(y, weights), expected, rtol=1e-12)


def test_equal_weights_share_logarithms_in_the_total_log_slope(spy):
    logarithms = spy(np, "log")
    Warp("asinh").total_log_slope(np.linspace(-5, 5, 640), np.full(640, 2.0))
    assert 0 < sum(call.result.size for call in logarithms) < 64


def test_intervals_and_quantiles_agree_with_scipy_also_in_far_tails(spy):
    a = np.array([-1e6, -1e6, -1, 0.5, 8, -45, 60, 3])[:, None]
    b = np.array([1e6, -2, 2, 0.6, 9, -44, 1e6, 1e6])[:, None]
    shares = np.array([1e-4, 0.3, 0.999])
    in_logs = spy(special, "ndtri_exp")
    log_probability, quantiles = interval_and_quantile(a, b, shares)
    assert sum(call.result.size for call in in_logs) == 2 * len(shares)  # only the two far intervals
    assert_allclose(quantiles, stats.truncnorm.ppf(shares, a, b), rtol=1e-9)
    expected = stats.norm.logpdf(quantiles) - stats.truncnorm.logpdf(quantiles, a, b)
    assert_allclose(np.broadcast_to(log_probability, expected.shape), expected, atol=1e-9)


@pytest.mark.parametrize(("correlation", "most_hessians"), [(0.4, 1), (0.97, 5)])
def test_the_way_by_the_coarse_lattice_gives_newtons_fit(correlation, most_hessians, plain_mctm, spy):
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal(np.zeros(3), correlation + (1 - correlation) * np.eye(3), 400)
    x = rng.integers(2, size=400)
    items = pd.DataFrame(np.digitize(z + x[:, None], [-1.8, 0, 0.3, 2.8]), columns=[*"abc"])
    table = items.astype(pd.CategoricalDtype(ordered=True)).assign(x=x, w=rng.integers(1, 20, 400))
    hessians = spy(GeneralLikelihood, "expand")
    fit = mctm("a + b + c ~ x", table, weights="w", weight_type="frequency", adapt=False)
    n_hessians = len(hessians)
    hessians.clear()
    expected = plain_mctm("a + b + c ~ x", table, weights="w", weight_type="frequency", adapt=False)
    assert n_hessians <= most_hessians < len(hessians)
    assert_allclose(fit.llf, expected.llf, atol=1e-6)
    assert_allclose(fit.params, expected.params, atol=1e-4)
    assert_allclose(fit.bse, expected.bse, rtol=1e-3)


QUESTIONS = {
    "joint": lambda d, other: d.sf({"y0": [1, 9], "y1": [1, 2], "y2": [2, np.nan], "x": 0.5}),
    "both tails": lambda d, other: d.cdf(POINT) - d.logsf(POINT),
    "given": lambda d, other: d.given("y2").cdf(POINT),
    "beside another fit": lambda d, other: d.cdf(POINT) - other.cdf(POINT),
    "at its own median": lambda d, other: d.sf(
        POINT | {"y0": d.marginal("y0").quantile(0.5, POINT).iat[0, 0]}
    ),
}
POINT = {"y0": 1.5, "y1": 1.2, "y2": 0.9, "x": 0.0}


@pytest.fixture(scope="module")
def fit_and_bootstrap():
    table, rng = skewed(400, 3)
    table["x"] = rng.normal(size=len(table))
    fit = mctm("y0 + y1 + y2 ~ x", table, dependence="x", order=3, adapt=False)
    return fit, fit.bootstrap(12, seed=1)


@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
def test_a_repeated_question_gives_what_each_replicate_does_alone(fit_and_bootstrap, question, spy):
    fit, boot = fit_and_bootstrap
    encodings = spy(Design, "encode")
    found = boot.draws(lambda d: question(d, fit))
    n_encodings = len(encodings)
    encodings.clear()
    alone = boot.draws(lambda d: Context().run(question, d, fit))  # an empty context has no cache
    assert n_encodings < len(encodings)
    assert_allclose(found, alone, rtol=1e-12)
    assert found.iloc[:, 0].nunique() == 12


def test_a_repeated_probability_is_integrated_for_several_replicates_at_once(fit_and_bootstrap, spy):
    _, boot = fit_and_bootstrap
    integrals = spy(orthant, "log_orthant")
    boot.draws(lambda d: d.cdf(POINT))
    assert 0 < len(integrals) < 12 / 2


def test_a_smooth_goes_with_the_coarse_lattice(plain_mctm, spy):
    table, rng = skewed(150, 3)
    table = (table > table.median()).assign(x=rng.normal(size=len(table)))
    table["y0"] ^= table["x"].abs() > 1.5
    formula = ["y0 ~ s(x)", "y1 ~ 1", "y2 ~ 1"]
    without_hessian = spy(GeneralLikelihood, "slope")
    fit = mctm(formula, table, adapt=False)
    assert without_hessian
    assert_allclose(fit.edf, plain_mctm(formula, table, adapt=False).edf, atol=0.01)


def test_repeats_keep_only_what_the_last_one_used_and_waste_few_answers():
    shared = repeats.Repeats(np.zeros(1))
    params = np.arange(300.0)[:, None]
    keys = np.random.default_rng(0).choice(3, len(params), p=[0.8, 0.1, 0.1])
    answered = []
    for place, key in enumerate(keys):
        with shared.at(params[place:]):
            assert repeats.once("rows", lambda place=place: place, lambda place=place: place) == place
            assert repeats.in_batches(key, params[place], lambda own: answered.extend(own) or own) == place
    assert len(shared.kept) + len(shared.earlier) == 4
    assert len(answered) < 2 * len(params)


def test_many_thresholds_give_the_hessian_of_the_dense_way(monkeypatch):
    rng = np.random.default_rng(0)
    x, first, second = rng.normal(size=(3, 900))
    table = pd.DataFrame({"k": np.round(70 * (first + x)), "y": first + second, "x": x, "w": rng.random(900)})
    record = mctm("ordered(k) + y ~ x", table, weights="w", scale="x", link="logit", adapt=False)._record
    assert exact._n_steps(record.model, record.model.slices[0]) > 200
    quick = GeneralLikelihood(record.model, record.dataset.rows).hessian(record.params)
    monkeypatch.setattr(exact, "MANY_STEPS", 10**6)
    dense = GeneralLikelihood(record.model, record.dataset.rows).hessian(record.params)
    assert_allclose(quick, dense, atol=1e-9 * np.abs(dense).max())


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.normal([0, 0, 1e4], size=(3000, 3)), columns=["a", "b", "x"], index=np.arange(3000) * 3
    )
    table["g"] = (120 * rng.random(3000) ** 2).astype(int)
    return table, mctm("a + b ~ x + C(g)", table, cov_type="model", adapt=False)


def test_a_factors_columns_are_whitened_as_dense_ones_are(wide):
    shift, rows = wide[1]._design.model.margins[0].shift, wide[1]._record.dataset.rows
    assert_allclose(shift(rows), shift.whitening @ (shift.columns(rows) - shift.centre[:, None]), atol=1e-10)


def test_answers_in_parts_are_those_of_the_whole_table(wide, monkeypatch):
    table, fit = wide
    table = table.assign(x=table["x"].mask(table["a"] > 2))
    questions = [
        fit.logpdf,
        fit.cdf,
        fit.mean,
        fit.loglik,
        lambda rows: fit.marginal("a").quantile([0.1], newdata=rows),
    ]
    whole = [question(table[:300]) for question in questions]
    monkeypatch.setattr(in_parts, "MOST_CELLS", 120 * 100)
    assert all(
        question(table[:300]).round(10).equals(own.round(10))
        for question, own in zip(questions, whole, strict=True)
    )


def test_the_delta_method_may_skip_the_margins_that_a_function_ignores(wide, monkeypatch):
    table, fit = wide
    calls = []

    def median(distribution):
        calls.append(1)
        return distribution.marginal("b").quantile(0.5, table[:2])

    # The two ways difference along other axes, so at the usual step their errors differ by up to 1e-5.
    monkeypatch.setattr(quantities.function, "DIFFERENCE_STEP", 5e-5)
    quick = fit.conf_int(median)
    assert len(calls) < 1.1 * len(fit.params)
    monkeypatch.setattr(quantities.function, "MANY_PARAMETERS", 10**6)
    assert_allclose(quick, fit.conf_int(median), 1e-7)


def test_a_mixtures_replicates_in_lockstep_and_its_distinct_rows_agree_with_the_long_way(monkeypatch):
    delays = datasets.flights()[["dep_delay", "arr_delay"]].sample(1500, random_state=1)
    fit = mctm("dep_delay + arr_delay ~ 1", delays, copula="flexible", components=3)
    with monkeypatch.context() as patch:
        patch.setattr(staged_batch.StagedRefitter, "_copula", None)  # so that none goes the long way
        together = fit.bootstrap(40, seed=1).draws("spearman")
    monkeypatch.setattr(staged_batch, "LOCKSTEP_ROWS", 0)
    assert_allclose(together, fit.bootstrap(40, seed=1).draws("spearman"), atol=0.1 * together.std().item())

    record = fit._record
    long_way = record.information
    monkeypatch.setattr(information, "MANY_ROWS", 1000)
    assert len(information._merged(record.model, record.dataset.rows)) < 1200
    merged = information.Information.of(record.model, record.dataset.rows, record.solution, "frequency")
    for name in ("hessian", "meat"):
        own = getattr(long_way, name)
        assert_allclose(getattr(merged, name), own, atol=1e-6 * np.abs(own).max())


def test_a_rough_whitener_and_a_joint_test_ignore_which_eigenvectors_come(table, monkeypatch):
    gram = np.cov(np.random.default_rng(0).normal(size=(30, 90)))
    table["c"] = (np.arange(600) ** 2) // 15_000
    fit = mctm("y1 ~ s(x, k=5)", table.assign(y1=table["y1"] + np.sin(2 * table["x"])), cluster="c")

    def answers():
        return np.r_[rough_whitener(gram, 5)[0].ravel(), np.log(fit.wald_test("s(x, k=5)")["p_value"])]

    expected = answers()
    eigh, rng = np.linalg.eigh, np.random.default_rng(0)

    def rounded_otherwise(matrix):
        noise = rng.normal(size=matrix.shape) * np.abs(matrix).max() * 1e-13
        values, vectors = eigh(matrix + noise + noise.T)
        return values, vectors * rng.choice([-1, 1], len(values))

    monkeypatch.setattr(np.linalg, "eigh", rounded_otherwise)
    assert_allclose(answers(), expected, atol=1e-6)


def test_a_sketch_that_lacks_a_tail_does_not_lead_the_fit_astray(plain_mctm, spy):
    y = np.random.default_rng(0).normal(size=40_000)
    table = pd.DataFrame({"y": y, "x": y[::-1]})
    is_unseen = ~table.index.isin(np.random.default_rng(0).choice(40_000, 5000, replace=False))
    table.loc[table.index[is_unseen][:120], "y"] -= 9
    options = {"scale": "x", "basis": "spline", "order": 30, "support": "range", "warp": None, "adapt": False}
    runs = spy(newton, "newton")
    fit = mctm("y ~ x", table, **options)
    assert [run.result.iterations for run in runs][1] == 0
    assert fit.converged
    assert_allclose(fit.llf, plain_mctm("y ~ x", table, **options).llf, rtol=1e-10)


@pytest.mark.parametrize("is_separated", [False, True])
def test_exact_rows_keep_the_search_for_separation_small(many_levels, is_separated, spy):
    table = many_levels.assign(y=many_levels["y1"].clip(lower=0.8))
    table.loc[table["g"] == 77, "y"] = [2.0, 0.8][is_separated]
    programs = spy(optimize, "linprog")
    with warnings.catch_warnings(record=True, action="always") as caught:
        mctm("y ~ g", table, masses=[0.8], bounds=(0.8, np.inf))
    assert any("g[T.77]' can tell without error" in str(own.message) for own in caught) == is_separated
    assert all(len(call.arguments[0]) < 10 for call in programs)


def test_copies_of_a_row_share_its_importance(flights, monkeypatch):
    delays = flights.sample(3000, random_state=2)
    delays = delays.assign(w=np.random.default_rng(0).integers(1, 4, len(delays)))
    fit = mctm("dep_delay + arr_delay ~ 1", delays, weights="w", copula="flexible", components=2)
    record = fit._record
    rows = record.dataset.rows
    matrix = leverage_map(likelihood(record.model, rows))
    targets = Targets(record.model, record.params, record.information, matrix, "frequency")
    assert targets._merges_copies
    assert len(rows.originals()[0]) < 0.7 * len(rows)
    merged = targets.importance(rows)
    monkeypatch.setattr(Targets, "_merges_copies", False)
    assert_allclose(merged, targets.importance(rows), rtol=1e-4)  # they are in single precision
