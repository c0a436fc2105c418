"""Kaplan and Meier's estimate, for rows that are censored on one side and may enter late."""

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.inputs.responses.response import Response


def observed_shares(response: Response, rows: Rows, j: int) -> Array:
    """The estimated probability (rows,) at each row's value of response j, which must not be missing.

    A row that is censored on one side passes its share on to those beyond it. An interval has its midpoint.
    """
    y = rows.responses[j]
    entries = np.full(len(y), -np.inf) if rows.entries is None else rows.entries[j]
    if response.censoring == "right":
        return _masses(y, rows.exact[j], entries, rows.weights)
    if response.censoring == "left":
        return _masses(-y, rows.exact[j], entries, rows.weights)
    return rows.weights / rows.weight


def _masses(times: Array, is_event: Array, entries: Array, weights: Array) -> Array:
    """The jumps (rows,) of Kaplan and Meier's curve, for right-censored times with delayed entry."""
    order = np.lexsort([~is_event, times])  # at a tie, the events come first
    not_left = np.cumsum(weights[order][::-1])[::-1]
    by_entry = np.argsort(entries)
    entering_from = np.r_[np.cumsum(weights[by_entry][::-1])[::-1], 0]
    not_entered = entering_from[np.searchsorted(entries[by_entry], times[order])]
    at_risk = np.maximum(not_left - not_entered, weights[order])
    hazards = (weights * is_event)[order] / at_risk
    surviving_before = np.r_[1, np.cumprod(1 - hazards)[:-1]]
    masses = hazards * surviving_before
    return masses[np.argsort(order)]
