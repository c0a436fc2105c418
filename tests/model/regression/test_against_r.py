"""Agreement with tram, cotram and mgcv."""

import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import half_widths
from numpy.testing import assert_allclose

from mctmstat import mctm

FOLDER = Path(__file__).parents[2] / "reference" / "features"


def case(name):
    expected = json.loads((FOLDER / name / "expected.json").read_text())
    data = pd.read_csv(FOLDER / name / "data.csv.xz")
    return mctm(data=data, cov_type="model", **expected["call"]), expected


@pytest.mark.parametrize("name", ["t_delayed_entry", "u_offset", "v_count", "w_scale_shift"])
def test_estimates_and_predictions_are_rs(name):
    fit, expected = case(name)
    assert_allclose(fit.llf, expected["loglik"], rtol=0, atol=1e-4)
    for parameter, value in expected["params"].items():
        assert_allclose(fit.params[parameter], value, atol=1e-4)
    for parameter, error in expected.get("model_se", {}).items():
        assert_allclose(fit.bse[parameter], error, rtol=0.01)
    for method in {"sf", "hazard", "cdf"} & set(expected):
        assert_allclose(getattr(fit, method)(expected["newdata"]), expected[method], atol=1e-4)


def test_smooths_are_mgcvs():
    fit, expected = case("z_smooth")
    means = fit.conf_int(lambda d: d.mean(expected["newdata"]))
    assert ((means["estimate"] - expected["mean"]).abs() / expected["mean_se"]).max() < 0.5
    assert_allclose(half_widths(means) / 1.96, expected["mean_se"], rtol=0.2)
    assert_allclose(fit.edf["y"][list(expected["edf"])], list(expected["edf"].values()), atol=2)
