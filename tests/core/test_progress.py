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
