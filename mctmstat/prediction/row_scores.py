"""Normal scores for rows with inexact responses: drawn from the model, given all that the row does say."""

import zlib

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.exact import ExactState
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import PlainState, plain_state
from mctmstat.model.groups.within import within
from mctmstat.model.model import Model
from mctmstat.prediction.entry import without_selection


def completed_scores(model: Model, params: Array, rows: Rows) -> Array:
    """Scores (responses, rows), standard normal if the model is right. Draws depend on the rows alone."""
    model, params, rows = within(model, params, rows)
    return scores_of(plain_state(Features.of(model, rows, factored=True), params), params)


def scores_of(here: PlainState, params: Array) -> Array:
    """The `completed_scores`, from the model's state on the rows."""
    model = here.model
    rows = here.features.rows
    family_params = params[model.family_slice]
    if isinstance(here, ExactState):
        return model.family.standard_scores(family_params, here.z, rows)
    assert here.features.censoring
    rng = np.random.default_rng(zlib.crc32(here.features.censoring.anchor.tobytes()))
    scores = model.family.completed_scores(family_params, here.boxes, rows, rng)
    return without_selection(model, params, scores, rows) if model.truncated else scores
