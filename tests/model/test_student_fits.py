"""Fits with `copula="t"`: derivatives, estimates, intervals, and the ways to fit and keep them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, chunks, correlated, half_widths
from numpy.testing import assert_allclose
from scipy import special, stats

from mctmstat import CoresetStream, MctmError, MctmWarning, anova, load, mctm
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import GeneralLikelihood, state
from mctmstat.model.copulas.student.family import Student

PAIR = "y1 + y2 ~ 1"


def t_table(n, df, seed, slope=0.0):
    """Three responses with normal margins and a t copula, whose first lambda is -0.75 + slope * x."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    first, second, third = rng.normal(size=(3, n))
    entry = -0.75 + slope * x
    normal = np.array([first, (second - entry * first) / np.hypot(1, entry), 0.8 * third - 0.6 * first])
    z = special.ndtri(special.stdtr(df, normal / np.sqrt(rng.chisquare(df, n) / df)))
    table = pd.DataFrame({"y1": z[0], "y2": z[1], "y3": z[2], "x": x, "w": rng.integers(1, 4, n)})
    return table.assign(
        capped=z[0].clip(max=0.5),
        seen=z[0] < 0.5,
        grade=pd.cut(z[1], [-np.inf, -0.5, 0.6, np.inf], labels=["a", "b", "c"]),
        flag=z[2] > 0.3,
        gappy=np.where(rng.random(n) < 0.3, np.nan, z[2]),
    )


@pytest.fixture(scope="module")
def data():
    return t_table(3000, 4, seed=0)


@pytest.fixture(scope="module")
def fit(data):
    return mctm(PAIR, data, copula="t", order=3)


@pytest.fixture(scope="module")
def light_tails():
    """Two responses whose extremes come together less often than a Gaussian copula's."""
    uniform = np.random.default_rng(0).uniform(-1, 1, (2, 20_000))
    return pd.DataFrame({"y1": uniform[0], "y2": uniform[1]}).query("y1**2 + y2**2 < 1")


MODELS = {
    "exact": ("y1 + y2 + y3 ~ x", {"link": {"y1": "logit"}, "scale": "x"}),
    "lambda_x": ("y1 + y2 + y3 ~ 1", {"dependence": "x"}),
    "missing": ("y1 + y2 + gappy ~ x", {"missing": "integrate"}),
    "censored": ("Surv(capped, seen) + y2 + y3 ~ x", {}),
    "ordinal": ("Surv(capped, seen) + grade + gappy ~ x", {"missing": "integrate"}),
    "ordinal_lambda_x": ("y1 + grade + flag ~ 1", {"dependence": "x"}),
    "three_intervals": ("Surv(capped, seen) + grade + flag ~ 1", {}),
}


def as_t(formula, table, eta, **options):
    """A t model, its rows, and parameters near those of the Gaussian fit."""
    record = mctm(formula, table, weights="w", order=2, copula="gaussian", **options)._record
    family = Student(record.model.family.size, record.model.family.covariates)
    params = record.params + np.random.default_rng(1).uniform(0.01, 0.05, record.model.size)
    return replace(record.model, family=family), record.dataset.rows, np.append(params, eta)


def assert_derivatives_hold(model, rows, params):
    """Along a random direction and along eta alone, by central differences."""
    likelihood = GeneralLikelihood(model, rows)
    features = Features.of(model, rows)
    _, gradient, hessian = likelihood.expand(params)
    for direction in (np.random.default_rng(2).normal(size=model.size), np.eye(model.size)[-1]):
        ahead, behind = (state(features, params + step * direction) for step in (2e-5, -2e-5))
        by_row = (ahead.row_losses() - behind.row_losses()) / 4e-5
        assert_allclose(direction @ state(features, params).row_gradients(), by_row, rtol=1e-5, atol=2e-5)
        assert_allclose(gradient @ direction, by_row @ rows.weights, rtol=1e-5, atol=1e-3)
        change = (ahead.gradient(rows.weights) - behind.gradient(rows.weights)) / 4e-5
        assert_allclose(hessian @ direction, change, atol=2e-3 * np.abs(change).max())


@pytest.mark.parametrize("eta", [1e-4, 0.3])
@pytest.mark.parametrize(("formula", "options"), MODELS.values(), ids=MODELS)
def test_derivatives_match_numeric_ones(data, formula, options, eta):
    assert_derivatives_hold(*as_t(formula, data[:80], eta, **options))


