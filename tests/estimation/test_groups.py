"""Random intercepts against dense normal algebra, quadrature, and numeric derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mctmstat import MctmError, anova, load, mctm, plots
from mctmstat.estimation.likelihood import likelihood

LINEAR = {"order": 1, "warp": None, "adapt": False}


def uneven(n=150, levels=25, seed=0):
    """`g` has levels of 1 to about 15 rows. `h` crosses it, and `part` lies within it."""
    rng = np.random.default_rng(seed)
    g = np.r_[np.arange(levels), (levels * rng.random(n - levels) ** 2).astype(int)]
    h, part = rng.integers(0, 7, n), rng.integers(0, 2, n)
    x = rng.normal(size=n)
    of_g = rng.multivariate_normal([0, 0], [[1.4, 0.6], [0.6, 0.8]], levels)[g]
    a, b = (of_g + rng.multivariate_normal([0, 0], [[1, -0.4], [-0.4, 1]], n)).T
    a += 0.5 * x + 0.7 * rng.normal(size=7)[h] + 0.6 * rng.normal(size=(levels, 2))[g, part]
    columns = {"a": a, "b": b, "x": x, "g": g, "h": h, "part": part, "arm": g % 2, "yes": b > 0.2}
    return pd.DataFrame(columns | {"w": rng.integers(1, 4, n)})


DATA = uneven()
CODES = {"g": DATA["g"], "h": DATA["h"], "g:part": 2 * DATA["g"] + DATA["part"]}


@pytest.fixture(scope="module")
def simple():
    return mctm("a ~ x + arm + (1 | g)", DATA, **LINEAR)


def line_of(fit, name):
    """The intercept and the slope of a straight margin's h."""
    low, high = fit._design.model.margins[fit.responses.index(name)].support
    first, last = fit.params[[f"theta[{name},0]", f"theta[{name},1]"]]
    return first - low * (last - first) / (high - low), (last - first) / (high - low)


def errors_from_optimum(fit, log_likelihood):
    """How many standard errors the estimate lies from that of this likelihood."""
    steps = 1e-4 * np.eye(len(fit.params))
    slopes = [
        (log_likelihood(fit.params + step) - log_likelihood(fit.params - step)) / 2e-4 for step in steps
    ]
    return np.abs(fit.cov_params("model") @ slopes / fit.bse).max()


def same(codes):
    return np.equal.outer(np.asarray(codes), np.asarray(codes))


def residuals_of(fit, data, name="a"):
    intercept, slope = line_of(fit, name)
    shifts = [data[term] * fit.params.get(f"beta[{name},{term}]", 0) for term in ("x", "arm")]
    return (intercept + slope * data[name] - sum(shifts)).to_numpy()


@pytest.mark.parametrize(
    ("terms", "names"),
    [("(1 | g)", ["g"]), ("(1 | h) + (1 | g)", ["h", "g"]), ("(1 | g/part) + (1 | h)", ["g", "g:part", "h"])],
)
def test_a_straight_margin_is_the_linear_mixed_model(terms, names):
    fit = mctm(f"a ~ x + {terms}", DATA, **LINEAR)
    slope = line_of(fit, "a")[1]
    parts = [fit.params[f"sd[a,{name}]"] ** 2 * same(CODES[name]) for name in names]
    covariance = np.eye(len(DATA)) + sum(parts)
    residuals = residuals_of(fit, DATA)
    assert_allclose(
        fit.llf, stats.multivariate_normal(cov=covariance).logpdf(residuals) + len(DATA) * np.log(slope)
    )

    # The equations of generalized least squares and of each variance hold, but for the barrier.
    inverse = np.linalg.inv(covariance)
    white = inverse @ residuals
    assert_allclose([white.sum(), white @ DATA["x"]], 0, atol=1e-4)
    assert_allclose([white @ part @ white - np.vdot(inverse, part) for part in parts], -0.01, atol=1e-3)

    for name, part in zip(names, parts, strict=True):
        predicted = fit.random_effects.loc[name] if len(names) > 1 else fit.random_effects
        assert_allclose(
            np.sort(predicted["a"]), np.sort(pd.Series(part @ white).groupby(CODES[name]).mean()), atol=1e-7
        )


