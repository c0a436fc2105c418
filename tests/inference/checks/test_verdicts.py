"""The table and its print; and the same checks for every kind of fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import chunks, correlated
from verdict_tables import checks_of, poor

from mctmstat import load, mctm

KINDS = {
    "margin",
    "margin tail",
    "covariate",
    "joint tail",
    "rank correlation",
    "serial",
    "impossible values",
    "extrapolation",
}
FITS = {
    "plain": ("y1 + y2", {}),
    "t": ("y1 + y2", {"copula": "t"}),
    "mixture": ("y1 + y2", {"copula": "mixture", "components": 2}),
    "censored": ("Surv(capped, capped < 1) + y2", {}),
    "ordinal": ("ordered(grade) + y2", {}),
    "count": ("Count(visits) + y2", {}),
    "missing": ("holed + y2", {"missing": "integrate"}),
    "frequencies": ("y1 + y2", {"weights": "w"}),
    "sampling": ("y1 + y2", {"weights": "w", "weight_type": "sampling"}),
    "clusters": ("y1 + y2", {"cluster": "site"}),
    "l2hull": ("y1 + y2", {"coreset": "l2hull", "k": 800, "seed": 1}),
    "calibrated": ("y1 + y2", {"coreset": "calibrated", "k": 200, "seed": 1}),
}


def made(count, seed, bend=0.0):
    """Rows that follow the model, but for a bend of the first response in x."""
    rng = np.random.default_rng(seed)
    data = correlated(count, 0.5, seed + 1000).assign(x=rng.uniform(-1, 1, count))
    y1 = data["y1"] + 0.5 * data["x"] + bend * (data["x"] ** 2 - 1 / 3)
    return data.assign(
        y1=y1,
        y2=np.exp(data["y2"] / 5),
        capped=y1.clip(upper=1),
        grade=np.digitize(y1, [-1, -0.3, 0.3, 1]),
        visits=np.floor(np.exp(1.5 + y1 / 2)),
        holed=y1.mask(rng.random(count) < 0.2),
        w=rng.integers(1, 4, count),
        site=np.arange(count) // 5,
    )


def test_all_is_well_in_one_line():
    summary = mctm("y1 + y2 ~ x", made(5000, 0), adapt=False).summary()
    table = summary.tables["checks"]
    assert list(table) == ["check", "subject", "observed", "fitted", "verdict", "advice"]
    assert set(table["check"]) == KINDS
    assert (table["advice"] == "").all()
    lines = [line for line in repr(summary).splitlines() if "Checks of fit" in line]
    assert [line.split(":")[1].strip() for line in lines] == [f"all {len(table)} ok"]


def test_many_misfits_are_all_printed():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 3000)
    data = {f"y{j}": (1 + j) * x**2 + rng.normal(size=3000) * np.exp(x) for j in range(6)} | {"x": x}
    summary = mctm("y0 + y1 + y2 + y3 + y4 + y5 ~ x", data, copula="gaussian").summary()
    table = summary.tables["checks"]
    is_poor = table["verdict"] == "POOR"
    assert is_poor.sum() > 12
    assert is_poor.is_monotonic_decreasing
    assert table.loc[is_poor, "advice"].str.contains("Try").all()
    assert sum(line.endswith("POOR") for line in repr(summary).splitlines()) == is_poor.sum()


def test_one_misfit_is_unclear_on_few_rows_and_poor_on_many():
    def verdict(count, bend):
        fit = mctm("y1 ~ x", made(count, 2, bend))
        return checks_of(fit).set_index("subject").loc["y1, level by x", "verdict"]

    assert [verdict(150, 1), verdict(5000, 1)] == ["unclear", "POOR"]
    assert verdict(50_000, 0.2) == "ok"  # far beyond chance, but small


@pytest.mark.parametrize("name", FITS)
def test_every_kind_of_fit_passes_when_right_and_fails_when_wrong(name, tmp_path):
    left, options = FITS[name]
    assert poor(mctm(f"{left} ~ x", made(2500, 1), **options)).empty
    wrong = mctm(f"{left} ~ x", made(2500, 1, bend=1.5), **options)
    assert f"{wrong.responses[0]}, level by x" in poor(wrong).index
    wrong.save(tmp_path / "fit.mctm")
    expected = checks_of(wrong)
    loaded = checks_of(load(tmp_path / "fit.mctm"))
    of_one_row = expected["subject"].str.contains("median")  # which a file has to two digits
    expected.loc[of_one_row, "fitted"] = [float(f"{number:.2g}") for number in expected["fitted"][of_one_row]]
    pd.testing.assert_frame_equal(loaded, expected)


@pytest.mark.parametrize("count", [100, 1000])
def test_false_alarms_are_rare(count):
    alarms = [len(poor(mctm("y1 + y2 ~ x", made(count, seed)))) > 0 for seed in range(40)]
    assert sum(alarms) <= 2


def test_a_source_gives_the_tables_checks_in_the_pass_of_its_standard_errors():
    data = made(3000, 1, bend=1.5)
    passes = []

    def source():
        passes.append(1)
        return chunks(data)()

    fit = mctm("y1 + y2 ~ x", source)
    passes.clear()
    found = checks_of(fit).set_index(["check", "subject"]).sort_index()
    covariance = fit.cov_params("sandwich")
    assert len(passes) == 1
    assert np.allclose(covariance, mctm("y1 + y2 ~ x", source).cov_params("sandwich"), rtol=1e-9, atol=0)
    expected = checks_of(mctm("y1 + y2 ~ x", data)).set_index(["check", "subject"]).sort_index()
    pd.testing.assert_frame_equal(found.drop("serial"), expected.drop("serial"), atol=1e-7)
    assert (found.loc["serial", "verdict"] == "ok").all()  # its pairs of rows do not span chunks


def test_frequencies_are_checked_as_repeated_rows():
    data = made(1500, 1, bend=1.5)
    repeated = data.loc[data.index.repeat(data["w"])].sample(frac=1, random_state=0)
    weighted = checks_of(mctm("y1 + y2 ~ x", data, weights="w")).query("check != 'serial'")
    expected = checks_of(mctm("y1 + y2 ~ x", repeated)).query("check != 'serial'")
    tables = [own.set_index(["check", "subject"]).sort_index() for own in (weighted, expected)]
    pd.testing.assert_frame_equal(*(own[["observed", "fitted"]] for own in tables), atol=0.01, rtol=0.01)
