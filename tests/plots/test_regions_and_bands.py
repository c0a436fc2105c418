from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose

from mctmstat import MctmError, datasets, mctm, plots

CHILDREN = datasets.nhanes().query("6 <= age < 16").dropna(subset=["height_cm", "weight_kg"])


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return mctm("height_cm + weight_kg ~ ns(age, 3) * sex", CHILDREN, warp={"weight_kg": "log"})


def drawn_rows(ax):
    return sorted(map(tuple, np.asarray(ax.collections[0].get_offsets())))


def rows_of(query, columns):
    return sorted(map(tuple, CHILDREN.query(query)[columns].to_numpy(float)))


def test_contours_at_all_covariates_are_the_regions_over_the_matching_rows(fit):
    at = {"age": 10, "sex": "female"}
    ax = plots.contours(fit, at=at)
    assert drawn_rows(ax) == rows_of("age == 10 and sex == 'female'", ["height_cm", "weight_kg"])
    for level, path in zip([0.95, 0.8, 0.5], ax.collections[1].get_paths(), strict=True):
        assert_allclose(path.vertices, fit.region(level, at))
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")


def test_contours_at_some_covariates_hold_their_share_of_those_rows(fit):
    ax = plots.contours(fit, at={"age": 12.5})
    assert "rows with age 12 to 13" in " ".join(ax.get_title().split())
    draws = fit.sample(4000, {"age": 12.5, "sex": ["female", "male"]}, seed=1)
    shares = [path.contains_points(draws).mean() for path in ax.collections[1].get_paths()]
    assert_allclose(shares, [0.95, 0.8, 0.5], atol=0.02)


@pytest.mark.parametrize("x", [-2.5, 2.5])
def test_contours_hold_their_shares_for_a_narrow_group_at_the_edge(x):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=3000), "g": rng.random(3000) < 0.5})
    table["a"], table["b"] = np.exp(table["x"].to_numpy() + rng.normal(size=(2, 3000)) / 30)
    narrow = mctm("a + b ~ x + g", table, warp="log", order=1)
    ax = plots.contours(narrow, at={"x": x})
    draws = narrow.sample(4000, {"x": x, "g": [False, True]}, seed=1)
    shares = [path.contains_points(draws).mean() for path in ax.collections[1].get_paths()]
    assert_allclose(shares, [0.95, 0.8, 0.5], atol=0.02)


def inside(path, points):
    """Whether points lie within an odd number of the path's rings, and so not in a hole."""
    return sum(Path(ring).contains_points(points) for ring in path.to_polygons()) % 2 == 1


@pytest.mark.parametrize("plot", ["contours", "pairs"])
@pytest.mark.parametrize(
    ("formula", "noise"),
    [("a + b ~ x + z", 0.04), ("a + b ~ x + z", 0.002), ("a + c ~ x", 0.01), ("a + c ~ g", 0.0005)],
    ids=["a lump for each row", "a spike for each row", "beads on a line", "a thin ridge"],
)
def test_averaged_regions_hold_their_shares_when_the_responses_are_nearly_fixed(formula, noise, plot):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["x", "z"]).assign(g=rng.random(3000) < 0.5)
    table[["a", "b", "c"]] = table[["x", "z", "x"]].to_numpy() + noise * rng.normal(size=(3000, 3))
    narrow = mctm(formula, table, warp=None, order=1)
    ax = plots.contours(narrow) if plot == "contours" else plots.pairs(narrow)[1, 0]
    draws = narrow.sample(10, table, seed=1)
    shares = [inside(path, draws).mean() for path in ax.collections[1].get_paths()]
    assert_allclose(shares, [0.95, 0.8, 0.5], atol=0.02)


def test_a_small_group_has_its_share_of_the_averaged_density():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.arange(4000) < 4})
    table["a"] = rng.normal(size=4000) + 3 * table["g"]
    grouped = mctm("a ~ g", table, warp=None, order=1, cov_type="model")
    (ax,) = plots.margins(grouped)
    grid, drawn = ax.lines[0].get_data()
    common, rare = (grouped.pdf({"a": grid, "g": level}) for level in [False, True])
    assert_allclose(drawn, 0.999 * common + 0.001 * rare)


@pytest.mark.filterwarnings("ignore::mctmstat.MctmWarning")
@pytest.mark.parametrize("as_source", [False, True])
def test_a_rare_level_of_a_large_table_is_found(as_source):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200_000, 2)), columns=["a", "b"]).assign(g="common")
    table.loc[[5, 150_000], "g"] = "rare"
    large = mctm("a + b ~ g", (lambda: iter([table])) if as_source else table, order=2)
    assert set(drawn_rows(plots.contours(large, at={"g": "rare"}))) <= set(
        map(tuple, table.loc[[5, 150_000], ["a", "b"]].to_numpy())
    )