@pytest.mark.parametrize(
    ("terms", "names", "rtol"), [("g/part", ["g", "g:part"], 1e-7), ("g) + (1 | h", ["g", "h"], 0.02)]
)
def test_a_further_row_has_its_conditional_law(terms, names, rtol):
    fit = mctm(f"a ~ x + (1 | {terms})", DATA, **LINEAR)
    between = sum(fit.params[f"sd[a,{name}]"] ** 2 * same(CODES[name]) for name in names)
    regression = np.linalg.solve(np.eye(len(DATA)) + between, between)
    residuals = residuals_of(fit, DATA)
    deviations = np.sqrt(1 + np.diag(between - between @ regression))
    assert_allclose(fit.normal_scores(DATA)["a"], (residuals - residuals @ regression) / deviations, rtol)
    new = residuals / np.sqrt(1 + between[0, 0])
    assert_allclose(fit.normal_scores(DATA[["a", "x"]])["a"], new)
    assert_allclose(fit.normal_scores(DATA.assign(g="new", h=None))["a"], new)


def test_two_responses_with_gaps_have_the_joint_normal_likelihood():
    data = DATA.assign(b=DATA["b"].mask(DATA["a"] > 1))
    fit = mctm("a + b ~ x + (1 | g)", data, **LINEAR, missing="integrate")
    first, second, correlation = fit.params[["sd[a,g]", "sd[b,g]", "cor[b,a,g]"]]
    between = np.outer([first, second], [first, second]) * [[1, correlation], [correlation, 1]]
    covariance = np.kron(between, same(data["g"])) + np.kron(fit.correlation(), np.eye(len(data)))
    residuals = np.r_[residuals_of(fit, data), residuals_of(fit, data, "b")]
    known = ~np.isnan(residuals)
    jacobian = sum(data[name].count() * np.log(line_of(fit, name)[1]) for name in "ab")
    expected = stats.multivariate_normal(cov=covariance[known][:, known]).logpdf(residuals[known]) + jacobian
    assert_allclose(fit.llf, expected, 1e-9)


@pytest.mark.parametrize(("link", "law"), [("probit", stats.norm), ("logit", stats.logistic)])
def test_binary_pairs_have_the_likelihood_of_quadrature(link, law):
    rng = np.random.default_rng(0)
    g, x = np.arange(800) // 2, rng.normal(size=800)
    data = pd.DataFrame(
        {"y": x / 2 + 1.5 * rng.normal(size=400)[g] + law.rvs(size=800, random_state=rng) > 0, "x": x, "g": g}
    )
    fit = mctm("y ~ x + (1 | g)", data, link=link)
    points, weights = np.polynomial.hermite_e.hermegauss(60)

    def exact(params):
        threshold, slope, deviation = params
        above = law.sf(threshold - slope * x[:, None] - deviation * points)
        chances = np.where(data[["y"]], above, 1 - above).reshape(400, 2, -1).prod(axis=1)
        return np.log(chances @ weights / weights.sum()).sum()

    assert errors_from_optimum(fit, exact) < 0.05
    assert abs(fit.llf - exact(fit.params)) < 0.01
    new = (
        law.sf(fit.params.iloc[0] - fit.params.iloc[1] - fit.params.iloc[2] * points)
        @ weights
        / weights.sum()
    )
    assert_allclose(fit.mean({"x": 1}), new, 1e-6)


