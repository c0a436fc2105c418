import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat.model.margins.bases import Bernstein, Spline
from mctmstat.model.margins.links import LINKS


def test_bernstein_basis_is_a_binomial_tail():
    t, k = np.linspace(0, 1, 11), np.arange(10)[:, None]
    assert_allclose(Bernstein(9)(t)[0], stats.binom.sf(k - 1, 9, t), atol=1e-14)


@pytest.mark.parametrize(
    "basis", [Bernstein(1), Bernstein(6), Bernstein(40), Spline(3, ()), Spline(6, (0.1, 0.3, 0.8))]
)
def test_basis_slopes_and_linear_tails(basis):
    t = np.linspace(-0.53, 1.52, 41)
    values, slopes = basis(t)
    assert_allclose(slopes, (basis(t + 1e-7)[0] - basis(t - 1e-7)[0]) / 2e-7, atol=1e-6)
    assert_allclose(np.diff(basis.abscissae, prepend=0) @ values, t, atol=1e-13)
    assert (slopes >= 0).all()


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("probit", stats.norm),
        ("logit", stats.logistic),
        ("cloglog", stats.gumbel_l),
        ("loglog", stats.gumbel_r),
    ],
)
def test_links_in_both_tails(name, law):
    h = np.array([-30, -6, -1, 0, 0.3, 2, 6, 30.0])
    z, log_slope = LINKS[name].score(h)
    assert_allclose(
        np.where(z < 0, stats.norm.logcdf(z), stats.norm.logsf(z)),
        np.minimum(law.logcdf(h), law.logsf(h)),
        rtol=1e-11,
    )
    assert_allclose(stats.norm.logpdf(z) + log_slope, law.logpdf(h), rtol=1e-11)
    assert_allclose(LINKS[name].inverse(z), h, atol=1e-10)
