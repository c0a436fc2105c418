"""A sample of the rows with their normal scores. It is large enough to show any misfit that is large."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import AnyRows, Rows
from mctmstat.inference.clusters import ClusterSums
from mctmstat.inference.information import score_chunk_rows
from mctmstat.inputs.design.design import Design
from mctmstat.model.model import Model
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.row_scores import completed_scores

MOST_ROWS = 50_000
FARTHEST_SCORE = 3.5  # scores are clipped here before their moments are taken


@dataclass(frozen=True, eq=False)
class Scored:
    """A sample of the rows, with their normal scores under the fitted parameters."""

    design: Design
    params: Array
    rows: Rows
    z: Array  # standard normal if the model is right, (responses, rows)
    is_whole: bool  # whether they are all the rows
    most_effective_rows: float = np.inf  # the effective sample size of all the data
    is_from_coreset: bool = False  # whether the parameters have a sampled coreset's error

    @classmethod
    def of(cls, design: Design, params: Array, everything: AnyRows) -> "Scored":
        model = design.model
        rows = everything.thinned(MOST_ROWS)
        chunks = rows.chunks(score_chunk_rows(model))
        z = np.hstack([completed_scores(model, params, chunk) for chunk in chunks])
        z = np.nan_to_num(z, posinf=40, neginf=-40)
        return cls(design, params, rows, z, len(rows) == len(everything))

    @property
    def model(self) -> Model:
        return self.design.model

    @cached_property
    def shares(self) -> Array:
        """Each row's share of the weight, (rows,)."""
        return self.rows.weights / self.rows.weight

    @cached_property
    def clipped(self) -> Array:
        """The scores, clipped so that outliers cannot decide a mean or a variance."""
        return self.z.clip(-FARTHEST_SCORE, FARTHEST_SCORE)

    @cached_property
    def effective_by_weights(self) -> float:
        """The effective sample size, without allowing for clusters or a coreset's error."""
        by_precision = 1 / (self.shares @ self.shares)
        return float(max(by_precision, self.most_effective_rows) if self.is_whole else by_precision)

    @cached_property
    def effective_rows(self) -> float:
        """The effective sample size for the scores' means and variances."""
        count = min(self.effective_by_weights, self.most_effective_rows)
        if self.rows.clusters is None:
            return count
        values = np.vstack([self.clipped, self.clipped**2])
        values -= (values @ self.shares)[:, None]
        _, totals = ClusterSums.of(self.rows.clusters, values * self.shares).merged()
        by_cluster = (values**2 @ self.shares) / (totals**2).sum(axis=0)
        return float(min(count, np.nanmin(by_cluster)))

    def typical_rows(self, j: int, count: int) -> Rows:
        """So many rows of equal weight, over whose covariates the law of response j can be averaged."""
        model = self.model
        if not (model.margins[j].blocks or model.family.covariates):
            count = 1
        places = self.rows.representative_places(j, count)
        return self.rows[places].reweighted(np.full(count, 1 / count))

    def law(self, j: int, rows: Rows) -> Conditional:
        """The marginal law of response j on these rows."""
        return Conditional.of(self.model, self.params, (j,), (), rows)

    def some_places(self, most: int) -> Array:
        """The places of at most so many random rows, the same at every call."""
        return np.random.default_rng(0).permutation(len(self.rows))[:most]
