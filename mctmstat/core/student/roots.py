"""A table of the map between a normal score z and the "root" v of the t variable x with the same CDF.

The root is v = sign(x) sqrt(log1p(eta x^2) / eta). It stays near z for every df, also where x overflows.
With w = eta v^2 its density is proportional to exp(-v^2 / 2) sqrt(w / (1 - exp(-w))).

Each direction tabulates the correction (output / input - 1) (1 + input^2) over log(eta) and asinh|input|.
Polynomials through the nearest points interpolate it. Tables are built at their first use.

Values are `(..., rows)`. `eta` is a scalar array, or `(cases, 1)` for values `(..., cases, rows)`.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI
from mctmstat.core.student.constants import LEAST_DF, MOST_DF, log_constant

STENCIL = np.arange(8) - 3.5  # the points of one polynomial, in cells from the middle of its own
TO_COEFFICIENTS = np.linalg.inv(np.vander(STENCIL))  # from the values there; the highest power comes first

ETA_STEP = 0.075
LEAST_LOG_ETA = np.log(0.5 / MOST_DF)  # conditioning adds to df
MOST_ETA = 1.01 / LEAST_DF  # a difference in eta steps a little beyond the range
ETA_CELLS = int((np.log(MOST_ETA) - LEAST_LOG_ETA) / ETA_STEP) + 2
INPUT_STEP = 0.04
INPUT_CELLS = 250  # they reach 10,000, beyond which the correction is negligible

TAIL_NODES = 40
TAIL_REACH = 72  # in v^2: the density falls by exp(-36) on the way
NEWTON_STEPS = 5


def root_of_score(z: Array, eta: Array) -> Array:
    """The roots of normal scores. NaN where eta is out of range."""
    return _corrected(z, _corrections_at(_score_table(), eta))


def score_of_root(v: Array, eta: Array) -> Array:
    """The normal scores of roots. NaN where eta is out of range."""
    return _corrected(v, _corrections_at(_root_table(), eta))


def _grid(cells: int) -> Array:
    """The points that the stencils of so many cells need, in cells from the middle of the first."""
    return np.arange(cells + len(STENCIL) - 1) + STENCIL[0]


def _axes() -> tuple[Array, Array]:
    """The tables' etas `(etas, 1)` and inputs `(inputs,)`. No input is zero."""
    etas = np.exp(LEAST_LOG_ETA + ETA_STEP * _grid(ETA_CELLS))
    inputs = np.sinh(INPUT_STEP * np.abs(_grid(INPUT_CELLS)))  # the correction is even
    return etas[:, None], inputs


def _corrections_at(table: Array, eta: Array) -> Array:
    """The table's row `(cases or 1, inputs)` for each eta."""
    eta = np.ravel(eta)
    place = (np.log(eta) - LEAST_LOG_ETA) / ETA_STEP
    is_inside = (place >= 0) & (eta <= MOST_ETA)
    cell = np.where(is_inside, np.rint(place), 0).astype(np.intp)
    offset = np.where(is_inside, place - cell, np.nan)
    shares = np.vander(offset, len(STENCIL)) @ TO_COEFFICIENTS
    neighbours = table[cell[:, None] + np.arange(len(STENCIL))]
    return np.einsum("cs,csi->ci", shares, neighbours)


def _corrected(values: Array, corrections: Array) -> Array:
    """The outputs for these values, from each case's row of a table, `(cases or 1, inputs)`."""
    windows = sliding_window_view(corrections, len(STENCIL), axis=1)
    coefficients = TO_COEFFICIENTS @ windows.reshape(-1, len(STENCIL)).T  # (powers, cases * cells)
    place = np.fmin(np.arcsinh(np.abs(values)) / INPUT_STEP, INPUT_CELLS - 1)
    nearest = np.rint(place)
    offset = place - nearest
    cell = nearest.astype(np.intp)
    if len(corrections) > 1:
        cell = cell + INPUT_CELLS * np.arange(len(corrections))[:, None]
    correction = coefficients[0].take(cell)
    for of_power in coefficients[1:]:
        correction *= offset
        correction += of_power.take(cell)
    return values + correction * values / (1 + values * values)


def _density_factor(v: Array, eta: Array) -> Array:
    """The root's density over the normal one, but for `log_constant`. No v may be zero."""
    w = eta * v * v
    return np.sqrt(w / -np.expm1(-w))


@cache
def _root_table() -> Array:
    """The corrections `(etas, inputs)` from roots to scores, by quadrature of each root's tail."""
    eta, v = _axes()
    length = TAIL_REACH / (np.sqrt(v * v + TAIL_REACH) + v)
    nodes, weights = np.polynomial.legendre.leggauss(TAIL_NODES)
    integral = np.zeros((len(eta), len(v)))
    for node, weight in zip(nodes, weights, strict=True):
        beyond = length * (node + 1) / 2
        fall = np.exp(-beyond * (v + beyond / 2))
        integral += weight * length / 2 * fall * _density_factor(v + beyond, eta)
    log_tail = np.log(integral) + log_constant(eta, 1) - v * v / 2 - LOG_ROOT_TWO_PI

    z = -special.ndtri_exp(log_tail)
    mills_ratio = special.erfcx(z / np.sqrt(2)) * np.sqrt(np.pi / 2)
    z += (special.log_ndtr(-z) - log_tail) * mills_ratio  # one Newton step restores the last digits
    return (z / v - 1) * (1 + v * v)


@cache
def _score_table() -> Array:
    """The corrections `(etas, inputs)` from scores to roots, by Newton's method on the other table."""
    eta, z = _axes()
    constant = log_constant(eta, 1)
    v = np.tile(z, (len(eta), 1))
    for _ in range(NEWTON_STEPS):
        found = _corrected(v, _root_table())
        slope = np.exp(constant + (found - v) * (found + v) / 2) * _density_factor(v, eta)
        v -= (found - z) / slope
    return (v / z - 1) * (1 + z * z)
