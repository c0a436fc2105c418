"""Sums by cluster, and the clusters that are remembered one by one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from mctmstat.core.arrays import Array, spans, whitener

MOST_LEADING = 1000  # beyond these, no cluster matters alone, and the others' total is as good as Gaussian
MOST_PENDING = 0.25  # unmerged sums for each merged one, which bounds the memory
CACHED_CLUSTERS = 4096


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """Sums for each cluster. They add up over chunks, in pieces that are merged now and then."""

    pieces: list[tuple[Array, Array]]  # distinct codes (clusters,), and their sums (clusters, columns)

    @classmethod
    def of(cls, codes: Array, values: Array) -> "ClusterSums":
        """From each row's code (rows,), and its values (columns, rows)."""
        places, distinct = pd.factorize(codes)
        membership = sparse.csr_array((np.ones(len(codes)), (places, np.arange(len(codes)))))
        return cls([(distinct, membership @ values.T)])

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        both = ClusterSums(self.pieces + other.pieces)
        merged, *pending = (len(codes) for codes, _ in both.pieces)
        if sum(pending) > MOST_PENDING * merged:
            return ClusterSums([both.merged()])
        return both

    def merged(self) -> tuple[Array, Array]:
        """The codes in the order in which they first came, and their sums."""
        if len(self.pieces) == 1:
            return self.pieces[0]
        places, distinct = pd.factorize(np.concatenate([codes for codes, _ in self.pieces]))
        (first_codes, first_sums), *later = self.pieces
        totals = np.zeros((len(distinct), first_sums.shape[1]))
        start = len(first_codes)
        totals[:start] = first_sums
        for codes, sums in later:
            totals[places[start : start + len(codes)]] += sums
            start += len(codes)
        return distinct, totals


@dataclass(frozen=True, eq=False)
class LeadingClusters:
    """The clusters that matter most, or all of them if they are few, in the order in which they came."""

    codes: Array  # (clusters,)
    weights: Array  # (clusters,)
    gradients: Array  # (clusters, params): the totals of their rows'
    shares: Array  # (terms, clusters): of each term's leverage

    @classmethod
    def among(
        cls, codes: Array, weights: Array, gradients: Array, shares: Array, meat: Array
    ) -> "LeadingClusters":
        """Those with the largest share of a variance or of the leverage. The arrays are of all clusters."""
        kept = np.arange(len(codes))
        if len(codes) > MOST_LEADING:
            whitening = whitener(meat)
            variance_shares = np.empty(len(codes))
            for span in spans(len(codes), CACHED_CLUSTERS):
                variance_shares[span] = ((gradients[span] @ whitening.T) ** 2).sum(axis=1)
            sizes = np.maximum(variance_shares, shares.sum(axis=0))
            kept = np.sort(np.argsort(-sizes)[:MOST_LEADING])
        return cls(codes[kept], weights[kept], gradients[kept], shares[:, kept])

    @classmethod
    def none(cls, n_params: int) -> "LeadingClusters":
        return cls(np.empty(0, np.uint64), np.empty(0), np.empty((0, n_params)), np.empty((1, 0)))

    def places_of(self, codes: Array) -> Array:
        """Where each of some codes stands among these clusters, or -1."""
        return pd.Index(self.codes).get_indexer(codes)