def test_a_random_scale_has_the_estimate_and_the_law_of_quadrature():
    rng = np.random.default_rng(0)
    g = np.arange(400) // 8
    data = pd.DataFrame(
        {"a": rng.normal(size=50)[g] + np.exp(0.4 * rng.normal(size=50))[g] * rng.normal(size=400), "g": g}
    )
    fit = mctm("a ~ (1 | g)", data, scale="(1 | g)", **LINEAR)
    low, high = fit._design.model.margins[0].support
    first, second = np.mgrid[-6:6:97j, -6:6:33j].reshape(2, -1)
    weights = special.softmax(-(first**2 + second**2) / 2)

    def laws_at(at_low, at_high, of_shift, correlation, of_scale):
        unit = (high - low) / (at_high - at_low)
        spreads = np.exp(-of_scale * (correlation * first + np.sqrt(1 - correlation**2) * second) / 2)
        return stats.norm(low + unit * (of_shift * first - at_low), unit * spreads)

    def exact(params):
        by_group = laws_at(*params).logpdf(data[["a"]].to_numpy()).reshape(50, 8, -1).sum(axis=1)
        return special.logsumexp(by_group, b=weights, axis=1).sum()

    assert errors_from_optimum(fit, exact) < 0.05
    laws = laws_at(*fit.params)
    values = fit.quantile([0.01, 0.5, 0.9]).to_numpy().T
    assert_allclose(laws.cdf(values) @ weights, [0.01, 0.5, 0.9], 1e-4)
    assert_allclose(fit.pdf({"a": values[:, 0]}), laws.pdf(values) @ weights, 1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "tolerance"),
    [
        ("a + b ~ x + (1 | g) + (1 | h)", {"weights": "w"}, 2e-3),
        (
            "a + yes ~ x + arm + (1 | g)",
            {"scale": {"a": "x"}, "weights": "w", "weight_type": "sampling"},
            0.05,
        ),
    ],
)
def test_the_derivatives_are_those_of_differences(formula, options, tolerance):
    record = mctm(formula, DATA, order=2, **options)._record
    full = likelihood(record.model, record.dataset.rows)
    params = record.params * 1.05
    _, gradient, hessian = full.expand(params)
    steps = 1e-4 * np.eye(len(params))
    units = np.sqrt(np.diag(hessian))
    slopes = [(full.loss(params + step) - full.loss(params - step)) / 2e-4 for step in steps]
    assert_allclose(gradient / units, slopes / units, atol=tolerance)
    changes = [(full.gradient(params + step) - gradient) / 1e-4 for step in steps]
    assert_allclose(hessian / np.outer(units, units), changes / np.outer(units, units), atol=tolerance)
    by_row = full.row_gradients(params)
    assert_allclose(by_row @ record.dataset.rows.weights, gradient, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"link": "logit"}, {"copula": "t", "fixed": {"df": 4}}, {"scale": {"a": "x + (1 | g)"}}]
)
def test_a_mixed_law_agrees_with_itself(options):
    fit = mctm("a + b ~ x + (1 | g)", DATA, order=2, **options)
    rows = pd.DataFrame({"a": [0.5, -1], "b": [0.3, 1], "x": [1, -1], "g": [0, 99]})
    in_turn = fit.marginal("b").logpdf(rows) + fit.given("b").logpdf(rows)
    assert_allclose(fit.logpdf(rows), in_turn, atol=2e-3)
    draws = fit.sample(20_000, rows, seed=1)
    assert_allclose(
        draws.le(rows[["a", "b"]], level="row").all(axis=1).groupby("row").mean(), fit.cdf(rows), atol=0.01
    )
    assert_allclose(fit.given("b").cdf(rows.assign(a=fit.given("b").quantile(0.8, rows)[0.8])), 0.8)


def test_frequencies_are_repeated_rows_and_a_surveys_weights_have_no_scale():
    formula = "a ~ x + (1 | g)"
    repeated = mctm(formula, DATA.loc[DATA.index.repeat(DATA["w"])], **LINEAR, support=(-3, 3))
    assert_allclose(mctm(formula, DATA, weights="w", **LINEAR, support=(-3, 3)).params, repeated.params, 1e-4)
    small, large = (
        mctm(formula, DATA, weights=DATA["w"] * factor, weight_type="sampling", **LINEAR)
        for factor in (0.1, 70)
    )
    assert_allclose([small.params, small.bse], [large.params, large.bse], 1e-4)


