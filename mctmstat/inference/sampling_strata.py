"""A survey's strata. Units are drawn within each, so only their spread about its own mean counts.

A stratum of n units adds n / (n - 1) times their squared deviations. One with a single unit has no mean of
its own to deviate from, and adds that unit's whole square, which is conservative.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.rows import CHUNK_ROWS, AnyRows, Rows, Sums
from mctmstat.inference.clusters import ClusterSums
from mctmstat.inference.units import weight_variances


@dataclass(frozen=True)
class Stratification:
    """The numbers of a survey's strata, of those with a single unit, and of its units."""

    n_strata: int
    n_lone: int
    n_units: float

    @classmethod
    def of(cls, sizes: Array) -> "Stratification":
        """From each stratum's number of units, (strata,)."""
        return cls(len(sizes), int((sizes < 2).sum()), float(sizes.sum()))

    @property
    def degrees(self) -> float:
        """The design's degrees of freedom: units less strata. Those of one unit count as a single stratum."""
        return max(self.n_units - self.n_strata + max(self.n_lone - 1, 0), 1)


def has_strata(rows: AnyRows) -> bool:
    """Whether strata lower the variance. A sampled coreset's error takes no notice of them."""
    one = rows.thinned(1)
    return one.strata is not None and one.draws is None


def strata_of_clusters(rows: AnyRows) -> pd.Series:
    """The code of each cluster's stratum, by the cluster's code."""

    def pairs(chunk: Rows) -> Sums:
        found = pd.Series(chunk.strata, chunk.clusters)
        return ([found[~found.index.duplicated()]],)

    (parts,) = rows.total(pairs, 16 * CHUNK_ROWS)
    strata = pd.concat(parts)
    return strata[~strata.index.duplicated()]


def centred_clusters(gradients: Array, strata: Array) -> tuple[Array, Stratification]:
    """The clusters' totals (clusters, params), moved and scaled so that their squares add up to the meat."""
    places, _ = pd.factorize(strata)
    sizes = np.bincount(places)
    _, totals = ClusterSums.of(places, gradients.T).merged()
    means = totals * ((sizes > 1) / sizes)[:, None]
    return (gradients - means[places]) * np.sqrt(_inflation(sizes))[places, None], Stratification.of(sizes)


def meat_of_rows(
    rows: AnyRows, gradients_of: Callable[[Rows], Array], weight_type: str
) -> tuple[Array, Stratification]:
    """The meat (params, params) where each observation is a unit. It takes two passes."""

    def counts(chunk: Rows) -> Sums:
        assert chunk.strata is not None
        copies = chunk.weights**2 / weight_variances(chunk, weight_type)
        return (ClusterSums.of(chunk.strata, copies[None]),)

    codes, sizes = rows.total(counts, 16 * CHUNK_ROWS)[0].merged()
    known = pd.Index(codes)
    inflation = _inflation(sizes[:, 0])

    def moments(chunk: Rows) -> Sums:
        places = known.get_indexer(chunk.strata)
        gradients = gradients_of(chunk)
        squares = weighted_gram(gradients, weight_variances(chunk, weight_type) * inflation[places])
        return squares, ClusterSums.of(places, gradients * chunk.weights)

    squares, by_stratum = rows.total(moments)
    places, totals = by_stratum.merged()
    return squares - weighted_gram(totals.T, inflation[places] - 1), Stratification.of(sizes[:, 0])


def _inflation(sizes: Array) -> Array:
    """n / (n - 1), and 1 for a single unit."""
    return np.where(sizes < 2, 1, sizes / np.maximum(sizes - 1, 1))
