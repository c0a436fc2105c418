"""Normal scores for rows with inexact responses: drawn from the model, given all that the row does say."""

import zlib

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.distribution.entry import without_selection
from mctmstat.likelihood.exact import ExactState
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.inexact import InexactState
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows


def completed_scores(model: Model, params: Array, rows: Rows) -> Array:
    """Scores (responses, rows), standard normal if the model is right. Draws depend on the rows alone."""
    features = Features.of(model, rows)
    family_params = params[model.family_slice]
    if not features.censoring:
        return model.family.standard_scores(family_params, ExactState(features, params).z, rows)
    state = InexactState(features, params)
    rng = np.random.default_rng(zlib.crc32(features.censoring.anchor.tobytes()))
    scores = model.family.completed_scores(family_params, state.boxes, rows, rng)
    return without_selection(model, params, scores, rows) if model.truncated else scores
