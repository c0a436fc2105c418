"""What the model says of an outcome: under each arm for any row, and for a row that does not show it."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array, spans
from mctmstat.core.errors import MctmError, quiet
from mctmstat.core.normal.noise import GivenNoise
from mctmstat.core.rows import Rows
from mctmstat.inference.contrasts.layout import Layout
from mctmstat.model.model import Model
from mctmstat.prediction.cells import Cells, distinct_columns, predictors
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.imputation import completed_values, known_values
from mctmstat.prediction.log_slopes import log_slopes, slope_chunk_rows, with_values
from mctmstat.prediction.outcomes.draws import MOST_UNDEFINED, drawn, suited_noise
from mctmstat.prediction.outcomes.expression import Outcome

CELLS = 128  # for one response, and twice that for several
DRAWS = 2**15  # for each arm; four times that for several responses, and again where nothing corrects them
MOST_DRAWS_PER_CELL = 2**12
IMPUTED_DRAWS = 2**16  # in all
LEAST_IMPUTATIONS, MOST_IMPUTATIONS = 4, 256  # of a row

Transform = Callable[[Array], Array]


class Imputed(NamedTuple):
    """Draws for the rows that do not show an outcome."""

    places: Array  # (those rows,)
    rows: Rows  # each of them once for each draw, completed
    values: Array  # (those rows, draws)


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
    limits: tuple[float, float]  # of what the sample shows of the outcome
    imputations: int  # for each row that needs them
    is_corrected: bool  # whether the arms' own rows show the outcome, so that no draw decides the result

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

        shown, is_hidden = _shown(model, layout.sample, outcome)
        limits = (float(shown.min(initial=np.inf)), float(shown.max(initial=-np.inf)))
        n_hidden = is_hidden.mean() * layout.n_rows
        imputations = int(np.clip(IMPUTED_DRAWS / max(n_hidden, 1), LEAST_IMPUTATIONS, MOST_IMPUTATIONS))
        is_corrected = layout.has_own_rows and not n_hidden
        tamed = _tamed(np.array(values), weights, outcome, limits, is_corrected)
        return cls(
            outcome,
            model,
            params,
            telling,
            cells,
            centres,
            responses,
            tamed,
            weights,
            limits,
            imputations,
            is_corrected,
        )

    def locate(self, under: dict[int, Rows]) -> tuple[Array, Array]:
        """As `Cells.locate`, for rows under each of the telling arms."""
        parts = [
            predictors(self.model, self.params, under[arm], self.outcome.places) for arm in self.telling_arms
        ]
        return self.cells.locate(np.vstack(parts))

    def observed(self, rows: Rows, is_wanted: Array) -> tuple[Array, Imputed]:
        """The outcome (rows,), with NaN where it is not wanted or not shown, and draws for the latter."""
        model = self.model
        outcome = self.outcome
        known = known_values(model, rows)
        is_shown = ~np.isnan(known[list(outcome.places)]).any(axis=0)
        values = np.full(len(rows), np.nan)
        if (is_shown & is_wanted).any():
            values[is_shown & is_wanted] = outcome(known[:, is_shown & is_wanted])
        if not np.isfinite(values[is_shown & is_wanted]).all():
            raise MctmError(
                f"The outcome {outcome.text!r} is undefined or infinite in some of the fit's rows."
            )

        places = np.flatnonzero(~is_shown & is_wanted)
        repeated = rows[np.repeat(places, self.imputations)]
        if not len(places):
            return values, Imputed(places, repeated, np.empty((0, self.imputations)))
        rng = np.random.default_rng(zlib.crc32(repeated.responses.tobytes()))  # the same in every pass
        noise = GivenNoise(_stratified(2 * len(known) + 1, len(places), self.imputations, rng), rng)
        completed = completed_values(model, self.params, repeated, outcome.places, noise)
        repeated = with_values(model, repeated, outcome.places, completed[list(outcome.places)])
        draws = outcome(np.nan_to_num(completed)).reshape(len(places), -1)
        return values, Imputed(
            places,
            repeated,
            _tamed(draws, np.full(draws.shape[1], 1 / draws.shape[1]), outcome, self.limits, False),
        )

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

    def imputed_slopes(self, imputed: Imputed, factors: Array) -> Array:
        """The slopes (sums, params) of sums over the draws, with factors (sums, draws), centred by row."""
        slopes = np.zeros((len(factors), self.model.size))
        everyone = tuple(range(len(self.model.margins)))
        for span in spans(len(imputed.rows), slope_chunk_rows(self.model)):
            used, of_draws = log_slopes(self.model, self.params, imputed.rows[span], everyone)
            slopes[:, used] += factors[:, span] @ of_draws.T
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


def _shown(model: Model, rows: Rows, outcome: Outcome) -> tuple[Array, Array]:
    """Its finite values, with censored responses at their limits; and a mask of the rows that hide it."""
    known = known_values(model, rows)
    places = list(outcome.places)
    has_all = rows.known[places].all(axis=0)
    with quiet():
        values = (
            outcome(np.where(np.isnan(known), rows.responses, known)[:, has_all])
            if has_all.any()
            else np.zeros(1)
        )
    return values[np.isfinite(values)], np.asarray(np.isnan(known[places]).any(axis=0))


def _tamed(
    values: Array, weights: Array, outcome: Outcome, limits: tuple[float, float], is_corrected: bool
) -> Array:
    """Finite draws (..., draws). Where residuals correct them, they need not reach far beyond the data."""
    low, high = limits
    if is_corrected:
        return np.nan_to_num(values, nan=low).clip(2 * low - high, 2 * high - low)
    share = float((~np.isfinite(values) @ weights).mean())
    if share > MOST_UNDEFINED:
        raise MctmError(
            f"Under the model the outcome {outcome.text!r} is undefined or infinite with the probability "
            f"{share:.2g}."
        )
    return np.nan_to_num(values, nan=low, neginf=low, posinf=high).clip(-1e100, 1e100)


def _stratified(dimensions: int, n_rows: int, count: int, rng: np.random.Generator) -> Array:
    """Normal noise (dimensions, rows * count), in which each row's draws spread evenly in each dimension."""
    strata = rng.permuted(np.broadcast_to(np.arange(count), (dimensions, n_rows, count)), axis=2)
    return special.ndtri(((strata + rng.random(strata.shape)) / count).clip(1e-16)).reshape(dimensions, -1)
