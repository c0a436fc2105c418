"""Regions of highest density, against the normal closed form and against draws."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import MctmError, MctmWarning, datasets, mctm
from mctmstat.prediction import regions
from mctmstat.prediction.density_levels import DensityLevels

LINEAR = {"order": 1, "warp": None}
DRAWS = 60_000  # whose shares have a standard error of at most 0.002


def normal_table(correlation, size=2, rows=1500):
    rng = np.random.default_rng(0)
    y = rng.multivariate_normal(np.zeros(size), correlation + (1 - correlation) * np.eye(size), rows)
    return pd.DataFrame(y, columns=[*"abcdefgh"][:size])


def distances(table, points):
    """Squared, and by the normal fit's covariance."""
    centred = (points - table.mean()).to_numpy()
    return np.einsum("ni,ij,nj->n", centred, np.linalg.inv(table.cov(ddof=0)), centred)


def rings_of(region):
    return [ring.to_numpy() for _, ring in region.groupby("ring")]


def inside(region, points):
    """A point in a hole lies within two rings."""
    return sum(Path(ring).contains_points(points) for ring in rings_of(region)) % 2 == 1


def signed_area(ring):
    x, y = ring.T
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


@pytest.mark.parametrize("correlation", [0, -0.7, 0.999])
@pytest.mark.parametrize("level", [0.05, 0.5, 0.95, 0.999])
def test_a_normal_region_is_its_ellipse(correlation, level):
    table = normal_table(correlation)
    region = mctm("a + b ~ 1", table, **LINEAR).region(level)
    (ring,) = rings_of(region)
    assert region.index.names == ["row", "ring", "point"]
    assert_allclose(stats.chi2.cdf(distances(table, region), 2).mean(), level, atol=0.004)
    area = np.pi * stats.chi2.ppf(level, 2) * np.sqrt(np.linalg.det(table.cov(ddof=0)))
    assert_allclose(signed_area(ring), area, rtol=0.05 if correlation == 0.999 else 0.003)
    assert (ring[0] == ring[-1]).all()


@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_normal_levels_are_chi_squared_also_far_out(size):
    table = normal_table(0.4, size)
    fit = mctm(" + ".join(table) + " ~ 1", table, **LINEAR)
    exact = stats.chi2.cdf(distances(table, table), size)
    found = fit.region_level(table)
    assert_allclose(found, exact, atol=0.002)
    far = exact > 0.99
    assert_allclose(1 - found[far], 1 - exact[far], rtol=0.02)


def clusters():
    rng = np.random.default_rng(1)
    centres = np.array([[0, 0], [9, 1], [4, 8]])[rng.choice(3, 900, p=[0.5, 0.3, 0.2])]
    return pd.DataFrame(centres + rng.normal(size=(900, 2)), columns=[*"ab"])


def with_covariate():
    table = np.exp(normal_table(0.6, 3))
    x = np.random.default_rng(2).normal(size=len(table))
    return table.assign(a=table["a"] * np.exp(x), x=x, level=table["c"] > 1.5)


