"""Integrals of one response's distribution function: shortfalls, and the ranked probability score."""

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.errors import warn
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.means import HEAVY_TAIL, MEAN_POSITIONS, MEAN_SCORES, SUMMED_COUNTS
from mctmstat.prediction.population import PopulationLaw

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
FARTHEST = 1e150


def shortfall(q: float, levels: Array | None, law: Conditional | PopulationLaw) -> Array:
    """The mean (rows,) of the share of the values that lies beyond the `q` quantile.

    `levels` are the numbers that an ordinal response's places stand for.
    """
    cut = law.quantiles(special.ndtri([q]))[:, 0]
    is_upper = q >= 0.5
    edges = _edges(law, cut)
    edges = np.maximum(edges, cut[:, None]) if is_upper else np.minimum(edges, cut[:, None])
    panels = _integrals(law, edges, levels, np.full(edges[:, 1:].shape, is_upper), power=1)
    excess = panels.sum(axis=1)
    is_heavy = np.abs(panels[:, -1 if is_upper else 0]) > 100 * HEAVY_TAIL * np.abs(excess)
    margin = law.margins[0]
    has_end = levels is not None or (margin.is_discrete and not is_upper)
    if isinstance(margin, ContinuousMargin):
        has_end = has_end or bool(
            np.isfinite(margin.open_range[is_upper]) and abs(margin.open_range[is_upper]) < FARTHEST
        )
    if is_heavy.any() and not has_end:
        warn(
            f"A fitted tail of {margin.name!r} is too heavy to have a mean, and so a shortfall. Use quantile."
        )
        excess[is_heavy] = np.nan
    start = cut if levels is None else levels[cut.astype(int)]
    return start + excess / (1 - q) if is_upper else start - excess / q


def crps(levels: Array | None, law: Conditional | PopulationLaw) -> Array:
    """The integral (rows,) of the squared difference between the fitted and the observed cdf."""
    (observed,) = law.observed
    edges = _edges(law, observed)
    is_above = edges[:, :-1] >= observed[:, None]
    scores = np.abs(_integrals(law, edges, levels, is_above, power=2)).sum(axis=1)
    return np.where(np.isinf(observed), np.inf, scores)


def _edges(law: Conditional | PopulationLaw, further: Array) -> Array:
    """Sorted values (rows, edges), between which the distribution function is smooth or constant."""
    margin = law.margins[0]
    quantiles = np.column_stack([law.quantiles(MEAN_SCORES), further]).clip(-FARTHEST, FARTHEST)
    least, most = quantiles.min(axis=1, keepdims=True), quantiles.max(axis=1, keepdims=True)
    if margin.is_discrete:
        first = np.floor(np.maximum(least, quantiles[:, [len(MEAN_SCORES) // 2]] - SUMMED_COUNTS // 2))
        fixed = first + np.arange(int(min((most - least).max(), SUMMED_COUNTS)) + 1)
    else:
        assert isinstance(margin, ContinuousMargin)
        fixed = np.r_[
            margin.smooth.response_at(np.r_[MEAN_POSITIONS, margin.smooth.breaks]), margin.mass_values
        ]
    return np.sort(np.hstack([quantiles, fixed.clip(least, most)]))


def _integrals(
    law: Conditional | PopulationLaw, edges: Array, levels: Array | None, is_above: Array, power: int
) -> Array:
    """Over each panel (rows, panels): a power of the probability of lying above, or else at or below."""
    widths = np.diff(edges)
    integrals = np.zeros(widths.shape)
    for above in (False, True):
        rows, panels = np.nonzero((widths > 0) & (is_above == above))
        if len(rows):
            y = edges[rows, panels, None] + widths[rows, panels, None] * (1 + NODES) / 2
            y = np.floor(y) if law.margins[0].is_discrete else y
            logs = law[np.repeat(rows, len(NODES))].log_probability(y.reshape(1, -1), above=above)
            integrals[rows, panels] = np.exp(power * logs).reshape(y.shape) @ NODE_WEIGHTS / 2
    return integrals * (widths if levels is None else np.diff(levels[edges.astype(int)]))
