"""Counts, against sums over their probabilities and known truths."""

import numpy as np
import pandas as pd
import pytest
from designs import rows
from helpers import chunks
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import MctmError, MctmWarning, mctm

TABLE = rows(1000)
ROW = {"x": 0.5, "y2": 1.0}


@pytest.fixture(scope="module", params=["gaussian", "t", "mixture"])
def visits(request):
    options = {"components": 2} if request.param == "mixture" else {}
    fit = mctm("Count(visits) + y2 ~ x", TABLE, order=3, copula=request.param, **options)
    return fit.given("y2")


def test_every_question_follows_from_the_probabilities(visits):
    counts = np.arange(20_000)
    points = ROW | {"visits": counts}
    masses = visits.pdf(points).to_numpy()
    assert_allclose(visits.cdf(points), masses.cumsum(), atol=1e-9)
    assert_allclose(visits.hazard(points)[:20], (masses / (1 - masses.cumsum() + masses))[:20], rtol=1e-6)
    assert_allclose(visits.mean(ROW), counts @ masses, rtol=1e-5)
    for clip in [(None, 3), (2, None), (1.5, 7.25), (-4, 300.5), (290, 1000), (-3, -1)]:
        assert_allclose(visits.mean(ROW, clip=clip), counts.clip(*clip) @ masses, rtol=1e-5)
    shares = [0, 0.01, 0.3, 0.5, 0.99]
    assert visits.quantile(shares, ROW).iloc[0].tolist() == np.searchsorted(masses.cumsum(), shares).tolist()
    draws = visits.sample(20_000, ROW, seed=1)["visits"]
    assert draws.dtype == np.int64
    assert_allclose(np.bincount(draws)[:10] / len(draws), masses[:10], atol=0.01)


def test_other_values_have_no_probability_and_a_step_cdf(visits):
    assert visits.pdf(ROW | {"visits": [-1, 2.5, np.inf]}).tolist() == [0, 0, 0]
    assert_allclose(visits.cdf(ROW | {"visits": [-0.5, 2.9]}), [0, visits.cdf(ROW | {"visits": 2})[0]])


def test_a_given_count_is_its_interval():
    fit = mctm("Count(visits) + y2 ~ x", TABLE)
    points = ROW | {"visits": [0, 1, 7]}
    assert_allclose(fit.given("visits").pdf(points) * fit.marginal("visits").pdf(points), fit.pdf(points))
    assert_allclose(fit.logpdf(TABLE), fit.loglik(TABLE))
    assert fit.given("visits").mean(ROW | {"visits": [-1, 0.5]}).isna().all()


@pytest.mark.parametrize("basis", ["bernstein", "spline", "auto"])
@pytest.mark.parametrize("rate", [0.1, 0.7, 4, 300, 1e7])
def test_poisson_counts_of_any_size_are_recovered(rate, basis):
    law = stats.poisson(rate)
    data = pd.DataFrame({"y": law.rvs(4000, random_state=1)})
    fit = mctm("Count(y) ~ 1", data, basis=basis, order=8)
    counts = law.ppf([0.05, 0.3, 0.7, 0.95, 0.995])
    assert_allclose(fit.cdf({"y": counts}), law.cdf(counts), atol=0.02)
    assert_allclose(fit.mean(), data["y"].mean(), atol=0.02 * law.std())
    assert fit.bse.notna().all()


def test_a_quantile_has_no_interval_by_the_delta_method_and_an_offset_gets_a_note():
    fit = mctm("Count(visits) ~ x + offset(u / 2)", TABLE)
    row = {"x": 0.5, "u": 0.5}
    with pytest.warns(MctmWarning, match="whole steps"):
        intervals = fit.conf_int(lambda d: [d.quantile(0.5, row).iloc[0, 0], d.mean(row)[0]])
    assert intervals["lower"].isna().tolist() == [True, False]
    assert any("Poisson" in note for note in fit.summary().notes)


def test_few_counts_give_the_ordinal_model():
    data = TABLE.assign(visits=TABLE["visits"].clip(0, 3))
    ordinal = mctm("ordered(visits) ~ x", data)
    count = mctm("Count(visits) ~ x", data)
    assert len(count.params) == len(ordinal.params)
    assert_allclose(count.params.iloc[-1], ordinal.params.iloc[-1], atol=0.5)


@pytest.mark.parametrize(
    ("value", "message"),
    [(-9, "negative in 2 rows: 'r3', 'r700'"), (1.5, "not a whole number in 2 rows: 'r3', 'r700'")],
)
def test_bad_counts_are_refused_by_row(value, message):
    data = TABLE.rename("r{}".format)
    data.loc["r1", "x"] = np.nan
    data.loc[["r3", "r700"], "visits"] = value
    with pytest.raises(MctmError, match=message):
        mctm("Count(visits) ~ x", data)
    with pytest.raises(MctmError, match="in the row 'r3'"):
        mctm("Count(visits) ~ x", chunks(data))
    with pytest.raises(MctmError, match=message):
        mctm("Count(visits) ~ x", TABLE).loglik(data)


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("Count(event)", {}, r"Use ordered\(event\)"),
        ("Count(g)", {}, "holds text"),
        ("Count(visits, w)", {}, "takes one column"),
        ("Count(visits)", {"support": (-1, 5)}, "below 0"),
    ],
)
def test_other_bad_counts_are_refused(response, options, message):
    with pytest.raises(MctmError, match=message):
        mctm(f"{response} ~ 1", TABLE, **options)
