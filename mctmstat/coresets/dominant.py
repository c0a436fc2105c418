"""The rows and clusters that matter so much that a calibrated coreset gives them a place of their own.

A bootstrap gives each its own multiplier. That moves the Hessian as it would move on all the rows, also in
the ways that the scores do not show, such as the spread of a covariate.
"""

from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.coresets.targets import Targets
from mctmstat.inference.bootstrap.calibrated import Roles
from mctmstat.inference.clusters import LeadingClusters

LEAST_LEVERAGE = 0.01  # of a unit that is worth a place
BY_RESPONSES = 0.25  # discounts a row that stands out by its responses, which raking matches anyway
LEAST_MATCHED_SHARE = 0.05  # of a term's leverage, by a cluster
OVERSHADOWING = 0.2  # of what is left of a term's leverage, by a row
MOST_ROOM = 0.4  # as a share of k


def room_for_dominant(k: int, least_k: int) -> int:
    """How many rows and clusters a coreset of size k can afford. Each takes up one of its rows."""
    spare = max(k - 1.25 * least_k, 0)
    return int(min(MOST_ROOM * k, 2 * spare / 3))


class Dominant(NamedTuple):
    """The chosen rows and clusters."""

    rows: Array  # their places in the pool
    cluster_codes: Array  # (clusters,)
    cluster_shares: Array  # (terms, clusters): of each term's leverage; the intercept's is the weight
    left_out: float  # the largest size among the other candidates
    spare_room: int  # for the clusters' shares of the terms

    def cluster_features(self, targets: Targets, rows: Rows) -> list[Array]:
        """Features (totals, rows) that keep the clusters' weights, and then their larger shares of a term."""
        if rows.clusters is None or not len(self.cluster_codes):
            return []
        is_member = rows.clusters == self.cluster_codes[:, None]
        weight_shares = self.cluster_shares[0, :, None]
        of_weights = (is_member - weight_shares) / np.sqrt(weight_shares)

        terms, clusters = np.nonzero(self.cluster_shares[1:] > LEAST_MATCHED_SHARE)
        shares = self.cluster_shares[terms + 1, clusters, None]
        leverages = targets.relative_leverages(rows)[terms + 1]
        of_terms = (is_member[clusters] * leverages - shares) / np.sqrt(shares)
        largest_first = np.argsort(-shares[:, 0])
        return [of_weights, of_terms[largest_first[: self.spare_room]]]

    def roles(self, pool: Rows, chosen: Array) -> Roles:
        """The roles of the pool's rows at the chosen places."""
        follows_cluster = np.zeros(len(chosen), dtype=bool)
        if pool.clusters is not None:
            follows_cluster = np.isin(pool.clusters[chosen], self.cluster_codes)
        return Roles(pool.weights[chosen], np.isin(chosen, self.rows), follows_cluster, self.left_out)


def _of_the_rest(shares: Array) -> Array:
    """Shares (rows,) of what the overshadowing rows leave.

    In a replicate that gives those little weight, the next largest take their place.
    """
    left = 1.0
    for share in np.sort(shares[shares > 0])[::-1]:
        if share < OVERSHADOWING * left or left - share < 1e-9:
            break
        left -= share
    return np.minimum(shares / left, np.maximum(shares, OVERSHADOWING))


class Candidates(NamedTuple):
    """A pool's rows, and after them the leading clusters."""

    sizes: Array  # (candidates,): mostly the length of their shares of the terms' leverage
    clusters: LeadingClusters

    @classmethod
    def of(cls, targets: Targets, pool: Rows, dominance: Array) -> "Candidates":
        clusters = targets.full.clusters or LeadingClusters.none(targets.model.size)
        by_terms = np.linalg.norm([_of_the_rest(shares) for shares in targets.term_shares(pool)], axis=0)
        of_rows = np.maximum(by_terms, BY_RESPONSES * dominance)
        return cls(np.r_[of_rows, np.linalg.norm(clusters.shares, axis=0)], clusters)

    def best(self, room: int) -> Dominant:
        """The largest candidates, at most `room` of them."""
        chosen = np.argsort(-self.sizes, kind="stable")[:room]
        chosen = chosen[self.sizes[chosen] > LEAST_LEVERAGE]
        n_rows = len(self.sizes) - len(self.clusters.codes)
        clusters = chosen[chosen >= n_rows] - n_rows
        return Dominant(
            rows=chosen[chosen < n_rows],
            cluster_codes=self.clusters.codes[clusters],
            cluster_shares=self.clusters.shares[:, clusters],
            left_out=float(np.delete(self.sizes, chosen).max(initial=0)),
            spare_room=room // 2,
        )
