import sys

import pytest

from mctmstat import datasets, mctm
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
    assert shown() == ""
    mctm("y1 + y2 ~ 1", table, copula="gaussian").bootstrap(5, k=100)
    assert shown() != ""


def test_steps_within_steps_share_one_bar(shown):
    for _ in progress.steps(range(4), "Outer", "parts"):
        assert list(progress.steps(range(4), "Inner", "parts")) == [0, 1, 2, 3]
    seen = shown()
    assert "Outer" in seen
    assert "Inner" not in seen
