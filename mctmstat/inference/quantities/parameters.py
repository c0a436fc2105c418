"""The parameters as a quantity."""

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.parameters import GROUP_CORRELATION, SD, THETA
from mctmstat.inference.covariance import Covariance, Spread
from mctmstat.inference.diagonal import Diagonal
from mctmstat.inference.quantities.base import Quantity
from mctmstat.inference.scales import (
    FISHER,
    LOG,
    Scale,
    deviation_ends,
    reciprocal_ends,
)
from mctmstat.inputs.design.design import Design


class Parameters(Quantity):
    """The parameters as they are reported."""

    def __init__(self, design: Design, params: Array) -> None:
        super().__init__(design, params)
        self.labels = pd.Index(self.model.parameters.names)
        table = self.model.parameters
        highest = np.where(table.is_of(GROUP_CORRELATION), 1, np.inf)
        self.limits = (np.where(table.is_reciprocal | table.is_of(SD), 0, -highest), highest)

    def __call__(self, replicates: Array) -> Array:
        return self.model.report(replicates)

    def warn_of_lost(self, spread: Spread, covariance: Covariance) -> None:
        """Not of theta alone: one cluster often holds all the rows in a margin's far tail."""
        if (spread.is_lost & ~self.model.parameters.is_of(THETA)).any():
            super().warn_of_lost(spread, covariance)

    def by_symbol(self) -> dict[str, dict[int, str]]:
        """For each kind of parameter, the labels within that kind by their places."""
        groups: dict[str, dict[int, str]] = {}
        for parameter in self.model.parameters:
            groups.setdefault(parameter.kind.symbol, {})[parameter.place] = parameter.label
        return groups

    def slopes(self, covariance: Covariance) -> Array:
        return self.model.report_jacobian(self.params).toarray()

    def _spread(self, covariance: Covariance) -> Spread:
        spread = covariance.spread(self.model.report_jacobian(self.params))
        # The covariance treats a parameter at its bound as fixed, but its error is unknown, and not zero.
        return spread._replace(errors=np.where(self._is_infinite, np.nan, spread.errors))

    def spread_from(self, diagonal: Diagonal) -> Spread:
        return Spread.normal(diagonal.parameters)

    def _default_ends(self, estimate: Array, margins: Array) -> tuple[Array, Array]:
        """A reciprocal's interval is that of its working parameter."""
        lower, upper = estimate - margins, estimate + margins
        mask = self.model.parameters.is_reciprocal
        lower[mask], upper[mask] = reciprocal_ends(estimate[mask], margins[mask])
        upper[self._is_infinite] = np.inf
        for kind, ends in ((SD, deviation_ends), (GROUP_CORRELATION, FISHER.interval)):
            mask = self.model.parameters.is_of(kind)
            lower[mask], upper[mask] = ends(estimate[mask], margins[mask])
        return lower, upper

    @property
    def natural_scale(self) -> Scale:
        return LOG.only_where(self.model.parameters.is_reciprocal)
