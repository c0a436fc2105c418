import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, MODELS, all_columns
from numpy.testing import assert_allclose

from mctmstat import MctmError, build_coreset, mctm
from mctmstat.coresets.balancing import cut


def test_cutting_keeps_totals_and_expectations():
    rng = np.random.default_rng(1)
    features, weights = np.vstack([np.ones(40), rng.normal(size=(5, 40))]), rng.uniform(1, 3, 40)
    for k in (6, 20):
        cuts = np.array([cut(features, weights, weights, k, rng) for _ in range(400)])
        assert (np.count_nonzero(cuts, axis=1) <= k).all()
        assert_allclose(cuts @ features.T - features @ weights, 0, atol=1e-10)
        assert (np.abs(cuts.mean(axis=0) - weights) < 4 * cuts.std(axis=0) / 20).all()


@pytest.mark.parametrize(
    "options",
    [*MODELS.values(), {"weights": "w"}, {"weights": "w", "weight_type": "sampling"}, {"cluster": "site"}],
)
def test_a_calibrated_fit_is_the_full_fit(table, options):
    full, fit = (
        mctm(FORMULA, table, **options),
        mctm(FORMULA, table, coreset="calibrated", k=120, seed=1, **options),
    )
    assert len(fit.coreset) <= 120
    assert_allclose(fit.params, full.params, atol=1e-6)
    assert_allclose(fit.bse, full.bse, atol=1e-6)


def test_calibration_says_what_k_would_do(table):
    with pytest.raises(MctmError, match="least k is 28"):
        build_coreset(FORMULA, table, "calibrated", 27)


def test_calibration_of_tied_flights_by_a_plain_weighted_fit(flights):
    options, formula = {"warp": None, "support": (-20, 200)}, "dep_delay + arr_delay ~ 1"
    coreset = build_coreset(formula, flights, "calibrated", 500, seed=1, adapt=False, **options)
    plain = mctm(formula, coreset.data, weights=coreset.weights, adapt=False, **options)
    assert mctm(formula, flights, adapt=False, **options).llf - plain.logpdf(flights).sum() < 0.01


def test_calibration_of_covertype_and_the_stocks(covertype, large_data):
    for data in (covertype, pd.read_csv(large_data / "stocks10_logreturns.csv.xz", index_col=0)):
        formula = all_columns(data)
        cold = mctm(formula, coreset=build_coreset(formula, data, "calibrated", 500, seed=1, adapt=False))
        assert abs(cold.llf - cold.logpdf(data).sum()) < 0.01
