"""Delayed entry: each row's likelihood is divided by the probability that it passes all its entries."""

from dataclasses import replace

from mctmstat.core.arrays import Array
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.inexact import InexactState


class TruncatedState(InexactState):
    """A chunk's loss, less that of the same rows censored at their entries and otherwise missing."""

    def __init__(self, features: Features, params: Array) -> None:
        super().__init__(features, params)
        assert features.at_entry
        self.at_entry = InexactState(replace(features.at_entry, model=features.model), params)

    def row_losses(self) -> Array:
        return super().row_losses() - self.at_entry.row_losses()

    def margin_row_gradients(self) -> list[Array]:
        pairs = zip(super().margin_row_gradients(), self.at_entry.margin_row_gradients(), strict=True)
        return [observed - entered for observed, entered in pairs]

    def family_row_gradients(self) -> Array:
        return super().family_row_gradients() - self.at_entry.family_row_gradients()

    def gradient(self, weights: Array) -> Array:
        return super().gradient(weights) - self.at_entry.gradient(weights)

    def hessian(self, weights: Array) -> Array:
        return super().hessian(weights) - self.at_entry.hessian(weights)
