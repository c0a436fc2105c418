import numpy as np
import pytest
from numpy.testing import assert_allclose

from mctmstat import MctmWarning, mctm


@pytest.mark.parametrize("seed", range(4))
def test_a_tail_beyond_the_censoring_limit_continues_sensibly(seed):
    y = np.exp(np.random.default_rng(seed).normal(size=2000))
    fit = mctm("Surv(time, event) ~ 1", {"time": np.minimum(y, 0.5), "event": y < 0.5})
    assert_allclose(fit.quantile([0.3, 0.5]).iloc[0], [0.59, 1], rtol=0.6)


def test_undetected_mercury_stays_near_its_limit(adults):
    fit = mctm(
        "Surv(mercury, ~undetected, type='left') ~ 1",
        adults.assign(undetected=adults["mercury"] == 0.2),
        warp="log",
    )
    assert 0.01 < fit.quantile(0.05).iloc[0, 0] < 0.2


def test_a_flat_censored_tail_is_warned_of(adults):
    with pytest.warns(MctmWarning, match="lower tail of 'mercury' is all but flat"):
        mctm("Surv(y=mercury, event=mercury > 0.2, type='left') ~ 1", adults, warp="log", support=(0.2, 12))
