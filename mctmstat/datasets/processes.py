"""The 14 bivariate processes of the coreset paper's simulation study.

Where the paper gives only a range for a hidden variable, it is uniform on that range. Each process
returns its two variables, each of shape (n,). The order of the random draws fixes what a seed gives.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from mctmstat.core.arrays import Array, Seed, generator
from mctmstat.core.errors import check_choice, check_count
from mctmstat.core.sizes import MOST_NUMBERS, check_at_most


def _normal(rng: Generator, n: int, mean: tuple[float, float], variance: float, covariance: float) -> Array:
    """Draws of shape (2, n) from a bivariate normal whose two variances are equal."""
    factor = np.linalg.cholesky([[variance, covariance], [covariance, variance]])
    return np.array(mean)[:, None] + factor @ rng.standard_normal((2, n))


def _mixture(rng: Generator, first: Array, second: Array) -> Array:
    """Each point from one of two samples, with equal chances. All three have the shape (2, n)."""
    from_first = rng.random(first.shape[1]) < 0.5
    return np.where(from_first, first, second)


def _polar(radius: Array, angle: Array) -> Array:
    """Points of shape (2, n) from polar coordinates of shape (n,)."""
    return radius * np.array([np.cos(angle), np.sin(angle)])


def _bivariate_normal(rng: Generator, n: int) -> Any:
    return _normal(rng, n, mean=(0, 0), variance=1, covariance=0.7)


def _nonlinear_correlation(rng: Generator, n: int) -> Any:
    """A pair whose correlation, given a hidden x, is sin(x)."""
    x = rng.uniform(-3, 3, n)
    shared_noise, other_noise = rng.standard_normal((2, n))
    first = x**2 + 0.5 * shared_noise
    second = np.sin(x) * shared_noise + np.cos(x) * other_noise
    return first, second


def _normal_mixture(rng: Generator, n: int) -> Any:
    """Two normal clusters with different spreads and opposite correlations."""
    narrow = _normal(rng, n, mean=(0, 0), variance=1, covariance=0.8)
    wide = _normal(rng, n, mean=(3, -2), variance=1.5, covariance=-0.5)
    return _mixture(rng, narrow, wide)


def _geometric_mixed(rng: Generator, n: int) -> Any:
    """A mixture of a ring and a cross.

    The paper leaves the cross open. Here it is the two axes from -3 to 3, with noise of 0.2.
    """
    radius = rng.normal(2, 0.2, n)
    angle = rng.uniform(0, 2 * np.pi, n)
    ring = _polar(radius, angle)

    position = rng.uniform(-3, 3, n)
    axis_angle = rng.integers(2, size=n) * np.pi / 2
    cross = _polar(position, axis_angle) + rng.normal(0, 0.2, (2, n))
    return _mixture(rng, ring, cross)


def _skew_t(rng: Generator, n: int) -> Any:
    """Azzalini's skew t with 4 degrees of freedom."""
    normal = _normal(rng, n, mean=(0, 0), variance=1, covariance=0.5)
    slant = np.array([5, -3]) @ normal
    # Flipping the sign of each point whose slant does not beat the noise gives a skew normal.
    signs = np.where(rng.standard_normal(n) < slant, 1, -1)
    return signs * normal / np.sqrt(rng.chisquare(4, n) / 4)


def _heteroscedastic(rng: Generator, n: int) -> Any:
    """Two normals whose means and spreads depend on a hidden x."""
    x = rng.uniform(-3, 3, n)
    first = rng.normal(x**2, np.exp(0.5 * x))
    second = rng.normal(np.sin(x), np.sqrt(np.abs(x)))
    return first, second


def _copula_complex(rng: Generator, n: int) -> Any:
    """A gamma and a log-normal margin under Clayton's copula with parameter 2, drawn by its gamma frailty."""
    exponentials = rng.standard_exponential((2, n))
    frailty = rng.standard_gamma(1 / 2, n)
    uniforms = (1 + exponentials / frailty) ** (-1 / 2)
    first = special.gammaincinv(2, uniforms[0])
    second = np.exp(special.ndtri(uniforms[1]))
    return first, second


