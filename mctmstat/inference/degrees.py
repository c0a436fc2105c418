"""The jackknife's degrees of freedom: the effective number of rows or clusters behind a quantity.

A quantity is known by its `slopes` in the working parameters, (quantities, params). `variances`,
(quantities,), are those by the inverse Hessian.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import sparse

from mctmstat.core.arrays import Array
from mctmstat.core.errors import warn

PARALLEL = 1e-9  # one less the cosine, below which two quantities have the same slopes
AMPLE_DEGREES = 100  # from which a t quantile is within about 1% of the normal one


class Degrees(Protocol):
    def __call__(self, slopes: Array, variances: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class UnitLeverages:
    """From the leverages of the leading units, for any quantity."""

    directions: Array  # (kept, params): each is an axis of one unit's leverage, times the root of its size
    owners: Array  # (kept,): that unit's number
    copies: Array  # (leading units,): how many alike units each stands for
    overall_units: float

    def __call__(self, slopes: Array, variances: Array) -> Array:
        places = np.arange(len(self.owners))
        ownership = sparse.csr_array(
            (np.ones(len(places)), (self.owners, places)), (len(self.copies), len(places))
        )
        shares = ownership @ (self.directions @ slopes.T) ** 2 / variances  # (units, quantities)
        shares /= np.maximum(self.copies @ shares, 1)
        remainder = 1 - self.copies @ shares
        degrees = 1 / (self.copies @ shares**2 + remainder**2 / self.overall_units)
        return np.maximum(degrees, 1)


@dataclass(frozen=True, eq=False)
class DegreesTable:
    """For a list of quantities. A file holds this, because a unit's leverages would give its values away.

    Any other quantity takes the fewest in the list. A guess from its likeness to the listed ones can make an
    interval a third too narrow.
    """

    slopes: Array  # (listed, params), of length 1
    degrees: Array  # (listed,)

    def __call__(self, slopes: Array, variances: Array) -> Array:
        cosines = np.abs(_directions(slopes) @ self.slopes.T)
        is_listed = cosines.max(axis=1, initial=0) > 1 - PARALLEL
        fewest = self.degrees.min() if len(self.degrees) else 1.0
        if fewest < AMPLE_DEGREES and (~is_listed & (variances > 0)).any():
            warn(
                "A saved fit holds the jackknife's degrees of freedom only for its summary. This takes the "
                f"fewest of those, {fewest:.1f}, so it is likely too cautious. For its own, give conf_int or "
                "wald_test the rows as data=."
            )
        degrees = np.full(len(slopes), fewest)
        if is_listed.any():
            degrees[is_listed] = self.degrees[cosines[is_listed].argmax(axis=1)]
        return degrees


@dataclass(eq=False)
class DegreesLog:
    """Passes each question on, and notes the answers for a table."""

    source: Degrees
    slopes: list[Array] = field(default_factory=list)
    degrees: list[float] = field(default_factory=list)

    def __call__(self, slopes: Array, variances: Array) -> Array:
        degrees = self.source(slopes, variances)
        varies = (variances > 0) & np.isfinite(degrees)
        self.slopes.extend(_directions(slopes[varies]))
        self.degrees.extend(degrees[varies])
        return degrees

    def table(self, n_params: int) -> DegreesTable:
        slopes, places = np.unique(np.reshape(self.slopes, (-1, n_params)), axis=0, return_index=True)
        return DegreesTable(slopes, np.array(self.degrees)[places])


def _directions(slopes: Array) -> Array:
    """Each row scaled to a length of 1. A row of zeros stays."""
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    return slopes / np.where(lengths > 0, lengths, 1)
