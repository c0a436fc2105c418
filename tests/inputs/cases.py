"""A table for the tests of inputs, and the comparison that most of them make."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from mctmstat import mctm


def plain_table():
    """Numbers x and z, factors g and h, an ordered factor s, small whole numbers k and a boolean."""
    rng = np.random.default_rng(0)
    n = 600
    table = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 5, n),
            "g": rng.choice(["a", "b", "c"], n),
            "h": rng.choice(["u", "v"], n),
            "s": pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], ordered=True),
            "k": rng.integers(1, 5, n),
            "flag": rng.random(n) < 0.4,
        }
    )
    y = table["x"] + 0.5 * table["s"].cat.codes + rng.normal(size=n)
    return table.assign(y=y, y2=0.5 * y + rng.normal(size=n), t=rng.weibull(1.5, n) * 2)


def assert_same_numbers(fit, other, tolerance=1e-7):
    assert_allclose(fit.llf, other.llf, rtol=1e-9)
    assert_allclose(fit.params, other.params, atol=tolerance, rtol=tolerance)


def assert_term_is(term, data, values):
    """The term gives the fit of a column with these values."""
    assert_same_numbers(mctm(f"y ~ {term}", data), mctm("y ~ made", data.assign(made=values)))