def test_the_groups_are_the_jackknifes_units(simple):
    support = simple._design.model.margins[0].support
    left_out = [
        mctm("a ~ x + arm + (1 | g)", DATA[DATA["g"] != level], support=support, **LINEAR).params
        for level in range(25)
    ]
    errors = np.sqrt(24 * ((pd.DataFrame(left_out) - simple.params) ** 2).mean())
    assert_allclose(simple.bse.filter(like="beta"), errors.filter(like="beta"), 0.03)
    draws = simple.bootstrap(100, seed=1).draws()
    assert_allclose(draws["beta[a,arm]"].std(), simple.bse["beta[a,arm]"], 0.25)


def test_few_groups_give_the_t_test_of_their_means():
    rng = np.random.default_rng(0)
    g = np.arange(800) // 200
    data = pd.DataFrame({"a": rng.normal(size=4)[g] + rng.normal(size=800), "g": g, "arm": g % 2})
    means = data.groupby("g")["a"].mean()
    fit = mctm("a ~ arm + (1 | g)", data, **LINEAR)
    assert_allclose(fit.pvalues["beta[a,arm]"], stats.ttest_ind(means[::2], means[1::2]).pvalue, 0.05)


def test_a_seen_levels_interval_is_hendersons():
    fit = mctm("a ~ x + arm + (1 | g)", DATA, cov_type="model", **LINEAR)
    design = np.column_stack([np.ones(len(DATA)), DATA[["x", "arm"]], np.eye(25)[DATA["g"]]])
    precision = design.T @ design + np.diag(np.r_[0, 0, 0, np.full(25, fit.params["sd[a,g]"] ** -2)])
    errors = np.sqrt(np.diag(design[:3] @ np.linalg.solve(precision, design[:3].T))) / line_of(fit, "a")[1]
    table = fit.conf_int(lambda d: d.quantile(0.5, DATA[:3]))
    assert_allclose((table["upper"] - table["estimate"]) / 1.96, errors, 0.04)


def test_crossed_levels_share_their_errors():
    fit = mctm("a ~ (1 | g) + (1 | h)", DATA, **LINEAR)
    design = np.column_stack([np.ones(len(DATA)), np.eye(25)[DATA["g"]], np.eye(7)[DATA["h"]]])
    priors = np.repeat([0, *fit.params[["sd[a,g]", "sd[a,h]"]] ** -2], [1, 25, 7])
    difference = np.r_[np.zeros(26), 1, -1, np.zeros(5)]
    error = np.sqrt(difference @ np.linalg.solve(design.T @ design + np.diag(priors), difference))
    row = fit.conf_int(lambda d: d.quantile(0.5, {"g": 3, "h": [0, 1]}).diff().iloc[1]).iloc[0]
    assert_allclose((row["upper"] - row["estimate"]) / 1.96, error / line_of(fit, "a")[1], 0.05)


def test_a_contrast_within_pairs_is_the_paired_test():
    rng = np.random.default_rng(0)
    before, after = rng.normal(size=(2, 40)) + 2 * rng.normal(size=40)
    data = {"y": np.r_[before, after], "visit": np.repeat([0, 1], 40), "id": np.tile(np.arange(40), 2)}
    row = mctm("y ~ visit + (1 | id)", data, **LINEAR).contrast("visit").iloc[0]
    assert_allclose(
        row[["estimate", "std_error"]], [(after - before).mean(), stats.sem(after - before)], 0.02
    )


def test_a_contrast_between_groups_is_not_biased_by_dropouts():
    rng = np.random.default_rng(0)
    g, visit = np.divmod(np.arange(4000), 4)
    data = pd.DataFrame(
        {"y": 2 * rng.normal(size=1000)[g] + rng.normal(size=4000) + g % 2, "arm": g % 2, "g": g}
    )
    stays = (visit == 0) | (g % 2 == 0) | (data["y"].to_numpy()[4 * g] < 1.5)
    everyone, stayers = (own.groupby("arm")["y"].mean().diff()[1] for own in (data, data[stays]))
    assert stayers < everyone - 0.5
    assert (
        abs(mctm("y ~ arm + (1 | g)", data[stays], **LINEAR).contrast("arm")["estimate"].item() - everyone)
        < 0.1
    )


