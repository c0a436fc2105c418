"""How the probability of a row's values moves with the parameters.

The slope of any mean is the mean of its values times these slopes. So one pass over draws gives the slopes of
means and probabilities alike, although the draws themselves jump.
"""

from dataclasses import replace

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.features import Features, chunk_rows
from mctmstat.estimation.likelihood.general import plain_state
from mctmstat.model.margins.bases.thresholds import Thresholds
from mctmstat.model.margins.ordinal import OrdinalMargin
from mctmstat.model.margins.warps import Warp
from mctmstat.model.model import Model
from mctmstat.prediction.conditional import Conditional

STEP = 1e-6
SLIGHT_SHARE = 0.1  # of the rows. A flexible copula takes a smaller point mass at its mean score
UNSEEN = OrdinalMargin("", Warp(None), (0.0, 1.0), Thresholds(0, (0.0,)))  # the cheapest of margins


def with_values(model: Model, rows: Rows, responses: tuple[int, ...], values: Array) -> Rows:
    """The rows, in which some responses have these values (responses, rows)."""
    observed = rows.responses.copy()
    bounds = np.array([observed] * 2 if rows.bounds is None else rows.bounds)
    for j, y in zip(responses, values, strict=True):
        observed[j] = y
        margin = model.margins[j]
        bounds[:, j] = (y - 1, y) if margin.is_discrete else margin.intervals(y, y)
    return replace(rows, responses=observed, bounds=bounds, entries=None)


def slope_chunk_rows(model: Model) -> int:
    return 4 * chunk_rows(4 * (model.size + model.family.size**2))


def log_slopes(model: Model, params: Array, rows: Rows, responses: tuple[int, ...]) -> tuple[Array, Array]:
    """The parameters that matter (used,), and in those the slopes of the rows' log-likelihoods (used, rows).

    Only what the rows say of these responses counts.
    """
    if model.groups:
        return _by_differences(model, params, rows, responses)
    low, high = np.array([rows.responses] * 2 if rows.bounds is None else rows.bounds)
    for j in responses:
        low[j] = np.where(low[j] == high[j], model.margins[j].just_below(low[j]), low[j])
    others = [j for j in range(len(low)) if j not in responses]
    low[others], high[others] = -np.inf, np.inf
    rows = replace(rows, bounds=np.array([low, high]), entries=None)

    everything = np.arange(model.size)
    if len(responses) == 1 and not model.family.moves_margins(responses):
        (j,) = responses
        part = Model.of_one(model.margins[j], inexact=not (low[j] == high[j]).all())
        places = everything[model.slices[j]]
        rows = rows.of_responses([j])
    else:
        margins = tuple(UNSEEN if j in others else margin for j, margin in enumerate(model.margins))
        part = Model(margins, model.family, inexact=not (low == high).all(), slight_share=SLIGHT_SHARE)
        of_margins = [[-1] if j in others else everything[place] for j, place in enumerate(model.slices)]
        places = np.concatenate([*of_margins, everything[model.family_slice]])
    with np.errstate(all="ignore"):  # far out, a probability may underflow
        state = plain_state(Features.of(part, rows), np.append(params, 0)[places])
        state.mass = part.family.with_whole_gradients(state.mass)
        gradients = state.row_gradients()
    gradients = gradients if places.min() >= 0 else gradients[places >= 0]
    gradients[:, ~np.isfinite(gradients.sum(axis=0))] = 0
    return places[places >= 0], np.negative(gradients, out=gradients)


def _by_differences(
    model: Model, params: Array, rows: Rows, responses: tuple[int, ...]
) -> tuple[Array, Array]:
    """As `log_slopes`. Every parameter moves a seen level's intercepts, and so matters."""
    with np.errstate(all="ignore"):
        moved = [params, *(params + STEP * np.eye(len(params)))]
        logs = np.array([Conditional.of(model, own, responses, (), rows).log_likelihood() for own in moved])
        return np.arange(len(params)), np.nan_to_num((logs[1:] - logs[0]) / STEP, posinf=0, neginf=0)
