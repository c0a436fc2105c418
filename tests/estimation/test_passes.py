"""Shortcuts that spare passes over a source do spare them, and give the fit of the long way."""

import numpy as np
import pytest
from helpers import CountedSource, assert_same_fit, uneven_table
from numpy.testing import assert_allclose

from mctmstat import MctmError, mctm
from mctmstat.estimation.separation import check_separation

FORMULA = "y1 + y2 ~ x"


@pytest.fixture(scope="module")
def data():
    return uneven_table(45_000)


def test_bins_give_a_simple_model_in_one_pass_after_the_first(data):
    source = CountedSource(data)
    fit = mctm(FORMULA, source, weights="w", adapt=False)
    assert source.passes == 2
    assert_allclose(fit.llf, fit.logpdf(data) @ data["w"], rtol=0, atol=1e-5)


def test_bins_that_are_too_rough_only_give_the_start(data, plain_mctm):
    data = data.assign(y1=data["y1"] ** 3)  # many rows then lie where the spline is nearly flat
    options = {"weights": "w", "basis": "spline", "order": 20}
    source, plain_source = CountedSource(data), CountedSource(data)
    fit, expected = (
        mctm(FORMULA, source, adapt=False, **options),
        plain_mctm(FORMULA, plain_source, adapt=False, **options),
    )
    assert 2 < source.passes <= 4 < plain_source.passes
    assert_allclose(fit.llf, fit.logpdf(data) @ data["w"], rtol=0, atol=1e-5)
    assert_same_fit(fit, expected, 1e-6)


@pytest.mark.parametrize("options", [{"link": "cloglog"}, {"strata": "g"}], ids=["general", "fast"])
def test_a_start_from_a_sample_spares_passes_and_changes_no_estimate(data, options, plain_mctm):
    source, plain_source = CountedSource(data), CountedSource(data)
    fit = mctm(FORMULA, source, weights="w", adapt=False, **options)
    expected = plain_mctm(FORMULA, plain_source, weights="w", adapt=False, **options)
    assert source.passes < plain_source.passes
    assert_same_fit(fit, expected, 1e-6)


def test_every_smoothness_of_a_simple_model_is_tried_on_the_sums_of_one_pass(data):
    data = data.assign(y2=data["y2"] + np.sin(data["x"]))
    source = CountedSource(data)
    fit = mctm("y1 + y2 ~ s(x)", source, weights="w", adapt=False)
    assert source.passes == 3
    assert_same_fit(fit, mctm("y1 + y2 ~ s(x)", data, weights="w", adapt=False), 1e-6)


def test_a_few_rows_rule_out_separation_without_a_pass(data):
    source = CountedSource(data.assign(y2=data["y2"] > 1))
    record = mctm("y2 ~ x", source, weights="w", adapt=False)._record
    source.passes = 0
    check_separation(record.model, record.dataset.rows)
    assert source.passes == 0


def test_separation_by_a_level_that_those_few_rows_lack_is_found(data):
    data = data.assign(y2=data["y2"] > 1)
    data.loc[data.index[data["y2"]][:3], "g"] = "rare"
    with pytest.raises(MctmError, match="Perfect separation"):
        mctm("y2 ~ x + g", CountedSource(data), weights="w", adapt=False)