def test_curves_stay_among_the_matching_rows(fit):
    ax = plots.quantile_curves(fit, "weight_kg", "height_cm", at={"age": 6, "sex": "male"})
    assert ax.lines[0].get_xdata().max() <= CHILDREN.query("age == 6 and sex == 'male'")["height_cm"].max()


@pytest.mark.parametrize("is_one_panel", [True, False])
@pytest.mark.parametrize(
    "plot", [plots.contours, partial(plots.quantile_curves, response="weight_kg", against="height_cm")]
)
def test_a_second_plot_keeps_the_first_in_view(fit, plot, is_one_panel):
    _, (first, second) = plt.subplots(1, 2, sharex=True, sharey=True)
    plot(fit, at={"age": 6, "sex": "female"}, ax=first)
    alone = first.viewLim.frozen()
    plot(fit, at={"age": 15, "sex": "male"}, ax=first if is_one_panel else second)
    assert_allclose(first.viewLim.p0, alone.p0)
    assert alone.x1 < 150 < 180 < first.viewLim.x1


def test_names_stay_with_their_curves_when_the_limits_change(fit):
    ax = plots.quantile_curves(fit, "height_cm", "age", [0.1, 0.9], at={"sex": "female"})
    ax.set_ylim(0, 250)
    ax.figure.canvas.draw()
    for name, curve in zip(ax.texts, ax.lines, strict=True):
        _, end = ax.transData.transform(curve.get_xydata()[-1])
        assert name.get_window_extent().containsy(end)


def test_limits_and_a_legend_of_the_users_are_no_earlier_plot():
    table = CHILDREN.assign(tonnes=CHILDREN["weight_kg"] / 1000, seen=CHILDREN["sex"] == "male")
    _, ax = plt.subplots()
    ax.set_ylim(bottom=0)
    ax.legend(ax.plot([], []), ["mine"])
    plots.quantile_curves(mctm("Surv(tonnes, seen) ~ age", table), "tonnes", "age", ax=ax)
    assert ax.get_ylim()[1] < 0.3
    assert ax.get_legend().get_texts()[0].get_text() == "mine"


