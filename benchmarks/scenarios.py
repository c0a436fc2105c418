"""The simulated designs of the coverage study: log-normal responses, shifted by a covariate x."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from common import equicorrelated
from scipy import stats

from mctmstat import mctm

CORRELATION = 0.5
WITHIN_CLUSTERS = 0.3  # the correlation of two rows' scores in one cluster

# The fits to study, and whether each is bootstrapped too.
AMPLE = {"full": True, "l2hull": True, "calibrated": True}
FEW_UNITS = {"sandwich": False, "full": False, "calibrated": True}
FEW_ROWS = {"sandwich": False, "full": True}


@dataclass(frozen=True)
class Scenario:
    fits: dict = field(default_factory=AMPLE.copy)
    rows: int = 4000
    responses: int = 2
    shift: float = 0.4
    t_degrees: int | None = None
    cluster_sizes: np.ndarray | None = None  # in proportion
    x_by_cluster: float = 1.0  # the share of x's variance that lies between the clusters
    is_x_skewed: bool = False
    other_covariates: int = 0
    weight_spread: float = 0.0  # of the logarithms of sampling weights

    @property
    def covariates(self):
        return ["x", *(f"u{number}" for number in range(self.other_covariates))]

    def simulate(self, rng, rows=None):
        rows = rows or self.rows

        def normal(count):
            return rng.multivariate_normal(np.zeros(self.responses), correlations, count)

        correlations = equicorrelated(self.responses, CORRELATION)
        z = normal(rows)
        data = pd.DataFrame(rng.normal(size=(rows, len(self.covariates))), columns=self.covariates)
        if self.t_degrees:
            divisors = np.sqrt(rng.chisquare(self.t_degrees, (rows, 1)) / self.t_degrees)
            z = stats.norm.ppf(stats.t.cdf(z / divisors, self.t_degrees))
        if self.cluster_sizes is not None:
            count = len(self.cluster_sizes)
            ends = np.cumsum(self.cluster_sizes) / self.cluster_sizes.sum()
            cluster = np.searchsorted(ends, (np.arange(rows) + 0.5) / rows)
            z = np.sqrt(1 - WITHIN_CLUSTERS) * z + np.sqrt(WITHIN_CLUSTERS) * normal(count)[cluster]
            data["x"] *= np.sqrt(1 - self.x_by_cluster)
            data["x"] += np.sqrt(self.x_by_cluster) * rng.normal(size=count)[cluster]
            data["cluster"] = cluster
        if self.is_x_skewed:
            data["x"] = np.exp(2 * data["x"])
        if self.weight_spread:
            data["weight"] = rng.lognormal(0, self.weight_spread, rows)
        for j in range(self.responses):
            data[f"y{j + 1}"] = np.exp((z[:, j] + self.shift * data["x"]) / 2)
        return data

    def fit(self, data, **options):
        responses = [f"y{j + 1}" for j in range(self.responses)]
        if "cluster" in data:
            options["cluster"] = "cluster"
        if "weight" in data:
            options["weights"] = "weight"
        return mctm(f"{' + '.join(responses)} ~ {' + '.join(self.covariates)}", data, **options)


SCENARIOS = {
    "J = 2": Scenario(),
    "J = 5": Scenario(rows=2000, responses=5),
    "t copula": Scenario(t_degrees=3),
    "200 clusters": Scenario(cluster_sizes=np.ones(200), x_by_cluster=0.5),
    "100 clusters": Scenario(FEW_UNITS, rows=2000, cluster_sizes=np.ones(100)),
    "100 clusters, sizes 1 / rank": Scenario(FEW_UNITS, rows=2000, cluster_sizes=1 / np.arange(1, 101)),
    "12 clusters": Scenario(FEW_UNITS, rows=2000, cluster_sizes=np.ones(12)),
    "Skewed covariate": Scenario(FEW_UNITS, rows=2000, shift=0.001, is_x_skewed=True),
    "Uneven weights": Scenario(FEW_UNITS, rows=2000, weight_spread=2.5),
    "40 rows": Scenario(FEW_ROWS, rows=40),
    "100 rows, 20 covariates": Scenario(FEW_ROWS, rows=100, other_covariates=19),
}
