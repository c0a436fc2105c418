import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mctmstat import MctmError, datasets


def test_shipped_tables(flights):
    nhanes = datasets.nhanes()
    assert [len(datasets.penguins()), len(nhanes), len(flights)] == [344, 8366, 336_776]
    assert nhanes["diastolic"].min() == 0
    assert nhanes["health"].max() == "excellent"


def test_processes_are_seeded():
    assert len(datasets.PROCESSES) == 14
    for name in datasets.PROCESSES:
        assert datasets.simulate(name, 50, seed=1).equals(datasets.simulate(name, 50, seed=1))
    with pytest.raises(MctmError, match="Did you mean 'spiral'"):
        datasets.simulate("spirale", 10)


@pytest.mark.parametrize(
    ("name", "laws", "tau"),
    [
        ("bivariate_normal", (stats.norm, stats.norm), 2 / np.pi * np.arcsin(0.7)),
        ("copula_complex", (stats.gamma(2), stats.lognorm(1)), 0.5),
        ("t_copula", (stats.t(5), stats.expon), 2 / np.pi * np.arcsin(0.7)),
    ],
)
def test_copula_processes_have_their_margins_and_tau(name, laws, tau):
    data = datasets.simulate(name, 20_000, seed=1)
    assert min(stats.kstest(data[y], law.cdf).pvalue for y, law in zip(data, laws, strict=True)) > 0.001
    assert_allclose(stats.kendalltau(data["y1"], data["y2"]).statistic, tau, atol=0.01)
