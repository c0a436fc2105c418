"""The rows on which a search runs, and how coarsely their values are rounded."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, inclusion_probabilities
from mctmstat.core.rows import AnyRows, Rows
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.solvers.estimate import estimate
from mctmstat.inference.information import Information
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.model.model import Model

MOST_VALUES = 100_000  # rows times responses
LEAST_ROWS = 10_000
MOST_OBSERVATIONS = 50_000  # that the sample's weights may add up to
HEAVY_TIE = 5  # the weight from which a single distinct row's value counts as tied


class Sample(NamedTuple):
    """A weighted sample of the distinct rows."""

    rows: Rows  # distinct ones, with weights that say how many observations they are worth
    steps: Array  # of the rounding, as positions: (responses, rows); zero for a value without ties
    observations: float  # that all the rows are worth
    design_effect: float  # by which clusters inflate variances, and what a needless parameter seems to gain
    n_distinct: int  # of the rows at hand

    @classmethod
    def of(cls, model: Model, rows: AnyRows, weight_type: str, most: int | None = None) -> "Sample":
        """The same rows give the same sample, in any order, and whether as repeats or as frequencies."""
        at_hand = rows if isinstance(rows, Rows) else rows.thinned(len(rows))
        size = effective_size(at_hand, weight_type)
        distinct = at_hand.distinct()
        distinct = distinct.reweighted(distinct.weights * (size / distinct.weight))
        steps = _rounding_steps(model, distinct)

        usual = max(LEAST_ROWS, MOST_VALUES // len(model.margins))
        chances = inclusion_probabilities(distinct.weights, min(usual, most or usual))
        places = np.flatnonzero(np.random.default_rng(0).random(len(distinct)) < chances)
        weights = distinct.weights[places] / chances[places]
        sampling_variance = weights**2 @ (1 - chances[places]) / weights.sum() ** 2
        sample_size = min(1 / max(1 / size, sampling_variance), MOST_OBSERVATIONS)
        chosen = distinct[places].reweighted(weights * (sample_size / weights.sum()))
        observations = size * len(rows) / len(at_hand)
        design_effect = 1.0
        if at_hand.clusters is not None:
            design_effect = max(sample_size / _independent_rows(model, rows, weight_type), 1)
        return cls(chosen, steps[:, places], observations, design_effect, len(distinct))

    def unrounded(self, model: Model) -> list[Rows]:
        """Two copies of the rows, with each tied value moved to either side. There are none without ties.

        Together they have the variance of values that are spread evenly over their steps.
        """
        if not self.steps.any():
            return []
        signs = np.random.default_rng(0).choice([-1, 1], self.steps.shape)
        moves = signs * self.steps / np.sqrt(12)
        return [_moved(model, self.rows, moves), _moved(model, self.rows, -moves)]


def _moved(model: Model, rows: Rows, moves: Array) -> Rows:
    """The rows after these changes of position, (responses, rows). Only exact values may have one."""
    responses = rows.responses.copy()
    is_moved = moves != 0
    for j, (margin, mask) in enumerate(zip(model.margins, is_moved, strict=True)):
        if isinstance(margin, ContinuousMargin):
            responses[j, mask] = margin.response_at(margin.position(responses[j, mask]) + moves[j, mask])
    bounds = rows.bounds
    if bounds is not None:
        bounds = np.where(is_moved, responses, bounds)
    return replace(rows, responses=responses, bounds=bounds)


def effective_size(rows: Rows, weight_type: str) -> float:
    """The number of observations: the sum of the frequencies, or Kish's effective sample size."""
    by_precision = rows.weight**2 / (rows.weights @ rows.weights)
    if weight_type == "sampling" or rows.draws is not None:
        return float(by_precision)
    return float(max(rows.weight, by_precision))


def _independent_rows(model: Model, rows: AnyRows, weight_type: str) -> float:
    """How many independent rows would give the Gaussian fit the precision that it has on these."""
    gaussian = replace(model, family=Gaussian(model.family.size))
    solution = estimate(likelihood(gaussian, rows))
    return Information.of(gaussian, rows, solution, weight_type).effective_rows(gaussian, solution.params)


def _rounding_steps(model: Model, rows: Rows) -> Array:
    """For each tied value the distance to the nearest other one, (responses, rows)."""
    steps = np.zeros_like(rows.responses)
    for j, (margin, exact) in enumerate(zip(model.margins, rows.exact, strict=True)):
        positions = margin.position(rows.responses[j, exact])
        values, places, counts = np.unique(positions, return_inverse=True, return_counts=True)
        if len(values) < 2:
            continue
        gaps = np.diff(values, prepend=-np.inf, append=np.inf)
        is_tied = counts > 1
        if is_tied.any() or len(rows.responses) == 1:
            is_tied |= np.bincount(places, rows.weights[exact]) >= HEAVY_TIE
        steps[j, exact] = (np.minimum(gaps[:-1], gaps[1:]) * is_tied)[places]
    return steps