CASES = {
    "skewed": lambda: (mctm("a + b ~ 1", with_covariate(), warp="log", link="logit"), None),
    "t": lambda: (mctm("a + b ~ x", with_covariate(), warp="log", copula="t", fixed={"df": 2}), {"x": 1.0}),
    "clusters": lambda: (mctm("a + b ~ 1", clusters(), copula="mixture", components=3), None),
    "bimodal margins": lambda: (mctm("a + b ~ 1", clusters(), basis="spline", order=14), None),
    "given a value": lambda: (mctm("a + b + c ~ x", with_covariate()).given("c"), {"x": 0.0, "c": 3.0}),
    "given a level": lambda: (mctm("a + b + level ~ 1", with_covariate()).given("level"), {"level": True}),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_regions_and_levels_hold_on_draws(case):
    law, newdata = case()
    draws = law.sample(DRAWS, newdata, seed=1).reset_index(drop=True)
    levels = law.region_level(draws.assign(**(newdata or {})))
    assert stats.kstest(levels, "uniform").statistic < 0.008
    for level in (0.5, 0.95):
        is_inside = inside(law.region(level, newdata), draws.to_numpy())
        assert abs(is_inside.mean() - level) < 0.008
        assert (is_inside != (levels < level)).mean() < 0.005


def test_a_region_comes_in_pieces_and_may_have_a_hole():
    pieces = rings_of(mctm("a + b ~ 1", clusters(), copula="mixture", components=3).region(0.9))
    areas = [signed_area(ring) for ring in pieces]
    assert len(areas) == 3
    assert areas == sorted(areas, reverse=True)
    assert min(areas) > 0

    rng = np.random.default_rng(0)
    circle = np.exp(2j * np.pi * rng.random(1500)) * rng.normal(1, 0.12, 1500)
    fit = mctm("a + b ~ 1", {"a": circle.real, "b": circle.imag}, copula="mixture", components=8)
    region = fit.region(0.9)
    assert [np.sign(signed_area(ring)) for ring in rings_of(region)] == [1, -1]
    assert abs(inside(region, fit.sample(DRAWS, seed=1).to_numpy()).mean() - 0.9) < 0.008


def test_each_row_has_its_own_region_and_a_missing_one_has_none():
    table = with_covariate()
    fit = mctm("a + b ~ x", table, warp="log")
    new = pd.DataFrame({"x": [-1, np.nan, 1], "a": 1.0, "b": 1.0}, index=pd.Index([*"pqr"], name="who"))
    region = fit.marginal("b", "a").region(0.8, new)
    assert region.index.names == ["who", "ring", "point"]
    assert list(region) == ["b", "a"]
    assert region.loc["q"].isna().all(axis=None)
    for who in "pr":
        assert_allclose(fit.region_level(region.loc[who].assign(x=new.loc[who, "x"])), 0.8, atol=0.004)
    levels = fit.region_level(new)
    assert levels.isna().tolist() == [False, True, False]
    assert_allclose(levels["r"], fit.region_level(new[2:])["r"], rtol=1e-9)
    assert fit.region_level({"x": 0, "a": -1, "b": 1})[0] == 1
    assert fit.region(0.8, new[:0]).empty


def test_rows_with_one_law_share_the_points_that_give_their_levels(table, spy):
    fit = mctm("y1 + y2 ~ g", table)
    rows = table[:8]
    alone = [fit.region_level(rows[i : i + 1]).iloc[0] for i in range(len(rows))]
    laws = spy(DensityLevels, "of")
    assert_allclose(fit.region_level(rows), alone, rtol=1e-9)
    assert len(laws) == rows["g"].nunique()


def test_the_level_of_a_combination_adds_up_the_likelier_ones():
    penguins = datasets.penguins().dropna()
    table = pd.DataFrame({name: penguins[name].rank() // 90 for name in ("bill_length_mm", "body_mass_g")})
    table = table.set_axis([*"ab"], axis=1).astype(int).astype(pd.CategoricalDtype(ordered=True))
    fit = mctm("a + b ~ 1", table)
    cells = pd.MultiIndex.from_product([range(4)] * 2, names=[*"ab"]).to_frame(index=False)
    masses = fit.pdf(cells).to_numpy()
    assert_allclose(fit.region_level(cells), (masses > masses[:, None]) @ masses, atol=0.002)
    with pytest.raises(MctmError, match="no boundary"):
        fit.region(0.9)


def test_the_delta_method_gives_a_level_the_interval_of_its_closed_form():
    fit = mctm("a + b ~ 1", normal_table(0.5, rows=300), **LINEAR)
    point = {"a": 1.0, "b": -0.5}
    found = fit.conf_int(lambda d: d.region_level(point))
    expected = fit.conf_int(
        lambda d: stats.chi2.cdf((d.normal_scores(point) ** 2).sum(axis=1), 2), scale="logit"
    )
    assert_allclose(found, expected, atol=0.001)


def test_a_boundarys_points_have_no_intervals():
    fit = mctm("a + b ~ 1", normal_table(0.5, rows=300), **LINEAR)
    for source in [fit, fit.bootstrap(200, seed=1)]:
        with pytest.raises(MctmError, match="interval of region_level"):
            source.conf_int(lambda d: d.region(0.9))


def test_a_transformed_responses_boundary_can_be_passed_back():
    fit = mctm("exp(a) + b ~ 1", normal_table(0.5, rows=300))
    assert_allclose(fit.region_level(fit.region(0.9).iloc[::50]), 0.9, atol=0.01)


def test_bad_questions_are_refused_and_a_rough_boundary_is_told(monkeypatch):
    fit = mctm("a + b + c ~ 1", normal_table(0.99, 3))
    with pytest.raises(MctmError, match=r"marginal\('a', 'b'\)"):
        fit.region(0.9)
    with pytest.raises(MctmError, match="Use quantile"):
        fit.marginal("a").region(0.9)
    with pytest.raises(MctmError, match="between 0 and 1"):
        fit.marginal("a", "b").region(95)
    monkeypatch.setattr(regions, "NODES", (30,))
    with pytest.warns(MctmWarning, match="too thin"):
        fit.marginal("a", "b").region(0.9)
