"""New rows from a fitted model, observed as the original ones were."""

from dataclasses import replace

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.distribution.conditional import Conditional
from mctmstat.model.model import Model
from mctmstat.rows.rows import CHUNK_ROWS, Rows


def check_simulable(model: Model, rows: Rows) -> None:
    if rows.clusters is not None:
        raise MctmError('The model says nothing of dependence within clusters. Use kind="bayesian".')
    if rows.bounds is None:
        return
    for margin, low, high in zip(model.margins, *rows.bounds, strict=True):
        sides = (np.isfinite(low) & (high == np.inf)).any() + int(
            (np.isfinite(high) & (low == -np.inf)).any()
        )
        if not margin.is_discrete and (sides == 2 or (np.isfinite(high - low) & (low < high)).any()):
            raise MctmError(
                f'The model does not say how the intervals of {margin.name!r} arise. Use kind="bayesian".'
            )


def simulate_rows(model: Model, params: Array, rows: Rows, rng: np.random.Generator) -> Rows:
    """Covariates, weights and missing values stay as they are."""
    everyone = tuple(range(len(model.margins)))
    laws = (Conditional.of(model, params, everyone, (), chunk) for chunk in rows.chunks(4 * CHUNK_ROWS))
    y = np.hstack([law.draws(1, rng)[..., 0] for law in laws])
    if rows.bounds is None:
        return replace(rows, responses=y)
    bounds = np.array([y, y])
    for j, (margin, low, high) in enumerate(zip(model.margins, *rows.bounds, strict=True)):
        known = np.isfinite(low) | np.isfinite(high)
        if margin.is_discrete:
            bounds[0, j] -= 1  # a margin puts places beyond its thresholds at infinity
        for side, sign, ends, censored in ((1, 1, low, high == np.inf), (0, -1, high, low == -np.inf)):
            if not margin.is_discrete and (censored & known).any():
                limits = sign * _censoring_times(sign * ends[known], censored[known], rng)
                cut = np.flatnonzero(known)[sign * y[j, known] > sign * limits]
                y[j, cut] = bounds[1 - side, j, cut] = limits[sign * y[j, known] > sign * limits]
                bounds[side, j, cut] = sign * np.inf
        bounds[:, j, ~known] = [[-np.inf], [np.inf]]
    return replace(rows, responses=y, bounds=bounds)


def _censoring_times(times: Array, censored: Array, rng: np.random.Generator) -> Array:
    """A censored row keeps its time. Another gets a later one, from the censoring's Kaplan-Meier estimate.

    This is Davison and Hinkley's (1997) conditional bootstrap. For one detection limit it gives that limit.
    """
    steps, counts = np.unique(times[censored], return_counts=True)
    at_risk = counts + len(times) - np.searchsorted(np.sort(times), steps, side="right")
    surviving = np.r_[1, np.cumprod(1 - counts / at_risk)]
    wanted = surviving[np.searchsorted(steps, times)] * rng.random(len(times))
    return np.where(censored, times, np.r_[steps, np.inf][np.searchsorted(-surviving[1:], -wanted)])
