"""The inverse and the sandwich, which are worked out in blocks."""

import numpy as np
from numpy.testing import assert_allclose

from mctmstat.core.sizes import BLOCK
from mctmstat.estimation.solvers.constraints import Subspace
from mctmstat.estimation.solvers.quadratic import Curvature
from mctmstat.inference.covariance import _sandwich

SIZE = 2 * BLOCK + 31


def definite(seed):
    columns = np.random.default_rng(seed).normal(size=(SIZE, 2 * SIZE))
    return columns @ columns.T


def test_the_inverse_holds_the_parameters_that_are_not_free():
    hessian = definite(1)
    free = np.arange(SIZE) % 50 > 0
    expected = np.zeros_like(hessian)
    expected[np.ix_(free, free)] = np.linalg.inv(hessian[np.ix_(free, free)])
    assert_allclose(Curvature(hessian, Subspace(free, None)).inverse(), expected, atol=1e-14)


def test_the_sandwich_is_the_plain_product():
    bread, meat = definite(2) / SIZE, definite(3) / SIZE
    assert_allclose(_sandwich(bread, meat), bread @ meat @ bread, atol=1e-11)
