"""What the default margins choose, and what that must not depend on."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import chunks
from numpy.testing import assert_allclose
from scipy import special, stats

from mctmstat import MctmError, MctmWarning, anova, build_coreset, mctm
from mctmstat.sklearn import MCTMDensity

N = 3000
COLUMNS = {
    "normal": lambda rng: rng.normal(size=N),
    "gamma": lambda rng: rng.gamma(2, size=N),
    "zeros": lambda rng: rng.gamma(2, size=N) * (rng.random(N) < 0.6),
    "top code": lambda rng: np.minimum(rng.lognormal(3, size=N), 80),
    "heap": lambda rng: np.where(rng.random(N) < 0.3, 40, rng.normal(38, 8, N).round()),
    "rounded": lambda rng: (2 * rng.normal(30, 1.3, N)).round() / 2,
    "rating": lambda rng: rng.choice([1.0, 2, 3, 4, 5], N, p=[0.1, 0.1, 0.2, 0.4, 0.2]),
    "count": lambda rng: rng.poisson(1.2, N).astype(float),
    "share": lambda rng: rng.beta(2, 1, N),
}


def column(name):
    return COLUMNS[name](np.random.default_rng(1))


def chosen(fit):
    return fit.summary().tables["margins"].iloc[0]


def fit_of(y, **options):
    return mctm("y ~ 1", {"y": y}, **options)


@pytest.mark.parametrize(
    ("name", "bounds", "masses"),
    [
        ("normal", (-np.inf, np.inf), ()),
        ("gamma", (0, np.inf), ()),
        ("zeros", (0, np.inf), (0,)),
        ("top code", (0, 80), (80,)),
        ("heap", (0, np.inf), (40,)),
        ("rating", (1, 5), (1, 2, 3, 4, 5)),
        ("count", (0, np.inf), (0, 1, 2, 3, 4)),
        ("share", (0, 1), ()),
    ],
)
def test_bounds_and_masses_are_found_without_a_warning(name, bounds, masses):
    y = column(name)
    fit = fit_of(y)
    found = chosen(fit)
    assert (found["bound_low"], found["bound_high"]) == bounds
    assert found["masses"] == masses
    assert "POOR" not in str(fit.summary())
    for value in masses:
        assert_allclose(fit.pdf({"y": [value]}), np.mean(y == value), atol=0.004)
    draws = fit.sample(20_000, seed=1)["y"]
    assert bounds[0] <= draws.min() <= draws.max() <= bounds[1]


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.filterwarnings("ignore:The response 'y' has heavy ties")
def test_the_choices_depend_on_no_order_container_or_unit(name):
    y = column(name)
    fit = fit_of(y)
    table = pd.DataFrame({"y": y})
    counted = table.assign(part=np.arange(N) % 5).value_counts().reset_index()
    others = [
        fit_of(y[::-1]),
        mctm("y ~ 1", pl.from_pandas(table)),
        mctm("y ~ 1", chunks(table)),
        mctm("y ~ 1", counted, weights="count", weight_type="frequency"),
    ]
    for other in others:
        assert other._design.choices.margins["y"].basis.order == chosen(fit)["order"]
        assert_allclose(other.params, fit.params, atol=1e-5)
    if name != "share":
        assert_allclose(fit_of(y * 37.1).params, fit.params, atol=1e-5)


def test_the_basis_and_the_support_grow_with_the_rows():
    y = np.random.default_rng(1).normal(size=100_000)
    found = pd.DataFrame([chosen(fit_of(y[:rows])) for rows in (30, 300, 3000, 100_000)])
    assert list(found["basis"]) == ["Bernstein", "spline", "spline", "spline"]
    assert list(found["order"]) == [4, 7, 11, 22]
    assert found["support_high"].iloc[1:].is_monotonic_increasing


def test_the_basis_grows_further_where_the_data_needs_it():
    rng = np.random.default_rng(1)
    y = rng.normal(size=N) + 6 * rng.integers(4, size=N)
    fit = fit_of(y)
    assert chosen(fit)["order"] > 16
    grid = np.linspace(-3, 21, 100)
    truth = special.ndtr(grid[:, None] - 6 * np.arange(4)).mean(axis=1)
    assert_allclose(fit.cdf({"y": grid}), truth, atol=0.025)


@pytest.mark.parametrize("step", [0.1, 0.3])
def test_the_spline_does_not_follow_the_rounding(step):
    y = step * np.round(np.random.default_rng(1).normal(size=200_000) / step)
    fit = fit_of(y)
    assert chosen(fit)["masses"] == ()
    grid = np.linspace(-2.5, 2.5, 201)
    assert_allclose(fit.pdf({"y": grid}), stats.norm.pdf(grid), rtol=0.05)


@pytest.mark.parametrize(
    "law", [stats.gamma(2), stats.lognorm(1), stats.uniform(), stats.t(4)], ids=lambda law: law.dist.name
)
def test_on_many_rows_the_quantiles_err_by_no_more_than_their_intervals_allow(law):
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    fit = fit_of(law.rvs(100_000, random_state=1))
    intervals = fit.conf_int(lambda fitted: fitted.quantile(levels).to_numpy()[0], 0.999)
    assert ((intervals["lower"] < law.ppf(levels)) & (law.ppf(levels) < intervals["upper"])).all()


def test_nothing_is_negative_with_any_covariates_and_a_later_zero_has_a_score(table):
    fit = mctm("y1 ~ x", table, scale="x", scale_shift=True)
    with pytest.warns(MctmWarning, match="extrapolation"):
        assert fit.sample(5000, {"x": [-30, 30]}, seed=1)["y1"].min() >= 0
    scores = fit.loglik({"y1": [0, -1e-9], "x": [0, 0]})
    assert np.isfinite(scores[0])
    assert scores[1] == -np.inf


def test_censored_responses_are_never_negative():
    y = column("zeros")
    by_hand = mctm("Surv(y, y > 0, type='left') ~ 1", {"y": y})
    assert by_hand.quantile(0.1).iloc[0, 0] == 0
    assert_allclose(by_hand.mean(), y.mean(), rtol=0.01)
    times = mctm("Surv(y, y < 0.8) ~ 1", {"y": np.minimum(column("gamma") / 4, 0.8)})
    assert times.quantile([0, 0.999]).to_numpy().tolist() == [[0, pytest.approx(2.3, rel=0.5)]]


def test_what_is_named_is_kept():
    y = column("heap")
    assert chosen(fit_of(y, order=3))[["basis", "order", "masses"]].tolist() == ["Bernstein", 3, (40,)]
    assert chosen(fit_of(y, basis="bernstein"))["order"] == 6
    assert chosen(fit_of(y, masses=[30, 40], bounds=(5, 90)))[
        ["bound_low", "bound_high", "masses"]
    ].tolist() == [5, 90, (30, 40)]
    assert chosen(fit_of(y, adapt=False, masses=40))[["order", "bound_low", "masses"]].tolist() == [
        6,
        -np.inf,
        (40,),
    ]
    with pytest.warns(MctmWarning, match="heavy ties.*masses="):
        plain = fit_of(y, adapt=False)
    with pytest.warns(MctmWarning, match="heavy ties"):
        named = fit_of(y, basis="bernstein", warp="asinh", bounds=None, masses=None)
    assert_allclose(named.params, plain.params, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (20, None)}, r"'y' lies outside its bounds \(20, None\) in \d+ rows: \d+"),
        ({"masses": [40, 40.5]}, r"masses names 40.5, which no row of 'y' has"),
        ({"bounds": (3, 1)}, "low < high"),
        ({"bounds": 0}, "low < high"),
        ({"masses": "zero"}, "list of numbers"),
        ({"masses": {"z": [0]}}, "no response"),
        ({"adapt": "no"}, "True or False"),
    ],
)
def test_bad_bounds_and_masses_are_named(options, message):
    with pytest.raises(MctmError, match=message):
        fit_of(column("heap"), **options)


def test_a_source_names_rows_outside_the_bounds():
    with pytest.raises(MctmError, match="outside its bounds"):
        mctm("y ~ 1", chunks(pd.DataFrame({"y": column("heap")})), bounds=(None, 60))


@pytest.mark.filterwarnings("ignore:In effect")
def test_large_weights_of_single_rows_make_no_masses(table):
    weights = np.random.default_rng(1).lognormal(7, size=100).round()
    for kind in ("frequency", "sampling"):
        found = chosen(mctm("y1 ~ 1", table[:100], weights=weights, weight_type=kind))
        assert (found["basis"], found["masses"]) == ("Bernstein", ())


@pytest.mark.parametrize(
    "larger", [{"formula": "y ~ x + g"}, {"formula": "y ~ x", "strata": "g"}], ids=["shift", "strata"]
)
def test_anova_of_default_fits_has_uniform_p_values(larger):
    p_values = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=800)
        data = {
            "x": x,
            "g": rng.choice(["a", "b"], 800),
            "y": np.maximum(x / 2 + rng.normal(size=800) + 1, 0) ** 2,
        }
        p_values.append(anova(mctm("y ~ x", data), mctm(data=data, **larger))["p_value"].iloc[1])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_anova_refuses_a_probability_beside_a_density():
    y = column("top code")
    with pytest.raises(MctmError, match="different point masses"):
        anova(fit_of(y), fit_of(y, adapt=False))


def test_a_calibrated_k_rises_to_what_was_chosen_and_says_so():
    data = {"y": column("heap"), "z": column("gamma")}
    fit = mctm("y + z ~ 1", data, coreset="calibrated", k=20, seed=1)
    assert "more than k=20" in str(fit.summary())
    assert_allclose(fit.params, mctm("y + z ~ 1", data).params, atol=1e-3)
    assert mctm("y + z ~ 1", data).bootstrap(10, k=20, seed=1).n_failed == 0


def test_a_sampled_coreset_gets_a_basis_that_its_rows_can_carry():
    y = np.random.default_rng(1).gamma(2, size=50_000)
    assert chosen(mctm("y ~ 1", coreset=build_coreset("y ~ 1", {"y": y}, k=500, seed=1)))["order"] == 11
    assert chosen(mctm("y ~ 1", {"y": y}, coreset="uniform", k=500, seed=1))["order"] == 8


def test_no_choice_turns_a_call_into_an_error():
    rng = np.random.default_rng(1)
    y = column("zeros")[:400]
    with pytest.warns(MctmWarning, match="heavy ties"):
        assert fit_of(y, solver="cvxpy").sample(1000, seed=1)["y"].min() >= 0
    assert fit_of(y, fixed={"theta[y,6]": 2.5}).params["theta[y,6]"] == 2.5

    g = rng.choice(["wet", "dry"], 400)
    with pytest.warns(MctmWarning, match="would be infinite"):
        fit = mctm("y ~ g", {"y": y * (g == "wet"), "g": g})
    assert_allclose(fit.pdf({"y": [0, 0], "g": ["dry", "wet"]}), [1, np.mean(y[g == "wet"] == 0)], atol=0.01)

    is_zero = np.arange(300)[:, None] % 15 == np.arange(12)
    many = pd.DataFrame(rng.gamma(2, size=(300, 12)) * ~is_zero).add_prefix("y")
    many.iloc[0] = 0
    fit = mctm(" + ".join(many) + " ~ 1", many)
    assert sum(map(bool, fit.summary().tables["margins"]["masses"])) == 10


def test_the_density_estimator_takes_no_masses_unless_asked():
    x = column("top code")[:, None]
    assert chosen(MCTMDensity().fit(x).fit_)["masses"] == ()
    assert chosen(MCTMDensity(masses="auto").fit(x).fit_)["masses"] == (80,)


def test_a_ratings_rare_end_has_its_own_probability():
    rating = np.repeat([1, 2, 3, 4, 5], [16, 66, 93, 194, 232])
    assert_allclose(mctm("y ~ 1", {"y": rating}).cdf({"y": [1, 5]}), [16 / 601, 1], atol=1e-4)


@pytest.mark.parametrize("bounds", [None, (-100, 50)])
def test_named_bounds_leave_room_beyond_a_pile(bounds):
    y = np.random.default_rng(1).normal(size=600).clip(0, 1.2)
    fit = mctm("y ~ 1", {"y": y}, bounds=bounds)
    assert_allclose(fit.pdf({"y": [0, 1.2]}), [np.mean(y == 0), np.mean(y == 1.2)], atol=0.005)
    assert np.isfinite(fit.loglik({"y": [-0.1, 1.3]})).all()
    assert np.isfinite(fit.bse).all()
