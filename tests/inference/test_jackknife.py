import pickle

import numpy as np
import pytest
from helpers import FORMULA, MODELS, chunks, clustered, correlated, half_widths
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import MctmError, MctmWarning, build_coreset, load, mctm

LINE = {"order": 2, "warp": None, "support": (-3, 3)}  # the same basis, whichever rows are left out


def by_refits(formula, data, units, **options):
    """The jackknife's standard errors of the shifts, the long way."""
    estimate = mctm(formula, data, **options).params.filter(like="beta")
    moves = [
        mctm(formula, data[units != unit], **options).params[estimate.index] - estimate for unit in set(units)
    ]
    return np.sqrt((1 - 1 / len(moves)) * np.sum(np.square(moves), axis=0))


@pytest.mark.parametrize("form", [lambda data: data, chunks])
@pytest.mark.parametrize("sizes", [[60] * 12, 200 // np.arange(1, 31)])
def test_it_is_the_spread_of_fits_without_each_cluster(form, sizes):
    data = clustered(sizes, seed=1)
    fit = mctm("y1 + y2 ~ x", form(data), cluster="c", cov_type="jackknife", adapt=False, **LINE)
    assert_allclose(fit.bse.filter(like="beta"), by_refits("y1 + y2 ~ x", data, data["c"], **LINE), rtol=0.05)


@pytest.mark.parametrize("options", [{}, {"weights": "w", "weight_type": "sampling"}, {"link": "logit"}])
def test_it_is_the_spread_of_fits_without_each_row(options):
    rng = np.random.default_rng(1)
    data = correlated(60, 0.5, seed=2).assign(x=rng.lognormal(0, 1.5, 60), w=rng.lognormal(size=60))
    fit = mctm("y1 + y2 ~ x", data, cov_type="jackknife", adapt=False, **LINE, **options)
    expected = by_refits("y1 + y2 ~ x", data, data.index, **LINE, **options)
    assert_allclose(fit.bse.filter(like="beta"), expected, rtol=0.02)


def test_a_source_too_large_to_hold_takes_single_steps_and_says_so(monkeypatch):
    data = clustered([60] * 12, seed=1)
    exact = mctm("y1 + y2 ~ x", data, cluster="c", cov_type="jackknife", **LINE).bse
    monkeypatch.setattr("mctmstat.core.rows.READ_NUMBERS", 0)
    stepped = mctm("y1 + y2 ~ x", chunks(data), cluster="c", cov_type="jackknife", **LINE)
    with pytest.warns(MctmWarning, match="too large to refit"):
        assert "too large to refit" in stepped.summary().notes[0]
    assert (stepped.bse / exact).filter(like="beta").between(1, 1.1).all()


def test_frequencies_are_repeated_rows(table):
    table = table[:40]
    weighted = mctm("y2 + y3 ~ x", table, weights="w", cov_type="jackknife", **LINE)
    repeated = mctm("y2 + y3 ~ x", table.loc[table.index.repeat(table["w"])], cov_type="jackknife", **LINE)
    assert_allclose(weighted.conf_int(), repeated.conf_int(), atol=1e-4)


def test_intervals_and_p_values_take_t_on_the_effective_number():
    data = clustered([60] * 12, seed=1)
    fit = mctm("y1 + y2 ~ x", data, cluster="c", cov_type="jackknife", order=1, warp=None)
    tables = fit.summary().tables
    shift = tables["coefficients"].loc["beta[y1,x]"]
    assert_allclose(shift["df"], tables["units"].loc["x", "effective"], rtol=0.1)
    assert_allclose(shift["upper"] - shift["estimate"], stats.t.ppf(0.975, shift["df"]) * shift["std_error"])
    assert_allclose(shift["p_value"], 2 * stats.t.sf(abs(shift["z"]), shift["df"]))
    assert_allclose(fit.conf_int(lambda d: d.params), fit.conf_int(), atol=1e-4)


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_on_many_even_rows_it_is_near_the_sandwich(table, options):
    fit = mctm(FORMULA, table, cov_type="jackknife", **options)
    sandwich = np.sqrt(np.diag(fit.cov_params("sandwich")))
    assert np.median(fit.bse[sandwich > 0] / sandwich[sandwich > 0]) - 1 == pytest.approx(
        0, abs=len(fit.params) / len(table)
    )


def test_it_covers_with_a_dozen_clusters_where_the_sandwich_does_not():
    covered = []
    for seed in range(200):
        fit = mctm(
            "y2 ~ x", clustered([10] * 12, seed), cluster="c", cov_type="jackknife", order=1, warp=None
        )
        estimate, _, upper = fit.conf_int().loc["beta[y2,x]"]
        with pytest.warns(MctmWarning, match="only 12 clusters"):
            sandwich = fit.cov_params("sandwich").iloc[-1, -1] ** 0.5
        covered.append([abs(estimate) < upper - estimate, abs(estimate) < 1.96 * sandwich])
    by_jackknife, by_sandwich = np.mean(covered, axis=0)
    assert by_jackknife >= 0.91
    assert by_sandwich < 0.9


def test_a_level_that_one_cluster_holds_has_no_interval():
    data = clustered([20] * 40, seed=1).eval("g = c == 7")
    fit = mctm("y1 + y2 ~ x + g", data, cluster="c", cov_type="jackknife")
    with pytest.warns(MctmWarning, match=r"variance of 'beta\[y1,g.*cannot be estimated"):
        lost = fit.conf_int()["lower"].isna()
    assert lost.equals(lost.index.to_series().str.contains(",g"))
    with pytest.warns(MctmWarning, match="cannot be estimated"):
        medians = fit.conf_int(lambda d: d.marginal("y1").quantile(0.5, {"x": [0, 0], "g": [False, True]}))
    assert medians["lower"].isna().tolist() == [False, True]


@pytest.mark.parametrize("seed", range(5))
def test_nor_has_a_scale_term_that_one_cluster_holds(seed):
    data = clustered([20] * 60, seed).eval("v = c == 0")
    fit = mctm("y1 ~ 1", data, cluster="c", scale="v", cov_type="jackknife", adapt=False)
    with pytest.warns(MctmWarning, match="cannot be estimated"):
        assert fit.bse.isna().tolist() == [False] * 7 + [True]


def test_with_every_parameter_fixed_there_is_no_error(table):
    fixed = mctm("y1 + y2 ~ x", table, order=2).params.to_dict()
    assert not mctm("y1 + y2 ~ x", table, order=2, fixed=fixed, cov_type="jackknife").bse.any()


def test_the_advice_works_when_the_rows_are_gone(tmp_path):
    data = clustered([60] * 12, seed=1)
    path = tmp_path / "saved.mctm"
    fit = mctm("y1 + y2 ~ x", data, cluster="c", cov_type="jackknife")
    build_coreset("y1 + y2 ~ x", data, "calibrated", 300, cluster="c", seed=1).save(path)
    assert_allclose(mctm("y1 + y2 ~ x", coreset=load(path), cov_type="jackknife").bse, fit.bse, atol=1e-5)
    fit.save(path)
    assert str(load(path).summary()) == str(fit.summary())
    from_source = mctm("y1 + y2 ~ x", chunks(data), cluster="c", cov_type="jackknife")
    assert pickle.loads(pickle.dumps(from_source)).bse.equals(from_source.bse)


def test_without_the_rows_or_a_need_for_it_the_error_says_what_to_do(table):
    coreset = build_coreset(FORMULA, table, "calibrated", 200, seed=1)
    with pytest.raises(MctmError, match=r"needs all the rows.*data, coreset="):
        mctm(FORMULA, coreset=coreset, cov_type="jackknife")
    advised = mctm(FORMULA, table, coreset=coreset, cov_type="jackknife")
    assert_allclose(advised.bse, mctm(FORMULA, table, cov_type="jackknife").bse, atol=1e-5)


def test_it_widens_the_intervals_of_a_small_sampled_coreset():
    data = correlated(5000, 0.5, seed=1)
    coreset = build_coreset("y1 + y2 ~ 1", data, "uniform", 30, seed=1, adapt=False)
    with pytest.warns(MctmWarning, match="raise k"):
        sandwich = mctm("y1 + y2 ~ 1", coreset=coreset, cov_type="sandwich").conf_int("correlation")
    widened = mctm("y1 + y2 ~ 1", coreset=coreset).conf_int("correlation")
    assert 1.05 < half_widths(widened) / half_widths(sandwich) < 2
