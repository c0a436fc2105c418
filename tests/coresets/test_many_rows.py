"""What coresets do differently on many rows agrees with the long way, also where the data is uneven."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mctmstat import build_coreset, load, mctm
from mctmstat.coresets import calibration, hull, scouting
from mctmstat.coresets.leverage import all_leverages, leverage_map, leverages
from mctmstat.likelihood import likelihood

pytestmark = pytest.mark.filterwarnings("ignore:In effect", "ignore:Very few rows")
N_ROWS = 90_000
FORMULA = "a + b + c + d ~ x + g"


def uneven(kind):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(N_ROWS, 4)) + rng.normal(size=(N_ROWS, 1))
    table = pd.DataFrame(np.exp(z / 3), columns=[*"abcd"])
    table = table.assign(x=rng.normal(size=N_ROWS), g=rng.choice(["p", "q"], N_ROWS), w=1.0)
    if kind == "rare levels":
        table.loc[[5, 70_000, 80_001], "g"] = "r"
        table.loc[100:130, "g"] = "s"
    if kind == "heavy tails":
        table["x"] = rng.standard_cauchy(N_ROWS)
    if kind == "weights":
        table["w"] = rng.pareto(1.1, N_ROWS) + 0.01
    if kind == "joint outliers":  # ordinary in each margin
        table["b"] = table["a"] * np.exp(rng.normal(size=N_ROWS) / 100)
        table.loc[::20_000, "b"] = table.loc[::20_000, "c"]
    return table


KINDS = ["even", "rare levels", "heavy tails", "weights", "joint outliers"]


@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize("kind", KINDS)
def test_leverages_from_a_sample_are_right_to_a_small_factor(kind, ridge):
    record = mctm(FORMULA, uneven(kind), weights="w", weight_type="sampling")._record
    rows = record.dataset.rows
    full = likelihood(record.model, rows)
    expected = leverages(record.model, leverage_map(full, ridge), rows)
    found = all_leverages(full, ridge)
    assert not np.array_equal(found, expected)
    assert (found / expected).min() > 1 / 4
    assert (found / expected).max() < 4
    assert_allclose(found @ rows.weights, expected @ rows.weights, rtol=0.15)


def test_a_hull_from_some_rows_reaches_as_far_as_one_from_all(monkeypatch):
    table = uneven("even").assign(a=lambda t: t["a"] ** 4)
    record = mctm("a ~ 1", table, warp=None, support="range")._record
    model, rows = record.model, record.dataset.rows
    importance = all_leverages(likelihood(model, rows)) + 1
    found = hull.hull_rows(model, rows, importance, 8)
    monkeypatch.setattr(hull, "LOOKED_AT", N_ROWS)
    expected = hull.hull_rows(model, rows, importance, 8)
    positions = model.margins[0].position(rows.responses[0])
    assert_allclose(positions[found], positions[expected], atol=2 / hull.LEAST_GRID)
    assert list(found[:2]) == [table["a"].argmin(), table["a"].argmax()]


def test_a_sampled_fits_llf_waits_until_it_is_read_and_is_that_of_the_rows_as_they_were(tmp_path):
    table = uneven("even")[:3000].copy()
    fit = mctm(FORMULA, table, coreset="l2hull", k=500, seed=1)
    expected = fit.logpdf(table).sum()
    assert "llf" not in vars(fit._record)
    table["a"] = 1.0
    assert_allclose(pickle.loads(pickle.dumps(fit)).llf, expected)
    fit.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").llf, expected)


@pytest.fixture
def scouted(monkeypatch):
    """Makes these rows count as many, and lists the pools that were scouted."""
    pools = []
    settled = scouting.Scouted.settled
    monkeypatch.setattr(scouting, "LEAST_SAVING", 1)
    monkeypatch.setattr(scouting, "SAMPLE_ROWS", 4000)
    monkeypatch.setattr(calibration, "SCOUTED_REACH", 4)
    monkeypatch.setattr(scouting.Scouted, "settled", lambda *own: pools.append(settled(*own)) or pools[-1])
    return pools


@pytest.mark.parametrize("kind", KINDS)
def test_one_pass_gives_the_information_and_an_unbiased_pool(kind, scouted):
    table = uneven(kind)
    options = {"weights": "w", "weight_type": "sampling"}
    expected = mctm(FORMULA, table, **options)
    fit = mctm(FORMULA, table, coreset="calibrated", k=300, seed=1, **options)
    assert_allclose(fit.bse, expected.bse, rtol=1e-4, atol=1e-9)
    assert (np.abs(fit.params - expected.params) <= 1e-2 * expected.bse + 1e-8).all()

    (pool,) = scouted
    _, drawn = pool.draw(2400)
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
def test_a_scouted_pool_has_the_dominant_rows_of_an_exact_one(formula, kind, scouted, monkeypatch):
    def dominant():
        record = build_coreset(formula, uneven(kind), "calibrated", k=300, seed=1)._record
        return set(record.positions[record.calibration.roles.is_certain])

    found = dominant()
    monkeypatch.setattr(scouting, "LEAST_SAVING", np.inf)
    expected = dominant()
    assert len(scouted) == 1
    assert len(expected) >= 3
    assert len(found ^ expected) <= 0.1 * len(expected)


def test_replicates_do_not_depend_on_whether_the_information_was_known(scouted):
    fit, asked = (mctm(FORMULA, uneven("even")) for _ in range(2))
    errors = asked.bse
    draws = fit.bootstrap(300, k=300, seed=1).draws()
    assert_allclose(draws, asked.bootstrap(300, k=300, seed=1).draws(), atol=1e-7)
    assert_allclose(fit.bse, errors, rtol=1e-9)
    assert_allclose(draws.std().filter(like="beta"), errors.filter(like="beta"), rtol=0.2)
    assert len(scouted) == 2


def test_a_source_is_calibrated_in_three_passes(scouted):
    table = uneven("even")
    passes = []

    def parts():
        yield from (table[start : start + 20_000] for start in range(0, N_ROWS, 20_000))
        passes.append("done")

    fit = mctm(FORMULA, parts, coreset="calibrated", k=300, seed=1)
    assert len(passes) == 3
    assert_allclose(fit.bse, mctm(FORMULA, uneven("even")).bse, rtol=1e-4)