def _spiral(rng: Generator, n: int) -> Any:
    """One and a half turns of a spiral, with noise."""
    angle = rng.uniform(0, 3 * np.pi, n)
    return _polar(0.5 * angle, angle) + rng.normal(0, 0.5, (2, n))


def _circular(rng: Generator, n: int) -> Any:
    """A ring with a normal radius."""
    radius = rng.normal(5, 1, n)
    angle = rng.uniform(0, 2 * np.pi, n)
    return _polar(radius, angle)


def _t_copula(rng: Generator, n: int) -> Any:
    """A t margin with 5 degrees of freedom and an exponential one, under a t copula with 3."""
    normal = _normal(rng, n, mean=(0, 0), variance=1, covariance=0.7)
    t = normal / np.sqrt(rng.chisquare(3, n) / 3)
    first = special.stdtrit(5, special.stdtr(3, t[0]))
    second = -np.log(special.stdtr(3, -t[1]))
    return first, second


def _piecewise(rng: Generator, n: int) -> Any:
    """A regression whose slope and noise change where the first variable passes -1 and 1."""
    first = rng.normal(0, 2, n)
    regime = np.digitize(first, [-1, 1])
    slope = np.array([1.5, -0.5, -2])[regime]
    spread = np.array([0.5, 0.8, 0.5])[regime]
    return first, rng.normal(slope * first, spread)


def _hourglass(rng: Generator, n: int) -> Any:
    """A pair in which the second variable spreads out as the first leaves 0."""
    first = rng.normal(0, 2, n)
    spread = np.sqrt(0.2 + 0.3 * first**2)
    return first, rng.normal(0, spread)


def _bimodal_clusters(rng: Generator, n: int) -> Any:
    """Two normal clusters side by side, with opposite correlations."""
    left = _normal(rng, n, mean=(-2, 2), variance=1, covariance=0.8)
    right = _normal(rng, n, mean=(2, 2), variance=1, covariance=-0.7)
    return _mixture(rng, left, right)


def _sinusoidal(rng: Generator, n: int) -> Any:
    """Three periods of a sine wave, with noise."""
    first = rng.uniform(-3, 3, n)
    return first, rng.normal(2 * np.sin(np.pi * first), 0.5)


_GENERATORS: dict[str, Callable[[Generator, int], Any]] = {
    "bivariate_normal": _bivariate_normal,
    "nonlinear_correlation": _nonlinear_correlation,
    "normal_mixture": _normal_mixture,
    "geometric_mixed": _geometric_mixed,
    "skew_t": _skew_t,
    "heteroscedastic": _heteroscedastic,
    "copula_complex": _copula_complex,
    "spiral": _spiral,
    "circular": _circular,
    "t_copula": _t_copula,
    "piecewise": _piecewise,
    "hourglass": _hourglass,
    "bimodal_clusters": _bimodal_clusters,
    "sinusoidal": _sinusoidal,
}
PROCESSES = tuple(_GENERATORS)


def simulate(name: str, n: int, seed: Seed = None) -> pd.DataFrame:
    """Draw from one of the paper's processes.

    Parameters
    ----------
    name : str
        One of `PROCESSES`, which lists them in the paper's order.
    n : int
        The number of rows.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    pandas.DataFrame
        With the columns `y1` and `y2`.

    Examples
    --------
    >>> simulate("spiral", 1000, seed=1).shape
    (1000, 2)
    """
    check_choice("name", name, PROCESSES)
    rng = generator(seed)
    n = check_count("n", n, least=0)
    check_at_most("The number of values to draw", 2 * n, MOST_NUMBERS)
    first, second = _GENERATORS[name](rng, n)
    return pd.DataFrame({"y1": first, "y2": second})
