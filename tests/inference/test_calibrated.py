"""The bootstrap on a calibrated coreset gives the intervals of the one on all rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import chunks, clustered, correlated
from numpy.testing import assert_allclose

from mctmstat import MctmWarning, build_coreset, load, mctm
from mctmstat.inference import clusters
from mctmstat.inference.bootstrap.raking import SOFTNESS, SoftRaking

pytestmark = pytest.mark.filterwarnings("ignore:In effect few", "ignore:There are only")

FORMULA = "y1 + y2 ~ x"
SIZES = {"40 equal": [75] * 40, "12 equal": [250] * 12, "uneven": 900 // np.arange(1, 151)}


def shifts_and_correlation(boot):
    return pd.concat([boot.draws().filter(like="beta"), boot.draws("correlation")], axis=1)


def largest_gap(boot, on_all_rows):
    """Between the ends of the 95% intervals, as a share of the width on all rows."""
    assert boot.n_failed == on_all_rows.n_failed == 0
    ends = shifts_and_correlation(boot).quantile([0.025, 0.975])
    wanted = shifts_and_correlation(on_all_rows).quantile([0.025, 0.975])
    return ((ends - wanted).abs() / wanted.diff().iloc[1]).max(axis=None)


@pytest.mark.parametrize("sizes", SIZES.values(), ids=SIZES)
def test_with_clusters_each_replicate_is_that_on_all_rows(sizes):
    fit = mctm(FORMULA, clustered(sizes, seed=1), cluster="c")
    boot = fit.bootstrap(300, k=500, seed=1)
    on_all_rows = fit.bootstrap(300, seed=1)
    assert largest_gap(boot, on_all_rows) < 0.1
    wanted = shifts_and_correlation(on_all_rows)
    assert ((shifts_and_correlation(boot) - wanted).std() < 0.15 * wanted.std()).all()


def test_clusters_beyond_the_leading_ones_are_drawn_together(monkeypatch, spy):
    monkeypatch.setattr(clusters, "MOST_LEADING", 40)
    chosen = spy(clusters.LeadingClusters, "among")
    fit = mctm(FORMULA, clustered(SIZES["uneven"][:120] // 2 + 4, seed=2), cluster="c", order=2)
    assert largest_gap(fit.bootstrap(2000, k=400, seed=1), fit.bootstrap(2000, seed=1)) < 0.1
    assert {len(call.result.codes) for call in chosen} == {40}


@pytest.mark.parametrize("way", ["source", "saved coreset", "saved fit"])
def test_sources_and_files_give_the_same_intervals(way, tmp_path):
    data = clustered(SIZES["uneven"], seed=3)
    path = tmp_path / "saved.mctm"
    if way == "source":
        boot = mctm(FORMULA, chunks(data), cluster="c").bootstrap(200, k=500, seed=1)
    elif way == "saved coreset":
        build_coreset(FORMULA, data, "calibrated", 500, cluster="c", seed=1).save(path)
        boot = mctm(FORMULA, coreset=load(path)).bootstrap(200, seed=1)
    else:
        mctm(FORMULA, data, cluster="c").save(path)
        boot = load(path).bootstrap(200, k=500, data=data, seed=1)
    assert largest_gap(boot, mctm(FORMULA, data, cluster="c").bootstrap(200, seed=1)) < 0.1


def test_a_covariate_of_extreme_leverage():
    data = correlated(2000, 0.5, seed=1).assign(x=np.random.default_rng(2).lognormal(0, 2, 2000))
    fit = mctm(FORMULA, data, order=2)
    assert largest_gap(fit.bootstrap(2000, k=500, seed=1), fit.bootstrap(2000, seed=1)) < 0.15


def test_uneven_sampling_weights():
    rng = np.random.default_rng(2)
    data = correlated(2000, 0.5, seed=1).assign(x=rng.normal(size=2000), w=1e6 * rng.lognormal(0, 2, 2000))
    fit = mctm(FORMULA, data, order=2, weights="w", weight_type="sampling")
    assert largest_gap(fit.bootstrap(2000, k=500, seed=1), fit.bootstrap(2000, seed=1)) < 0.1


@pytest.mark.parametrize("cluster", [None, "c"])
@pytest.mark.parametrize(("correlation", "options"), [(0.999, {}), (0.5, {"warp": None, "support": "range"})])
def test_no_replicate_fails_where_the_likelihood_is_stiff(correlation, options, cluster):
    data = np.exp(correlated(3000, correlation, seed=1)).assign(c=np.arange(3000) % 40)
    boot = mctm("y1 + y2 ~ 1", data, cluster=cluster, **options).bootstrap(200, k=500, seed=1)
    assert boot.n_failed == 0


def test_a_k_without_room_for_the_dominant_units_is_warned_of():
    fit = mctm(FORMULA, clustered(SIZES["uneven"], seed=1), cluster="c")
    with pytest.warns(MctmWarning, match="too little room.*Use k=500"):
        boot = fit.bootstrap(50, k=20, seed=1)
    assert "too little room" in boot.summary().notes[-1]
    assert not any("room" in note for note in fit.bootstrap(50, k=500, seed=1).summary().notes)


def test_an_old_clustered_coreset_bootstraps_and_says_what_it_lacks():
    fit = load(Path(__file__).parents[1] / "saved" / "version1" / "table_calibrated_fit.mctm")
    with pytest.warns(MctmWarning, match="may differ from those on all the rows"):
        draws = fit.bootstrap(400, seed=1).draws().filter(like="beta")
    assert_allclose(draws.std(), fit.bse[draws.columns], rtol=0.2)


def test_raking_comes_near_a_target_within_reach_and_survives_one_beyond():
    features = np.random.default_rng(1).normal(size=(3, 400))
    weights = np.ones((2, 400))
    targets = np.array([[0.5, -0.3, 0.2], [9.0, 0, 0]])
    raked = SoftRaking(features, weights[0])(weights, 400 * targets)
    assert_allclose(raked.sum(axis=1), 400)
    assert_allclose(features @ raked[0] / 400, targets[0], atol=0.06 + SOFTNESS)
    slopes = np.linalg.lstsq(np.vstack([np.ones(400), features]).T, np.log(raked[0]))
    assert slopes[1] < 1e-18  # the tilt is exponential
    assert raked[1].argmax() == features[0].argmax()
