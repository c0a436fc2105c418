"""What the caller changes between calls is noticed, and what is the caller's stays as it was."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from mctmstat import CoresetStream, MctmError, MctmWarning, anova, build_coreset, load, mctm
from mctmstat.core.threads import blas_for

PLAIN = {"order": 2, "adapt": False}


@pytest.mark.parametrize("term", ["I(x > limit)", "above(x)", "I(x > settings.limit)"])
def test_a_reused_coreset_follows_a_changed_constant(table, term):
    def above(x):
        return x > limit

    limit = 0
    settings = SimpleNamespace(limit=0)
    sampled = build_coreset(f"y1 ~ {term}", table, "l2", 200, seed=1, **PLAIN)
    calibrated = build_coreset(f"y1 ~ {term}", table, "calibrated", 200, seed=1, **PLAIN)
    assert mctm(f"y1 ~ {term}", coreset=calibrated).coreset is calibrated
    limit = settings.limit = 1
    assert_allclose(
        mctm(f"y1 ~ {term}", coreset=sampled).params, mctm("y1 ~ I(x > 1)", coreset=sampled).params
    )
    with pytest.raises(MctmError, match="calibrated to one model"):
        mctm(f"y1 ~ {term}", coreset=calibrated)


def test_a_reused_coreset_forgets_the_margin_of_a_changed_response(table):
    unit = 1
    coreset = build_coreset("I(y1 * unit) ~ 1", table, k=300, seed=1)
    before = mctm("I(y1 * unit) ~ 1", coreset=coreset).quantile([0.1, 0.9])
    unit = 1000
    assert_allclose(mctm("I(y1 * unit) ~ 1", coreset=coreset).quantile([0.1, 0.9]), unit * before, rtol=0.03)


@pytest.mark.parametrize("response", ["I(y1 * unit)", "scaled(y1)"])
def test_streams_merge_only_if_their_formulas_mean_the_same(table, response):
    def stream(unit):
        scaled = lambda y: y * unit  # noqa: E731, F841
        return CoresetStream(f"{response} + y2 ~ x", k=100)

    for first in (stream(1).update(table), stream(1)):
        with pytest.raises(MctmError, match="The streams differ in"):
            first.merge(stream(100).update(table))
        first.merge(stream(1.0).update(table))


def test_a_stream_notices_a_function_that_changes_on_the_way(table):
    def scaled(y):
        return y * unit

    unit = 1
    stream = CoresetStream("scaled(y1) ~ x", k=100).update(table)
    unit = 100
    with pytest.raises(MctmError, match="has changed on the way"):
        stream.update(table)


def test_streams_merge_whatever_the_order_of_their_dicts(table):
    first, second = (
        CoresetStream("y1 + y2 ~ x", k=100, order=orders).update(table)
        for orders in ({"y1": 2, "y2": 3}, {"y2": 3, "y1": 2})
    )
    assert "1,200 rows" in repr(first.merge(pickle.loads(pickle.dumps(second))))


@pytest.mark.parametrize("formula", ["y1 + y2 ~ 1", "y1 ~ x", "y1 + y2 ~ I(x^2)"])
def test_a_fit_on_a_lent_coreset_knows_its_data(table, formula, tmp_path):
    coreset = build_coreset("y1 + y2 ~ x", table, k=200, seed=1, **PLAIN)
    mctm(formula, coreset=coreset).save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    assert fit.bootstrap(2, kind="parametric", data=table, seed=1).n_failed == 0
    for other in (table.assign(y1=table["y1"] + 0.01), table[:-1]):
        with pytest.raises(MctmError, match="does not hold the rows"):
            fit.bootstrap(2, kind="parametric", data=other)


def test_anova_says_why_models_of_one_size_have_no_test(table):
    with pytest.warns(MctmWarning, match="same number of parameters"):
        result = anova(mctm("y1 ~ x", table, **PLAIN), mctm("y1 ~ y3", table, **PLAIN))
    assert result["p_value"].isna().all()


def test_replicates_without_a_value_are_counted(table):
    fit = mctm("y1 ~ x", table, **PLAIN)
    bootstrap = fit.bootstrap(50, seed=1)
    estimate = fit.params["beta[y1,x]"]
    count = (bootstrap.draws()["beta[y1,x]"] < estimate).sum()
    with pytest.warns(MctmWarning, match=f"NaN in {count} of 50 replicates"):
        bootstrap.conf_int(lambda d: np.nan if d.params["beta[y1,x]"] < estimate else 1.0)


def test_correlations_are_named_by_their_kind(table):
    fit = mctm("y1 + y2 ~ 1", table, **PLAIN)
    names = [fit.conf_int(kind).index[0] for kind in ("correlation", "spearman", "kendall", "partial")]
    assert names == ["corr[y2,y1]", "spearman[y2,y1]", "kendall[y2,y1]", "partial[y2,y1]"]


@pytest.mark.parametrize("adapt", [True, False])
def test_a_tiny_support_is_refused(table, adapt):
    with pytest.raises(MctmError, match="tiny beside its values"):
        mctm("y2 ~ x", table, support=(0, 1e-7), adapt=adapt)


def test_too_many_quantiles_are_refused(table):
    with pytest.raises(MctmError, match="number of quantiles is 2,000,000,000"):
        mctm("y1 ~ x", table, **PLAIN).quantile(np.linspace(0, 1, 10**6), {"x": np.zeros(2000)})


def test_a_folder_that_cannot_be_written_is_named_by_the_callers_path(table, tmp_path, monkeypatch):
    def refuse(name, *arguments):  # as a folder would, unless the tests run as root
        raise PermissionError(13, "Permission denied", str(name))

    fit = mctm("y1 ~ x", table, **PLAIN)
    monkeypatch.setattr("os.open", refuse)
    with pytest.raises(PermissionError, match=r"mine\.mctm'$"):
        fit.save(tmp_path / "mine.mctm")


def test_fits_in_threads_leave_the_filters_of_warnings(table):
    mctm("y1 + y2 ~ 1", table[:60], solver="cvxpy", **PLAIN)  # its imports add filters of their own
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: mctm("y1 + y2 ~ 1", table[:60], solver="cvxpy", **PLAIN), range(8)))
    assert warnings.filters == before


def test_fits_that_overlap_leave_the_threads_of_blas():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2):
        before = threads()
        first, second = blas_for(0), blas_for(0)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() != before
        second.__exit__(None, None, None)
        assert threads() == before
