"""What stands for an outcome in each row: its value, or draws where the row does not show it."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array, spans
from mctmstat.core.errors import MctmError, quiet
from mctmstat.core.normal.noise import GivenNoise
from mctmstat.core.rows import Rows
from mctmstat.inference.contrasts.dropout import COPIES, Copies, Dropout
from mctmstat.inference.contrasts.layout import Layout
from mctmstat.model.groups.within import given_effects
from mctmstat.model.model import Model
from mctmstat.prediction.imputation import completed_values, known_values
from mctmstat.prediction.log_slopes import log_slopes, slope_chunk_rows, with_values
from mctmstat.prediction.outcomes.draws import MOST_UNDEFINED
from mctmstat.prediction.outcomes.expression import Outcome

IMPUTED_DRAWS = 2**16  # in all
LEAST_IMPUTATIONS, MOST_IMPUTATIONS = 4, 256  # of a row


class Observed(NamedTuple):
    """A function of the outcome in a row is the sum of its values at these entries, times their factors."""

    owners: Array  # (entries,): the places of their rows
    values: Array  # (entries,)
    factors: Array  # (entries,): a row's add up to 1
    completed: Rows  # the last entries, which are draws, as whole rows. Those of one imputed row are adjacent


@dataclass(frozen=True, eq=False)
class Observations:
    outcome: Outcome
    model: Model
    params: Array
    limits: tuple[float, float]  # of what the sample shows of the outcome
    is_shown: bool  # whether all the rows show it
    imputations: int  # for each row that needs them
    dropout: Dropout | None

    @classmethod
    def of(cls, layout: Layout, params: Array, outcome: Outcome) -> "Observations":
        model, sample = layout.question.design.model, layout.sample
        known = known_values(model, sample)
        has_all = sample.known[list(outcome.places)].all(axis=0)
        shown = np.zeros(1)
        if has_all.any():
            with quiet():  # censored responses stand at their limits
                shown = outcome(np.where(np.isnan(known), sample.responses, known)[:, has_all])
        shown = shown[np.isfinite(shown)]
        limits = (float(shown.min(initial=np.inf)), float(shown.max(initial=-np.inf)))

        n_hidden = np.isnan(known[list(outcome.places)]).any(axis=0).mean() * layout.n_rows
        share = min(len(sample) / layout.n_rows, 1)
        dropout = Dropout.of(model, outcome.places, sample, layout.own_slots(layout.table), share)
        if model.groups:  # a row that is hidden on purpose would still speak through its group's intercepts
            dropout = None
        n_imputed = n_hidden + (max(COPIES * n_hidden, len(sample)) if dropout else 0)
        imputations = int(np.clip(IMPUTED_DRAWS / max(n_imputed, 1), LEAST_IMPUTATIONS, MOST_IMPUTATIONS))
        return cls(outcome, model, params, limits, not n_hidden, imputations, dropout)

    def __call__(self, rows: Rows, slots: Array) -> Observed:
        """For the rows whose slot (rows,) is not -1."""
        outcome = self.outcome
        known = known_values(self.model, rows)
        is_hidden = np.isnan(known[list(outcome.places)]).any(axis=0)
        shown, hidden = (np.flatnonzero(mask & (slots >= 0)) for mask in (~is_hidden, is_hidden))
        values = outcome(known[:, shown]) if len(shown) else np.empty(0)
        if not np.isfinite(values).all():
            raise MctmError(
                f"The outcome {outcome.text!r} is undefined or infinite in some of the fit's rows."
            )

        rng = np.random.default_rng(zlib.crc32(rows.responses.tobytes()))  # the same in every pass
        copies = Copies(hidden[:0], rows[:0], np.empty(0))
        if self.dropout:
            copies = self.dropout.copies(rows, slots, rng)
        factors = 1 + np.bincount(copies.places, copies.factors, len(rows))
        to_impute = Rows.joined([rows[hidden], copies.rows]) if len(copies.places) else rows[hidden]
        completed, draws = self._imputed(to_impute, rng)
        count = self.imputations
        return Observed(
            np.r_[shown, np.repeat(np.r_[hidden, copies.places], count)],
            np.r_[values, draws],
            np.r_[factors[shown], np.repeat(np.r_[factors[hidden], -copies.factors], count) / count],
            completed,
        )

    def _imputed(self, rows: Rows, rng: np.random.Generator) -> tuple[Rows, Array]:
        """The rows, each completed so many times, and the outcome in those."""
        model, places, count = self.model, self.outcome.places, self.imputations
        if not len(rows):
            return rows, np.empty(0)
        repeated = rows[np.repeat(np.arange(len(rows)), count)]
        noise = GivenNoise(_stratified(2 * len(model.margins) + 1, len(rows), count, rng), rng)
        given = model, self.params, repeated
        if model.groups:
            of_effects = _stratified(model.groups.n_effects, len(rows), count, rng).T
            given = given_effects(*given, model.groups.drawn_effects(self.params, repeated, of_effects))
        responses = completed_values(*given, places, noise)
        draws = self.outcome(np.nan_to_num(responses)).reshape(len(rows), count)
        draws = self.finite(draws, np.full(count, 1 / count))
        return with_values(model, repeated, places, responses[list(places)]), draws.ravel()

    def finite(self, draws: Array, weights: Array) -> Array:
        """The outcome's draws (..., draws), of which a few may have been undefined."""
        share = float((~np.isfinite(draws) @ weights).mean())
        if share > MOST_UNDEFINED:
            raise MctmError(
                f"Under the model the outcome {self.outcome.text!r} is undefined or infinite with the "
                f"probability {share:.2g}."
            )
        low, high = self.limits
        return np.nan_to_num(draws, nan=low, neginf=low, posinf=high).clip(-1e100, 1e100)

    def slopes(self, observed: Observed, terms: Array) -> Array:
        """The slopes (sums, params) of sums over the entries, whose terms are (sums, entries)."""
        slopes = np.zeros((len(terms), self.model.size))
        rows = observed.completed
        by_row = terms[:, terms.shape[1] - len(rows) :].reshape(len(terms), -1, self.imputations)
        centred = (by_row - by_row.mean(axis=2, keepdims=True)).reshape(len(terms), -1)
        everyone = tuple(range(len(self.model.margins)))
        for span in spans(len(rows), slope_chunk_rows(self.model)):
            used, of_draws = log_slopes(self.model, self.params, rows[span], everyone)
            slopes[:, used] += centred[:, span] @ of_draws.T
        return slopes


def _stratified(dimensions: int, n_rows: int, count: int, rng: np.random.Generator) -> Array:
    """Normal noise (dimensions, rows * count), in which each row's draws spread evenly in each dimension."""
    strata = rng.permuted(np.broadcast_to(np.arange(count), (dimensions, n_rows, count)), axis=2)
    return special.ndtri(((strata + rng.random(strata.shape)) / count).clip(1e-16)).reshape(dimensions, -1)
