"""The negative log-likelihood and its derivatives, in a fast case and a general one."""

from mctmstat.likelihood.fast import FastLikelihood
from mctmstat.likelihood.general import GeneralLikelihood
from mctmstat.likelihood.interface import Expansion, Likelihood
from mctmstat.model.model import Model
from mctmstat.model.rows import Rows

__all__ = ["Expansion", "Likelihood", "likelihood"]


def likelihood(model: Model, rows: Rows) -> Likelihood:
    return FastLikelihood.of(model, rows) if model.is_fast_case else GeneralLikelihood.of(model, rows)
