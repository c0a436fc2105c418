"""The default copula: when it leaves the Gaussian one, and what it then gets right."""

import numpy as np
import pandas as pd
import pytest
from helpers import CountedSource, correlated
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy import special, stats

from mctmstat import MctmWarning, anova, datasets, load, mctm
from mctmstat.estimation.likelihood import scores
from mctmstat.estimation.solvers import stages
from mctmstat.selection.copula import choosing

PAIR = "y1 + y2 ~ 1"


def clayton(rows, seed, shift=0.0):
    rng = np.random.default_rng(seed)
    frailty = rng.gamma(1 / 2, size=rows)
    z = special.ndtri((1 + rng.exponential(size=(2, rows)) / frailty) ** (-1 / 2))
    x = rng.normal(size=rows)
    return pd.DataFrame({"y1": z[0] + shift * x, "y2": z[1], "x": x, "g": rng.choice([*"ab"], rows)})


def dependence_line(fit):
    return fit.summary().tables["model"].loc["Dependence", "value"]


def test_gaussian_data_keeps_the_gaussian_copula_and_its_joint_fit():
    tables = [np.exp(correlated(rows, 0.6, seed)) for rows in (50, 400) for seed in range(20)]
    fits = [mctm(PAIR, table) for table in tables]
    assert sum(fit.copula != "gaussian" for fit in fits) <= 1
    assert_allclose(fits[-1].params, mctm(PAIR, tables[-1], copula="gaussian").params)
    assert dependence_line(fits[-1]) == "Gaussian copula: the rows do not contradict it"


def test_the_plain_model_and_a_named_copula_stay_as_they_are():
    data = clayton(800, 1)
    assert dependence_line(mctm(PAIR, data)).endswith("Gaussians): the rows contradict a Gaussian copula")
    assert mctm(PAIR, data, adapt=False).copula == "gaussian"
    for copula in ("gaussian", "t", "mixture", "flexible"):
        assert mctm(PAIR, data, adapt=False, copula=copula).copula == copula


def test_clusters_of_copies_are_no_evidence_against_it():
    data = correlated(150, 0.5, 1).rename_axis("person").reset_index()
    visits = pd.concat([data] * 10)
    visits[["y1", "y2"]] += np.random.default_rng(1).normal(scale=0.02, size=(len(visits), 2))
    assert mctm(PAIR, visits).copula == "flexible"
    assert mctm(PAIR, visits, cluster="person").copula == "gaussian"


def test_frequencies_are_repeats_and_no_evidence_against_it():
    data = correlated(500, 0.5, 1).assign(w=np.random.default_rng(1).integers(1, 6, 500))
    assert mctm(PAIR, data, weights="w").copula == "gaussian"
    bent = clayton(500, 1).assign(w=data["w"])
    weighted, repeated = mctm(PAIR, bent, weights="w"), mctm(PAIR, bent.loc[bent.index.repeat(bent["w"])])
    assert weighted.copula == "flexible"
    assert_allclose(weighted.params, repeated.params, atol=1e-4)


def test_rounding_is_no_evidence_against_it():
    assert mctm(PAIR, (4 * correlated(5000, 0.7, 1)).round()).copula == "gaussian"


def test_the_delays_have_their_joint_tail_from_500_rows():
    flights = datasets.flights()[["dep_delay", "arr_delay"]].dropna()
    corner = flights.quantile(0.99)
    fit = mctm("dep_delay + arr_delay ~ 1", flights, coreset="l2hull", k=500, seed=1)
    (interval,) = fit.conf_int(lambda d: d.sf(corner.to_dict())).itertuples()
    observed = (flights > corner).all(axis=1).mean()
    assert interval.lower < observed < interval.upper < interval.lower + observed


def test_steps_with_a_samples_hessian_reach_the_estimate(monkeypatch, spy):
    data = clayton(6000, 1)
    expected = mctm(PAIR, data, copula="flexible", components=4)
    monkeypatch.setattr(stages, "HESSIAN_WORK", 0)
    shortcuts = spy(scores, "_made_definite")
    fit = mctm(PAIR, data, copula="flexible", components=4)
    assert shortcuts
    assert_allclose(fit.conf_int("spearman"), expected.conf_int("spearman"), atol=5e-4)


