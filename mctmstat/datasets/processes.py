"""The 14 bivariate processes of the coreset paper's simulation study.

Where the paper gives only a range for a hidden variable, it is uniform on that range.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from mctmstat.common.arrays import Array, Seed, generator
from mctmstat.common.errors import check_choice, check_count


def _normal(rng: Generator, n: int, mean: tuple[float, float], variance: float, covariance: float) -> Array:
    factor = np.linalg.cholesky([[variance, covariance], [covariance, variance]])
    return np.array(mean)[:, None] + factor @ rng.standard_normal((2, n))


def _mixture(rng: Generator, first: Any, second: Any) -> Array:
    return np.where(rng.random(len(first[0])) < 0.5, first, second)


def _polar(radius: Array, angle: Array) -> Array:
    return radius * np.array([np.cos(angle), np.sin(angle)])


def _bivariate_normal(rng: Generator, n: int) -> Any:
    return _normal(rng, n, (0, 0), 1, 0.7)


def _nonlinear_correlation(rng: Generator, n: int) -> Any:
    x, (first, second) = rng.uniform(-3, 3, n), rng.standard_normal((2, n))
    return x**2 + 0.5 * first, np.sin(x) * first + np.cos(x) * second  # given x, the correlation is sin(x)


def _normal_mixture(rng: Generator, n: int) -> Any:
    return _mixture(rng, _normal(rng, n, (0, 0), 1, 0.8), _normal(rng, n, (3, -2), 1.5, -0.5))


def _geometric_mixed(rng: Generator, n: int) -> Any:
    """The paper leaves the cross open. Here it is the two axes from -3 to 3, with noise of 0.2."""
    ring = _polar(rng.normal(2, 0.2, n), rng.uniform(0, 2 * np.pi, n))
    cross = _polar(rng.uniform(-3, 3, n), rng.integers(2, size=n) * np.pi / 2) + rng.normal(0, 0.2, (2, n))
    return _mixture(rng, ring, cross)


def _skew_t(rng: Generator, n: int) -> Any:
    """Azzalini's: a normal whose sign is flipped unless its slant beats noise, over a chi's root."""
    normal = _normal(rng, n, (0, 0), 1, 0.5)
    signs = np.where(rng.standard_normal(n) < np.array([5, -3]) @ normal, 1, -1)
    return signs * normal / np.sqrt(rng.chisquare(4, n) / 4)


def _heteroscedastic(rng: Generator, n: int) -> Any:
    x = rng.uniform(-3, 3, n)
    return rng.normal(x**2, np.exp(0.5 * x)), rng.normal(np.sin(x), np.sqrt(np.abs(x)))


def _copula_complex(rng: Generator, n: int) -> Any:
    """Clayton's copula with parameter 2, by its gamma frailty."""
    u = (1 + rng.standard_exponential((2, n)) / rng.standard_gamma(1 / 2, n)) ** (-1 / 2)
    return special.gammaincinv(2, u[0]), np.exp(special.ndtri(u[1]))


def _spiral(rng: Generator, n: int) -> Any:
    angle = rng.uniform(0, 3 * np.pi, n)
    return _polar(0.5 * angle, angle) + rng.normal(0, 0.5, (2, n))


def _circular(rng: Generator, n: int) -> Any:
    return _polar(rng.normal(5, 1, n), rng.uniform(0, 2 * np.pi, n))


def _t_copula(rng: Generator, n: int) -> Any:
    t = _normal(rng, n, (0, 0), 1, 0.7) / np.sqrt(rng.chisquare(3, n) / 3)
    return special.stdtrit(5, special.stdtr(3, t[0])), -np.log(special.stdtr(3, -t[1]))


def _piecewise(rng: Generator, n: int) -> Any:
    first = rng.normal(0, 2, n)
    regime = np.digitize(first, [-1, 1])
    return first, rng.normal(np.array([1.5, -0.5, -2])[regime] * first, np.array([0.5, 0.8, 0.5])[regime])


def _hourglass(rng: Generator, n: int) -> Any:
    first = rng.normal(0, 2, n)
    return first, rng.normal(0, np.sqrt(0.2 + 0.3 * first**2))


def _bimodal_clusters(rng: Generator, n: int) -> Any:
    return _mixture(rng, _normal(rng, n, (-2, 2), 1, 0.8), _normal(rng, n, (2, 2), 1, -0.7))


def _sinusoidal(rng: Generator, n: int) -> Any:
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
    first, second = _GENERATORS[name](generator(seed), check_count("n", n, 0))
    return pd.DataFrame({"y1": first, "y2": second})
