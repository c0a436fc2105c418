"""The effective number of units behind each term, and the warning when it is small."""

import numpy as np
import pytest
from helpers import chunks, clustered, correlated
from numpy.testing import assert_allclose

from mctmstat import MctmWarning, datasets, mctm

RNG = np.random.default_rng(1)
PLAIN = correlated(1000, 0.5, seed=1).assign(x=RNG.normal(size=1000), u=RNG.normal(size=1000))


def effective(fit):
    return fit.summary().tables["units"]["effective"]


def inverse_sum_of_squared_shares(sizes):
    return sizes.sum() ** 2 / (sizes**2).sum()


@pytest.mark.filterwarnings("ignore:In effect few")
@pytest.mark.parametrize("form", [lambda data: data, chunks])
@pytest.mark.parametrize("cluster", [None, "c"])
def test_counts_follow_from_each_terms_residuals(form, cluster):
    data = clustered(300 // np.arange(1, 61), seed=1)
    data["u"] = data["x"] + np.random.default_rng(1).lognormal(size=len(data))
    slope, intercept = np.polyfit(data["x"], data["u"], 1)
    leverages = data.assign(Intercept=1.0, u=(data["u"] - intercept - slope * data["x"]) ** 2)
    if cluster:
        leverages = leverages.groupby("c").sum()
    expected = leverages[["Intercept", "u"]].apply(inverse_sum_of_squared_shares)
    found = effective(mctm("y1 + y2 ~ x + u", form(data), cluster=cluster))
    assert_allclose(found[expected.index], expected, rtol=1e-6)


def test_frequencies_count_as_repeated_rows_and_sampling_weights_do_not(table):
    repeated = table.loc[table.index.repeat(table["w"])]
    assert_allclose(
        effective(mctm("y1 ~ x + g", table, weights="w")), effective(mctm("y1 ~ x + g", repeated))
    )
    w = table["w"]
    found = effective(mctm("y1 ~ 1", table, weights="w", weight_type="sampling"))
    assert_allclose(found, 1 / (w / w.sum() @ (w**2 / (w**2).sum())))


def test_the_columns_of_a_curve_are_one_term_and_those_of_a_factor_are_not(table):
    fit = mctm("y1 + y2 ~ g + x + I(x^2) + bs(site, df=3)", table)
    assert set(effective(fit).index) == {"Intercept", "g[T.b]", "g[T.c]", "x + I(x ^ 2)", "bs(site, df=3)"}


FEW = {
    "large clusters": (clustered([400] * 3 + [5] * 80, 1), "1", {"cluster": "c"}, "clusters.*the margins"),
    "a dozen clusters": (clustered([50] * 12, 1), "x", {"cluster": "c"}, "only 12 clusters.*'x'"),
    "a level in two clusters": (clustered([9] * 90, 1).eval("g = c < 2"), "g", {"cluster": "c"}, "'g"),
    "huge weights": (
        PLAIN.assign(w=np.where(PLAIN.index < 4, 500, 1)),
        "1",
        {"weights": "w", "weight_type": "sampling"},
        "rows.*the margins",
    ),
    "huge covariate values": (
        PLAIN.eval("x = exp(3 * x)"),
        "x + u",
        {},
        r"rows stand behind 'x' \(\d\.\d\),",
    ),
    "in the dependence": (PLAIN.eval("x = exp(2 * x)"), "1", {"dependence": "x"}, "'x'"),
    "few rows": (PLAIN[:30], "1", {}, "30 rows are few for the 8 parameters"),
}


@pytest.mark.parametrize(("data", "side", "options", "cause"), FEW.values(), ids=FEW)
def test_few_units_are_warned_of_and_the_advice_ends_the_warning(data, side, options, cause):
    formula = f"y1 + y2 ~ {side}"
    fit = mctm(formula, data, adapt=False, cov_type="sandwich", **options)
    with pytest.warns(MctmWarning, match=f'{cause}.*cov_type="jackknife"') as caught:
        notes = fit.summary().notes
    assert [str(warning.message) for warning in caught] == notes[:1]
    with pytest.warns(MctmWarning, match=cause):
        assert fit.bootstrap(50, seed=1).summary().notes[0] == notes[0]
    advised = mctm(formula, data, adapt=False, **options).conf_int()
    assert (advised["upper"] - advised["lower"]).sum() > 3.92 * fit.bse.sum()


def test_fairly_few_clusters_get_a_note_and_no_warning():
    notes = (
        mctm("y1 + y2 ~ 1", clustered([10] * 35, seed=1), cluster="c", cov_type="sandwich").summary().notes
    )
    assert "only 35 clusters" in notes[0]


def test_ordinary_data_gets_no_warning_and_no_note(adults, flights):
    days = flights.assign(date=100 * flights["month"] + flights["day"])[::20]
    for fit in [
        mctm("bill_length_mm + body_mass_g ~ species * sex + ns(flipper_length_mm, 3)", datasets.penguins()),
        mctm("weight_kg + waist_cm ~ sex * bs(age, df=5) + hba1c", adults, dependence="age"),
        mctm("dep_delay + arr_delay ~ C(month)", days, cluster="date"),
    ]:
        summary = fit.summary()
        assert not summary.tables["units"]["few"].any()
        assert not any("jackknife" in note for note in summary.notes)
