"""What coresets do differently on many rows agrees with the long way, also where the data is uneven."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import CountedSource
from numpy.testing import assert_allclose

from mctmstat import build_coreset, load, mctm
from mctmstat.core.rows import Rows
from mctmstat.coresets import hull, pilot_pool
from mctmstat.coresets.leverage import all_leverages, leverage_map, leverages
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.likelihood.features import Features

pytestmark = pytest.mark.filterwarnings("ignore:In effect", "ignore:Very few rows")
N_ROWS = 90_000
PILOT_ROWS = 160_000  # enough for a coreset of 300 to take a rough pool
FORMULA = "a + b + c + d ~ x + g"


def uneven(kind, n_rows=N_ROWS):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n_rows, 4)) + rng.normal(size=(n_rows, 1))
    table = pd.DataFrame(np.exp(z / 3), columns=[*"abcd"])
    table = table.assign(x=rng.normal(size=n_rows), g=rng.choice(["p", "q"], n_rows), w=1.0)
    if kind == "rare levels":
        table.loc[[5, 70_000, 80_001], "g"] = "r"
        table.loc[100:130, "g"] = "s"
    if kind == "heavy tails":
        table["x"] = rng.standard_cauchy(n_rows)
    if kind == "weights":
        table["w"] = rng.pareto(1.1, n_rows) + 0.01
    if kind == "joint outliers":  # ordinary in each margin
        table["b"] = table["a"] * np.exp(rng.normal(size=n_rows) / 100)
        table.loc[::20_000, "b"] = table.loc[::20_000, "c"]
    return table


KINDS = ["even", "rare levels", "heavy tails", "weights", "joint outliers"]


@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize("kind", KINDS)
def test_leverages_from_a_sample_are_right_to_a_small_factor(kind, ridge):
    record = mctm(FORMULA, uneven(kind), weights="w", weight_type="sampling", adapt=False)._record
    rows = record.dataset.rows
    full = likelihood(record.model, rows)
    expected = leverages(record.model, leverage_map(full, ridge), rows)
    found = all_leverages(full, ridge)
    assert not np.array_equal(found, expected)
    assert (found / expected).min() > 1 / 4
    assert (found / expected).max() < 4
    assert_allclose(found @ rows.weights, expected @ rows.weights, rtol=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_leverages_in_single_precision_are_those_in_double(kind, spy):
    record = mctm(FORMULA, uneven(kind), weights="w", weight_type="sampling", adapt=False)._record
    model, rows = record.model, record.dataset.rows[:3000]
    matrix = leverage_map(likelihood(model, record.dataset.rows))
    expected = np.square(matrix @ Features.of(model, rows).stack).sum(axis=0)
    in_double = spy(Features, "of")
    assert_allclose(leverages(model, matrix, rows), expected, rtol=1e-3)
    assert not in_double


@pytest.fixture
def two_hulls(monkeypatch, spy):
    """Gives the places of a hull from some rows and of one from all, and every row's position."""

    def hulls(table, count):
        record = mctm("a ~ 1", table, warp=None, support="range", adapt=False)._record
        model, rows = record.model, record.dataset.rows
        importance = all_leverages(likelihood(model, rows)) + 1
        placed = spy(type(model.margins[0]), "position")
        found = hull.hull_rows(model, rows, importance, count)
        assert hull.LEAST_GRID < max(len(call.result) for call in placed) < N_ROWS / 10
        monkeypatch.setattr(hull, "SUBSAMPLE_ROWS", N_ROWS)
        expected = hull.hull_rows(model, rows, importance, count)
        return found, expected, model.margins[0].position(rows.responses[0])

    return hulls


def test_a_hull_from_some_rows_reaches_as_far_as_one_from_all(two_hulls):
    table = uneven("even").assign(a=lambda t: t["a"] ** 4)
    found, expected, positions = two_hulls(table, 8)
    assert_allclose(positions[found], positions[expected], atol=2 / hull.LEAST_GRID)
    assert list(found[:2]) == [table["a"].argmin(), table["a"].argmax()]


