import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mctmstat import MctmError, mctm, plots


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g = rng.choice(["narrow", "wide"], 8000)
    return {
        "y": rng.normal(size=8000) * np.where(g == "wide", 2, 1),
        "g": g,
        "age": rng.integers(1, 41, 8000),
    }


def test_a_worms_tilt_is_the_error_of_the_spread(data):
    fit = mctm("y ~ 1", data, order=1, warp=None)  # one normal, with a variance of 2.5
    slopes = [np.polyfit(*ax.lines[-1].get_data(), 1)[0] for ax in plots.worm(fit, by="g", data=data)]
    assert_allclose(slopes, np.array([1, 2]) / np.sqrt(2.5) - 1, atol=0.03)


def test_a_right_model_has_a_flat_worm(data):
    x, y = plots.worm(mctm("y ~ 1", data, scale="g")).lines[-1].get_data()
    assert np.abs(y[np.abs(x) < 2]).max() < 0.06


def test_a_number_is_cut_into_named_quarters(data):
    titles = [ax.get_title() for ax in plots.worm(mctm("y ~ age", data), by="age")]
    assert len(titles) == 4
    assert titles[0].startswith("y, age 1 to 1")
    assert titles[-1].endswith(" to 40")


def test_an_unknown_column_is_named(data):
    with pytest.raises(MctmError, match="height"):
        plots.worm(mctm("y ~ 1", data), by="height")
