"""The flexible copula: its stages against numeric derivatives and single fits, and its laws against draws."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from mctmstat import CoresetStream, MctmError, build_coreset, load, mctm
from mctmstat.core.student.correlations import score_correlation
from mctmstat.estimation.likelihood.general import GeneralLikelihood


def clayton_scores(rng, rows, size=2):
    frailty = rng.gamma(1 / 2, size=(rows, 1))
    return special.ndtri((1 + rng.exponential(size=(rows, size)) / frailty) ** (-1 / 2))


def t_scores(rng, rows, size=2):
    x = stats.multivariate_t(shape=0.5 + 0.5 * np.eye(size), df=3).rvs(rows, random_state=rng)
    return special.ndtri(special.stdtr(3, x))


LAWS = {"mixture": clayton_scores, "t": t_scores}


@cache
def table(law="mixture", rows=1200, seed=1):
    rng = np.random.default_rng(seed)
    z = LAWS[law](rng, rows, 3)
    x = rng.normal(size=rows)
    data = pd.DataFrame({"a": np.exp((z[:, 0] + 0.5 * x) / 2), "b": z[:, 1] - 0.3 * x, "c": z[:, 2], "x": x})
    return data.assign(
        zeros=data["b"].clip(0),
        heaped=data["b"].mask(data["b"].abs() < 0.08, 0).mask((data["b"] - 1).abs() < 0.4, 1),
        grade=np.digitize(data["b"], [-1, 0, 0.7]),
        count=np.floor(np.exp(1 + data["b"] / 2)),
        holed=data["b"].mask(rng.random(rows) < special.expit(-1 - 2 * z[:, 0])),
        g=rng.choice([*"uv"], rows),
        site=rng.integers(150, size=rows),
        w=rng.integers(1, 4, rows),
    )


CASES = {
    "exact": ("a + b ~ x", {}),
    "three": ("a + b + c ~ x", {}),
    "links": ("a + b ~ x", {"link": {"a": "logit", "b": "cloglog"}, "scale": "x"}),
    "strata": ("a + b ~ x", {"strata": "g"}),
    "smooth": ("a + b ~ s(x, k=6)", {}),
    "fixed": ("a + b ~ x", {"fixed": {"beta[a,x]": 0.5}}),
    "masses": ("a + zeros ~ x", {}),
    "heaps": ("a + heaped ~ x", {}),
    "censored": ("Surv(a.clip(0, 2), a < 2) + b ~ x", {}),
    "ordinal": ("a + ordered(grade) ~ x", {}),
    "count": ("a + Count(count) ~ x", {}),
    "frequencies": ("a + b ~ x", {"weights": "w"}),
    "survey": ("a + b ~ x", {"weights": "w", "weight_type": "sampling", "cluster": "site"}),
    "missing": ("a + holed ~ x", {"missing": "integrate"}),
}
COMPLETE = [name for name in CASES if name != "missing"]


@cache
def fitted(case="exact", law="mixture"):
    formula, options = CASES[case]
    fit = mctm(formula, table(law), **options)
    assert fit.copula == "flexible"
    assert ("df" in fit.params) == (law == "t")
    return fit


@pytest.mark.parametrize("case", COMPLETE)
def test_each_margin_is_that_of_its_response_alone(case):
    formula, options = CASES[case]
    fit = fitted(case)
    left, right = formula.split("~")
    own = {name: value for name, value in options.items() if name != "link"}
    alone = mctm(
        f"{left.split(' + ')[0]} ~ {right}", table(), link="logit" if case == "links" else "probit", **own
    )
    assert_allclose(fit.params[alone.params.index], alone.params, atol=1e-5)
    assert_allclose(fit.bse[alone.params.index], alone.bse, rtol=1e-3, atol=1e-6)
    variances = [
        np.diag(each.cov_params("model").loc[alone.params.index, alone.params.index]) for each in (fit, alone)
    ]
    assert_allclose(*variances, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("case", ["exact", "links", "masses", "heaps", "ordinal", "missing"])
def test_the_slope_of_both_stages_is_the_derivative_of_their_equations(case, law):
    record = fitted(case, law)._record
    equations = GeneralLikelihood(record.model, record.dataset.rows[:300])
    direction = np.random.default_rng(1).normal(size=record.model.size) * np.minimum(np.abs(record.params), 1)
    ahead, behind = (equations.slope(record.params + sign * 1e-5 * direction)[1] for sign in (1, -1))
    expected = (ahead - behind) / 2e-5
    assert_allclose(
        equations.expand(record.params).hessian @ direction, expected, atol=1e-4 * np.abs(expected).max()
    )


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_solves_the_equations_and_the_likelihood_is_the_rows(case):
    fit = fitted(case)
    record = fit._record
    covariance = record.covariance()
    step = covariance.bread @ record.information.coupled(record.information.gradient)
    assert (np.abs(step) <= 0.02 * np.sqrt(np.diag(covariance.matrix))).all()
    weights = table()["w"] if "weights" in CASES[case][1] else 1
    weights = weights / np.mean(weights) if case == "survey" else weights
    assert_allclose((weights * fit.loglik(table())).sum(), fit.llf, rtol=1e-8)


@pytest.mark.parametrize("law", LAWS)
def test_the_joint_density_integrates_to_the_margins(law):
    fit = fitted("exact", law)
    grid = np.linspace(-9, 9, 3001)
    for a in (0.3, 1.0, 3.0):
        joint = integrate.simpson(fit.pdf({"a": a, "b": grid, "x": 0.4}), x=grid)
        assert_allclose(joint, fit.marginal("a").pdf({"a": a, "x": 0.4}), rtol=1e-4)


@pytest.mark.parametrize("law", LAWS)
def test_draws_have_the_probabilities_and_every_kind_of_correlation(law):
    fit = fitted("three", law)
    draws = fit.sample(200_000, {"x": 0}, seed=1).assign(x=0)
    point = {"a": 0.6, "b": -0.8, "c": 0.2, "x": 0}
    is_below = draws[[*"abc"]] <= pd.Series(point)[[*"abc"]]
    assert_allclose(fit.cdf(point), is_below.all(axis=1).mean(), atol=0.004)
    assert_allclose(fit.sf(point), (~is_below).all(axis=1).mean(), atol=0.004)

    scores = pd.concat([fit.marginal(name).normal_scores(draws) for name in "abc"], axis=1)
    assert_allclose(fit.correlation(), scores.corr(), atol=0.008)
    assert_allclose(fit.correlation(kind="spearman"), scores.corr("spearman"), atol=0.008)
    assert_allclose(fit.correlation(kind="kendall"), scores.corr("kendall"), atol=0.008)
    precision = np.linalg.inv(fit.correlation())
    assert_allclose(
        fit.correlation(kind="partial").iloc[0, 1],
        -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1]),
    )
    assert_allclose(fit.normal_scores(draws[:20_000]).cov(), np.eye(3), atol=0.04)

    near = draws[(draws["a"] - 0.5).abs() < 0.02]
    given = fit.given("a").marginal("b").quantile([0.25, 0.75], {"a": 0.5, "x": 0})
    assert_allclose(given.iloc[0], near["b"].quantile([0.25, 0.75]), atol=0.06)


@pytest.mark.parametrize("law", LAWS)
def test_lambda_is_that_of_the_correlation_and_has_its_errors(law):
    fit = fitted("three", law)
    matrix = fit.lambda_matrix().to_numpy()
    covariance = np.linalg.inv(matrix.T @ matrix)
    assert_allclose(covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2)), fit.correlation(), atol=1e-9)
    names = [f"lambda[{pair},Intercept]" for pair in ("b,a", "c,a", "c,b")]
    assert_allclose(fit.params[names], matrix[np.tril_indices(3, -1)])
    by_differences = fit.conf_int(lambda d: d.lambda_matrix().to_numpy()[np.tril_indices(3, -1)])
    assert_allclose(fit.conf_int().loc[names], by_differences, atol=1e-4)
    for kind in ("partial", "kendall"):
        by_differences = fit.conf_int(lambda d, kind=kind: d.correlation(kind=kind).iloc[1, 0])
        assert_allclose(fit.conf_int(kind).iloc[0], by_differences.iloc[0], atol=0.005)
    assert set(names) < set(fit.summary().tables["coefficients"].index)
    assert "component" not in str(fit.summary())


@pytest.mark.parametrize("degrees", [0.7, 3, 1e8])
def test_the_t_copulas_correlation_of_scores_is_that_of_draws(degrees):
    for rho in (-0.5, 0.95):
        x = stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=degrees).rvs(300_000, random_state=1)
        expected = np.corrcoef(special.ndtri(special.stdtr(degrees, x)).T)[0, 1]
        assert_allclose(score_correlation(np.array([rho]), np.array(1 / degrees)), expected, atol=0.004)


def test_a_small_mass_at_its_mean_gives_the_copula_of_its_interval(monkeypatch):
    fit = fitted("heaps")
    assert fit._record.model.margins[1].masses.slight().tolist() == [0]
    monkeypatch.setattr("mctmstat.model.margins.massed.SLIGHT", 0)
    long_way = mctm(CASES["heaps"][0], table())
    assert long_way.llf != fit.llf
    assert_allclose(fit.conf_int(questions), long_way.conf_int(questions), atol=5e-4)


def test_costly_masses_at_bounds_become_points_and_keep_the_copula_flexible(monkeypatch):
    data = table().assign(a=lambda d: d["a"].clip(0.45), b=lambda d: d["b"].clip(upper=1.5))
    long_way = mctm("a + b ~ x", data)
    monkeypatch.setattr("mctmstat.selection.copula.budget.WORK", 8e4)
    fit = mctm("a + b ~ x", data)
    model, rows = fit._record.model, fit._record.dataset.rows
    assert (long_way._record.model.slight_share, fit.copula) == (0, "flexible")
    assert (model.at_slight_masses(rows) == ~rows.exact).all()
    assert not rows.exact.all(axis=1).any()
    assert_allclose(fit.conf_int(questions), long_way.conf_int(questions), rtol=0.025)

    equations, params = GeneralLikelihood(model, rows), fit._record.params
    moves = 1e-6 * np.eye(model.size)
    numeric = [
        (equations.slope(params + move)[1] - equations.slope(params - move)[1]) / 2e-6 for move in moves
    ]
    assert_allclose(equations.expand(params).hessian, np.transpose(numeric), rtol=1e-3, atol=0.05)


def questions(distribution):
    corner = distribution.cdf({distribution.responses[0]: 0.6, distribution.responses[1]: 0, "x": 0})
    return [
        corner.iloc[0],
        distribution.correlation().iloc[0, 1],
        distribution.params.filter(like="beta").iloc[-1],
    ]


def errors(intervals):
    return (intervals["upper"] - intervals["lower"]) / 3.92


@pytest.mark.parametrize("k", [None, 300])
@pytest.mark.parametrize(
    ("case", "law"), [("exact", "mixture"), ("exact", "t"), ("survey", "mixture"), ("missing", "mixture")]
)
def test_the_bootstraps_spread_as_the_delta_method_says(case, law, k):
    fit = fitted(case, law)
    boot = fit.bootstrap(100, k=k, seed=1)
    assert boot.n_failed == 0
    assert_allclose(boot.draws(questions).std(), errors(fit.conf_int(questions)), rtol=0.2)


def test_the_jackknife_and_the_parametric_bootstrap_agree_with_the_sandwich():
    formula, options = CASES["survey"]
    jackknife = mctm(formula, table(), cov_type="jackknife", **options)
    assert_allclose(
        errors(jackknife.conf_int(questions)), errors(fitted("survey").conf_int(questions)), rtol=0.15
    )
    draws = fitted().bootstrap(40, kind="parametric", seed=1).draws(questions)
    assert_allclose(draws.std(), errors(fitted().conf_int(questions)), rtol=0.35)


def test_values_that_are_missing_at_random_give_no_bias():
    data = table(rows=8000)
    levels = [0.05, 0.25, 0.5]
    fit = mctm("a + holed ~ x", data, missing="integrate")
    whole = mctm("b ~ x", data).quantile(levels, {"x": 0})
    assert fit.copula == "flexible"
    assert_allclose(fit.marginal("holed").quantile(levels, {"x": 0}), whole, atol=0.06)
    assert (mctm("holed ~ x", data).quantile(levels, {"x": 0}) - whole).min(axis=None) > 0.25


@pytest.mark.parametrize("case", ["exact", "masses", "missing"])
def test_a_source_and_shuffled_rows_give_the_same_fit(case):
    formula, options = CASES[case]
    fit = fitted(case)
    shuffled = table().sample(frac=1, random_state=1)
    for data in (shuffled, lambda: (shuffled[start : start + 500] for start in range(0, 1200, 500))):
        assert_allclose(questions(mctm(formula, data, **options)), questions(fit), atol=1e-3)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("case", ["exact", "missing"])
def test_a_saved_fit_gives_the_same_answers(case, law, tmp_path):
    fit = fitted(case, law)
    fit.save(tmp_path / "fit.mctm")
    loaded = load(tmp_path / "fit.mctm")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.conf_int(questions), fit.conf_int(questions))
    pd.testing.assert_frame_equal(loaded.conf_int(questions, data=table(law)), fit.conf_int(questions))


def streamed(data):
    stream = CoresetStream("a + b ~ x", 300, seed=1)
    for start in range(0, len(data), 2000):
        stream.update(data[start : start + 2000])
    return stream.coreset()


@pytest.mark.parametrize("method", ["l2hull", "calibrated", "stream"])
def test_a_coreset_keeps_its_copula_and_needs_no_data(method, tmp_path):
    data = table(rows=8000)
    coreset = streamed(data) if method == "stream" else build_coreset("a + b ~ x", data, method, 300, seed=2)
    coreset.save(tmp_path / "coreset.mctm")
    fit = mctm("a + b ~ x", coreset=load(tmp_path / "coreset.mctm"))
    whole = mctm("a + b ~ x", data)
    intervals = fit.bootstrap(100, seed=1).conf_int(questions, level=0.99, method="normal")
    assert fit.copula == "flexible"
    assert (
        pd.Series(questions(whole))
        .between(intervals["lower"].to_numpy(), intervals["upper"].to_numpy())
        .all()
    )
    assert_allclose(mctm("a + b ~ x", coreset=coreset, copula="auto").params, fit.params)
    if method != "calibrated":
        other = mctm("a + b ~ x", coreset=coreset, link="logit")
        assert other.params.filter(like="component").size == fit.params.filter(like="component").size > 0
        assert mctm("a + b ~ x", coreset=coreset, copula="gaussian").copula == "gaussian"


@pytest.mark.parametrize("count", [1, 5])
def test_components_fixes_the_size(count):
    fit = mctm("a + b ~ x", table(), copula="flexible", components=count)
    assert fit._record.model.family.count == count
    assert_allclose(fit.correlation(), fitted().correlation(), atol=0.01)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a + b ~ x", {"dependence": "x"}, "takes no dependence"),
        ("a + b ~ x", {"dependence": "0"}, "takes no dependence"),
        ("a + b ~ x", {"fixed": {"lambda[b,a,Intercept]": 0}}, "cannot be fixed"),
        ("a + b ~ x", {"parametrization": "conditional"}, "does not go with"),
        ("a + b ~ x", {"solver": "cvxpy"}, "flexible"),
        ("Surv(a / 2, a, a < 2) + b ~ x", {}, "delayed entry"),
    ],
)
def test_what_it_cannot_take_is_refused_and_leaves_the_default_gaussian(formula, options, message):
    data = table()[:400]
    with pytest.raises(MctmError, match=message):
        mctm(formula, data, copula="flexible", order=3, **options)
    assert mctm(formula, data, order=3, **options).copula == "gaussian"
