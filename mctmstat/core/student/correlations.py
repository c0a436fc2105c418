"""What a t copula's correlation `rho` and `eta` imply for a pair. Both broadcast, and work elementwise."""

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array, spans
from mctmstat.core.normal.hermite import HERMITE_TERMS, NODES, hermite_rule
from mctmstat.core.sizes import rows_at_a_time
from mctmstat.core.student.variables import normal_scores

SCALE_NODES = 16
BETA_NODES = 40


def spearman(rho: Array, eta: Array) -> Array:
    """Spearman's correlation: 6 / pi E asin(rho sqrt(G1 / (G + G1) G2 / (G + G2))).

    The three G are gamma with the shape df / 2. Only their ratios matter: G1 / G and G2 / (G + G1), which
    are the odds of two independent beta variables.
    """
    shape = 1 / (2 * eta)
    first, first_weights = _log_odds_rule(shape, shape)
    second, second_weights = _log_odds_rule(shape, 2 * shape)
    first = first[..., None]
    second = second[..., None, :] + np.logaddexp(0, first)  # now log(G2 / G)
    factors = np.sqrt(special.expit(first) * special.expit(second)).reshape(*eta.shape, -1)
    weights = (first_weights[..., None] * second_weights[..., None, :]).reshape(*eta.shape, -1)

    mean = np.zeros(rho.shape)
    for span in spans(BETA_NODES**2, rows_at_a_time(2 * rho.size)):
        angles = np.arcsin(rho[..., None] * factors[..., span])
        mean += np.einsum("...n,...n->...", angles, weights[..., span])
    return (6 / np.pi * mean).clip(-1, 1)


def score_correlation(rho: Array, eta: Array) -> Array:
    """The correlation of the normal scores. A batch's `eta` must be `(cases, 1)`.

    Given the scale that two t variables share, they are normal, and Mehler's formula applies.
    """
    if eta.ndim:
        return np.stack(
            [score_correlation(rho[..., case, :], eta[case, 0]) for case in range(len(eta))], axis=-2
        )
    noise, weights = special.roots_hermitenorm(SCALE_NODES)
    shape = 1 / (2 * eta)
    scales = np.sqrt(special.gammaincinv(shape, special.ndtr(noise)) / shape)
    coefficients = normal_scores(NODES / scales[:, None], np.asarray(eta)) @ hermite_rule()
    series = weights @ coefficients**2 / weights.sum()
    series[HERMITE_TERMS - 1] += 1 - series.sum()  # the last power is odd, and stands for all later ones
    return np.polynomial.polynomial.polyval(rho, series)


def _log_odds_rule(a: Array, b: Array) -> tuple[Array, Array]:
    """Nodes and weights `(..., nodes)` for the log odds of a beta variable. They spread like sinh."""
    a = a[..., None]
    b = b[..., None]
    deviation = np.sqrt(1 / a + 1 / b)
    # The integrand changes within a few units, however wide the law is.
    width = 2 / np.sqrt(1 / deviation**2 + 0.25)
    reach = 6 * deviation + 14 / a
    steps = np.arcsinh(reach / width) * np.linspace(-1, 1, BETA_NODES)
    shifts = width * np.sinh(steps)  # from the mode
    log_densities = a * shifts - (a + b) * np.log1p(a / (a + b) * np.expm1(shifts))
    weights = np.exp(log_densities) * np.cosh(steps)
    return np.log(a / b) + shifts, weights / weights.sum(axis=-1, keepdims=True)


def log_tail_dependence(rho: Array, eta: Array) -> Array:
    """The log of the limit of P(one is extreme | the other is). A batch's `eta` must be `(cases, 1)`."""
    given_one = eta / (1 + eta)
    bound = np.sqrt((1 - rho) / np.maximum(1 + rho, 1e-200) / given_one)
    return np.log(2) + special.log_ndtr(normal_scores(-bound, given_one))
