"""Mixtures from known truth, beside Gaussian fits, and on data that invites a collapse."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, chunks, correlated, half_widths
from mixtures import (
    CENTRE,
    COVARIANCES,
    MEANS,
    NAMES,
    SHIFT,
    SPREAD,
    WEIGHTS,
    drawn,
    scores,
    true_log_density,
    with_inexact,
)
from numpy.testing import assert_allclose
from scipy import special

import mctmstat
from mctmstat import CoresetStream, MctmError, anova, build_coreset, compare_coresets, mctm, plots
from mctmstat.core.normal.mixture_law import MixtureLaw
from mctmstat.estimation.likelihood.general import GeneralLikelihood
from mctmstat.estimation.solvers import quasi_newton
from mctmstat.estimation.solvers.batch import Refitter
from mctmstat.estimation.solvers.constraints import Constraints

PAIR = "y1 + y2 ~ x"
CORNER = {"y1": 2.0, "y2": 2.5, "x": 0.0}


def mixture(formula, data, **options):
    return mctm(formula, data, copula="mixture", **options)


def components_of(fit):
    model = fit._design.model
    return model.family.components(fit._working[model.family_slice])


def size_of(fit):
    return len(components_of(fit).weights)


def corner_and_spearman(distribution):
    return [distribution.sf(CORNER).iloc[0], distribution.correlation(kind="spearman").iloc[1, 0]]


@pytest.fixture(scope="module")
def data():
    return drawn(4000, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return mixture(PAIR, data, order=3)


def test_known_parameters_and_the_size_are_recovered():
    fit = mixture("y1 + y2 + y3 ~ x", drawn(20_000, seed=3), order=1, warp=None)
    components = components_of(fit)
    assert_allclose(components.weights, WEIGHTS, atol=0.015)
    assert_allclose(components.means, (MEANS - CENTRE) / SPREAD, atol=0.03)
    assert_allclose(components.covariances, COVARIANCES / np.outer(SPREAD, SPREAD), atol=0.03)
    errors = (fit.params.filter(like="beta") - [SHIFT, 0, 0]) / fit.bse.filter(like="beta")
    assert errors.abs().max() < 3
    new = drawn(20_000, seed=4)
    assert (true_log_density(new) - fit.logpdf(new)).mean() < 0.003


def test_inexact_responses_recover_the_law():
    table = with_inexact(drawn(1200, seed=5))
    fit = mixture(
        "Surv(y1c, y1 < 3) + holed ~ x",
        table.assign(y1c=table["y1"].clip(upper=3)),
        missing="integrate",
        order=1,
        warp=None,
    )
    truth = scores(400_000, np.random.default_rng(0))
    true = [((truth[:, 0] > 2) & (truth[:, 1] > 2.5)).mean(), pd.DataFrame(truth).corr("spearman").iloc[1, 0]]
    found = pd.concat(
        [
            fit.conf_int(lambda d: d.sf({"y1c": 2, "holed": 2.5, "x": 0}), 0.995),
            fit.conf_int("spearman", 0.995),
        ]
    )
    assert size_of(fit) == 3
    assert ((found["lower"] < true) & (true < found["upper"])).all()
    assert not fit.summary().tables["tails"]["poor"].any()


def test_covariates_move_the_weights():
    rng = np.random.default_rng(6)
    x = rng.normal(size=4000)
    table = pd.DataFrame(
        scores(4000, rng, special.softmax(np.outer(x, [0, 1.5, -1.5]), axis=1)), columns=NAMES
    )
    fit = mixture("y1 + y2 ~ 1", table.assign(x=x), dependence="x", order=1, warp=None)
    for value in (-1, 1):
        truth = pd.DataFrame(scores(200_000, rng, special.softmax([0, 1.5 * value, -1.5 * value])))
        spearman = fit.correlation({"x": value}, "spearman").iloc[1, 0]
        assert_allclose(spearman, truth.corr("spearman").iloc[1, 0], atol=0.05)
        assert_allclose(fit.marginal("y1").mean({"x": value}), truth[0].mean(), atol=0.12)
    assert not fit.summary().tables["tails"]["poor"].any()
    with pytest.raises(MctmError, match="'x'"):
        fit.marginal("y1").quantile(0.5)


@pytest.mark.parametrize(
    "options", [{}, {"scale": "x"}, {"fixed": {"beta[y1,x]": 0.4}}, {"cluster": "site"}, {"basis": "auto"}]
)
def test_one_component_is_the_gaussian_fit(table, options):
    single = mixture(FORMULA, table, components=1, **options)
    gaussian = mctm(FORMULA, table, **options)
    assert_allclose([single.llf, single.aic], [gaussian.llf, gaussian.aic], rtol=1e-10)
    assert_allclose(single.params, gaussian.params, atol=1e-5)
    assert_allclose(single.bse, gaussian.bse, atol=1e-5)
    for kind in ("correlation", "spearman", "kendall", "partial"):
        assert_allclose(single.conf_int(kind)["estimate"], gaussian.conf_int(kind)["estimate"], atol=1e-6)
        assert_allclose(half_widths(single.conf_int(kind)), half_widths(gaussian.conf_int(kind)), rtol=2e-3)


def test_gaussian_data_gets_one_component(table):
    assert size_of(mixture(FORMULA, table)) == 1


def test_the_fit_depends_on_the_rows_alone_and_not_on_their_order_or_form(data):
    table = data[:500].assign(w=np.arange(500) % 3 + 1)
    weighted = mixture(PAIR, table, weights="w", order=3)
    repeated = mixture(
        PAIR, table.loc[table.index.repeat(table["w"])].sample(frac=1, random_state=0), order=3
    )
    assert_allclose(weighted.llf, repeated.llf, rtol=1e-8)
    small = mixture(PAIR, table, weights=table["w"] / 1000, weight_type="sampling", order=3)
    large = mixture(PAIR, table, weights=table["w"] * 1000, weight_type="sampling", order=3)
    assert_allclose(small.conf_int("spearman"), large.conf_int("spearman"), atol=1e-5)


def test_a_fixed_shift_is_held_in_deviations_of_the_score(data, fit):
    held = mixture(PAIR, data, order=3, fixed={"beta[y1,x]": fit.params["beta[y1,x]"]})
    assert_allclose(held.llf, fit.llf, atol=0.05)


def test_stiff_bases_win_where_the_components_do_the_margins_work(data):
    options = {"basis": "auto", "warp": None}
    orders = mixture(PAIR, data[:500], **options).summary().tables["margins"]["order"]
    assert orders.tolist() == [3, 3]
    assert mctm(PAIR, data[:500], **options).summary().tables["margins"]["order"].max() > 3


# Data that invites a collapse


@pytest.mark.filterwarnings("ignore:The response")
@pytest.mark.parametrize("components", [None, 8])
@pytest.mark.parametrize("step", [0.25, 0.5])
def test_rounded_values_get_no_spikes(components, step):
    rounded = (correlated(3000, 0.6, seed=1) / step).round() * step
    fit = mixture("y1 + y2 ~ 1", rounded, components=components)
    gaussian = mctm("y1 + y2 ~ 1", rounded)
    assert fit.converged
    for points in (rounded, rounded + step / 2):
        assert abs(fit.logpdf(points).mean() - gaussian.logpdf(points).mean()) < 0.05


def test_bases_that_are_steep_only_at_the_rounded_values_lose(flights):
    delays = flights[["dep_delay", "arr_delay"]].dropna()[::10]
    fit = mixture("dep_delay + arr_delay ~ 1", delays, basis="auto")
    unrounded = delays + np.random.default_rng(0).uniform(-0.5, 0.5, delays.shape)
    assert fit.logpdf(delays).mean() - fit.logpdf(unrounded).mean() < 0.02


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_seven_values_are_warned_of_and_no_component_collapses_on_one(seed):
    rounded = correlated(3000, 0.6, seed).round()
    with pytest.warns(UserWarning, match="heavy ties"):
        fit = mixture("y1 + y2 ~ 1", rounded, components=8, adapt=False)
    # With steps of 1, a density cannot honestly beat the cells' own shares. A bump with the variance of
    # the rounding exceeds them by this much.
    shares = rounded.value_counts(normalize=True)
    assert fit.llf / 3000 < shares @ np.log(shares) + 2 * np.log(12 / (2 * np.pi)) / 2


@pytest.mark.filterwarnings("ignore:The response")
@pytest.mark.parametrize("case", ["zeros", "copies", "equal", "outlier"])
def test_a_point_or_a_line_of_rows_leaves_a_sound_fit(case):
    table = np.exp(correlated(1000, 0.6, seed=2) / 2)
    if case == "zeros":
        table.loc[:299, "y1"] = 0
    if case == "copies":
        table.loc[:99] = [1.0, 2.0]
    if case == "equal":
        table.loc[:299, "y1"] = table["y2"]
    if case == "outlier":
        table.loc[0] = [1e6, -1e6]
    fit = mixture("y1 + y2 ~ 1", table, adapt=False)
    interval = fit.conf_int("spearman").iloc[0]
    assert fit.converged
    assert 0.02 < interval["upper"] - interval["lower"] < 0.2
    assert abs(interval["estimate"] - table.corr("spearman").iloc[1, 0]) < 0.03
    assert abs(fit.sf({"y1": 1.3, "y2": 1.3}).iloc[0] - (table > 1.3).all(axis=1).mean()) < 0.02


@pytest.mark.filterwarnings("ignore:newdata has x")
def test_far_too_many_components_still_predict(data):
    fit = mixture(PAIR, data[:120], components=20, order=3, cov_type="sandwich")
    assert fit.converged
    with pytest.warns(UserWarning, match="120 rows are few"):
        assert np.isfinite(fit.conf_int("spearman").to_numpy()).all()
    assert fit.logpdf(data[120:]).median() > mctm(PAIR, data[:120]).logpdf(data[120:]).median() - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 40}, "40 components are too many"),
        ({"components": 10**9}, "Use fewer components"),
        ({"components": 0}, "components"),
        ({"components": 2.5}, "components"),
        ({"components": 2, "copula": "t"}, 'needs copula="mixture"'),
        ({"link": "logit"}, "no link but probit"),
        ({"dependence": "0"}, 'use copula="gaussian"'),
        ({"parametrization": "conditional"}, 'Use "marginal"'),
        ({"solver": "cvxpy"}, 'copula="mixture".*newton'),
        ({"components": 2, "fixed": {"component[1,weight,Intercept]": 0}}, "no identity"),
    ],
)
def test_what_cannot_work_is_refused(data, options, message):
    with pytest.raises(MctmError, match=message):
        mctm(PAIR, data[:100], **{"copula": "mixture"} | options)


def test_binary_responses_cannot_determine_a_mixture(data):
    binary = data[NAMES] > 0.5
    assert size_of(mixture("y1 + y2 + y3 ~ 1", binary)) == 1
    with pytest.raises(MctmError, match="too few levels"):
        mixture("y1 + y2 + y3 ~ 1", binary, components=2)
    with pytest.raises(MctmError, match="too few levels to determine this t copula"):
        mctm("y1 + y2 ~ 1", binary, copula="t")


# What users do with the fit


def test_the_summary_shows_no_component(fit):
    summary = fit.summary()
    assert not summary.tables["coefficients"].index.str.startswith("component").any()
    assert "3 components (chosen from the data)" in str(summary)
    assert_allclose(summary.tables["spearman"][["estimate", "lower", "upper"]], fit.conf_int("spearman"))
    assert not summary.tables["tails"]["poor"].any()
    assert not summary.tables["margins"]["poor"].any()
    with pytest.raises(MctmError, match="no Lambda"):
        fit.lambda_matrix()


def test_a_poor_gaussian_tail_points_to_the_flexible_copula(data):
    assert any('copula="flexible"' in note for note in mctm(PAIR, data, copula="gaussian").summary().notes)


def test_anova_tests_within_a_size_and_not_across(data, fit):
    without = mixture(["y1 ~ x", "y2 ~ 1"], data, order=3, components=3)
    z = fit.params["beta[y2,x]"] / np.sqrt(fit.cov_params("model").loc["beta[y2,x]", "beta[y2,x]"])
    assert_allclose(anova(without, fit)["p_value"].iloc[1], special.chdtrc(1, z**2), atol=0.03)
    for smaller in (mctm(PAIR, data, order=3, copula="gaussian"), mixture(PAIR, data, order=3, components=2)):
        with pytest.warns(UserWarning, match="across the sizes"):
            assert anova(smaller, fit)["p_value"].isna().all()


def test_anova_refuses_mixtures_at_different_optima_or_with_other_weights():
    ring = mctmstat.datasets.simulate("spiral", 600, seed=3).assign(
        x=np.random.default_rng(0).normal(size=600)
    )
    without = mixture("y1 + y2 ~ 1", ring, components=4, order=3)
    shifted = mixture("y1 + y2 ~ x", ring, components=4, order=3)
    elsewhere = type(without)._of(replace(without._record, known_llf=without.llf - 30))
    weighted = mixture("y1 + y2 ~ 1", ring, components=4, order=3, dependence="x")
    for pair in ((elsewhere, shifted), (without, weighted)):
        with pytest.warns(UserWarning, match="use the z tests"):
            assert anova(*pair)["p_value"].isna().all()


def test_a_shift_that_misses_a_change_of_weights_is_warned_of_and_the_advice_works():
    rng = np.random.default_rng(8)
    x = rng.integers(2, size=2000)
    weights = np.where(x[:, None], [0.3, 0.6, 0.1], [0.4, 0.2, 0.4])
    table = pd.DataFrame(scores(2000, rng, weights), columns=NAMES).assign(x=x)
    with pytest.warns(UserWarning, match="do not read beta as their effect"):
        mixture(PAIR, table, order=3)
    mended = mixture(PAIR, table, order=3, dependence="x")
    means = mended.marginal("y1").mean({"x": [0, 1]})
    assert_allclose(means, table.groupby("x")["y1"].mean(), atol=0.05)
    assert any("only the shift within a component" in note for note in mended.summary().notes)


def test_covariates_in_dependence_are_never_dropped(table):
    assert size_of(mixture(FORMULA, table, dependence="x")) == 2
    with pytest.raises(MctmError, match="two components or more"):
        mixture("y1 + y2 ~ 1", table, dependence="x", components=1)


def test_clusters_do_not_each_get_a_component():
    centres = correlated(60, 0.5, seed=1)
    table = centres.loc[np.repeat(range(60), 20)].reset_index(names="site")
    table[["y1", "y2"]] += 0.2 * correlated(1200, 0, seed=2)
    assert size_of(mixture("y1 + y2 ~ 1", table, adapt=False)) > 8
    assert size_of(mixture("y1 + y2 ~ 1", table, adapt=False, cluster="site")) == 1


def test_replicates_that_are_too_narrow_are_warned_of(fit, monkeypatch):
    monkeypatch.setattr("mctmstat.inference.bootstrap.projected.DAMPING", 1e6)
    monkeypatch.setattr("mctmstat.inference.bootstrap.projected.MOST_ERROR_SHARE", 1)
    with pytest.warns(UserWarning, match="of its standard error"):
        fit.bootstrap(10, k=300, seed=1)


def test_the_bootstraps_agree_with_the_delta_method(fit):
    delta = fit.conf_int(corner_and_spearman)
    calibrated = fit.bootstrap(400, k=300, seed=1)
    assert calibrated.n_failed == 0
    gaps = (calibrated.conf_int(corner_and_spearman) - delta).abs().max(axis=1)
    assert (gaps < 0.25 * half_widths(delta)).all()
    for kind in ("bayesian", "parametric"):
        errors = fit.bootstrap(40, kind=kind, seed=1).draws(corner_and_spearman).std()
        assert_allclose(errors, half_widths(delta) / 1.96, rtol=0.35)  # three standard errors
    assert "component[" not in str(calibrated.summary())


def test_calibrated_replicates_follow_those_on_all_rows_one_by_one(data, spy):
    fit = mixture(PAIR, data[:2000].assign(site=np.arange(2000) % 60), order=3, components=3, cluster="site")
    refits = spy(Refitter, "together")
    on_coreset = fit.bootstrap(30, k=400, seed=1).draws(corner_and_spearman)
    assert not refits  # they are projected
    on_all = fit.bootstrap(30, seed=1).draws(corner_and_spearman)
    assert refits
    assert ((on_all - on_coreset).std() < 0.25 * on_all.std()).all()


def test_refits_come_near_their_optimum_with_no_hessian_of_their_own(fit, spy):
    hessians, batches = spy(GeneralLikelihood, "expand"), spy(Refitter, "together")
    fit.bootstrap(4, seed=1)
    assert len(hessians) == 1  # the estimate's
    (batch,) = batches
    refitter, weights, _ = batch.arguments
    for params, original_weights in zip(batch.result, weights, strict=True):
        own = GeneralLikelihood(refitter.model, refitter.rows.reweighted(original_weights))
        best = quasi_newton.refine(own, Constraints.of(refitter.model), refitter.estimate)
        assert abs(own.loss(params) - best.loss) < 0.01 * (own.loss(refitter.estimate) - best.loss)


def test_on_few_rows_the_components_are_evaluated_together(fit, data, spy):
    laws = spy(MixtureLaw, "picked")
    on_few = fit.logpdf(data[:5])
    assert len(laws) == 1
    laws.clear()
    assert_allclose(on_few, fit.logpdf(data)[:5], rtol=1e-12)
    assert len(laws) == size_of(fit) > 1


def test_copies_of_a_row_are_fitted_once(data, spy):
    table = data[:600].loc[np.repeat(range(600), np.random.default_rng(0).geometric(0.4, 600))]
    hessians = spy(GeneralLikelihood, "expand")
    fit = mixture(PAIR, table, order=3, components=2)
    assert {len(call.arguments[0].rows) for call in hessians} == {600}
    assert_allclose(fit.llf, fit.logpdf(table).sum(), rtol=1e-10)


def test_a_calibrated_coreset_gives_the_fit_to_all_rows_also_from_its_file(data, fit, tmp_path):
    build_coreset(PAIR, data, "calibrated", 200, seed=1, copula="mixture", order=3).save(tmp_path / "file")
    coreset = mctmstat.load(tmp_path / "file")
    for options in ({}, {"copula": "mixture"}, {"components": 3}):
        small = mctm(PAIR, coreset=coreset, **options)
        assert_allclose(small.llf, fit.llf, rtol=1e-12)
        assert_allclose(small.conf_int("spearman"), fit.conf_int("spearman"), atol=1e-9)
    for options in ({"components": 2}, {"copula": "gaussian"}):
        with pytest.raises(MctmError, match="calibrated to one model"):
            mctm(PAIR, coreset=coreset, **options)


@pytest.mark.parametrize("way", ["l2hull", "uniform", "stream", "lent"])
def test_sampled_coresets_find_the_mixture_and_allow_for_their_error(data, fit, way):
    if way == "stream":
        stream = CoresetStream(PAIR, 600, seed=1, copula="mixture", order=3)
        for part in chunks(data)():
            stream.update(part)
        small = mctm(PAIR, data, coreset=stream.coreset())
    elif way == "lent":
        small = mixture(PAIR, data, coreset=build_coreset(PAIR, data, k=600, seed=1, order=3))
    else:
        small = mixture(PAIR, data, coreset=way, k=600, seed=1, order=3)
    interval = small.conf_int(corner_and_spearman, 0.995)
    assert size_of(small) >= 3
    assert_allclose(small.llf, small.logpdf(data).sum(), rtol=1e-10)
    assert pd.Series(corner_and_spearman(fit)).between(interval["lower"], interval["upper"]).all()
    assert (half_widths(interval) > 2 * half_widths(fit.conf_int(corner_and_spearman, 0.995))).all()


def test_coresets_can_be_compared(data):
    table = compare_coresets(
        PAIR, data, ["uniform", "calibrated"], [300], repeats=1, seed=1, copula="mixture", order=3
    )
    uniform, calibrated = table["excess_per_row"]
    assert abs(calibrated) < 1e-9 < uniform < 0.2


def test_a_source_gives_the_fit_in_memory(data, fit):
    from_source = mixture(PAIR, lambda: (data[:2500], data[2500:]), order=3)
    assert_allclose(from_source.llf, fit.llf, rtol=1e-8)
    assert_allclose(from_source.conf_int("spearman"), fit.conf_int("spearman"), atol=1e-5)


def test_a_saved_fit_answers_as_before(fit, data, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = mctmstat.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.logpdf(data), fit.logpdf(data), rtol=0)
    assert loaded.bootstrap(3, data=data, seed=1).draws().equals(fit.bootstrap(3, seed=1).draws())


def test_the_qq_plot_of_a_right_model_is_straight(fit):
    for panel in plots.qq(fit):
        expected, observed = panel.lines[-1].get_data()
        assert np.abs(observed - expected)[np.abs(expected) < 2].max() < 0.15


def test_flights_have_their_observed_dependence(flights):
    delays = flights[["dep_delay", "arr_delay"]].dropna()
    fit = mixture("dep_delay + arr_delay ~ 1", delays)
    assert_allclose(fit.sf({"dep_delay": 60, "arr_delay": 60}), (delays > 60).all(axis=1).mean(), rtol=0.05)
    assert_allclose(fit.correlation(kind="spearman"), delays.corr("spearman"), atol=0.005)
    assert not fit.summary().tables["tails"]["poor"].any()