def test_a_hull_from_some_rows_is_as_fine_where_the_rows_are_dense(two_hulls):
    found, expected, positions = two_hulls(uneven("even").assign(a=lambda t: np.log(t["a"])), 7)
    # Vertices come in mirrored pairs, of which either may be first.
    assert_allclose(np.sort(positions[found]), np.sort(positions[expected]), atol=2 / hull.LEAST_GRID)


def test_a_sampled_fits_llf_waits_until_it_is_read_and_is_that_of_the_rows_as_they_were(tmp_path):
    table = uneven("even")[:3000].copy()
    fit = mctm(FORMULA, table, coreset="l2hull", k=500, seed=1, adapt=False)
    expected = fit.logpdf(table).sum()
    assert "llf" not in vars(fit._record)
    table["a"] = 1.0
    assert_allclose(pickle.loads(pickle.dumps(fit)).llf, expected)
    fit.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").llf, expected)


@pytest.fixture
def rough_pool(spy):
    """The calls that gave a rough pool its true shares."""
    return spy(pilot_pool.RoughPool, "with_exact_shares")


@pytest.mark.parametrize("kind", KINDS)
def test_one_pass_gives_the_information_and_an_unbiased_pool(kind, rough_pool, spy):
    table = uneven(kind, PILOT_ROWS)
    options = {"weights": "w", "weight_type": "sampling"}
    expected = mctm(FORMULA, table, adapt=False, **options)
    pools = spy(Rows, "pool")
    fit = mctm(FORMULA, table, coreset="calibrated", k=300, seed=1, adapt=False, **options)
    assert len(pools) == 1
    assert_allclose(fit.bse, expected.bse, rtol=1e-4, atol=1e-9)
    assert (np.abs(fit.params - expected.params) <= 1e-2 * expected.bse + 1e-8).all()

    (call,) = rough_pool
    _, drawn = call.result.draw(2400)
    error = np.sqrt(np.sum(drawn.weights**2 / drawn.draws))
    assert abs(drawn.weight - table["w"].sum()) < 4 * error


@pytest.mark.parametrize(
    ("formula", "kind"),
    [
        (FORMULA, "rare levels"),
        (FORMULA, "heavy tails"),
        (FORMULA, "joint outliers"),
        ("a + b + c + d ~ 1", "joint outliers"),
    ],
)
def test_a_rough_pool_has_the_dominant_rows_of_an_exact_one(formula, kind, rough_pool, monkeypatch):
    def dominant():
        record = build_coreset(
            formula, uneven(kind, PILOT_ROWS), "calibrated", k=300, seed=1, adapt=False
        )._record
        return set(record.positions[record.calibration.roles.is_certain])

    found = dominant()
    monkeypatch.setattr(pilot_pool, "LEAST_SAVING", np.inf)
    expected = dominant()
    assert len(rough_pool) == 1
    assert len(expected) >= 3
    assert len(found ^ expected) <= 0.1 * len(expected)


def test_replicates_do_not_depend_on_whether_the_information_was_known(rough_pool):
    fit, asked = (mctm(FORMULA, uneven("even", PILOT_ROWS), adapt=False) for _ in range(2))
    errors = asked.bse
    draws = fit.bootstrap(300, k=300, seed=1).draws()
    assert_allclose(draws, asked.bootstrap(300, k=300, seed=1).draws(), atol=1e-7)
    assert_allclose(fit.bse, errors, rtol=1e-9)
    assert_allclose(draws.std().filter(like="beta"), errors.filter(like="beta"), rtol=0.2)
    assert len(rough_pool) == 2


def test_a_source_is_calibrated_in_three_passes():
    table = uneven("even", PILOT_ROWS)
    source = CountedSource(table, 20_000)
    fit = mctm(FORMULA, source, coreset="calibrated", k=300, seed=1, adapt=False)
    assert source.passes == 3
    assert_allclose(fit.bse, mctm(FORMULA, table, adapt=False).bse, rtol=1e-4)
