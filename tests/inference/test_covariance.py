import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, MODELS
from numpy.testing import assert_allclose

from mctmstat import MctmError, mctm


def test_the_delta_method_refuses_a_random_function(table):
    with pytest.raises(MctmError, match="random"):
        mctm("y1 ~ 1", table).conf_int(lambda d: d.sample(100).mean())


@pytest.mark.parametrize("cov_type", ["sandwich", "model"])
def test_the_scale_of_sampling_weights_does_not_matter(table, cov_type):
    small, large = (
        mctm(FORMULA, table, weights=table["w"] * c, weight_type="sampling", cov_type=cov_type)
        for c in (1e-6, 1e6)
    )
    assert_allclose(small.bse, large.bse, rtol=1e-6)
    assert_allclose(small.aic, large.aic)
    assert small.nobs == len(table)


def test_copies_within_a_cluster_add_no_precision(table):
    table = table.assign(row=[f"r{i}" for i in range(len(table))])
    copies = mctm(FORMULA, pd.concat([table] * 9), cluster="row")
    assert_allclose(copies.bse, mctm(FORMULA, table).bse, rtol=1e-5)


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_analytic_correlation_intervals_equal_the_numeric_delta_method(table, options):
    fit, rows = mctm(FORMULA, table, **options), table.head(2)
    for what, kind in [("correlation", "latent"), ("partial", "partial")]:
        numeric = fit.conf_int(
            lambda d, kind=kind: np.arctanh(
                d.correlation(rows, kind).to_numpy()[[1, 2, 2, 4, 5, 5], [0, 0, 1] * 2]
            )
        )
        assert_allclose(fit.conf_int(what, newdata=rows), np.tanh(numeric), atol=1e-5)
    assert_allclose(fit.conf_int(), fit.conf_int(lambda d: d.params), atol=1e-4)