@pytest.mark.parametrize("formula", ["y1 + y2 ~ 1", "y1 + grade ~ 1"])
@pytest.mark.parametrize("outlier", [15, 80])
def test_derivatives_hold_beside_a_gross_outlier(data, formula, outlier):
    model, rows, params = as_t(formula, data[:200], 0.3, warp=None)
    responses = rows.responses.copy()
    responses[0, rows.responses[1] == 1] = outlier  # beside the middle grade, whose interval is then narrow
    responses[0, 0] = -outlier
    bounds = None if rows.bounds is None else np.where(np.arange(2)[:, None] == 0, responses, rows.bounds)
    assert_derivatives_hold(model, replace(rows, responses=responses, bounds=bounds), params)


@pytest.mark.parametrize(("formula", "options"), MODELS.values(), ids=MODELS)
def test_a_batch_equals_its_members(data, formula, options, monkeypatch):
    monkeypatch.setattr("mctmstat.model.copulas.student.mass.CACHE_BUDGET", 200)  # so that it comes in pieces
    model, rows, params = as_t(formula, data[:80], 0.2, **options)
    rng = np.random.default_rng(3)
    batch = params + rng.uniform(0, 0.05, (3, model.size))
    weights = rng.exponential(size=(3, len(rows)))
    features = Features.of(model, rows)
    members = [state(features, own) for own in batch]
    gradients = [member.gradient(own) for member, own in zip(members, weights, strict=True)]
    assert_allclose(state(features, batch).gradient(weights), gradients, atol=1e-5)
    assert_allclose(
        state(features, batch).row_losses(), [member.row_losses() for member in members], atol=1e-8
    )


def test_censored_rows_have_scipys_likelihood(data):
    table = data[:300]
    found = mctm("Surv(capped, seen) + y2 ~ 1", table, copula="t", order=2)
    df, rho = found.params["df"], found.correlation().iloc[0, 1]
    first, second = (special.stdtrit(df, found.marginal(name).cdf(table)) for name in found.responses)
    spread = np.sqrt((df + second**2) / (df + 1) * (1 - rho**2))
    given = stats.t(df + 1, rho * second, spread)
    as_exact = found.marginal("capped").logpdf(table[["capped"]])
    density = given.logpdf(first) - stats.t.logpdf(first, df) + as_exact
    by_row = found.marginal("y2").logpdf(table) + np.where(table["seen"], density, given.logsf(first))
    assert_allclose(found.llf, by_row.sum(), atol=1e-6)


@pytest.mark.parametrize("formula", ["y1 + y2 ~ 1", "Surv(capped, seen) + grade ~ 1"])
def test_it_recovers_df_and_a_varying_lambda(formula):
    found = mctm(formula, t_table(2500, 3, seed=4, slope=0.5), copula="t", dependence="x", order=1, warp=None)
    gaps = found.params.iloc[-3:] - [-0.75, 0.5, 3]
    assert found.params.index[-1] == "df"
    assert (gaps.abs() < 3 * found.bse.iloc[-3:]).all()
    assert (found.bse.iloc[-3:] < [0.06, 0.1, 1]).all()
    assert not found.summary().tables["tails"]["poor"].any()


def test_the_joint_is_a_marginal_times_a_conditional(data):
    found = mctm("y1 + grade + y3 ~ x", data[:400], copula="t", order=2)
    new = data[:20]
    assert_allclose(found.logpdf(data[:400]).sum(), found.llf, atol=1e-6)
    for name in found.responses:
        parts = found.marginal(name).logpdf(new) + found.given(name).logpdf(new)
        assert_allclose(found.logpdf(new), parts, atol=1e-8)
    for given in ("y3", "grade"):
        law = found.given(given).marginal("y1")
        assert_allclose(law.cdf(new.assign(y1=law.quantile(0.9, new)[0.9])), 0.9, atol=1e-7)
        draws = law.sample(20_000, new[:1], seed=0)["y1"]
        assert abs(law.mean(new[:1]).item() - draws.mean()) < 4 * draws.sem()


