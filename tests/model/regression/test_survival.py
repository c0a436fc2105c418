"""Delayed entry, hazards, clipped means, censored conditions and held-out likelihoods."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from designs import rows
from helpers import assert_same_fit, correlated
from numpy.testing import assert_allclose
from scipy import integrate, stats

from mctmstat import MctmError, MctmWarning, anova, mctm, plots

TABLE = rows(1000)
FAMILIES = {"gaussian": {}, "t": {"fixed": {"df": 4}}, "mixture": {"components": 2}}


@pytest.fixture(scope="module", params=FAMILIES)
def fit(request):
    options = {"copula": request.param, "order": 3} | FAMILIES[request.param]
    return mctm("Surv(entry, exit, event) + y2 ~ x", TABLE, warp={"exit": "log"}, **options)


def two_late_times(count, seed):
    """Log-normal times with a correlation of 0.6. Over half of the rows are lost."""
    rng = np.random.default_rng(seed)
    data = np.exp(correlated(count, 0.6, seed)).assign(
        e1=rng.exponential(1, count), e2=rng.exponential(0.7, count)
    )
    return data.query("y1 > e1 and y2 > e2").assign(seen=1)


def test_a_rows_likelihood_is_conditional_on_its_entry(fit):
    joint = fit.pdf(TABLE)
    censored = fit.marginal("y2").pdf(TABLE) * fit.given("y2").sf(TABLE)
    entered = fit.marginal("exit").sf(TABLE.assign(exit=TABLE["entry"]))
    assert_allclose(fit.loglik(TABLE), np.log(joint.where(TABLE["event"], censored) / entered), atol=1e-8)


def test_two_entries_are_passed_together_and_the_truth_is_recovered():
    data = two_late_times(8000, 1)
    fit = mctm("Surv(e1, y1, seen) + Surv(e2, y2, seen) ~ 1", data, warp="log", order=1)
    entered = fit.logsf({"y1": data["e1"], "y2": data["e2"]})
    assert_allclose(fit.loglik(data), fit.logpdf(data) - entered, atol=1e-8)
    intervals = fit.conf_int(
        lambda d: [d.correlation().iloc[0, 1], *d.marginal("y1").quantile(0.5)[0.5]], 0.99
    )
    assert pd.Series([0.6, 1]).between(intervals["lower"], intervals["upper"]).all()
    assert data["y1"].median() > 1.5
    assert fit.summary().tables["margins"]["gap"].max() < 0.02
    assert not fit.summary().tables["tails"]["poor"].any()


def test_the_checks_still_see_misfit_under_delayed_entry():
    data = two_late_times(8000, 2)
    data[["y1", "e1"]] += 8 * (data[["y1", "e1"]] > 2)
    fit = mctm("Surv(e1, y1, seen) ~ 1", data, warp="log", order=1)
    assert fit.summary().tables["margins"]["poor"].all()


def test_an_entry_at_zero_is_none_and_follow_up_may_be_split():
    options = {"warp": "log", "support": (0.5, 4), "cov_type": "model", "order": 3}
    whole = mctm("Surv(exit, event) ~ x", TABLE, **options)
    from_zero = TABLE.assign(entry=0)
    assert_same_fit(mctm("Surv(entry, exit, event) ~ x", from_zero, **options), whole)
    cuts = TABLE["exit"] * TABLE["u"]
    split = pd.concat([from_zero.assign(exit=cuts, event=False), TABLE.assign(entry=cuts)])
    assert_same_fit(mctm("Surv(entry, exit, event) ~ x", split, **options), whole, 1e-5)


@pytest.mark.parametrize(
    "arguments",
    [
        "entry, exit, event == 1",
        "entry, exit, event=event",
        "time=entry, time2=exit, event=event, type='counting'",
    ],
)
def test_rs_spellings_are_read(arguments):
    fit = mctm(f"Surv({arguments}) ~ x", TABLE, warp="log")
    assert fit.responses == ["exit"]
    assert fit.llf == mctm("Surv(entry, exit, event) ~ x", TABLE, warp="log").llf


def test_an_entry_at_or_after_its_exit_is_refused_by_row():
    data = TABLE.copy()
    data.loc[[5, 17], "entry"] = data["exit"][[5, 17]] + [0, 1]
    with pytest.raises(MctmError, match="'entry' is at or after the exit 'exit' in 2 rows: 5, 17"):
        mctm("Surv(entry, exit, event) ~ x", data)
    with pytest.raises(MctmError, match="Cannot read"):
        mctm("Surv(entry, exit, event, type='left') ~ x", data)


def test_mass_before_the_first_entry_is_told_and_the_advice_works():
    data = TABLE.query("exit > 1.6").assign(entry=1.6)
    with pytest.warns(MctmWarning, match="No row of 'exit' enters before 1.6"):
        mctm("Surv(entry, exit, event) ~ 1", data, warp="log", order=1, adapt=False)
    assert mctm("Surv(entry - 1.6, exit - 1.6, event) ~ 1", data, warp="log", adapt=False).converged
    early = pd.DataFrame({"exit": np.random.default_rng(1).exponential(size=500), "entry": 0, "event": 1})
    with pytest.warns(MctmWarning, match='use warp="log"'):
        mctm("Surv(entry, exit, event) ~ 1", early, order=1, adapt=False)


def test_a_row_that_lacks_its_exit_has_still_entered():
    data = TABLE.assign(exit=TABLE["exit"].mask(TABLE["u"] > 0.8))
    fit = mctm("Surv(entry, exit, event) + y2 ~ x", data, missing="integrate", warp={"exit": "log"})
    lacking = data[data["exit"].isna()]
    at_entry = lacking.assign(exit=lacking["entry"], event=False)
    assert_allclose(fit.loglik(lacking), np.log(fit.given("exit").pdf(at_entry)))
    assert_allclose(fit.loglik(data).sum(), fit.llf)


def test_rows_that_are_censored_at_zero_add_nothing():
    data = TABLE.assign(
        exit=TABLE["exit"].where(TABLE.index >= 50, 0), event=TABLE["event"] & (TABLE.index >= 50)
    )
    fit = mctm("Surv(exit, event) ~ x", data, warp="log", order=1)
    assert_allclose(fit.llf, mctm("Surv(exit, event) ~ x", data[50:], warp="log", order=1).llf)
    assert fit.loglik(data[:50]).eq(0).all()


def test_anova_refuses_other_entries():
    fits = [mctm(f"Surv({entry}, exit, event) ~ x", TABLE, warp="log") for entry in ("entry", "entry / 2")]
    with pytest.raises(MctmError, match="different observations"):
        anova(*fits)


def test_a_straight_margin_has_weibulls_hazard():
    fit = mctm("Surv(exit, event) ~ 1", TABLE, order=1, warp="log", link="cloglog")
    censored = stats.CensoredData.right_censored(TABLE["exit"], ~TABLE["event"])
    shape, _, scale = stats.weibull_min.fit(censored, floc=0)
    times = np.array([0, 0.1, 1, 30])
    assert_allclose(fit.hazard({"exit": times}), shape / scale * (times / scale) ** (shape - 1), rtol=1e-3)


def test_a_hazard_is_for_one_response_and_may_be_conditional(fit):
    law = fit.given("y2")
    assert_allclose(law.hazard(TABLE), law.pdf(TABLE) / law.sf(TABLE))
    with pytest.raises(MctmError, match="one response"):
        fit.hazard(TABLE)


def test_a_restricted_mean_is_the_area_under_the_survivor_function(fit):
    law = fit.marginal("exit")
    for low, high in [(None, 2), (1, 3), (-5, 0.01), (40, 50)]:
        times = np.linspace(max(low or 0, 0), high, 2001)
        area = integrate.simpson(law.sf({"exit": times, "x": 0.4}), x=times)
        assert_allclose(law.mean({"x": 0.4}, clip=(low, high)), times[0] + area, rtol=1e-6)
    assert_allclose(law.mean({"x": 0.4}, clip=(None, None)), law.mean({"x": 0.4}))


def test_clipping_gives_rainfall_its_zeros_and_a_heavy_tail_a_mean():
    rain = pd.DataFrame({"rain": np.random.default_rng(1).normal(size=2000).clip(0)})
    fit = mctm("Surv(rain, rain > 0, type='left') ~ 1", rain, order=1, warp=None, adapt=False)
    centre, above = fit.quantile([0.5, stats.norm.cdf(1)]).iloc[0]
    spread = above - centre
    for floor in (0, 8, 100):
        z = (centre - floor) / spread
        tobit = floor + spread * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
        assert_allclose(fit.mean(clip=(floor, None)), tobit)
    heavy = mctm("y ~ 1", {"y": np.random.default_rng(1).standard_cauchy(500)}, link="logit", adapt=False)
    assert np.isfinite(heavy.mean(clip=(-5, 5))).all()
    with pytest.warns(MctmWarning, match="too heavy"):
        assert heavy.mean(clip=(0, None)).isna().all()


def test_an_ordinal_mean_is_clipped_level_by_level():
    fit = mctm("ordered(w) ~ 1", TABLE)
    assert_allclose(fit.mean(clip=(None, 2)), TABLE["w"].clip(upper=2).mean(), rtol=1e-6)


@pytest.mark.parametrize("clip", [5, (2, 1), (1, 2, 3), ("a", None), (np.nan, 1)])
def test_a_bad_clip_is_refused(clip):
    with pytest.raises(MctmError, match="clip must be"):
        mctm("y1 ~ 1", TABLE).mean(clip=clip)


def test_a_condition_is_what_was_observed(fit):
    new = pd.DataFrame({"exit": 1.5, "event": [0, 1, 0, np.nan], "y2": 0.8, "x": [0.2, 0.2, 0.9, 0.2]})
    exact = fit.given("exit").sf(new.drop(columns="event"))
    beyond = fit.sf(new) / fit.marginal("exit").sf(new)
    given = fit.given("exit")
    assert_allclose(given.sf(new), [beyond[0], exact[1], beyond[2], np.nan], rtol=1e-5)
    medians = given.quantile(0.5, new[:3])[0.5]
    assert_allclose(given.cdf(new[:3].assign(y2=medians)), 0.5, atol=1e-6)
    draws = given.sample(20_000, new[:3], seed=1)["y2"].groupby("row")
    assert_allclose(draws.median(), medians, atol=0.03)
    assert_allclose(draws.mean(), given.mean(new[:3]), atol=0.03)


def test_an_interval_and_a_detection_limit_are_conditions_too():
    data = TABLE.assign(low=np.floor(TABLE["y1"]), high=np.floor(TABLE["y1"]) + 1, level=TABLE["y1"].clip(0))
    fit = mctm("Interval(low, high) + y2 ~ 1", data)
    upper, lower = (fit.cdf({"low": end, "y2": 0.5})[0] for end in (1, 0))
    below = fit.marginal("low").cdf({"low": [1, 0]})
    found = fit.given("low").cdf({"low": [0, np.nan], "high": [1, 0], "y2": 0.5})
    assert_allclose(found, [(upper - lower) / (below[0] - below[1]), lower / below[1]], rtol=1e-6)
    limit = mctm("Surv(level, level > 0, type='left') + y2 ~ 1", data)
    point = {"level": 0, "y2": 0.5}
    assert_allclose(
        limit.given("level").cdf(point), limit.cdf(point) / limit.marginal("level").cdf(point), rtol=1e-6
    )


@pytest.mark.parametrize("missing", ["drop", "integrate"])
@pytest.mark.parametrize(
    "left",
    [
        "y1",
        "log(exit)",
        "Surv(y1.clip(0), y1 > 0, type='left')",
        "Interval(entry, exit)",
        "ordered(w) + event",
        "Count(visits)",
    ],
)
def test_loglik_adds_up_for_every_kind_of_response(left, missing):
    data = TABLE.assign(y2=TABLE["y2"].mask(TABLE["u"] > 0.8), x=TABLE["x"].mask(TABLE["u"] < 0.05))
    fit = mctm(f"{left} + y2 ~ x", data, missing=missing, order=3)
    by_row = fit.loglik(data[::-1])
    assert by_row.index.equals(data.index[::-1])
    assert by_row.notna().sum() == fit.nobs
    assert_allclose(by_row.sum(), fit.llf, rtol=1e-10)


def test_loglik_of_rows_unlike_the_fitted_ones():
    fit = mctm("exit + y2 ~ 1", TABLE, warp={"exit": "log"}, missing="integrate")
    new = {"exit": [-1, 1, np.nan, np.nan], "y2": [0, np.nan, 0, np.nan]}
    alone = [fit.marginal("exit").logpdf(new)[1], fit.marginal("y2").logpdf(new)[2]]
    assert_allclose(fit.loglik(new), [-np.inf, *alone, np.nan])
    assert fit.loglik(TABLE[:0]).empty


def test_logpdf_warns_of_censored_rows_alone(fit):
    with pytest.warns(MctmWarning, match=rf"marks {(~TABLE['event']).sum()} values of 'exit'.*loglik"):
        fit.logpdf(TABLE)
    assert fit.logpdf(TABLE.query("event")).notna().all()
    assert fit.logpdf(TABLE.drop(columns="event")).notna().all()
    assert fit.marginal("y2").logpdf(TABLE).notna().all()


def test_the_survival_plot_has_the_fit_its_band_and_scipys_steps():
    fit = mctm("Surv(exit, event) ~ g + x", TABLE, warp="log")
    ax = plots.survival(fit, by="g", at={"x": 0.3})
    curve, steps = ax.lines[2:4]
    times, fitted = (values[1:] for values in curve.get_data())
    point = {"exit": times, "g": "b", "x": 0.3}
    assert_allclose(fitted, fit.sf(point), atol=1e-9)
    group = TABLE.query("g == 'b'")
    estimate = stats.ecdf(stats.CensoredData.right_censored(group["exit"], ~group["event"])).sf
    assert_allclose(steps.get_ydata()[1:], estimate.evaluate(steps.get_xdata()[1:]), atol=1e-9)
    band = ax.collections[1].get_paths()[0].vertices
    wanted = fit.conf_int(lambda d: d.sf(point)).iloc[20, 1:]
    assert_allclose(np.sort(band[band[:, 0] == times[20], 1]), wanted, atol=0.003)
    plt.close("all")


def test_under_late_entry_both_curve_and_steps_are_the_whole_populations():
    scores = correlated(8000, 0.7, 3)
    data = scores.assign(time=np.exp(scores["y1"]), entry=np.linspace(-1, 3, 8000).clip(0), seen=1)
    fit = mctm("Surv(entry, time, seen) ~ y2", data.query("time > entry"), warp="log", order=1)
    for line in plots.survival(fit).lines[:2]:
        assert_allclose(line.get_ydata(), stats.lognorm(1).sf(line.get_xdata()), atol=0.03)
    plt.close("all")


@pytest.mark.parametrize("options", [{"at": {"x": [0.1, 0.5]}}, {"at": "x"}, {"by": ["g", "x"]}, {"by": "h"}])
def test_bad_groups_and_values_of_the_survival_plot_are_refused(options):
    with pytest.raises(MctmError, match=next(iter(options))):
        plots.survival(mctm("exit ~ x", TABLE), **options)
