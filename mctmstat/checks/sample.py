"""A sample of the rows with their normal scores. It is large enough to show any misfit that is large."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.design.design import Design
from mctmstat.distribution.conditional import Conditional
from mctmstat.distribution.row_scores import completed_scores
from mctmstat.inference.clusters import ClusterSums
from mctmstat.inference.information import score_chunk_rows
from mctmstat.model.model import Model
from mctmstat.rows.rows import AnyRows, Rows

MOST_ROWS = 50_000
FARTHEST_SCORE = 3.5  # in means and variances, so that a few wild rows cannot decide them


@dataclass(frozen=True, eq=False)
class Scored:
    design: Design
    params: Array
    rows: Rows
    z: Array  # standard normal if the model is right, (responses, rows)
    is_whole: bool  # whether they are all the rows
    most_worth: float  # the independent rows that all the data is worth
    is_from_coreset: bool = False  # whether the parameters have a sampled coreset's error

    @classmethod
    def of(cls, design: Design, params: Array, everything: AnyRows, most_worth: float = np.inf) -> "Scored":
        model = design.model
        rows = everything.thinned(MOST_ROWS)
        z = np.hstack(
            [completed_scores(model, params, chunk) for chunk in rows.chunks(score_chunk_rows(model))]
        )
        z = np.nan_to_num(z, posinf=40, neginf=-40)
        return cls(design, params, rows, z, len(rows) == len(everything), most_worth)

    @property
    def model(self) -> Model:
        return self.design.model

    @cached_property
    def shares(self) -> Array:
        """Of the weight, (rows,)."""
        return self.rows.weights / self.rows.weight

    @cached_property
    def tame(self) -> Array:
        """The scores, with the wildest brought in."""
        return self.z.clip(-FARTHEST_SCORE, FARTHEST_SCORE)

    @cached_property
    def plain_worth(self) -> float:
        """How many observations the sample holds, as if clusters and a coreset's error were not there."""
        by_precision = 1 / (self.shares @ self.shares)
        return float(max(by_precision, self.most_worth) if self.is_whole else by_precision)

    @cached_property
    def worth(self) -> float:
        """How many independent rows the sample is worth, for the scores' means and spreads."""
        worth = min(self.plain_worth, self.most_worth)
        if self.rows.clusters is None:
            return worth
        values = np.vstack([self.tame, self.tame**2])
        values -= (values @ self.shares)[:, None]
        _, totals = ClusterSums.of(self.rows.clusters, values * self.shares).merged()
        by_cluster = (values**2 @ self.shares) / (totals**2).sum(axis=0)
        return float(min(worth, np.nanmin(by_cluster)))

    def typical_rows(self, j: int, count: int) -> Rows:
        """So many rows of equal weight, over whose covariates the law of response j can be averaged."""
        model = self.model
        if not (model.margins[j].blocks or model.family.covariates):
            count = 1
        places = self.rows.representative_places(j, count)
        return self.rows[places].reweighted(np.full(count, 1 / count))

    def law(self, j: int, rows: Rows) -> Conditional:
        """That of response j alone."""
        return Conditional.of(self.model, self.params, (j,), (), rows)

    def some_places(self, most: int) -> Array:
        """Of at most so many random rows, the same at every call."""
        return np.random.default_rng(0).permutation(len(self.rows))[:most]
