"""Smooths of two covariates, and scales that must not collapse, against known truth."""

import numpy as np
import pandas as pd
import pytest
from helpers import chunks
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import MctmError, MctmWarning, load, mctm, plots
from mctmstat.core.surfaces import ThinPlate

LINEAR = {"order": 1, "warp": None, "adapt": False}


def hills(x, z):
    return 2 * np.exp(-12 * ((x - 0.3) ** 2 + (z - 0.6) ** 2)) - np.sin(5 * x * z)


def field(n=1200, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, n))
    noise = rng.normal(size=n) / 2
    return pd.DataFrame(
        {"x": x, "z": z, "y": hills(x, z) + noise, "noise": noise, "g": rng.choice(["u", "v"], n)}
    )


DATA, OTHERS = field(), field(60, 1)


@pytest.mark.parametrize("term", ["s(x, z)", "te(x, z)"])
def test_a_surface_and_its_band_find_the_truth(term, tmp_path):
    fit = mctm(f"y ~ {term}", DATA, **LINEAR)
    band = fit.conf_int(lambda d: d.quantile(0.5, OTHERS)).to_numpy().T
    truth = hills(OTHERS["x"], OTHERS["z"]).to_numpy()
    assert np.std(band[0] - truth) < 0.12
    assert ((band[1] < truth) & (truth < band[2])).mean() > 0.9
    assert 20 < fit.edf.item() < 70
    assert fit.wald_test(term)["p_value"] < 1e-20
    assert mctm(f"noise ~ {term}", DATA, **LINEAR).wald_test(term)["p_value"] > 0.05
    fit.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").cdf(OTHERS), fit.cdf(OTHERS))
    assert_allclose(mctm(f"y ~ {term}", chunks(DATA[::-1]), **LINEAR).cdf(OTHERS), fit.cdf(OTHERS), atol=1e-4)


def test_a_thin_plates_roughness_is_its_bending_energy():
    plate = ThinPlate.of(np.random.default_rng(0).random((2, 40)), 8)
    x, z = np.meshgrid(*[np.sinh(np.linspace(-6, 6, 500)) / 6 + 0.5] * 2, indexing="ij")
    surfaces = plate(np.array([x.ravel(), z.ravel()])).reshape(-1, *x.shape)
    slopes = np.gradient(surfaces, x[:, 0], z[0], axis=(1, 2))
    bends = np.array([np.gradient(own, x[:, 0], z[0], axis=(1, 2)) for own in slopes])
    energies = np.einsum("abfxz,abgxz,x,z->fg", bends, bends, *[np.gradient(z[0])] * 2, optimize=True)
    relative = energies / np.sqrt(np.outer(plate.roughness, plate.roughness))
    assert_allclose(relative / relative[0, 0], np.eye(5), atol=0.03)


def test_a_tensor_product_ignores_units_and_has_a_smoothness_for_each_covariate():
    data = DATA.assign(y=np.sin(9 * DATA["x"]) * DATA["z"] + DATA["noise"] / 3)
    fit = mctm("y ~ te(x, z)", data, **LINEAR)
    assert_allclose(mctm("y ~ te(I(1e6 * x - 5), z)", data, **LINEAR).cdf(data), fit.cdf(data), atol=1e-4)
    (smoothness,) = fit._design.model.smoothness.values()
    assert smoothness.balance > 100
    with pytest.warns(MctmWarning, match=r"Write te\(I\(100 \* x\), z, k=20\)"):
        mctm("y ~ s(I(100 * x), z, k=20)", data, **LINEAR)


def test_a_periodic_side_repeats():
    fit = mctm("y ~ te(x, z, period=c(1, NULL), k=c(6, 5))", DATA, **LINEAR)
    assert_allclose(fit.cdf(OTHERS.assign(x=OTHERS["x"] + 3)), fit.cdf(OTHERS))


def test_surfaces_stand_wherever_a_curve_can_and_are_drawn_as_maps():
    data = DATA.assign(y=DATA["y"].where(DATA["g"] == "u", DATA["noise"]), other=np.roll(DATA["noise"], 1))
    formulas = ["y ~ s(x, z, by=g, k=30)", "other ~ 1"]
    fit = mctm(formulas, data, scale={"y": "s(x, z, k=10)"}, dependence="te(x, z, k=5)", **LINEAR)
    assert fit.edf.iloc[0] > 15 > 6 > fit.edf.iloc[1:].max()
    maps = plots.effect(fit, "s(x, z, by=g, k=30)")
    assert [ax.get_title()[-1] for ax in maps] == ["u", "v"]
    assert maps[0].collections[0].zmax > 2 > maps[1].collections[0].zmax


def test_an_empty_corner_warns_although_both_covariates_are_in_range():
    fit = mctm("y ~ s(x, z, k=20)", DATA.query("x + z < 1"), **LINEAR)
    fit.mean(OTHERS.query("x + z < 1"))
    with pytest.warns(MctmWarning, match=r"\(0.9, 0.9\) in s\(x, z, k=20\), far from"):
        fit.mean({"x": 0.9, "z": 0.9})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("te(x)", "needs two covariates"),
        ("s(x, 12)", "Cannot read"),
        ("s(x, z, noise)", "Cannot read"),
        ("s(x, g)", "holds text"),
        ("s(x, I(2 * x))", "lie on a line"),
        ("s(x, z, period=1)", "cannot be periodic"),
        ("te(x, z, k=40)", "for each side"),
        ("te(x, z):g", "part of the interaction"),
    ],
)
def test_a_bad_surface_is_named(term, message):
    with pytest.raises(MctmError, match=message):
        mctm(f"y ~ {term}", DATA, **LINEAR)


def test_smooths_in_a_scale_do_not_collapse_on_few_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1090, 4)), columns=["y", "a", "b", "c"])
    data["y"] += np.sin(2 * data["a"]) + data["b"] ** 2
    terms = "s(a) + s(b) + s(c)"
    plain, scaled = (mctm(f"y ~ {terms}", data[:130], scale=scale) for scale in (None, terms))
    others = data[130:].query("abs(a) < 2 and abs(b) < 2 and abs(c) < 2")
    assert scaled.converged
    assert scaled.logpdf(others).mean() > plain.logpdf(others).mean() - 0.1


def test_a_strong_scale_is_not_shrunk_beside_smooths():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (300, 4)), columns=list("abcd"))
    data["y"] = np.sin(2 * data["a"]) + 0.3 * np.exp(1.5 * data["a"]) * rng.normal(size=300)
    fit = mctm("y ~ s(a) + s(b) + s(c) + s(d)", data, scale="a + b + c + d", order=1, warp=None)
    _, lower, upper = fit.conf_int().loc["gamma[y,a]"]
    assert -3.5 < lower < -3 < upper < -2.5


def test_a_rare_level_keeps_a_usual_spread_and_a_common_one_gets_its_own():
    rng = np.random.default_rng(0)
    g = np.r_[np.repeat([0, 1], 300), 2, 3, 3]
    data = pd.DataFrame({"y": np.r_[rng.normal(size=600) * (1 + 2 * g[:600]), 1, 2, 2], "g": g})
    fit = mctm("y ~ C(g)", data, scale="C(g)", order=1, warp=None, masses=None)
    spreads = fit.quantile(stats.norm.cdf([0, 1]), {"g": range(4)}).diff(axis=1).iloc[:, 1]
    assert_allclose(spreads[:2], data.groupby("g")["y"].std(ddof=0)[:2], 0.005)
    assert_allclose(spreads[2:], np.sqrt(3), 0.2)
