"""What the model says of an outcome: under each arm, for any row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mctmstat.core.arrays import Array, spans
from mctmstat.core.rows import Rows
from mctmstat.inference.contrasts.layout import Layout
from mctmstat.inference.contrasts.observations import Observations
from mctmstat.model.model import Model
from mctmstat.prediction.cells import Cells, distinct_columns, predictors
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.log_slopes import log_slopes, slope_chunk_rows, with_values
from mctmstat.prediction.outcomes.draws import drawn, suited_noise
from mctmstat.prediction.outcomes.expression import Outcome

CELLS = 128  # for one response, and twice that for several
DRAWS = 2**15  # for each arm; four times that for several responses, and again where nothing corrects them
MOST_DRAWS_PER_CELL = 2**12

Transform = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Predictions:
    """An outcome's draws for the centre of each cell. All share their noise, so that its error cancels."""

    outcome: Outcome
    model: Model
    params: Array
    telling_arms: list[int]  # under which a row's predictors tell its cell
    cells: Cells
    centres: list[Rows]  # under each arm
    responses: list[Array]  # under each arm, the outcome's responses: (those, cells * draws)
    values: Array  # (arms, cells, draws)
    weights: Array  # (draws,)
    observations: Observations
    is_corrected: bool  # whether the arms' own rows show the outcome, so that no draw decides the result
    is_event: bool  # whether it is 0 or 1
    ends: Array  # (2,): its least and greatest value; infinite where the model passes the data's

    @classmethod
    def of(cls, layout: Layout, params: Array, outcome: Outcome, under: list[Rows]) -> "Predictions":
        """`under` has the layout's sample under each arm."""
        model = layout.question.design.model
        targets = outcome.places
        by_arm = [predictors(model, params, rows, targets) for rows in under]
        telling = _telling(by_arm)
        is_joint = len(targets) > 1
        cells = Cells.of(
            np.vstack([by_arm[arm] for arm in telling]), layout.sample.weights, CELLS << is_joint
        )
        effort = (4 if is_joint else 1) * (1 if layout.has_own_rows else 4)
        count = 2 ** int(np.log2(effort * min(DRAWS / len(cells), MOST_DRAWS_PER_CELL)))

        centres = [rows[cells.places] for rows in under]
        laws = [Conditional.of(model, params, targets, (), rows) for rows in centres]
        noise, weights = suited_noise(laws[0], outcome, int(cells.sizes.argmax()), count)
        owners = np.repeat(np.arange(len(cells)), count)
        responses, values = [], []
        for law in laws:
            everything, _ = drawn(law, owners, np.tile(noise, len(cells)))
            responses.append(everything[list(targets)])
            values.append(outcome(everything).reshape(len(cells), count))
        outcome.check_row_by_row(everything[:, :16])

        observations = Observations.of(layout, params, outcome)
        low, high = observations.limits
        draws = np.array(values)
        is_corrected = layout.has_own_rows and observations.is_shown
        if is_corrected:  # so the draws need not reach far beyond the data
            finite = np.nan_to_num(draws, nan=low).clip(2 * low - high, 2 * high - low)
        else:
            finite = observations.finite(draws, weights)
        return cls(
            outcome=outcome,
            model=model,
            params=params,
            telling_arms=telling,
            cells=cells,
            centres=centres,
            responses=responses,
            values=finite,
            weights=weights,
            observations=observations,
            is_corrected=is_corrected,
            is_event=bool(np.isin(draws, (0, 1)).all() and (draws.any() or outcome.is_event(everything))),
            ends=np.where([(draws < low).any(), (draws > high).any()], [-np.inf, np.inf], [low, high]),
        )

    def locate(self, under: dict[int, Rows]) -> tuple[Array, Array]:
        """As `Cells.locate`, for rows under each of the telling arms."""
        parts = [
            predictors(self.model, self.params, under[arm], self.outcome.places) for arm in self.telling_arms
        ]
        return self.cells.locate(np.vstack(parts))

    def slopes(self, arm: int, shares: Array, transforms: Sequence[Transform]) -> Array:
        """The slopes (transforms, params) of sums of the cells' means, with `shares` (transforms, cells)."""
        count = len(self.weights)
        slopes = np.zeros((len(transforms), self.model.size))
        for span in spans(len(self.cells), max(slope_chunk_rows(self.model) // count, 1)):
            values = self.values[arm, span]
            owners = np.repeat(np.arange(span.start, span.stop), count)
            responses = self.responses[arm][:, span.start * count : span.stop * count]
            factors = np.empty((len(transforms), *values.shape))
            for place, transform in enumerate(transforms):
                own = transform(values)
                factors[place] = (
                    shares[place, span, None] * self.weights * (own - (own @ self.weights)[:, None])
                )
            factors = factors.reshape(len(transforms), -1)
            if any(self.model.margins[j].is_discrete for j in self.outcome.places):  # whose draws repeat
                firsts, numbers = distinct_columns(np.vstack([owners, responses]))
                owners, responses = owners[firsts], responses[:, firsts]
                factors = np.array([np.bincount(numbers, own) for own in factors])
            rows = with_values(self.model, self.centres[arm][owners], self.outcome.places, responses)
            used, of_draws = log_slopes(self.model, self.params, rows, self.outcome.places)
            slopes[:, used] += factors @ of_draws.T
        return slopes


def _telling(by_arm: list[Array]) -> list[int]:
    """Few arms whose predictors (predictors, rows) determine those under all the others."""
    centred = [own - own.mean(axis=1, keepdims=True) for own in by_arm]
    telling = [0]
    for arm, own in enumerate(centred):
        known = np.vstack([centred[other] for other in telling]).T
        if np.abs(own.T - known @ np.linalg.lstsq(known, own.T, 1e-9)[0]).max() > 1e-3:
            telling.append(arm)
    return telling