def test_a_contrast_between_equal_groups_is_that_of_clusters():
    data = DATA.assign(g=DATA.index // 6, arm=DATA.index // 6 % 2)
    tables = [
        mctm(f"a ~ arm {term}", data, cluster="g", **LINEAR).contrast("arm") for term in ("+ (1 | g)", "")
    ]
    assert_allclose(*tables, 1e-6)


def test_a_deviation_of_zero_has_an_interval_and_a_test():
    data = DATA.assign(a=np.random.default_rng(2).normal(size=len(DATA)))
    fits = [mctm(formula, data, **LINEAR) for formula in ("a ~ x", "a ~ x + (1 | g)")]
    row = fits[1].summary().tables["groups"].loc["sd[a,g]"]
    assert row["lower"] == 0 < row["estimate"] < 0.05 < 0.2 < row["upper"] < 0.6
    assert anova(*fits)["p_value"].iloc[1] == 1


def test_imputations_follow_their_groups():
    data = DATA.assign(b=DATA["b"].mask(DATA.index % 3 == 0))
    gaps = data["b"].isna()
    errors = [
        (mctm(f"a + b ~ x {term}", data).impute(seed=1)["b"].groupby("row").mean() - DATA["b"])[gaps].std()
        for term in ("+ (1 | g)", "")
    ]
    assert errors[0] < 0.9 * errors[1]


def test_ids_are_found_however_a_file_spelt_them(simple):
    rows = DATA[:25]
    padded = mctm("a ~ x + arm + (1 | g)", DATA.assign(g=DATA["g"].map("{:03d}".format))[::-1], **LINEAR)
    for fit in (simple, padded):
        for ids in (rows["g"].astype(float), rows["g"].map(" {:03d}".format), rows["g"].astype("category")):
            assert_allclose(fit.cdf(rows.assign(g=ids)), simple.cdf(rows), atol=1e-5)


def test_a_file_predicts_alone_and_takes_rows_for_a_seen_levels_interval(simple, tmp_path):
    simple.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert str(loaded.summary()) == str(simple.summary())
    assert_allclose(loaded.cdf(DATA), simple.cdf(DATA))

    def median(distribution):
        return distribution.quantile(0.5, DATA[:1])

    with pytest.raises(MctmError, match="Pass them as data="):
        loaded.conf_int(median)
    assert_allclose(loaded.conf_int(median, data=DATA), simple.conf_int(median), 1e-4)
    assert plots.worm(loaded, data=DATA).lines


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a ~ x + (x | g)", {}, "no random slopes"),
        ("a ~ x + (1 + x || g)", {}, "no random slopes"),
        ("a ~ x + 1 | g", {}, "in brackets"),
        ("a ~ x:(1 | g)", {}, "part of an interaction"),
        ("a ~ (1 | log(g))", {}, "are a column"),
        ("a ~ (1 | G)", {}, "no column 'G'"),
        ("a ~ (1 | x)", {}, "a single row"),
        ("a ~ (1 | g) + (1 | g:arm)", {}, "the same groups"),
        ("arm ~ (1 | g)", {}, "does not vary within"),
        ("a ~ x", {"strata": "(1 | g)"}, "not in strata"),
        ("a ~ (1 | g)", {"cluster": "h"}, "cut across cluster='h'"),
        ("a ~ (1 | g) + (1 | h)", {"cov_type": "sandwich"}, "few or crossed"),
        ("a ~ (1 | g)", {"coreset": "l2hull", "k": 50}, "A coreset would split the groups"),
        ("a + b ~ (1 | g)", {"copula": "flexible"}, "take copula="),
        ("a ~ (1 | g)", {"fixed": {"sd[a,g]": 1}}, "cannot be fixed"),
        ("a ~ x", {"scale": "(1 | g)", "scale_shift": False}, "Leave out scale_shift=False"),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, options, message):
    with pytest.raises(MctmError, match=message):
        mctm(formula, DATA, **options)


def test_sources_and_plain_factors_point_to_the_way_out():
    with pytest.raises(MctmError, match="one table"):
        mctm("a ~ (1 | g)", lambda: iter([DATA]))
    with pytest.raises(MctmError, match=r"fit \(1 \| h\) in its place"):
        mctm("a ~ C(h)", DATA, **LINEAR).mean({"h": 9})
