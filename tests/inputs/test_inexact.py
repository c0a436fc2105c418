"""Censored, ordinal and missing responses."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, differences, root_mean_square
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from mctmstat import MctmError, load, mctm
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import GeneralLikelihood, state

CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])


GRADES = ["low", "mid", "high"]


AT = {"x": 0.3}


FORMULAS = {
    "right": "Surv(time, event) + y2 + y3 ~ x",
    "left_and_ordinal": "Surv(floored, seen, type='left') + grade + y3 ~ x",
    "interval_and_binary": "y1 + Interval(low, high) + flag ~ x",
    "missing": "y1 + holed2 + holed3 ~ x",
}


OPTIONS = {
    "plain": {},
    "conditional": {"parametrization": "conditional"},
    "general": {"link": "logit", "dependence": "x", "scale": {"y3": "x"}},
}


def graded(y, cuts=(-0.5, 0.7)):
    return pd.cut(y, [-np.inf, *cuts, np.inf], labels=GRADES)


@pytest.fixture
def mixed(table):
    rng = np.random.default_rng(2)
    limit = rng.exponential(3, len(table))
    return table.assign(
        time=np.minimum(table["y1"], limit),
        event=table["y1"] <= limit,
        floored=table["y1"].clip(0.8),
        seen=(table["y1"] > 0.8).astype(int),
        grade=graded(table["y2"]),
        flag=table["y3"] > 0.2,
        low=(table["y2"] - rng.random(len(table))).mask(table.index % 7 == 0),
        high=(table["y2"] + rng.random(len(table))).mask(table.index % 7 == 1, np.inf),
        holed2=table["y2"].mask(rng.random(len(table)) < 0.3),
        holed3=table["y3"].mask(rng.random(len(table)) < 0.3),
    )


def fitted(data, formula, **options):
    if "y3" not in formula.split():
        options.pop("scale", None)
    return mctm(formula, data, missing="integrate", order=3, **options)


def missing_at_random(data):
    return data.assign(y2=data["y2"].mask(data["y1"] > 0.2), y3=data["y3"].mask(data["y1"] < -1))


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize(
    "formula",
    [*FORMULAS.values(), "Surv(floored, seen, type='left') + grade + flag ~ x"],
    ids=[*FORMULAS, "three"],
)
def test_derivatives_match_numeric_ones(mixed, formula, options):
    fit = fitted(mixed[:150], formula, weights="w", **options)
    model, rows = fit._record.design.model, fit._record.dataset.rows
    params = fit._record.params + np.random.default_rng(1).uniform(0.01, 0.05, model.size)
    likelihood = GeneralLikelihood(model, rows)
    _, gradient, hessian = likelihood.expand(params)
    assert_allclose(gradient, differences(likelihood.loss, params), atol=1e-5)
    features, weights = Features.of(model, rows), np.tile(rows.weights, (model.size, 1))
    steps = 1e-5 * np.eye(model.size)
    numeric = (
        state(features, params + steps).gradient(weights) - state(features, params - steps).gradient(weights)
    ) / 2e-5
    scale = np.sqrt(np.abs(np.outer(np.diag(numeric), np.diag(numeric))))
    assert_allclose(
        hessian / scale, numeric / scale, atol=1e-2 if "flag ~" in formula and "grade" in formula else 1e-4
    )


def test_a_censored_normal_is_the_tobit_model(mixed):
    def loss(p):
        z = (np.log(mixed["floored"]) - p[0] - p[1] * mixed["x"]) / p[2]
        return -np.where(
            mixed["seen"], stats.norm.logpdf(z) - np.log(p[2] * mixed["floored"]), stats.norm.logcdf(z)
        ).sum()

    tobit = optimize.minimize(
        loss, [0, 0, 0.5], method="Nelder-Mead", options={"fatol": 1e-10, "xatol": 1e-8}
    )
    fit = mctm("Surv(floored, seen, type='left') ~ x", mixed, order=1, warp="log")
    assert_allclose(
        [fit.llf, fit.params["beta[floored,x]"]], [-tobit.fun, tobit.x[1] / tobit.x[2]], atol=1e-6
    )


def test_a_binary_logit_margin_is_logistic_regression(mixed):
    design = np.column_stack([np.ones(len(mixed)), mixed["x"]])
    root = optimize.root(lambda b: (mixed["flag"] - special.expit(design @ b)) @ design, [0, 0]).x
    fit = mctm("flag ~ x", mixed, link="logit")
    assert_allclose(fit.params, [-root[0], root[1]], atol=1e-8)
    assert_allclose(fit.mean(mixed), special.expit(design @ root), atol=1e-8)


def test_two_ordinal_responses_give_the_polychoric_correlation():
    data = correlated(3000, 0.55, seed=1).apply(graded)
    counts = pd.crosstab(data["y1"], data["y2"]).to_numpy()

    def loss(p):
        rows, columns, root = [-9, *p[:2], 9], np.array([-np.inf, *p[2:4], np.inf]), np.sqrt(1 - p[4] ** 2)
        cells = [
            integrate.fixed_quad(
                lambda x: (
                    stats.norm.pdf(x) * np.diff(special.ndtr((columns[:, None] - p[4] * x) / root), axis=0)
                ),
                a,
                b,
                n=60,
            )[0]
            for a, b in pairwise(rows)
        ]
        return -(counts * np.log(cells)).sum()

    best = optimize.minimize(
        loss, [-0.5, 0.7, -0.5, 0.7, 0.5], method="Nelder-Mead", options={"fatol": 1e-10, "xatol": 1e-7}
    )
    fit = mctm("y1 + y2 ~ 1", data)
    assert_allclose([fit.llf, fit.correlation().iloc[0, 1]], [-best.fun, best.x[4]], atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "observe"),
    [
        ("y1 + y2 + y3 ~ 1", lambda data: data.apply(graded)),
        (
            "Surv(y1, e1, type='left') + Surv(y2, e2, type='left') + y3 ~ 1",
            lambda data: data.assign(
                e1=data.y1 > -0.25, e2=data.y2 > -0.25, y1=data.y1.clip(-0.25), y2=data.y2.clip(-0.25)
            ),
        ),
        ("y1 + y2 + y3 ~ 1", missing_at_random),
    ],
    ids=["ordinal", "censored", "missing"],
)
def test_known_correlations_are_recovered(formula, observe):
    fit = mctm(formula, observe(correlated(10_000, CORRELATION, seed=1)), missing="integrate")
    intervals = fit.conf_int("correlation", 0.999)
    assert intervals["lower"].lt([0.6, -0.3, 0.2]).all()
    assert intervals["upper"].gt([0.6, -0.3, 0.2]).all()
    assert (intervals["upper"] - intervals["lower"]).max() < 0.12
    assert not any(table["poor"].any() for table in map(fit.summary().tables.get, ["margins", "tails"]))


def test_dropping_rows_is_biased_where_integrating_is_not():
    assert (
        mctm("y1 + y2 + y3 ~ 1", missing_at_random(correlated(10_000, CORRELATION, seed=1)), missing="drop")
        .correlation()
        .iloc[0, 1]
        < 0.4
    )


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-10, 0])
def test_narrow_intervals_give_the_exact_fit(table, width):
    options = {"warp": None, "support": (-2, 2)}
    data = table.assign(
        a=table.y2 - width / 2, b=table.y2 + width / 2, c=table.y3 - width / 2, d=table.y3 + width / 2
    )
    exact, fit = (
        mctm("y2 + y3 ~ x", table, **options),
        mctm("Interval(a, b) + Interval(c, d) ~ x", data, **options),
    )
    assert_allclose(fit.params, exact.params, atol=1e-5)
    assert_allclose(fit.bse, exact.bse, rtol=1e-3)
    assert_allclose(fit.llf - (1200 * np.log(width) if width else 0), exact.llf, atol=1e-2)


def test_missing_responses_are_integrated_exactly(mixed):
    fit = fitted(mixed, FORMULAS["missing"], dependence="x")
    rows = mixed.groupby([mixed["holed2"].notna(), mixed["holed3"].notna()])
    assert_allclose(
        fit.llf,
        sum(
            fit.marginal("y1", *["holed2"] * int(a), *["holed3"] * int(b)).logpdf(part).sum()
            for (a, b), part in rows
        ),
    )
    assert fit.nobs == len(mixed)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_ordinal_predictions_agree_with_draws(mixed, options):
    fit = fitted(mixed, "y1 + grade + flag ~ x", **options)
    assert_allclose(fit.llf, fit.logpdf(mixed).sum())
    draws = fit.sample(60_000, AT, seed=1)
    assert (draws["grade"].cat.categories.tolist(), draws["flag"].dtype) == (GRADES, bool)
    point = {"y1": 1.2, "grade": "mid", "flag": False} | AT
    low = (draws["y1"] <= 1.2) & (draws["grade"] <= "mid") & ~draws["flag"]
    high = (draws["y1"] > 1.2) & (draws["grade"] > "mid") & draws["flag"]
    assert_allclose([fit.cdf(point)[0], fit.sf(point)[0]], [low.mean(), high.mean()], atol=0.006)
    assert_allclose(fit.given("y1").marginal("grade").pdf(point | {"grade": GRADES}).sum(), 1)
    assert fit.marginal("grade").quantile([0.01, 0.5, 0.99], AT).iloc[0].tolist() == GRADES

    for given in (["grade"], ["grade", "flag"]):
        conditional = fit.given(*given).marginal("y1")
        matching = draws.loc[(draws[given] == pd.Series(point)[given]).all(axis=1), "y1"]
        assert stats.ks_2samp(matching, conditional.sample(5000, point, seed=2)["y1"]).pvalue > 0.001
        assert abs(conditional.mean(point)[0] - matching.mean()) < 4 * matching.sem()
        quantiles = conditional.quantile([0.001, 0.7], point).iloc[0]
        assert_allclose(conditional.cdf(point | {"y1": quantiles.to_numpy()}), [0.001, 0.7], rtol=1e-6)
        assert_allclose(matching.le(quantiles[0.7]).mean(), 0.7, atol=0.015)
        assert_allclose(
            fit.logpdf(mixed[:9]),
            fit.marginal(*given).logpdf(mixed[:9]) + fit.given(*given).logpdf(mixed[:9]),
        )
    assert np.abs(fit.normal_scores(mixed).corr() - np.eye(3)).max(axis=None) < 0.1


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_coresets_bootstraps_sources_and_files(mixed, formula, tmp_path):
    full = fitted(mixed, formula)
    calibrated, sampled = (
        fitted(mixed, formula, coreset="calibrated", k=120, seed=1),
        fitted(mixed, formula, coreset="l2hull", k=250, seed=1),
    )
    assert_allclose(calibrated.params, full.params, atol=1e-5)
    assert (np.abs(sampled.params - full.params) < 4 * sampled.bse).all()
    tested = full.params.index.str.match("beta|lambda")
    for fit in (full, calibrated):
        assert root_mean_square((fit.bootstrap(100, seed=1).draws().std() / full.bse - 1)[tested]) < 0.15
    chunked = fitted(lambda: (mixed[i : i + 170] for i in range(0, 600, 170)), formula)
    assert_allclose(chunked.params, full.params, atol=1e-6)
    calibrated.save(tmp_path / "fit")
    assert str(load(tmp_path / "fit").summary()) == str(calibrated.summary())
    assert load(tmp_path / "fit").sample(3, AT, seed=1).equals(calibrated.sample(3, AT, seed=1))


@pytest.mark.parametrize("name", ["right", "left_and_ordinal", "missing"])
def test_the_parametric_bootstrap_censors_as_the_data_was(mixed, name):
    fit = fitted(mixed, FORMULAS[name], cov_type="model")
    draws, tested = (
        fit.bootstrap(60, kind="parametric", seed=1).draws(),
        fit.params.index.str.match("beta|lambda"),
    )
    assert root_mean_square((draws.std() / fit.bse - 1)[tested]) < 0.2
    assert (np.abs(draws.mean() - fit.params) / fit.bse)[tested].max() < 0.5


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")  # by convert_dtypes in pandas 2.2
def test_other_spellings_of_ordinal_responses(mixed):
    reference = mctm("grade + flag ~ x", mixed).llf
    data = mixed.assign(
        code=mixed["grade"].cat.codes * 10,
        text=mixed["grade"].astype(str),
        side=np.where(mixed["flag"], "up", "down"),
    )
    for formula in ["ordered(code) + side ~ x", "ordered(text, ['low', 'mid', 'high']) + I(y3 > 0.2) ~ x"]:
        assert_allclose(mctm(formula, data).llf, reference)
    assert_allclose(
        mctm(
            "grade + flag ~ x", mixed.convert_dtypes().assign(grade=mixed["grade"].cat.add_categories("top"))
        ).llf,
        reference,
    )


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("g + y1 ~ 1", {}, "unordered factor"),
        ("C(g) + y1 ~ 1", {}, "unordered factor"),
        ("Interval(high, low) ~ 1", {}, "low <= high"),
        ("Surv(time, w) ~ 1", {}, "'w' must be 1 .* or 0 .* value 2"),
        ("Surv(time, g) ~ 1", {}, "'g' holds text"),
        ("Surv(time, event, type='lft') ~ 1", {}, "Did you mean 'left'"),
        ("Surv(time, event) + y2 ~ 1", {"event": 0}, "'time' is entirely censored"),
        ("y1 + y2 ~ 1", {"y2": np.nan}, "'y2' is entirely missing"),
        ("flag + y1 ~ 1", {"flag": True}, "'flag' is constant"),
        ("flag + y1 ~ x", {"flag": lambda t: t.x > 0}, "Perfect separation: 'x' can predict 'flag'"),
        ("flag ~ x + g", {"flag": lambda t: t.flag | (t.g == "c")}, r"Perfect separation: 'g\[T.c\]'"),
        ("grade ~ x", {"grade": lambda t: graded(t.x)}, "Perfect separation"),
        ("Surv(time, event) ~ g", {"event": lambda t: t.event & (t.g != "b")}, "Perfect separation"),
        ("grade + flag ~ 1", {"flag": lambda t: t.y2 > 0}, "correlation would be 1 or -1"),
        ("flag + y3 ~ 1", {}, "Perfect separation"),
        ("flag + y2 + y3 ~ 1", {"flag": lambda t: t.y2 + t.y3 > 0}, "the other responses predict 'flag'"),
        ("holed2 + holed3 ~ 1", {"holed3": lambda t: t.y3.where(t.holed2.isna())}, "never observed together"),
    ],
)
def test_clear_errors(mixed, formula, change, message):
    with pytest.raises(MctmError, match=message):
        mctm(formula, mixed.assign(**change), missing="integrate", copula="gaussian")
