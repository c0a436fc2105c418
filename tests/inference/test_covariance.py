import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, MODELS, half_widths
from numpy.testing import assert_allclose
from scipy import special

from mctmstat import MctmError, MctmWarning, mctm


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
    copies = mctm(FORMULA, pd.concat([table] * 9), cluster="row", adapt=False)
    assert_allclose(copies.bse, mctm(FORMULA, table, adapt=False).bse, rtol=1e-5)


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


@pytest.mark.parametrize(
    ("scale", "forward", "backward"), [("log", np.log, np.exp), ("logit", special.logit, special.expit)]
)
def test_an_interval_on_a_scale_is_that_of_the_transformed_quantity(table, scale, forward, backward):
    def tail(d):
        return d.sf({"y1": [1, 5], "y2": [0, 3.5], "x": [0, 0]})

    fit = mctm("y1 + y2 ~ x", table)
    found = fit.conf_int(tail, scale=scale)
    assert_allclose(found, backward(fit.conf_int(lambda d: forward(tail(d)))), rtol=5e-3)
    assert fit.conf_int(tail, scale="identity")["lower"][1] < 0 < found["lower"][1]
    kendall = backward(fit.conf_int(lambda d: forward(d.correlation(kind="kendall").iloc[0, 1])))
    assert_allclose(fit.conf_int("kendall", scale=scale), kendall, rtol=1e-4)


def test_a_scale_refuses_values_outside_its_range(table):
    fit = mctm("y1 + y2 ~ 1", table)
    with pytest.raises(MctmError, match=r"positive values.*theta\[y1,0\]"):
        fit.conf_int(scale="log")
    with pytest.raises(MctmError, match="Did you mean 'logit'"):
        fit.conf_int(scale="logitt")
    with pytest.warns(MctmWarning, match="logit is infinite"):
        assert (
            fit.conf_int(lambda d: d.cdf({"y1": [1e30], "y2": [1e30]}), scale="logit")["lower"].isna().all()
        )


@pytest.mark.filterwarnings("ignore:In effect few", "ignore:There are only")
@pytest.mark.parametrize("cause", ["an outlier", "a cluster for each level"])
def test_a_variance_that_is_zero_but_for_rounding_is_nan(table, cause):
    options = {"order": 1, "warp": None, "cov_type": "sandwich"}
    if cause == "an outlier":
        fit = mctm("y2 ~ x", table.assign(x=table["x"].mask(table.index == 0, 1e12)), **options)
        newdata = {"x": [0, 1e12]}
    else:
        fit = mctm("y2 ~ g", table, cluster="g", **options)
        newdata = {"g": ["a", "b"]}

    def asked(d):
        return d.quantile(0.5, newdata)

    with pytest.warns(MctmWarning, match="zero but for rounding"):
        intervals = fit.conf_int(asked)
    assert intervals["lower"].isna().tolist() == [cause != "an outlier", True]


def test_fixed_parameters_and_constants_keep_a_variance_of_zero(table):
    fit = mctm("y1 + y2 ~ x", table, order=2, fixed={"theta[y1,1]": 0, "beta[y2,x]": 0})
    assert fit.bse[fit.bse == 0].index.tolist() == ["theta[y1,1]", "beta[y2,x]"]
    assert half_widths(fit.conf_int(lambda d: d.correlation())).astype(bool).tolist() == [
        False,
        True,
        True,
        False,
    ]
