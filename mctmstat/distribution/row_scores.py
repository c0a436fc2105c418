"""Normal scores for rows with inexact responses: drawn from the model, given all that the row does say."""

import zlib

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.likelihood.exact import ExactState
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.inexact import InexactState
from mctmstat.model.model import Model
from mctmstat.normal.law import ScoreLaw
from mctmstat.normal.truncated import TruncatedLaw
from mctmstat.rows.rows import Rows


def completed_scores(model: Model, params: Array, rows: Rows) -> Array:
    """Standard normal scores if the model is right. The draws depend on the rows alone."""
    features, size, copula = Features.of(model, rows), len(model.margins), model.copula(params, rows)
    deviations = copula.deviations.reshape(size, -1)
    if not features.censoring:
        return ExactState(features, params).z / deviations
    state = InexactState(features, params)
    low, high = (ends[:, 0] / deviations for ends in state.score_bounds(state.z, state.widths))
    factor, z = copula.factor.reshape(size, size, -1), low.copy()
    rng = np.random.default_rng(zlib.crc32(features.censoring.anchor.tobytes()))
    for members, observed, exact in features.censoring.patterns:
        if exact < size:
            given, boxed = observed[:exact], observed[exact:]
            unknown = np.r_[boxed, np.setdiff1d(np.arange(size), observed)]
            own = factor[..., members] if model.dependence else factor
            law = ScoreLaw.of(own, tuple(unknown), tuple(given), low[np.ix_(given, members)])
            truncated = TruncatedLaw(law, low[np.ix_(boxed, members)], high[np.ix_(boxed, members)])
            z[np.ix_(unknown, members)] = truncated.draw_all(len(members), rng, insist=False)
    return z
