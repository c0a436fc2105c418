import numpy as np
import pytest
from helpers import FORMULA, MODELS
from numpy.testing import assert_allclose

from mctmstat import mctm
from mctmstat.fitting.bootstrap_schemes import reweighted_refits
from mctmstat.inference import replicates

SCHEMES = {
    "full": {},
    "l2hull": {"coreset": "l2hull", "k": 300},
    "calibrated": {"coreset": "calibrated", "k": 150},
}


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_batched_replicates_equal_those_solved_one_by_one(table, options, scheme):
    fit = mctm(FORMULA, table, seed=1, **options, **scheme)
    refits = reweighted_refits(fit._record, None, None, None).work
    weights, tilts = refits.perturbations(replicates.replicate_generators(1, slice(0, 8)))
    alone = [refits.refitter.alone(*pair) for pair in zip(weights, tilts, strict=True)]
    assert_allclose(refits.refitter.together(weights, tilts), alone, atol=1e-4, equal_nan=False)


def test_a_replicate_is_the_fit_with_its_weights(table):
    options = {"warp": None, "support": (-1, 2)}
    fit = mctm("y2 + y3 ~ x", table, **options)
    rng = np.random.default_rng([int(np.random.default_rng(5).integers(2**63)), 2])
    refit = mctm("y2 + y3 ~ x", table, weights=rng.standard_gamma(np.ones(len(table))), **options)
    assert_allclose(fit.bootstrap(3, seed=5).draws().iloc[2], refit.params, atol=1e-5)
