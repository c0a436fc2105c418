"""The t copula's probabilities, draws and correlations against SciPy, closed forms and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from mctmstat.core.student.correlations import log_tail_dependence, spearman
from mctmstat.core.student.law import StudentLaw
from mctmstat.core.student.variables import Variables, normal_scores

MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
DFS = [0.5, 1, 4, 30, 1e8]


def law_of(size, df, low=(), high=None, exact=0, rows=1):
    """The law of the first scores of `MATRIX`, of which the very first are given alike on all rows."""
    ends = [np.tile(np.reshape(own, (-1, 1)), rows).astype(float) for own in (low, high or low)]
    return StudentLaw(MATRIX[:size, :size, None], np.asarray(1 / df), exact, *ends)


def t_of(z, df):
    return -np.sign(z) * special.stdtrit(df, special.ndtr(-np.abs(z)))


def tail_dependence(rho, df):
    return 2 * special.stdtr(df + 1, -np.sqrt((df + 1) * (1 - rho) / (1 + rho)))


@pytest.mark.parametrize("df", [0.25, *DFS, 777.7])
def test_the_table_gives_t_quantiles_and_undoes_them(df):
    z = np.linspace(-11, 11, 1001)
    eta = np.asarray(1 / df)
    x = Variables(z, eta).values()
    assert_allclose(np.log(special.stdtr(df, -np.abs(x))), special.log_ndtr(-np.abs(z)), atol=2e-9)
    assert_allclose(normal_scores(x, eta), z, atol=1e-9)


def test_the_tables_are_built_once_for_every_df(spy):
    def there_and_back(df):
        eta = np.asarray(1 / df)
        return normal_scores(Variables(np.ones(1), eta).values(), eta)

    there_and_back(3)
    tail_integrals = spy(special, "ndtri_exp")
    assert_allclose(there_and_back(7.7), 1)
    assert not tail_integrals


def test_the_table_gives_no_number_beyond_its_range():
    assert np.isnan(Variables(np.ones(1), np.asarray(4.5)).values()).all()


@pytest.mark.parametrize("df", [0.5, 1, 4, 30, 1e4])
def test_the_density_is_scipys(df):
    z = np.random.default_rng(0).normal(size=(3, 50)) * 1.5
    x = t_of(z, df)
    jacobian = (stats.norm.logpdf(z) - stats.t.logpdf(x, df)).sum(axis=0)
    expected = stats.multivariate_t(shape=MATRIX, df=df).logpdf(x.T) + jacobian
    assert_allclose(law_of(3, df, rows=50).log_mass(z, z, np.ones(3, bool)), expected, atol=1e-7)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("df", [1, 4, 30, 1e8])
def test_the_cdf_is_scipys(size, df):
    z = np.random.default_rng(1).normal(size=(size, 3))
    reference = stats.multivariate_t(shape=MATRIX[:size, :size], df=df)
    expected = reference.cdf(t_of(z, df).T, maxpts=30_000, random_state=0)
    law = law_of(size, df, rows=3)
    assert_allclose(np.exp(law.log_probability(z, above=False)), expected, atol=1e-4)
    assert_allclose(np.exp(law.log_probability(-z, above=True)), expected, atol=1e-4)


@pytest.mark.parametrize("df", DFS)
@pytest.mark.parametrize("ends", [(0.3, -1, 0.5), (-7, -np.inf, -6), (-6, 5, np.inf), (-9, -0.5, 0.5)])
def test_rectangles_keep_their_digits_in_far_tails(df, ends):
    first, low, high = ends

    def density(z):  # of the first score, times the other's interval given it
        x = t_of(z, df)
        spread = np.sqrt((df + x * x) / (df + 1) * (1 - 0.6**2))
        x_low, x_high = t_of(np.array([low, high]), df) if np.isfinite(low + high) else open_ends
        if x_high - x_low < 1e-5 * spread:
            chance = stats.t.pdf(0.6 * x / spread, df + 1) * (x_high - x_low) / spread
        else:
            a, b = (x_low - 0.6 * x) / spread, (x_high - 0.6 * x) / spread
            a, b = (-b, -a) if a > 0 else (a, b)
            chance = special.stdtr(df + 1, b) - special.stdtr(df + 1, a)
        return np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * chance

    open_ends = [end if np.isinf(end) else t_of(end, df) for end in (low, high)]
    expected = integrate.quad(density, min(first, -3) - 3, first, epsabs=0, epsrel=1e-7)[0]
    found = law_of(2, df).log_mass(
        np.array([[-np.inf], [low]]), np.array([[first], [high]]), np.zeros(2, bool)
    )
    assert_allclose(found, np.log(expected), atol=2e-5)


@pytest.mark.parametrize("df", [0.5, 4])
@pytest.mark.parametrize("score", [-15, -60, -500])
def test_the_limit_of_tail_dependence_holds_where_the_variables_overflow(df, score):
    z = np.full((2, 1), float(score))
    expected = tail_dependence(0.6, df)
    both = law_of(2, df).log_probability(z, above=False)
    assert_allclose(np.exp(both - special.log_ndtr(score)), expected, rtol=1e-5)
    given = law_of(2, df, [score], exact=1)
    assert_allclose(np.exp(given.log_probability(z[:1], above=False)), expected / 2, rtol=1e-5)
    assert_allclose(given.from_noise(special.ndtri([[expected / 2]])), score, atol=1e-6)
    assert_allclose(np.exp(log_tail_dependence(np.array([0.6]), np.asarray(1 / df))), expected, rtol=1e-8)


@pytest.mark.parametrize("df", DFS)
def test_no_density_is_nan(df):
    z = np.array([[1e300, 1e5, -40, 0, np.inf], [1, -1e5, 40, 0, 0]])
    found = law_of(2, df, rows=5).log_mass(z, z, np.ones(2, bool))
    assert np.isfinite(found[:4]).all()
    assert found[4] == -np.inf


@pytest.mark.parametrize("df", [1, 5])
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"low": [2.0], "exact": 1},
        {"low": [1.5], "high": [np.inf]},
        {"low": [-1.0, 0.2], "high": [-1.0, 1.0], "exact": 1},
        {"low": [-np.inf, 0.0], "high": [-1.0, 1.0]},
    ],
    ids=["nothing", "exact", "interval", "both", "intervals"],
)
def test_draws_agree_with_the_cdf(df, given):
    count = 8000
    draws = law_of(3, df, rows=count, **given).draw(count, np.random.default_rng(2))
    points = np.tile([-1.5, -0.3, 0.4, 1.5], (len(draws), 1))
    expected = np.exp(law_of(3, df, rows=4, **given).log_probability(points, above=False))
    shares = (draws[..., None] <= points[:, None]).all(axis=0).mean(axis=0)
    assert (np.abs(shares - expected) < 4 * np.sqrt(expected * (1 - expected) / count)).all()


@pytest.mark.parametrize("df", [0.5, 2, 8])
def test_spearmans_correlation_is_that_of_draws(df):
    x = stats.multivariate_t(shape=MATRIX[:2, :2], df=df).rvs(200_000, random_state=3)
    assert_allclose(spearman(np.array([0.6]), np.asarray(1 / df)), stats.spearmanr(x)[0], atol=0.005)


def test_spearmans_correlation_has_its_limits():
    eta = 1 / np.array([0.25, *DFS])[:, None]
    assert_allclose(spearman(np.full(eta.shape, -1.0), eta), -1, atol=2e-5)
    assert_allclose(spearman(np.full(eta.shape, 0.6), eta)[-1], 6 / np.pi * np.arcsin(0.3), atol=1e-8)
