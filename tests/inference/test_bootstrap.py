import numpy as np
import pytest
from helpers import FORMULA, correlated, half_widths, root_mean_square
from numpy.testing import assert_allclose

from mctmstat import MctmError, MctmWarning, mctm
from mctmstat.estimation.solvers.batch import Refitter

SCHEMES = {
    "full": {},
    "l2hull": {"coreset": "l2hull", "k": 300},
    "calibrated": {"coreset": "calibrated", "k": 150},
}


DESIGNS = {
    "plain": {},
    "frequency": {"weights": "w"},
    "sampling": {"weights": "w", "weight_type": "sampling"},
    "cluster": {"cluster": "site"},
}


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
def test_replicates_depend_on_the_seed_alone(table, scheme, spy):
    fit = mctm(FORMULA, table, seed=1, adapt=False, **scheme)
    batches = spy(Refitter, "together")
    draws = fit.bootstrap(140, seed=1).draws()
    assert len(batches) > 1
    for count in (10, 130):  # which cut the first and the last batch short
        assert_allclose(fit.bootstrap(count, seed=1).draws(), draws[:count], atol=1e-8)
    assert not np.allclose(fit.bootstrap(10, seed=2).draws(), draws[:10])


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_the_bootstrap_agrees_with_the_sandwich(design, scheme):
    rng = np.random.default_rng(1)
    data = correlated(6000, 0.5, seed=2).assign(
        site=np.arange(6000) // 20, w=rng.integers(1, 5, 6000), x=rng.normal(size=6000)
    )
    data["y1"] += rng.normal(size=300)[data["site"]]
    fit = mctm("y1 + y2 ~ x", data.sample(frac=1, random_state=1), order=2, seed=1, **design, **scheme)
    assert root_mean_square(fit.bootstrap(500, seed=1).draws().std() / fit.bse - 1) < 0.08


def test_a_sampled_coresets_errors_match_its_spread_over_seeds():
    data = correlated(30_000, 0.6, seed=1)
    intervals = [
        mctm("y1 + y2 ~ 1", data, adapt=False, coreset="l2hull", k=400, seed=s).conf_int("correlation")
        for s in range(80)
    ]
    spread = np.std([interval["estimate"] for interval in intervals])
    assert_allclose(np.mean([half_widths(interval) for interval in intervals]) / 1.96, spread, rtol=0.2)


def test_k_gives_the_full_datas_precision_for_any_function(flights):
    def questions(d):
        return [
            *d.marginal("arr_delay").quantile([0.1, 0.9]).iloc[0],
            d.sf({"dep_delay": 60, "arr_delay": 60})[0],
            d.correlation().iloc[0, 1],
        ]

    fit = mctm("dep_delay + arr_delay ~ 1", flights.dropna().sample(frac=1, random_state=1), adapt=False)
    boot = fit.bootstrap(400, k=500, seed=1)
    assert (
        root_mean_square(
            half_widths(boot.conf_int(questions, method="normal")) / half_widths(fit.conf_int(questions)) - 1
        )
        < 0.08
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w"},
        {"dependence": "x"},
        {"coreset": "calibrated", "k": 100},
        {"coreset": "l2", "k": 250},
    ],
)
def test_the_parametric_bootstrap_agrees_with_the_inverse_hessian(table, options):
    fit = mctm("y2 + y3 ~ x", table, order=2, cov_type="model", seed=1, **options)
    assert root_mean_square(fit.bootstrap(200, kind="parametric", seed=1).draws().std() / fit.bse - 1) < 0.12


def test_interval_methods(table):
    boot = mctm(FORMULA, table).bootstrap(200, seed=1)
    draws, percentile = boot.draws("kendall"), boot.conf_int("kendall", 0.9)
    assert draws.columns.tolist() == ["kendall[y2,y1]", "kendall[y3,y1]", "kendall[y3,y2]"]
    assert_allclose(draws, 2 / np.pi * np.arcsin(boot.draws("correlation")))
    assert_allclose(percentile[["lower", "upper"]], draws.quantile([0.05, 0.95]).T)
    assert_allclose(
        boot.conf_int("kendall", 0.9, method="basic")["lower"],
        2 * percentile["estimate"] - percentile["upper"],
    )
    assert_allclose(
        half_widths(boot.conf_int("kendall", 0.9, method="normal")), 1.644854 * draws.std(), rtol=1e-6
    )
    with pytest.warns(MctmWarning, match="too few"):
        boot.conf_int(level=0.999)


def test_correlation_as_a_function_of_covariates(table):
    boot, ages = mctm("y1 + y2 ~ x", table, dependence="x").bootstrap(50, seed=1), {"x": [-1, np.nan, 1]}
    draws = boot.draws("correlation", ages)
    assert draws.columns.tolist() == [(row, "corr[y2,y1]") for row in range(3)]
    assert_allclose(draws, boot.draws(lambda d: d.correlation(ages).xs("y2", level="response")["y1"]))


def test_failed_replicates_are_counted_and_warned_of(table, monkeypatch):
    fit, together = mctm(FORMULA, table, adapt=False), Refitter.together

    def failing(*arguments):
        params = together(*arguments)
        params[:3] = np.nan
        return params

    monkeypatch.setattr(Refitter, "together", failing)
    with pytest.warns(MctmWarning, match="3 of 60 replicates"):
        boot = fit.bootstrap(60, seed=1)
    assert boot.n_failed == boot.draws("correlation").iloc[:, 0].isna().sum() == 3
    assert boot.conf_int().notna().all(axis=None)
    assert "did not converge" in str(boot.summary())


def test_changed_rows_are_noticed(table):
    original, fit = table.copy(), mctm(FORMULA, table)
    before = fit.bootstrap(5, seed=1).draws()
    table.loc[3, "x"] += 1e-9
    assert fit.bootstrap(5, seed=1).draws().equals(before)  # it runs on the fit's own copy
    with pytest.raises(MctmError, match="does not hold the rows"):
        fit.bootstrap(5, data=table)
    assert fit.bootstrap(5, data=original).n_failed == 0


def test_the_progress_bar_shows_only_when_asked(table, capsys):
    fit = mctm(FORMULA, table)
    fit.bootstrap(5)
    assert capsys.readouterr().err == ""
    fit.bootstrap(5, progress=True)
    assert "5/5" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::RuntimeWarning:arviz.*")
def test_arviz_takes_the_draws(table):
    import arviz

    boot = mctm(FORMULA, table).bootstrap(200, seed=1)
    draws = boot.to_arviz()
    assert set(draws) == {"theta", "beta", "lambda", "corr"}
    summary = arviz.summary(draws, kind="stats", round_to=6)
    assert_allclose(
        float(summary.loc["corr[y2,y1]", "mean"]), boot.draws("correlation")["corr[y2,y1]"].mean(), atol=1e-5
    )
    assert arviz.plot_forest(draws, var_names=["corr", "beta"]) is not None
