import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mctmstat.core.normal import intervals
from mctmstat.core.normal.orthant import log_orthant
from mctmstat.core.normal.rectangles import log_interval, log_rectangle


def one_factor_log_orthant(bounds, loadings):
    """Given the common factor the coordinates are independent, which leaves one integral."""
    factor = np.arange(-45_000, 45_001) / 1000
    given = special.log_ndtr(
        (bounds[:, None] - loadings[:, None] * factor) / np.sqrt(1 - loadings**2)[:, None]
    )
    return special.logsumexp(given.sum(axis=0) + stats.norm.logpdf(factor)) - np.log(1000)


def one_factor_log_rectangle(low, high, loadings):
    factor, spread = np.arange(-60_000, 60_001) / 1000, np.sqrt(1 - loadings**2)[:, None]
    a, b = ((ends[:, None] - loadings[:, None] * factor) / spread for ends in (low, high))
    return special.logsumexp(log_interval(a, b).sum(axis=0) + stats.norm.logpdf(factor)) - np.log(1000)


@pytest.mark.parametrize("rho", [-0.999, -0.5, 0, 0.3, 0.95, 0.99999])
def test_bivariate_probabilities_to_twelve_digits(rho):
    for h, k in [(0, 0), (0, 1), (-1.5, 0), (0.3, 0.3), (2, -1.9), (-3, -2), (6, 5)]:
        bend = mpmath.quad(
            lambda t, h=h, k=k: mpmath.exp(
                (2 * h * k * mpmath.sin(t) - h * h - k * k) / (2 * mpmath.cos(t) ** 2)
            ),
            [0, mpmath.asin(rho)],
        )
        exact = float(mpmath.ncdf(h) * mpmath.ncdf(k) + bend / (2 * mpmath.pi))
        assert (
            abs(np.exp(log_orthant(np.array([[h], [k]], float), np.array([[1, rho], [rho, 1]]))[0]) - exact)
            < 1e-13
        )


@pytest.mark.parametrize("size", [2, 3, 5, 10])
def test_orthants_in_the_centre_and_the_tails(size):
    rng = np.random.default_rng(size)
    for loadings in (np.full(size, 0.9), rng.uniform(-0.95, 0.95, size)):
        correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        bounds = rng.normal(np.repeat([1.5, 0, -2, -4], 4), 0.7, (size, 16))
        exact, found = (
            np.array([one_factor_log_orthant(b, loadings) for b in bounds.T]),
            log_orthant(bounds, correlation),
        )
        assert_allclose(np.exp(found), np.exp(exact), atol=1e-4)
        assert_allclose(found, exact, rtol=0, atol=0.01)


@pytest.mark.parametrize(
    ("size", "central", "far"),
    [(1, 1e-10, 1e-10), (2, 1e-9, 1e-6), (3, 1e-4, 1e-2), (4, 2e-3, 5e-2), (6, 1e-2, 2e-1)],
)
def test_log_rectangles_in_the_centre_and_far_tails(size, central, far):
    rng = np.random.default_rng(size)
    for spread, tolerance in [(1, central)] * 10 + [(5, far)] * 10:
        loadings, low = rng.uniform(-0.9, 0.9, size), rng.normal(0, spread, size)
        high = low + rng.choice([0.01, 1, np.inf], size)
        low[rng.random(size) < 0.2] = -np.inf
        covariance = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        found = log_rectangle(low[:, None], high[:, None], covariance[..., None]).log_probability[0]
        assert abs(found - one_factor_log_rectangle(low, high, loadings)) < tolerance


def test_only_orthants_near_underflow_are_integrated_in_logarithms(spy):
    loadings = np.array([0.9, 0.5, -0.3])
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    in_logs = spy(special, "ndtri_exp")
    for bounds, is_far in [(np.array([0.5, -1, -3]), False), (np.array([-20.0, -15, -10]), True)]:
        found = log_orthant(bounds[:, None], correlation)
        assert bool(in_logs) == is_far
        assert_allclose(found, one_factor_log_orthant(bounds, loadings), rtol=0, atol=0.01)


def test_likely_rectangles_in_two_dimensions_take_the_closed_form(spy):
    loadings = np.array([0.9, 0.7])
    covariance = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    by_quadrature = spy(special, "logsumexp")
    for low, high, is_small in [([-5.5, -4], [0.5, 2], False), ([-9, 3], [-4, 4], True)]:
        low, high = np.array([low, high], dtype=float)
        by_quadrature.clear()
        found = log_rectangle(low[:, None], high[:, None], covariance[..., None]).log_probability
        assert bool(by_quadrature) == is_small
        assert_allclose(found, one_factor_log_rectangle(low, high, loadings), rtol=1e-10)


def test_each_distinct_rectangle_is_integrated_once(spy):
    low = np.array([[-1, -1, -1, 0], [0, 0, 0, 0], [-np.inf] * 4])
    high = np.array([[1, 1, 1, 1], [2, 2, 3, 2], [0.5] * 4])
    covariance = np.stack([rho + (1 - rho) * np.eye(3) for rho in (0.3, 0.6, 0.3, 0.3)], axis=-1)
    copies = np.random.default_rng(0).choice(4, 40, p=[0.6, 0.2, 0.1, 0.1])
    alone = [log_rectangle(low[:, [i]], high[:, [i]], covariance[..., [i]]) for i in copies]
    steps = spy(intervals, "interval_and_quantile")
    together = log_rectangle(low[:, copies], high[:, copies], covariance[..., copies])
    assert [len(step.arguments[0]) for step in steps] == [4, 4, 4]  # rectangles, in each dimension
    for found, *expected in zip(together, *alone, strict=True):
        assert_allclose(found, np.concatenate(expected, axis=-1), rtol=1e-12)
