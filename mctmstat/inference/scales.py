"""Scales on which the delta method keeps an interval within a quantity's range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, listing, warn


class Scale(NamedTuple):
    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    stretch: Callable[[Array], Array]  # one over the slope of `forward`
    highest: float  # the lowest value is zero
    values: str  # in words


SCALES = {
    "log": Scale(np.log, np.exp, lambda value: value, np.inf, "positive values"),
    "logit": Scale(
        special.logit, special.expit, lambda share: share * (1 - share), 1, "values between 0 and 1"
    ),
}


def reciprocal_ends(estimate: Array, margins: Array) -> tuple[Array, Array]:
    """The ends of intervals that are symmetric in one over a positive estimate. Arrays are (labels,).

    The upper end is infinite where the interval of the reciprocal reaches zero.
    """
    relative = margins / estimate
    with np.errstate(divide="ignore"):
        return estimate / (1 + relative), estimate / np.maximum(1 - relative, 0)


def scaled_ends(name: str, labels: pd.Index, estimate: Array, margins: Array) -> tuple[Array, Array]:
    """The ends of intervals with the half widths `margins` on their own scale. Arrays are (labels,)."""
    scale = SCALES[name]
    is_outside = (estimate < 0) | (estimate > scale.highest)
    if is_outside.any():
        raise MctmError(
            f'scale="{name}" is for {scale.values}, and the estimate of {listing(labels[is_outside][:1])} is '
            f"{estimate[is_outside][0]:.4g}. Leave out scale, or ask for the others by a function."
        )
    is_at_end = (estimate == 0) | (estimate == scale.highest)
    if is_at_end.any():
        warn(
            f"The estimate of {listing(labels[is_at_end], 5)} is {estimate[is_at_end][0]:g}, where the "
            f"{name} is infinite, so its interval is NaN. For a far tail, ask for logsf or logcdf instead."
        )
    inner = np.where(is_at_end, np.nan, estimate)
    centres = scale.forward(inner)
    scaled_margins = margins / scale.stretch(inner)
    with np.errstate(over="ignore"):
        return scale.backward(centres - scaled_margins), scale.backward(centres + scaled_margins)
