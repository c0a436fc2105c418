"""Ties that a continuous margin cannot fit."""

from typing import NamedTuple

import numpy as np

from mctmstat.inputs.responses.profile import SortedValues

HEAVY_SHARE = 0.15
FEW_VALUES = 10
LEAST_ROWS = 5  # fewer equal rows are no tie, whatever they weigh
PROBES = 20  # evenly spaced in weight, so that a heavy tie spans one


class Tie(NamedTuple):
    """A value that many rows share."""

    value: float
    share: float  # of the weight

    def warning(self, name: str) -> str:
        return (
            f"The response {name!r} has heavy ties: {self.share:.0%} of its values are {self.value:g}. It is "
            "fitted as continuous, which weakens its correlations and blurs its density. Name its frequent "
            f"values in masses=, or if it has only a few, write ordered({name})."
        )


def heavy_tie(variable: SortedValues) -> Tie | None:
    """The largest tie, if it is heavy or the variable has few values."""
    values, cumulative, counts, _ = variable
    probes = values[np.searchsorted(cumulative, np.linspace(0, 1, PROBES + 1)[:-1] * cumulative[-1])]
    starts = np.searchsorted(values, probes, side="left")
    stops = np.searchsorted(values, probes, side="right")
    weight_before = np.where(starts > 0, cumulative[starts - 1], 0)
    shares = (cumulative[stops - 1] - weight_before) / cumulative[-1]
    rows = stops - starts if counts is None else counts[starts]
    shares[rows < LEAST_ROWS] = 0

    worst = shares.argmax()
    if shares[worst] == 0:
        return None
    distinct = 1 + np.count_nonzero(values[1:] != values[:-1])
    if shares[worst] < HEAVY_SHARE and distinct > FEW_VALUES:
        return None
    return Tie(float(probes[worst]), float(shares[worst]))
