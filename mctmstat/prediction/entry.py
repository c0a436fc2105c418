"""Scores under delayed entry, where the observed rows are a selected part of the model's law.

Scores follow the family's law, unless they are called standard: those are standard normal.
All are (responses, rows).
"""

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.inexact import InexactState
from mctmstat.model.copulas.family import Known, Law
from mctmstat.model.model import Model
from mctmstat.prediction.conditional import Conditional

FARTHEST_SCORE = 8


def entered_draws(model: Model, params: Array, rows: Rows, rng: np.random.Generator) -> Array:
    """Responses (responses, rows), drawn from the model given that each row passes its entries."""
    boxes = InexactState(Features.of(model, rows.at_entry()), params).boxes
    standard = model.family.completed_scores(params[model.family_slice], boxes, rows, rng)
    z = _from_standard(model, params, standard, rows)
    margins = zip(model.margins, model.slices, z, strict=True)
    return np.array([margin.response(params[place], score, rows) for margin, place, score in margins])


def without_selection(model: Model, params: Array, standard: Array, rows: Rows) -> Array:
    """Standard scores of rows that have entered, moved to where they would lie if no row were lost.

    In turn, each response keeps its quantile given the earlier ones.
    """
    entry = InexactState(Features.of(model, rows.at_entry()), params).boxes.low[:, 0]
    z = _from_standard(model, params, standard, rows)
    moved = np.empty_like(z)
    for j in range(len(z)):
        later = [k for k in range(j + 1, len(z)) if np.isfinite(entry[k]).any()]
        law = _law(model, params, rows, (j, *later), z[:j])
        log_passed = law.log_probability(entry[[j, *later]], above=True)
        log_above = law.log_probability(np.vstack([z[j], entry[later]]), above=True)
        noise = -special.ndtri_exp(np.minimum(log_above - log_passed, 0))
        noise = noise.clip(-FARTHEST_SCORE, FARTHEST_SCORE)
        moved[j] = _law(model, params, rows, (j,), moved[:j]).from_noise(noise[None])[0]
    return model.family.standard_scores(params[model.family_slice], moved, rows)


def shares_before_entry(model: Model, params: Array, rows: Rows, earliest: Array) -> Array:
    """Each response's fitted probability of lying below its `earliest` entry, averaged over the rows."""
    shares = []
    for j, entry in enumerate(earliest):
        law = Conditional.of(model, params, (j,), (), rows)
        log_below = law.log_probability(np.full((1, len(rows)), entry), above=False)
        shares.append(np.exp(log_below) @ rows.weights / rows.weight)
    return np.array(shares)


def _law(model: Model, params: Array, rows: Rows, targets: tuple[int, ...], first: Array) -> Law:
    """The law of the targets, given the scores of the first responses."""
    known = Known(tuple(range(len(first))), first, (), first[:0], first[:0])
    return model.family.law(params[model.family_slice], rows, targets, known)


def _from_standard(model: Model, params: Array, standard: Array, rows: Rows) -> Array:
    """The family's scores from standard ones: the inverse of `Family.standard_scores`."""
    laws = (_law(model, params, rows, (j,), standard[:0]) for j in range(len(standard)))
    return np.vstack([law.from_noise(score[None]) for law, score in zip(laws, standard, strict=True)])
