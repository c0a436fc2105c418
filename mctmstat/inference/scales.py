"""Scales on which an interval keeps within a quantity's range. Arrays have the labels on their last axis."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, listing, warn

Map: TypeAlias = Callable[[Array], Array]


class Scale(NamedTuple):
    forward: Map
    backward: Map
    stretch: Map  # one over the slope of `forward`
    ends: tuple[float, float] = (-np.inf, np.inf)
    values: str = ""  # in words

    def only_where(self, mask: Array) -> "Scale":
        """The scale for the labels in this mask, and the identity for the others."""

        def masked(own: Map, other: Map) -> Map:
            return lambda values: np.where(mask, own(np.where(mask, values, 0.5)), other(values))

        return Scale(
            masked(self.forward, np.asarray),
            masked(self.backward, np.asarray),
            masked(self.stretch, np.ones_like),
        )

    def interval(self, estimate: Array, margins: Array) -> tuple[Array, Array]:
        """The ends of intervals that have the half widths `margins` on the quantity's own scale."""
        centres = self.forward(estimate)
        scaled_margins = margins / self.stretch(estimate)
        with np.errstate(over="ignore"):
            return self.backward(centres - scaled_margins), self.backward(centres + scaled_margins)


IDENTITY = Scale(np.asarray, np.asarray, np.ones_like)
LOG = Scale(np.log, np.exp, np.asarray, (0, np.inf), "positive values")
LOGIT = Scale(
    special.logit, special.expit, lambda share: share * (1 - share), (0, 1), "values between 0 and 1"
)
FISHER = Scale(np.arctanh, np.tanh, lambda correlation: 1 - correlation**2)
SCALES = {"identity": IDENTITY, "log": LOG, "logit": LOGIT}


def reciprocal_ends(estimate: Array, margins: Array) -> tuple[Array, Array]:
    """The ends of intervals that are symmetric in one over a positive estimate.

    The upper end is infinite where the interval of the reciprocal reaches zero.
    """
    relative = margins / estimate
    with np.errstate(divide="ignore"):
        return estimate / (1 + relative), estimate / np.maximum(1 - relative, 0)


def deviation_ends(estimate: Array, margins: Array) -> tuple[Array, Array]:
    """The ends for the standard deviations of random intercepts, which may be zero.

    They are symmetric in the log of the estimate plus one and a half margins. Like a profile likelihood's,
    they then lean upwards, and at an estimate of zero they reach 1.4 margins.
    """
    origins = 1.5 * margins + 1e-300
    lower, upper = LOG.interval(estimate + origins, margins)
    return lower - origins, upper - origins


def within_scale(name: str, labels: pd.Index, estimate: Array) -> Array:
    """The estimates, checked against a scale that was asked for. One at its end becomes NaN."""
    scale = SCALES[name]
    lowest, highest = scale.ends
    is_outside = (estimate < lowest) | (estimate > highest)
    if is_outside.any():
        raise MctmError(
            f'scale="{name}" is for {scale.values}, and the estimate of {listing(labels[is_outside][:1])} is '
            f"{estimate[is_outside][0]:.4g}. Leave out scale, or ask for the others by a function."
        )
    is_at_end = np.isin(estimate, scale.ends) & (scale is not IDENTITY)
    if is_at_end.any():
        warn(
            f"The estimate of {listing(labels[is_at_end], 5)} is {estimate[is_at_end][0]:g}, where the "
            f"{name} is infinite, so its interval is NaN. For a far tail, ask for logsf or logcdf instead."
        )
    return np.where(is_at_end, np.nan, estimate)
