"""Rows in groups along a covariate, and whether a statistic differs between the groups."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mctmstat.core.arrays import Array
from mctmstat.inference.checks.sample import Scored
from mctmstat.inference.checks.verdicts import FALSE_ALARMS
from mctmstat.inputs.design.axes import Axis

MOST_GROUPS = 10  # along a numeric covariate
LEAST_GROUP = 25  # effective rows in a group
LONE_GROUP = 2.5  # one group's deviation is divided by this, to compare it with the mean deviation


class Difference(NamedTuple):
    """How much a statistic differs between the groups."""

    size: float  # a root mean square, less what so many rows add by chance; or from the worst group alone
    p_value: float
    farthest: int  # the group that is most standard errors from the centre
    centre: float  # the precision-weighted mean of the estimates


@dataclass(frozen=True, eq=False)
class Groups:
    """The sample's rows, grouped by a factor's levels or by a number's quantiles."""

    sample: Scored
    axis: Axis
    codes: Array  # (rows,); -1 for a row whose group is too small
    names: list[str]

    @classmethod
    def of(cls, axis: Axis, values: Array, sample: Scored) -> "Groups":
        if axis.levels is None:
            count = int(np.clip(sample.effective_by_weights // (2 * LEAST_GROUP), 3, MOST_GROUPS))
            levels = np.arange(1, count) / count
            cuts = np.quantile(values, levels, weights=sample.shares, method="inverted_cdf")
            codes = np.searchsorted(np.unique(cuts), values)
        else:
            codes = values.astype(int)
        shares = np.bincount(codes, sample.shares)
        kept = np.flatnonzero(shares * sample.effective_by_weights >= LEAST_GROUP / 2)
        if axis.levels is None:
            names = [_range_name(axis, values[codes == code]) for code in kept]
        else:
            names = [str(axis.levels[code]) for code in kept]
        new_codes = np.full(len(shares), -1)
        new_codes[kept] = np.arange(len(kept))
        return cls(sample, axis, new_codes[codes], names)

    def where(self, group: int) -> str:
        """The start of a sentence about a group, such as "Where age is 20 to 29"."""
        return f"Where {self.axis.name} is {self.names[group]}"

    def _sums(self, values: Array | float) -> Array:
        """Each group's weighted sum (groups,) of values (rows,)."""
        return np.bincount(self.codes + 1, self.sample.shares * values, len(self.names) + 1)[1:]

    @cached_property
    def shares(self) -> Array:
        return self._sums(1.0)

    @cached_property
    def counts(self) -> Array:
        """Each group's effective sample size, (groups,). Uneven weights lower some more than others."""
        sample = self.sample
        by_weights = self.shares**2 / self._sums(sample.shares)
        overall = sample.effective_rows * (sample.shares @ sample.shares)
        return np.minimum(self.shares * sample.effective_rows, by_weights * overall)

    def means(self, values: Array) -> Array:
        return self._sums(values) / self.shares

    def by_row(self, of_groups: Array, filler: float = 0.0) -> Array:
        """Each row's value (rows,) from its group's. A row without a group gets the `filler`."""
        return np.r_[of_groups, filler][self.codes]

    def difference(self, estimates: Array, variances: Array) -> Difference:
        """Compare the groups' estimates (groups,), whose variances must be based on `counts`."""
        centre = float(np.average(estimates, weights=1 / variances))
        deviations = estimates - centre
        degrees = len(estimates) - 1
        p_value = special.chdtrc(degrees, deviations**2 @ (1 / variances))
        efficiency = self.sample.effective_rows / self.sample.effective_by_weights
        by_chance = variances * efficiency * degrees / len(estimates)
        excess = np.average(deviations**2 - by_chance, weights=self.shares)
        alone = (np.abs(deviations) - 2 * np.sqrt(by_chance)).max() / LONE_GROUP
        size = max(np.sqrt(max(excess, 0)), alone)
        return Difference(float(size), float(p_value), int(np.argmax(deviations**2 / variances)), centre)

    def is_beyond_chance(self, difference: Difference, values: Array, n_checks: int) -> bool:
        """Whether the groups' means of `values` (rows,) differ significantly. NaN leaves a row out."""
        level = FALSE_ALARMS / n_checks
        if difference.p_value < level:
            return True
        # `counts` has the design effect of a mean, which overstates that of a contrast within clusters.
        if self.sample.rows.clusters is None or self.sample.is_from_coreset:
            return False
        return self._p_value_by_cluster(values) < level

    def _p_value_by_cluster(self, values: Array) -> float:
        """A score test from the clusters' sums, with Satterthwaite's degrees of freedom."""
        used = np.flatnonzero((self.codes >= 0) & ~np.isnan(values))
        assert self.sample.rows.clusters is not None
        _, clusters = np.unique(self.sample.rows.clusters[used], return_inverse=True)
        _, groups = np.unique(self.codes[used], return_inverse=True)
        weights = self.sample.shares[used]
        residuals = weights * (values[used] - np.average(values[used], weights=weights))
        sums = sparse.csr_array((residuals, (clusters, groups)))  # (clusters, groups)

        # Each group's sum, less its share of the cluster's whole.
        shares = np.bincount(groups, weights) / weights.sum()
        centring = np.eye(len(shares)) - shares
        covariance = centring.T @ (sums.T @ sums).toarray() @ centring
        deviations = np.sqrt(np.diag(covariance))
        degrees = len(shares) ** 2 / np.sum((covariance / np.outer(deviations, deviations)) ** 2)
        statistic = np.mean((sums.sum(axis=0) / deviations) ** 2)
        return float(special.chdtrc(degrees, degrees * statistic))


def _range_name(axis: Axis, values: Array) -> str:
    """A group's name, from its values of a numeric covariate."""
    low, high = axis.shown(values.min()), axis.shown(values.max())
    return low if low == high else f"{low} to {high}"
