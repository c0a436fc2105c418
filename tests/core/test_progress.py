import sys

import pytest

from mctmstat import build_coreset, datasets, mctm
from mctmstat.core import progress


@pytest.fixture
def shown(monkeypatch, capsys):
    """What a person at a terminal has seen since the last call, if all work counts as slow."""
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    return lambda: capsys.readouterr().err


@pytest.fixture(scope="module")
def table():
    return datasets.simulate("bivariate_normal", 300_000, seed=1)


def test_slow_predictions_show_a_bar(table, shown):
    fit = mctm("y1 + y2 ~ 1", table[:500], progress=False)
    fit.logpdf(table[:10])
    assert shown() == ""
    fit.logpdf(table)
    assert "Predicting" in shown()


def test_progress_false_silences_the_passes_too(table, shown):
    mctm("y1 + y2 ~ 1", table, copula="gaussian", progress=False).bootstrap(5, k=100, progress=False)
    build_coreset("y1 ~ 1", table, "calibrated", progress=False)
    assert shown() == ""
    mctm("y1 + y2 ~ 1", table, copula="gaussian").bootstrap(5, k=100)
    assert shown() != ""


def test_steps_within_steps_share_one_bar(shown):
    for _ in progress.steps(range(4), "Outer", "parts"):
        assert list(progress.steps(range(4), "Inner", "parts")) == [0, 1, 2, 3]
    seen = shown()
    assert "Outer" in seen
    assert "Inner" not in seen


def test_an_interval_of_a_function_shows_a_bar(table, shown):
    fit = mctm("y1 + y2 ~ 1", table[:500], progress=False)
    fit.conf_int(lambda d: d.marginal("y1").quantile(0.5))
    assert "Evaluating" in shown()


def test_an_interrupted_pass_leaves_later_bars_on(table, shown):
    def interrupt(chunk):
        raise KeyboardInterrupt

    rows = mctm("y1 ~ 1", table, progress=False)._record.dataset.rows
    with pytest.raises(KeyboardInterrupt) as held:  # as a notebook holds it
        rows.total(interrupt)
    list(progress.steps(range(4), "Later", "parts"))
    assert held.traceback
    assert "Later" in shown()


def test_a_call_is_quiet_only_for_its_first_seconds(shown, monkeypatch):
    clock = [0.5]
    monkeypatch.setattr(progress, "QUIET_SECONDS", 60)
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])

    @progress.obeys_progress
    def call():
        list(progress.steps(range(4), "Early", "parts"))
        clock[0] += 61
        list(progress.steps(range(4), "Late", "parts"))

    call()
    seen = shown()
    assert "Late" in seen
    assert "Early" not in seen


def test_a_solver_counts_its_steps_also_from_within_another(shown):
    with progress.progress_bar(None, "Outer") as outer, progress.progress_bar(False, "Inner"):
        progress.count_step()
        list(progress.steps(range(4), "Pass", "chunks"))
        assert outer.n == 1


def test_a_pass_over_a_source_shows_its_share_within_a_fit(table, shown):
    mctm("y1 + y2 ~ 1", lambda: iter([table[:2000], table[2000:4000]]), adapt=False, link="logit")
    assert "Pass 2 over the data" in shown()
