"""What a t copula's correlation `rho` and `eta` imply for a pair. Both broadcast, and work elementwise."""

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array, spans
from mctmstat.student.variables import normal_scores

BETA_NODES = 40
WORK_NUMBERS = 2**18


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
    for span in spans(BETA_NODES**2, max(1, WORK_NUMBERS // max(rho.size, 1))):
        mean += np.einsum(
            "...n,...n->...", np.arcsin(rho[..., None] * factors[..., span]), weights[..., span]
        )
    return (6 / np.pi * mean).clip(-1, 1)


def _log_odds_rule(a: Array, b: Array) -> tuple[Array, Array]:
    """Nodes and weights `(..., nodes)` for the log odds of a beta variable. They spread like sinh."""
    a = a[..., None]
    b = b[..., None]
    deviation = np.sqrt(1 / a + 1 / b)
    width = 2 / np.sqrt(
        1 / deviation**2 + 0.25
    )  # the integrand turns within a few units, however wide the law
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
