"""Checks of a prediction's arguments, and warnings about its result."""

from typing import Any

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, warn
from mctmstat.core.repeats import is_repeat
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.tables.table import Table
from mctmstat.prediction import means
from mctmstat.prediction.observed import count_censored

FAR_QUANTILE = 2  # the distance beyond the data that is far, in widths of its range


def checked_clip(clip: Any) -> means.Limits:
    """The caller's `clip` as two limits, which may be infinite."""
    try:
        low, high = (None, None) if clip is None else clip
        limits = (-np.inf if low is None else float(low), np.inf if high is None else float(high))
    except (TypeError, ValueError):
        limits = (np.nan, np.nan)
    if not limits[0] < limits[1]:
        raise MctmError(
            f"clip must be (low, high) with low < high, where either may be None, not {clip!r:.60}."
        )
    return limits


def checked_probabilities(q: Any) -> Array:
    """The caller's `q` as an array with one axis."""
    probabilities = np.atleast_1d(q)
    is_numeric = probabilities.ndim == 1 and probabilities.dtype.kind in "fiu"
    if not (is_numeric and ((probabilities >= 0) & (probabilities <= 1)).all()):
        raise MctmError(f"q must be probabilities from 0 to 1, not {q!r:.60}.")
    return probabilities


def warn_of_far_quantiles(design: Design, name: str, probabilities: Array, values: Array) -> None:
    """Warn of quantiles (probabilities, rows) far beyond the data. Those in the 1% tails are exempt."""
    if is_repeat():
        return
    profile = design.profiles[name]
    is_central = (probabilities >= 0.01) & (probabilities <= 0.99)
    distances = np.nan_to_num(profile.distances_beyond(values)) * is_central[:, None]
    if distances.max(initial=0) > FAR_QUANTILE:
        place, row = np.unravel_index(distances.argmax(), distances.shape)
        least, most = profile.at(0, 1)
        warn(
            f"A {100 * probabilities[place]:g}% quantile of {name!r} is {values[place, row]:,.6g}, and "
            f"the data runs only from {least:,.6g} to {most:,.6g}. It is an extrapolation, whose error "
            "no interval shows."
        )


def warn_of_censoring(design: Design, targets: tuple[int, ...], newdata: Any, method: str = "logpdf") -> None:
    """Warn if `newdata` marks values as censored, which this method reads as exact."""
    table = Table(newdata, "newdata")
    advice = "To score a fit, use its loglik()." if method == "logpdf" else "Leave those rows out."
    for j in targets:
        response = design.responses[j].without_entry
        count = count_censored(design, table, response)
        if count:
            warn(
                f"newdata marks {count:,} values of {response.name!r} as censored, and {method} reads them "
                f"as exact. {advice}"
            )
