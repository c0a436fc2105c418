"""The sandwich's diagonal for many responses, against the whole covariance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mctmstat import load, mctm
from mctmstat.inference import diagonal
from mctmstat.inference.quantities import Correlations

SIZE, ROWS = 26, 700
RESPONSES = " + ".join(f"y{j}" for j in range(SIZE))


@pytest.fixture(autouse=True)
def from_fewer_responses(monkeypatch):
    monkeypatch.setattr(diagonal, "LEAST_PAIRS", 300)


@pytest.fixture(scope="module")
def table():
    """Uneven correlations, skewed margins, heavy tails, and a rare level."""
    rng = np.random.default_rng(1)
    z = rng.normal(size=(ROWS, 3)) @ rng.normal(size=(3, SIZE)) + rng.standard_t(6, (ROWS, SIZE))
    z[:, ::3] = np.exp(z[:, ::3] / 4)
    others = {"x": rng.normal(size=ROWS), "rare": np.arange(ROWS) < 40, "w": rng.gamma(4, size=ROWS)}
    return pd.DataFrame(z).add_prefix("y").assign(**others, unit=np.arange(ROWS) // 2)


def fitted(table, side="1", **options):
    return mctm(f"{RESPONSES} ~ {side}", table, copula="gaussian", **options)


@pytest.mark.parametrize(
    ("side", "options"),
    [("1", {}), ("x + rare", {"weights": "w", "adapt": False}), ("x", {"adapt": False, "order": 12})],
)
def test_it_is_the_diagonal_of_the_whole_covariance(table, side, options):
    fit = fitted(table, side, **options)
    record = fit._record
    summary = fit.summary()
    errors = fit.bse
    intervals = fit.conf_int("kendall")
    assert record.known_information is None  # so none of those took the long way

    assert_allclose(errors, np.sqrt(np.diag(fit.cov_params())), rtol=1e-7)
    latent = Correlations(record.design, record.params, "latent", None)
    assert_allclose(
        summary.tables["correlations"]["std_error"], latent.spread(record.covariance()).errors, 1e-7
    )
    kendall = Correlations(record.design, record.params, "kendall", None)
    assert_allclose(intervals, kendall.interval(kendall.spread(record.covariance()), 0.95), atol=1e-9)
    assert_allclose(record.units.counts, record.information.units.counts)


@pytest.mark.parametrize(
    "options", [{"cluster": "unit"}, {"cov_type": "model"}, {"parametrization": "conditional"}]
)
def test_what_it_does_not_cover_takes_the_long_way(table, options):
    fit = fitted(table, adapt=False, order=3, **options)
    assert_allclose(fit.bse, np.sqrt(np.diag(fit.cov_params())), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::mctmstat.MctmWarning")
def test_a_level_of_one_row_changes_nothing(table):
    fit = fitted(table.assign(lone=np.arange(ROWS) == 0), "lone", adapt=False, order=3)
    assert_allclose(fit.bse, np.sqrt(np.diag(fit.cov_params())), rtol=1e-7)


@pytest.mark.parametrize("noise", [1e-1, 1e-2, 1e-3])
def test_a_response_that_nearly_copies_another_keeps_its_errors(table, noise):
    copy = table["y1"] + noise * np.random.default_rng(2).normal(size=ROWS)
    fit = fitted(table.assign(y2=copy), adapt=False, order=3)
    record = fit._record
    latent = Correlations(record.design, record.params, "latent", None)
    assert_allclose(record.spread(latent).errors, latent.spread(record.covariance()).errors, rtol=1e-5)


def test_a_loaded_fit_has_the_same_errors(table, tmp_path):
    fit = fitted(table, adapt=False, order=3)
    errors = fit.bse
    fit.save(tmp_path / "fit.mctm")
    assert_allclose(load(tmp_path / "fit.mctm").bse, errors, rtol=1e-7)
