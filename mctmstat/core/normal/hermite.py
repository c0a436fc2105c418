"""Hermite coefficients, for Mehler's formula: the mean of g(X) h(Y) for correlated normals X and Y.

It is a power series in their correlation, whose coefficients are products of those of g and h.
"""

from functools import cache

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.normal.intervals import scaled_density

NODES = np.linspace(-6.5, 6.5, 131)  # even, since a function can turn sharply anywhere
HERMITE_TERMS = 60


@cache
def hermite_rule() -> Array:
    """The matrix (nodes, terms) that takes a function's values to its orthonormal Hermite coefficients."""
    orders = np.arange(HERMITE_TERMS)
    polynomials = special.eval_hermitenorm(orders, NODES[:, None]) / np.sqrt(special.factorial(orders))
    weights = scaled_density(NODES, 0.0)
    return polynomials * (weights / weights.sum())[:, None]