@pytest.mark.parametrize("at", [None, {"g": True}])
def test_the_dots_of_a_sorted_source_come_from_all_its_parts(at):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": np.linspace(0, 1, 30_000), "y": rng.normal(size=30_000)})
    table["g"] = rng.random(30_000) < 0.5
    parts = mctm("y ~ x + g", lambda: (table[start : start + 5000] for start in range(0, 30_000, 5000)))
    x, _ = np.transpose(drawn_rows(plots.quantile_curves(parts, "y", "x", at=at)))
    assert_allclose(np.quantile(x, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.03)


def test_an_event_in_at_censors_a_given_response_and_otherwise_only_picks_dots():
    censored = mctm(
        "Surv(height_cm, seen) + weight_kg ~ age", CHILDREN.assign(seen=CHILDREN["sex"] == "male")
    )
    at = {"height_cm": 140, "seen": False}
    ages, drawn = plots.quantile_curves(censored, "weight_kg", "age", [0.5], at=at).lines[0].get_data()
    assert_allclose(drawn, censored.given("height_cm").quantile(0.5, at | {"age": ages})[0.5])
    ax = plots.quantile_curves(censored, "height_cm", "age", at={"seen": True})
    assert drawn_rows(ax) == rows_of("sex == 'male'", ["age", "height_cm"])
    assert "(only the dots at seen = True)" in " ".join(ax.get_title().split())


def test_the_title_says_on_what_the_dots_are_not_matched(fit):
    def title(**at):
        return " ".join(plots.quantile_curves(fit, "weight_kg", "height_cm", at=at).get_title().split())

    assert title().endswith("(dots not matched on age, sex)")
    assert title(age=12.5).endswith("(rows with age 12 to 13; dots not matched on sex)")
    assert title(age=np.nan) == title()
    assert title(age=12, sex="male") == "Fitted quantiles, at age = 12, sex = male"


def test_curves_take_a_response_in_at_as_given(fit):
    at = {"height_cm": 140, "sex": "male"}
    ages, drawn = plots.quantile_curves(fit, "weight_kg", "age", [0.9], at=at).lines[0].get_data()
    assert_allclose(drawn, fit.given("height_cm").quantile(0.9, at | {"age": ages})[0.9])


@pytest.mark.parametrize(
    "plot",
    [
        lambda fit: plots.contours(fit, "height_cm", "weight_kg"),
        lambda fit: plots.quantile_curves(fit, "weight_kg", "height_cm"),
    ],
)
@pytest.mark.parametrize("left", ["Surv(height_cm, seen) + weight_kg", "height_cm + Surv(weight_kg, seen)"])
def test_censored_rows_are_marked(plot, left):
    table = CHILDREN.assign(seen=CHILDREN["sex"] == "male")
    ax = plot(mctm(f"{left} ~ 1", table))
    crosses = sorted(map(tuple, np.asarray(ax.collections[1].get_offsets())))
    assert drawn_rows(ax) == rows_of("sex == 'male'", ["height_cm", "weight_kg"])
    assert crosses == rows_of("sex == 'female'", ["height_cm", "weight_kg"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["censored"]


def test_averaged_lines_close_around_the_small_values_of_skewed_responses():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(0, 1.5, (1000, 2)), columns=["a", "b"]).assign(x=rng.random(1000))
    ax = plots.contours(mctm("a + b ~ x", table, warp="log", order=1))
    for path in ax.collections[1].get_paths():
        assert_allclose(path.vertices[0], path.vertices[-1])


def test_lines_that_reach_far_below_the_data_do_not_squeeze_it():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(0, 4, (1000, 2)), columns=["a", "b"]).assign(g=rng.random(1000) < 0.5)
    ax = plots.contours(mctm("a + b ~ g", table, warp="log", order=1), at={"g": True})
    assert ax.collections[1].get_paths()[0].vertices.min() < table["a"].min() / 1e4
    assert ax.get_xlim()[0] > table["a"].min() / 100


@pytest.mark.parametrize("at", [{"sex": "girl"}, {"height_cm": 140}, {"age": [8, 9]}, {"age": "ten"}])
def test_contours_refuse_what_no_row_can_match(fit, at):
    with pytest.raises(MctmError):
        plots.contours(fit, at=at)


def test_bands_are_the_quantiles_intervals(fit):
    ax = plots.quantile_curves(fit, "height_cm", "age", [0.1, 0.9], at={"sex": "male"}, level=0.8)
    assert drawn_rows(ax) == rows_of("sex == 'male'", ["age", "height_cm"])
    ends = fit.conf_int(lambda d: d.marginal("height_cm").quantile(0.9, {"age": 6, "sex": "male"}), 0.8)
    outline = ax.collections[2].get_paths()[0].vertices
    assert_allclose(np.unique(outline[outline[:, 0] == 6, 1]), ends[["lower", "upper"]].iloc[0])


def test_a_counts_bands_come_from_a_bootstrap():
    counted = mctm("Count(k) ~ age", CHILDREN.assign(k=CHILDREN["weight_kg"] // 10))
    with pytest.raises(MctmError, match="bootstrap="):
        plots.quantile_curves(counted, "k", "age", level=0.9)
    ax = plots.quantile_curves(counted, "k", "age", [0.5], bootstrap=counted.bootstrap(50, seed=1))
    assert len(ax.collections) == 2


def test_on_a_log_axis_areas_are_still_probabilities(fit):
    (ax,) = plots.margins(fit, "weight_kg")
    x, density = ax.lines[0].get_data()
    heights, edges, _ = ax.patches[0].get_data()
    assert ax.get_xscale() == "log"
    assert_allclose([np.trapezoid(density, np.log(x)), heights @ np.diff(np.log(edges))], 1, atol=0.01)


LONG = [
    "standing height in centimetres, measured without shoes at the first visit",
    "body weight, in kilograms",
]
PLOTS = {
    "contours": lambda fit: plots.contours(fit, at={"age": 10.5, "sex": "female"}),
    "pairs": plots.pairs,
    "margins": plots.margins,
    "qq": plots.qq,
    "worm": lambda fit: plots.worm(fit, by="sex"),
    "effect": lambda fit: plots.effect(fit, "age"),
    "correlations": plots.correlation_matrix,
    "quantiles": lambda fit: plots.quantile_curves(fit, LONG[1], LONG[0], [0.01, 0.03, 0.975, 0.99]),
}


@pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)
def test_no_label_is_clipped(plot):
    table = CHILDREN.rename(columns=dict(zip(["height_cm", "weight_kg"], LONG, strict=True)))
    figure = np.ravel(plot(mctm(f"`{LONG[0]}` + `{LONG[1]}` ~ age + sex", table, warp="log")))[0].figure
    figure.canvas.draw()
    for ax in figure.axes:
        for text in [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]:
            if text.get_text() and ax.axison:
                corners = text.get_window_extent().corners()
                assert all(figure.bbox.contains(*corner) for corner in corners), text.get_text()