def test_a_source_too_large_to_hold_gives_the_fit_in_memory(monkeypatch):
    data = clayton(1500, 1)
    monkeypatch.setattr("mctmstat.core.rows.READ_NUMBERS", 0)
    source = CountedSource(data)
    fit = mctm(PAIR, source, copula="flexible", components=2)
    assert source.passes > 10
    assert_allclose(fit.params, mctm(PAIR, data, copula="flexible", components=2).params, atol=1e-3)


def test_a_failed_search_gives_the_gaussian_copula_and_says_so(monkeypatch):
    def fail(*arguments):
        raise LinAlgError

    monkeypatch.setattr(choosing.Candidate, "grown", fail)
    fit = mctm(PAIR, clayton(500, 1))
    assert fit.copula == "gaussian"
    assert "failed" in dependence_line(fit)
    with pytest.warns(MctmWarning, match="has the Gaussian copula"):
        mctm(PAIR, clayton(500, 1), copula="flexible")


@pytest.mark.parametrize("copula", ["auto", "gaussian"])
def test_rank_correlations_are_those_of_the_tied_values(copula):
    data = clayton(2000, 1)
    data = data.assign(y1=data["y1"].clip(0.8), y2=data["y2"].clip(upper=0.2))
    fit = mctm(PAIR, data, copula=copula)
    draws = fit.sample(300_000, seed=1)
    for kind in ("spearman", "kendall"):
        assert_allclose(fit.correlation(kind=kind), draws.corr(kind), atol=0.006)
    by_differences = fit.conf_int(lambda d: d.correlation(kind="spearman").iloc[0, 1])
    assert_allclose(fit.conf_int("spearman"), by_differences, atol=0.003)


def test_anova_of_flexible_fits_has_uniform_p_values():
    p_values = []
    for seed in range(30):
        data = clayton(300, seed)
        options = {"copula": "flexible", "components": 2}
        p_values.append(
            anova(mctm(PAIR, data, **options), mctm("y1 + y2 ~ x", data, **options))["p_value"][1]
        )
    assert stats.kstest(p_values, "uniform").pvalue > 0.05


def test_anova_is_walds_test_however_the_terms_are_written(tmp_path):
    data = clayton(1000, 1, shift=0.15).assign(site=np.arange(1000) // 4)
    small, large, rewritten = (
        mctm(f"y1 + y2 ~ {side}", data, cluster="site") for side in ("g", "g + x", "C(g) + scale(x)")
    )
    expected = large.wald_test("x")
    small.save(tmp_path / "small.mctm")
    assert large.copula == "flexible"
    for fits in ((small, large), (large, small), (small, rewritten), (load(tmp_path / "small.mctm"), large)):
        assert_allclose(
            anova(*fits).loc[1, ["statistic", "df", "p_value"]].astype(float), expected, rtol=1e-4
        )


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({"formula": "y1 + y2 ~ x"}, {"formula": "y1 + y2 ~ s(x)"}),
        ({"formula": "y1 + y2 ~ x"}, {"formula": "y1 + y2 ~ x + s(u)"}),
        ({"formula": "y1 + y2 ~ g"}, {"formula": PAIR, "strata": "g"}),
        ({"formula": PAIR}, {"formula": PAIR, "scale": "g"}),
        ({"formula": PAIR}, {"formula": PAIR, "dependence": "g"}),
        ({"formula": "y1 + y2 ~ offset(0 * x)"}, {"formula": "y1 + y2 ~ x"}),
    ],
)
def test_anova_finds_an_effect_only_where_there_is_one(small, large):
    data = clayton(1500, 2)
    data["u"] = data["x"].to_numpy()[::-1]
    changed = data.assign(
        y1=np.where(data["g"] == "a", data["y1"], 0.5 * data["y1"] + data["y2"]) + data["x"] ** 2 / 4
    )
    changed["y2"] += (changed["x"] + np.sin(2 * changed["u"])) / 4
    without, with_effect = (
        anova(mctm(data=rows, **small), mctm(data=rows, **large)) for rows in (data, changed)
    )
    assert without["p_value"][1] > 0.02
    assert with_effect["p_value"][1] < 0.001


def test_anova_tests_a_t_copula_against_the_gaussian_and_refuses_what_is_not_nested():
    data = clayton(800, 1)
    default, student, gaussian = (mctm(PAIR, data, copula=copula) for copula in ("auto", "t", "gaussian"))
    assert_allclose(anova(default, student)["p_value"], anova(gaussian, student)["p_value"])
    with pytest.warns(MctmWarning, match="fewer terms"):
        assert anova(mctm("y1 + y2 ~ x", data), mctm("y1 + y2 ~ g", data))["p_value"].isna().all()
