"""The negative log-likelihood and its derivatives, in a fast case, a general one, and with groups."""

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import AnyRows, Rows
from mctmstat.estimation.likelihood.fast import FastLikelihood
from mctmstat.estimation.likelihood.general import GeneralLikelihood
from mctmstat.estimation.likelihood.groups.likelihood import GroupedLikelihood
from mctmstat.estimation.likelihood.interface import Expansion, Likelihood
from mctmstat.estimation.likelihood.split import SplitLikelihood
from mctmstat.model.model import Model
from mctmstat.model.traits import traits, uncovered

__all__ = ["Expansion", "Likelihood", "RowLikelihood", "is_fast_case", "likelihood", "log_likelihood_at"]

RowLikelihood = FastLikelihood | GeneralLikelihood | GroupedLikelihood


def is_fast_case(model: Model) -> bool:
    """Whether the fast likelihood covers the model."""
    return not uncovered("fast likelihood", traits(model))


def likelihood(model: Model, rows: AnyRows) -> RowLikelihood:
    """The likelihood that suits the model. It reads the rows only when first used, and keeps what it can."""
    if model.groups:
        assert isinstance(rows, Rows)
        return GroupedLikelihood.of(model, rows)
    if is_fast_case(model):
        return FastLikelihood(model, rows)
    if not uncovered("fast likelihood", traits(model) - {"inexact"}) and SplitLikelihood.pays(model, rows):
        return SplitLikelihood(model, rows)
    return GeneralLikelihood(model, rows)


def log_likelihood_at(full: RowLikelihood, params: Array) -> float:
    """The rows' log-likelihood, without any penalty, at parameters that need not suit them."""
    with np.errstate(all="ignore"):
        return float(full.model.log_likelihood(params, full.loss(params), full.weight))
