"""A known mixture, and tables drawn from it."""

import numpy as np
import pandas as pd
from scipy import stats

WEIGHTS = np.array([0.5, 0.3, 0.2])
MEANS = np.array([[0, 0, 0], [2.5, 2.5, 1], [-2.5, 2.5, -1]])
COVARIANCES = np.array(
    [
        [[1, 0.2, 0.1], [0.2, 0.8, 0], [0.1, 0, 1]],
        [[0.6, 0.5, 0.3], [0.5, 0.6, 0.3], [0.3, 0.3, 0.8]],
        [[0.5, -0.3, 0], [-0.3, 0.5, 0.2], [0, 0.2, 0.7]],
    ]
)
CENTRE = WEIGHTS @ MEANS
SPREAD = np.sqrt(WEIGHTS @ (np.diagonal(COVARIANCES, axis1=1, axis2=2) + MEANS**2) - CENTRE**2)
SHIFT = 0.5  # of y1 in x, in standard deviations of its score
NAMES = ["y1", "y2", "y3"]


def scores(n, rng, weights=WEIGHTS):
    chosen = (rng.random((n, 1)) > np.cumsum(weights, axis=-1)[..., :-1]).sum(axis=1)
    noise = np.einsum("nij,nj->ni", np.linalg.cholesky(COVARIANCES)[chosen], rng.normal(size=(n, 3)))
    return MEANS[chosen] + noise


def drawn(n, seed):
    """Responses that are linear in the scores, and in x for y1."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(scores(n, rng), columns=NAMES).assign(x=rng.normal(size=n))
    return table.assign(y1=table["y1"] + SHIFT * SPREAD[0] * table["x"])


def true_log_density(table):
    z = table[NAMES].to_numpy() - np.outer(table["x"], [SHIFT * SPREAD[0], 0, 0])
    parts = zip(WEIGHTS, MEANS, COVARIANCES, strict=True)
    return np.log(sum(weight * stats.multivariate_normal(*part).pdf(z) for weight, *part in parts))


def with_inexact(table):
    """The table with an ordinal y3, a y2 with holes, and y1 in intervals."""
    holes = np.random.default_rng(0).random(len(table)) < 0.15
    grade = pd.cut(table["y3"], [-np.inf, -1, 0, 1, np.inf], labels=False)
    low = np.floor(table["y1"])
    return table.assign(grade=grade, holed=table["y2"].mask(holes), low=low, high=low + 1)
