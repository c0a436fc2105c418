"""Agreement with R's tram."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mctmstat import mctm

FOLDER = Path(__file__).parents[1] / "reference"


CASES = sorted(path.name for path in FOLDER.iterdir() if (path / "data.csv.xz").exists())


def fit_like_tram(model, data, weight_type="frequency", **options):
    responses = model["responses"]

    def by_response(value):
        return {response["name"]: value(response) for response in responses}

    def left_side(response):
        spellings = {"right_censored": "Surv({name}, {status_column})"}
        return spellings.get(response["type"], "{name}").format(**response)

    ordinal = [response["name"] for response in responses if response["type"] == "ordinal"]
    data = data.astype(dict.fromkeys(ordinal, pd.CategoricalDtype(ordered=True)))
    dependence = " + ".join(model["dependence_covariates"]) or "1"
    if basis := model["dependence_bernstein"]:
        dependence = f"bernstein({dependence}, {basis['order']}, {basis['support']})"
    return mctm(
        [f"{left_side(r)} ~ {' + '.join(r['shift_covariates']) or 1}" for r in responses],
        data,
        scale_shift=False,
        weight_type=weight_type,
        order=by_response(lambda r: r["order"] or 6),
        support=by_response(lambda r: r["support"]),
        warp=by_response(lambda r: "log" if r["log_first"] else None),
        link=by_response(lambda r: r["link"]),
        scale=by_response(lambda r: " + ".join(r["scale_covariates"]) or None),
        strata=by_response(lambda r: r["strata"] or r["varying_covariate"]),
        dependence=dependence,
        parametrization="conditional" if model["conditional"] else "marginal",
        fixed={"lambda[{},{},Intercept]".format(*n.split(".")): v for n, v in (model["fixed"] or {}).items()},
        weights=model["weights_column"],
        missing="integrate",
        adapt=False,
        **options,
    )


def read(folder, name):
    return pd.read_csv(folder / name)


@cache
def case(name, **options):
    expected = json.loads((FOLDER / name / "expected.json").read_text())
    fit = fit_like_tram(expected["model"], read(FOLDER / name, "data.csv.xz"), **options)
    return fit, expected, read(FOLDER / name, "points.csv")


@pytest.mark.parametrize("name", CASES)
def test_estimates(name):
    fit, expected, _ = case(name)
    assert fit.converged
    assert_allclose(fit.llf, expected["loglik"], rtol=0, atol=1e-7)
    adding = tuple(f"beta[{r['name']}," for r in expected["model"]["responses"] if r["shift_sign"] == 1)
    signs = [-1 if label.startswith(adding) else 1 for label in fit.params.index]
    assert_allclose(fit.params * signs, expected["coefficients"]["values"], atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_standard_errors(name):
    fit, expected, _ = case(name)
    tram = pd.DataFrame(expected["coefficients"]).fillna(0)
    assert_allclose(np.sqrt(np.diag(fit.cov_params("model"))), tram["se_active_fixed"], rtol=1e-3)
    assert_allclose(case(name, weight_type="sampling")[0].bse, tram["se_sandwich_active_fixed"], rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in CASES if name != "l_univariate"])
def test_dependence(name):
    fit, expected, points = case(name)
    shape = np.shape(expected["dependence"]["corr"])
    assert_allclose(
        fit.lambda_matrix(points).to_numpy().reshape(shape), expected["dependence"]["Lambda"], atol=1e-7
    )
    for kind, key in [("latent", "corr"), ("spearman", "spearman"), ("kendall", "kendall")]:
        assert_allclose(
            fit.correlation(points, kind).to_numpy().reshape(shape), expected["dependence"][key], atol=1e-7
        )


@pytest.mark.parametrize("name", CASES)
def test_predictions(name):
    fit, expected, points = case(name)
    tram = {key: np.array(value) for key, value in expected["at_points"].items()}
    assert_allclose(fit.logpdf(points), tram["joint_log_density"], atol=1e-6)
    assert_allclose(fit.cdf(points), tram["joint_cdf"], atol=1e-7 if len(fit.responses) <= 2 else 1e-4)
    for j, response in enumerate(fit.responses):
        margin = fit.marginal(response)
        assert_allclose(margin.cdf(points), tram["marginal_cdf"][:, j], atol=1e-7)
        assert_allclose(margin.pdf(points), tram["marginal_density"][:, j], rtol=1e-6)
        quantiles = margin.quantile(tram["quantile_probs"], points).astype(float)
        assert_allclose(quantiles, tram["marginal_quantile"][:, j], atol=1e-6)


@pytest.mark.parametrize("name", ["b_bivariate_marginal", "d_weights", "e_shift", "k_strata", "q_fixed_zero"])
def test_cvxpy_reaches_trams_optimum(name):
    fit, expected, _ = case(name, solver="cvxpy")
    assert fit.converged
    assert_allclose(fit.llf, expected["loglik"], rtol=0, atol=1e-5)
    assert_allclose(fit.bse, case(name)[0].bse, rtol=1e-2)


def test_undernutrition(large_data):
    folder = large_data / "undernutrition"
    expected = json.loads((folder / "expected.json").read_text())
    fit = fit_like_tram(expected["model"], read(folder, "data.csv"))
    assert_allclose(fit.llf, expected["loglik"], rtol=0, atol=1e-6)
    correlations = fit.correlation(read(folder, "points.csv")).to_numpy().ravel()
    assert_allclose(correlations, np.ravel(expected["dependence"]["corr"]), atol=1e-6)
