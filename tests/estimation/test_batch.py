import numpy as np
import pytest
from helpers import FORMULA, MODELS
from numpy.testing import assert_allclose

from mctmstat import mctm
from mctmstat.estimation.solvers.batch import Refitter
from mctmstat.inference.bootstrap import replicates
from mctmstat.results.fitting.bootstrap_schemes import reweighted_refits

SCHEMES = {
    "full": {},
    "l2hull": {"coreset": "l2hull", "k": 300},
    "calibrated": {"coreset": "calibrated", "k": 150},
}


def refitter_and_perturbations(fit):
    refits = reweighted_refits(fit._record, None, None, None).work
    return refits.refitter, *refits.perturbations(replicates.replicate_generators(1, slice(0, 8)))


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_batched_replicates_equal_those_solved_one_by_one(table, options, scheme, spy):
    refitter, weights, tilts = refitter_and_perturbations(
        mctm(FORMULA, table, seed=1, adapt=False, **options, **scheme)
    )
    alone = [refitter.alone(*pair) for pair in zip(weights, tilts, strict=True)]
    fallbacks = spy(Refitter, "alone")
    assert_allclose(refitter.together(weights, tilts), alone, atol=1e-4, equal_nan=False)
    assert len(fallbacks) <= 1  # on so few rows, one may converge too slowly


@pytest.mark.parametrize("design", [{}, {"weight_type": "sampling"}, {"cluster": "site"}])
def test_a_bootstrap_of_weighted_and_tied_rows_is_batched(table, design, spy):
    fit = mctm(FORMULA, table.round(1), weights="w", copula="gaussian", **design)
    fit.cov_params()  # whose jackknife may refit too
    batches, fallbacks = spy(Refitter, "together"), spy(Refitter, "alone")
    fit.bootstrap(20, seed=1)
    assert len(fallbacks) <= 1
    (batch,) = batches
    refitter, weights, tilts = batch.arguments
    alone = [refitter.alone(*pair) for pair in zip(weights, tilts, strict=True)]
    assert_allclose(batch.result, alone, atol=1e-4, equal_nan=False)


def test_a_replicate_far_from_the_estimate_leaves_the_batch_and_is_solved_alone(table, spy):
    refitter, weights, tilts = refitter_and_perturbations(mctm(FORMULA, table))
    weights[3] *= np.where(table["y2"] > 1, 100, 1)
    alone = [refitter.alone(*pair) for pair in zip(weights, tilts, strict=True)]
    fallbacks = spy(Refitter, "alone")
    assert_allclose(refitter.together(weights, tilts), alone, atol=1e-4, equal_nan=False)
    assert len(fallbacks) == 1


def test_a_replicate_is_the_fit_with_its_weights(table):
    options = {"warp": None, "support": (-1, 2)}
    fit = mctm("y2 + y3 ~ x", table, adapt=False, **options)
    rng = np.random.default_rng([int(np.random.default_rng(5).integers(2**63)), 2])
    refit = mctm(
        "y2 + y3 ~ x", table, weights=rng.standard_gamma(np.ones(len(table))), adapt=False, **options
    )
    assert_allclose(fit.bootstrap(3, seed=5).draws().iloc[2], refit.params, atol=1e-5)
