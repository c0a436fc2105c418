import gc
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from mctmstat import datasets, mctm
from mctmstat.estimation.solvers import estimate, newton


def pytest_collection_finish():
    if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores already
        threadpool_limits(1)
    gc.freeze()  # or every full collection would go through all the modules and tests


@pytest.fixture
def spy(monkeypatch):
    """`spy(owner, name)` gives a list that gains the `arguments` and the `result` of each later call.

    A shortcut that falls back gives the right numbers too, so its test must also see which way was taken.
    The owner is a class or a module. A function is also watched wherever the package has imported it.
    """

    def watch(owner, name):
        calls = []
        original = getattr(owner, name)

        def recording(*arguments, **keywords):
            result = original(*arguments, **keywords)
            calls.append(SimpleNamespace(arguments=arguments, result=result))
            return result

        modules = [module for path, module in sys.modules.items() if path.startswith("mctmstat.")]
        for holder in {owner, *(module for module in modules if vars(module).get(name) is original)}:
            monkeypatch.setattr(holder, name, recording)
        return calls

    return watch


@pytest.fixture
def plain_mctm(monkeypatch):
    """`mctm` by Newton's method alone: with no profiled Lambda, coarse lattice or warm start."""

    def fit(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(estimate, "_by_newton", newton.newton)
            return mctm(*arguments, **options)

    return fit


@pytest.fixture(scope="session")
def large_data():
    """The folder with Covertype, the stock returns and the undernutrition data."""
    if "MCTMSTAT_DATA" not in os.environ:
        pytest.skip("MCTMSTAT_DATA is not set")
    return Path(os.environ["MCTMSTAT_DATA"])


@pytest.fixture(scope="session")
def covertype(large_data):
    return pd.read_csv(large_data / "covertype.csv.xz").iloc[:, :10]


@pytest.fixture(scope="session")
def adults():
    return datasets.nhanes().query("age >= 20")


@pytest.fixture(scope="session")
def flights():
    return datasets.flights()


@pytest.fixture
def table():
    """Three skewed responses with a Gaussian copula, a number, a factor, weights and clusters."""
    rng = np.random.default_rng(0)
    n = 600
    x, g = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    z = rng.multivariate_normal(np.zeros(3), [[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]], n).T
    return pd.DataFrame(
        {
            "y1": np.exp(0.4 * (z[0] + 0.5 * x)),
            "y2": z[1] - 0.3 * x + 0.4 * (g == "b"),
            "y3": np.sinh(0.7 * z[2]),
            "x": x,
            "g": g,
            "w": rng.integers(1, 4, n),
            "site": rng.integers(60, size=n),
        }
    )
