"""Normal scores for rows with inexact responses: drawn from the model, given all that the row does say."""

import zlib

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.distribution.entry import without_selection
from mctmstat.likelihood.exact import ExactState
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.general import PlainState, plain_state
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows


def completed_scores(model: Model, params: Array, rows: Rows) -> Array:
    """Scores (responses, rows), standard normal if the model is right. Draws depend on the rows alone."""
    return scores_of(plain_state(Features.of(model, rows), params), params)


def scores_of(here: PlainState, params: Array) -> Array:
    """Likewise, from the model's state on the rows."""
    model = here.model
    rows = here.features.rows
    family_params = params[model.family_slice]
    if isinstance(here, ExactState):
        return model.family.standard_scores(family_params, here.z, rows)
    assert here.features.censoring
    rng = np.random.default_rng(zlib.crc32(here.features.censoring.anchor.tobytes()))
    scores = model.family.completed_scores(family_params, here.boxes, rows, rng)
    return without_selection(model, params, scores, rows) if model.truncated else scores