def test_normal_scores_are_those_of_the_conditional_t(fit, data):
    scores = fit.normal_scores(data)
    standard = np.array([special.ndtri(fit.marginal(name).cdf(data)) for name in fit.responses])
    df, rho = fit.params["df"], fit.correlation().iloc[0, 1]
    first, second = special.stdtrit(df, special.ndtr(standard))
    spread = np.sqrt((df + first**2) / (df + 1) * (1 - rho**2))
    assert_allclose(special.ndtr(scores["y2"]), stats.t.cdf(second, df + 1, rho * first, spread), atol=1e-8)
    record = fit._record
    own = record.params[record.model.family_slice]
    assert_allclose(record.model.family.innovations(own, standard, record.dataset.rows).T, scores, atol=1e-8)


def test_correlations_are_those_of_the_fitted_law(fit):
    draws = fit.sample(100_000, seed=0)
    assert_allclose(fit.correlation(kind="spearman"), draws.corr("spearman"), atol=0.007)
    assert_allclose(
        fit.correlation(kind="kendall").iloc[0, 1], stats.kendalltau(*draws.T.values)[0], atol=0.006
    )
    corner = {name: fit.marginal(name).quantile(1e-14).iloc[0, 0] for name in fit.responses}
    assert_allclose(fit.correlation(kind="tail").iloc[0, 1], fit.cdf(corner) / 1e-14, rtol=1e-4)


def test_the_summary_expects_the_fitted_joint_tails(fit):
    row = fit.summary().tables["tails"].query("tail == 0.01 and corner == 'low, low'").iloc[0]
    corner = {name: fit.marginal(name).quantile(0.01).iloc[0, 0] for name in fit.responses}
    assert_allclose(row["fitted"], fit.cdf(corner), rtol=0.05)  # the rows' own tails are only near 1%


@pytest.mark.parametrize("kind", ["spearman", "kendall", "tail"])
def test_intervals_of_correlations_include_df(fit, kind):
    by_function = fit.conf_int(lambda d: d.correlation(kind=kind).iloc[0, 1], level=0.2)
    assert_allclose(half_widths(fit.conf_int(kind, level=0.2)), half_widths(by_function), rtol=1e-3)


def test_the_interval_of_df_is_taken_in_its_reciprocal(fit, data):
    of_reciprocal = fit.conf_int(lambda d: 1 / d.params["df"]).iloc[0]
    assert_allclose(fit.conf_int().loc["df"], 1 / of_reciprocal[["estimate", "upper", "lower"]], rtol=1e-6)
    wide = mctm(PAIR, data[:100], copula="t", order=1).conf_int(level=0.9999).loc["df"]
    assert 0 < wide["lower"] < wide["estimate"] < wide["upper"] == np.inf


def test_a_gaussian_copula_has_no_tail_dependence(data):
    assert (mctm(PAIR, data, copula="gaussian").conf_int("tail") == 0).all(axis=None)


def test_gaussian_rows_give_a_large_df():
    table = correlated(3000, 0.5, seed=1)
    found = mctm(PAIR, table, copula="t")
    assert found.params["df"] > 25
    assert found.llf > mctm(PAIR, table).llf - 1e-5


def test_at_its_bound_df_claims_no_precision(light_tails):
    table = light_tails[:1000]
    found = mctm(PAIR, table, copula="t", order=3)
    row = found.summary().tables["coefficients"].loc["df"]
    assert (row["status"], row["upper"]) == ("bound", np.inf)
    assert np.isnan([row["std_error"], row["lower"]]).all()
    gaussian = mctm(PAIR, table, order=3, copula="gaussian")
    assert_allclose(found.conf_int().drop("df"), gaussian.conf_int(), atol=1e-5)
    assert_allclose(found.conf_int("spearman"), gaussian.conf_int("spearman"), atol=1e-5)
    with pytest.warns(MctmWarning, match="df is at its bound"):
        assert found.conf_int("tail")["upper"].isna().all()
    assert np.isfinite(found.bootstrap(20, seed=0).draws()["df"]).all()


