"""The backtracking line search that every solver uses."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

Result = TypeVar("Result")


def halve(rise: float, predicted: float) -> float:
    """The factor that halves a rejected step."""
    return 0.5


def interpolate(rise: float, predicted: float) -> float:
    """The factor that takes a rejected step to the minimum of the parabola through its two ends."""
    if not np.isfinite(rise):
        return 0.25
    return np.clip(-predicted / (2 * (rise - predicted)), 0.1, 0.5)


def line_search(
    try_length: Callable[[float], tuple[float, Result]],
    slope: float,
    *,
    length: float = 1.0,
    share: float = 1e-4,
    shorten: Callable[[float, float], float] = halve,
    most_trials: int = 40,
) -> Result | None:
    """Shorten a step until the loss falls by a `share` of what its `slope` predicts (Armijo's rule).

    `try_length` gives the loss's rise at a length, and the result to return if that length is accepted.
    If none is, the result is None.
    """
    for _ in range(most_trials):
        rise, result = try_length(length)
        if -np.inf < rise <= share * length * slope:
            return result
        length *= shorten(rise, length * slope)
    return None
