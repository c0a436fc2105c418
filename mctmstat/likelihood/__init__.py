"""The negative log-likelihood and its derivatives, in a fast case and a general one."""

from mctmstat.likelihood.fast import FastLikelihood
from mctmstat.likelihood.general import GeneralLikelihood
from mctmstat.likelihood.interface import Expansion, Likelihood
from mctmstat.model.model import Model
from mctmstat.rows.rows import AnyRows

__all__ = ["Expansion", "Likelihood", "RowLikelihood", "likelihood"]

RowLikelihood = FastLikelihood | GeneralLikelihood


def likelihood(model: Model, rows: AnyRows) -> RowLikelihood:
    """It touches the rows only when first used, and keeps what it can for later uses."""
    return FastLikelihood(model, rows) if model.is_fast_case else GeneralLikelihood(model, rows)