@pytest.mark.parametrize("df", [0.5, 7])
def test_a_fixed_df_is_the_one_in_the_likelihood(data, df):
    table = data[:500]
    found = mctm(PAIR, table, copula="t", fixed={"df": df}, order=2)
    assert found.conf_int().loc["df"].tolist() == [df] * 3
    x = np.array([special.stdtrit(df, found.marginal(name).cdf(table)) for name in found.responses])
    margins = sum(found.marginal(name).logpdf(table) for name in found.responses)
    copula = stats.multivariate_t(shape=found.correlation(), df=df).logpdf(x.T) - stats.t.logpdf(x, df).sum(0)
    assert_allclose(found.llf, (margins + copula).sum(), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"fixed": {"df": 0.1}}, "from 0.25 to"),
        ({"dependence": "0"}, 'copula="gaussian"'),
        ({"parametrization": "conditional"}, 'Use "marginal"'),
        ({"solver": "cvxpy"}, "newton"),
    ],
)
def test_refusals_say_what_to_use(data, options, advice):
    with pytest.raises(MctmError, match=advice):
        mctm(PAIR, data, copula="t", **options)


def test_one_response_has_no_copula(data):
    assert_same_fit(mctm("y1 ~ x", data, copula="t"), mctm("y1 ~ x", data))


def test_anova_knows_that_the_gaussian_is_on_the_edge(data, light_tails):
    table = data[:300]
    gaussian = mctm(PAIR, table, order=2)
    free = mctm(PAIR, table, order=2, copula="t")
    held = mctm(PAIR, table, order=2, copula="t", fixed={"df": 8})
    varying = mctm(PAIR, table, order=2, copula="t", dependence="x")
    cases = [
        (gaussian, free, 0.5, 0),
        (gaussian, varying, 0.5, 0.5),
        (held, free, 1, 0),
        (free, varying, 1, 0),
    ]
    for small, large, of_one, of_two in cases:
        test = anova(small, large).iloc[1]
        assert_allclose(test["p_value"], stats.chi2.sf(test["statistic"], [1, 2]) @ [of_one, of_two])
    with pytest.warns(MctmWarning, match="special case"):
        anova(held, mctm(PAIR, table, order=2, dependence="x"))
    on_edge = [mctm(PAIR, light_tails, order=2, copula=copula) for copula in ("gaussian", "t")]
    assert anova(*on_edge)["p_value"].iloc[1] == 1


def test_a_saved_fit_answers_alike(fit, data, tmp_path):
    fit.save(tmp_path / "fit.mctm")
    loaded = load(tmp_path / "fit.mctm")
    assert_same_fit(loaded, fit)
    assert_allclose(loaded.cdf(data[:5]), fit.cdf(data[:5]))
    assert str(loaded.summary()) == str(fit.summary())


def test_a_calibrated_coreset_stands_for_all_rows(fit, data):
    small = mctm(PAIR, data, copula="t", order=3, coreset="calibrated", k=300, seed=0)
    assert_same_fit(small, fit, tolerance=1e-5)
    full, quick = (own.bootstrap(300, seed=1) for own in (fit, small))
    spreads = [(1 / boot.draws()["df"]).std() for boot in (full, quick)]
    assert_allclose(spreads, fit.bse["df"] / fit.params["df"] ** 2, rtol=0.15)
    assert_allclose(half_widths(quick.conf_int("tail")), half_widths(full.conf_int("tail")), rtol=0.25)
    pytest.importorskip("xarray")
    assert_allclose(np.ravel(full.to_arviz()["df"]), full.draws()["df"])


def test_the_jackknife_and_simulation_agree_with_the_sandwich(data):
    table = data[:1000]
    found = mctm(PAIR, table, copula="t", order=1)
    error = found.bse["df"]
    assert_allclose(np.sqrt(found.cov_params("jackknife").loc["df", "df"]), error, rtol=0.1)
    reciprocals = 1 / found.bootstrap(80, kind="parametric", seed=0).draws()["df"]
    assert_allclose(reciprocals.std(), error / found.params["df"] ** 2, rtol=0.3)


def test_sources_and_streams_fit_it(data):
    table = data[["y1", "y2"]]
    options = {"copula": "t", "order": 2, "warp": None, "support": (-3, 3)}
    whole = mctm(PAIR, table, **options)
    assert_same_fit(mctm(PAIR, chunks(table), **options), whole, tolerance=1e-5)
    stream = CoresetStream(PAIR, k=1000, seed=0, **options)
    for part in chunks(table)():
        stream.update(part)
    sampled = mctm(PAIR, coreset=stream.coreset())
    assert (np.abs(sampled.params - whole.params) < 3 * sampled.bse).all()
