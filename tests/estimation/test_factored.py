"""Sums in sparse coordinates are those of the dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mctmstat import mctm
from mctmstat.core.factored import Band, Factored, Gram, Piece, dense, stacked
from mctmstat.core.wide_blocks import centred_map
from mctmstat.estimation.likelihood.general import GeneralLikelihood, state_and_gradients
from mctmstat.inference.information import row_gradients
from mctmstat.model.margins.bases import Spline, spline

pytestmark = pytest.mark.filterwarnings("ignore:In effect few", "ignore:Very few rows")

ROWS = 200


def band_and_array(rng, width, size):
    band = Band(rng.integers(size - width + 1, size=ROWS), rng.normal(size=(width, ROWS)), size)
    array = np.zeros((size, ROWS))
    for row, first in enumerate(band.first):
        array[first : first + width, row] = band.entries[:, row]
    return band, array


@pytest.mark.parametrize("seed", range(5))
def test_pieces_of_every_kind_act_as_their_array(seed):
    rng = np.random.default_rng(seed)
    (first, of_first), (second, of_second) = band_and_array(rng, 4, 11), band_and_array(rng, 2, 6)
    indicators = (rng.integers(30, size=ROWS) == np.arange(30)[:, None]) * 1.0
    lift, other_lift, plain = rng.normal(size=(7, 11)), rng.normal(size=(7, 30)), rng.normal(size=(3, ROWS))
    summed = Factored((Piece(first, lift), Piece(sparse.csc_array(indicators), other_lift)))
    factors, weights = rng.normal(size=ROWS), rng.exponential(size=ROWS)
    matrix = stacked([plain, summed * factors, -Factored((Piece(second),)), plain**2])
    array = np.vstack([plain, (lift @ of_first + other_lift @ indicators) * factors, -of_second, plain**2])

    assert_allclose(dense(matrix), array, atol=1e-12)
    assert_allclose(matrix @ weights, array @ weights, atol=1e-10)
    for coefficients in rng.normal(size=len(array)), rng.normal(size=(2, len(array))):
        assert_allclose(coefficients @ matrix, coefficients @ array, atol=1e-10)
    gram = Gram.of(matrix, weights) + Gram.of(matrix, factors**2)
    assert_allclose(gram.matrix(), array * (weights + factors**2) @ array.T, atol=1e-9)


def test_a_column_far_from_zero_keeps_its_digits_beside_indicators():
    rng = np.random.default_rng(0)
    codes = (rng.pareto(1, ROWS) * 3).astype(int) % 50
    block = np.vstack([codes == np.arange(50)[:, None], 1e9 + rng.random(ROWS)])
    centre, weights = block.mean(axis=1), rng.exponential(size=ROWS)
    centred = block - centre[:, None]
    found = Gram.of(centred_map(np.eye(51), block, centre, centre < 2), weights)
    assert_allclose(found.matrix(), centred * weights @ centred.T, atol=1e-9)


def test_a_splines_band_gives_its_functions_also_beyond_the_support():
    basis = Spline(30, tuple(np.linspace(0, 1, 29)[1:-1] ** 2))
    t = np.r_[-3, -1e-9, 0, np.linspace(0.001, 0.999, 90), 1, 7]
    for found, expected in zip(basis.factored(t), basis(t), strict=True):
        assert isinstance(found, Factored)
        assert_allclose(dense(found), expected, atol=1e-10)


@pytest.fixture(scope="module")
def uneven():
    rng = np.random.default_rng(0)
    x, first, second = rng.normal(size=(3, 2500))
    g = np.r_[np.arange(550) % 110, (rng.pareto(1, 1950) * 3).astype(int) % 110]
    table = pd.DataFrame({"a": np.exp(first + x / 2), "b": first + second, "x": x, "g": pd.Categorical(g)})
    return table.assign(w=rng.exponential(size=2500), c=rng.integers(200, size=2500)).sort_values("a")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("a + b ~ g + x", {"weights": "w", "cov_type": "sandwich"}),
        ("a + b ~ x", {"scale": "x", "link": "logit", "cluster": "c"}),
        ("a + b ~ s(x)", {"dependence": "x"}),
        ("a + b ~ 1", {"copula": "t"}),
    ],
)
def test_a_pass_in_sparse_coordinates_gives_the_dense_sums(uneven, formula, options, monkeypatch):
    monkeypatch.setattr(spline, "BANDED_ORDER", 5)
    fit = mctm(formula, uneven, basis="spline", order=8, adapt=False, **options)
    model, rows, params = fit._record.model, fit._record.dataset.rows, fit._record.params
    _, gradients = state_and_gradients(model, params, rows)
    assert isinstance(gradients, Factored)
    assert_allclose(dense(gradients), row_gradients(model, params, rows), atol=1e-8)

    loss, gradient, _ = GeneralLikelihood(model, rows).expand(params * 1.01)
    monkeypatch.setattr(GeneralLikelihood, "_kept_features", None)  # which are dense
    found_loss, found_gradient = GeneralLikelihood(model, rows).slope(params * 1.01)
    assert_allclose(found_loss, loss, rtol=1e-12)
    assert_allclose(found_gradient, gradient, atol=1e-7)

    errors = fit.bse
    monkeypatch.setattr(spline, "BANDED_ORDER", 100)
    assert_allclose(errors, mctm(formula, uneven, basis="spline", order=8, adapt=False, **options).bse, 1e-5)


def test_many_plain_covariates_stay_dense_and_a_factor_does_not(uneven):
    numbers = pd.DataFrame(np.random.default_rng(1).normal(size=(len(uneven), 100))).add_prefix("x")
    table = pd.concat([uneven.reset_index(), numbers], axis=1)
    for terms, is_wide in [(" + ".join(numbers), False), ("g", True)]:
        (margin,) = mctm(f"b ~ {terms}", table, adapt=False)._record.model.margins
        assert margin.shift.is_wide == is_wide
