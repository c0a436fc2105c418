"""The distribution of all the responses, with its correlations and its Lambda."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, check_choice
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.tables.table import Table
from mctmstat.model.copulas.family import CORRELATION_KINDS
from mctmstat.prediction.distribution import Distribution
from mctmstat.prediction.new_rows import NewRows
from mctmstat.prediction.outcomes import distribution  # noqa: F401  (for `Distribution.of`)


@dataclass(frozen=True, eq=False, repr=False)
class JointDistribution(Distribution):
    """The distribution of all the responses, which alone has a Lambda."""

    @classmethod
    def _at(cls, design: Design, working: Array) -> "JointDistribution":
        """The distribution at any working parameters, `(size,)`."""
        everyone = tuple(range(len(design.model.margins)))
        return JointDistribution(design, working, _targets=everyone, _given=())

    def correlation(self, newdata: Any = None, kind: str = "latent") -> pd.DataFrame:
        """The correlation matrix of the fitted law, given the covariates.

        Parameters
        ----------
        newdata : table or dict, optional
            The covariates of `dependence`, if it has any.
        kind : {"latent", "spearman", "kendall", "partial", "tail"}
            The correlation of the normal scores, or under `copula="t"` its parameter; the responses' rank
            correlations, with their ties at point masses; the partial correlations that the latent ones
            imply; or the coefficient of tail dependence, which is zero but for a t copula.

        Returns
        -------
        pandas.DataFrame
            J x J, or with `newdata` one such block for each row, under the index (row, response).
        """
        if isinstance(newdata, str):
            raise MctmError(f"The first argument is newdata. Write correlation(kind={newdata!r}).")
        if kind == "pearson":
            raise MctmError(
                "Pearson's correlation of the normal scores is kind=\"latent\". For the responses', use "
                "sample()."
            )
        check_choice("kind", kind, CORRELATION_KINDS)
        new = dependence_rows(self._design, newdata)
        matrices = self._design.model.correlation(self._working, new.rows, kind)
        return self._as_frame(matrices, new, newdata)

    def lambda_matrix(self, newdata: Any = None) -> pd.DataFrame:
        """The unit lower triangular Lambda, in the shapes of `correlation`.

        A positive correlation has a negative entry.
        """
        model = self._design.model
        new = dependence_rows(self._design, newdata)
        matrices = model.family.lambda_matrix(self._working[model.family_slice], new.rows)
        if matrices is None:
            raise MctmError(f"The {model.family.title} has no Lambda. Use correlation().")
        return self._as_frame(matrices, new, newdata)

    def _as_frame(self, matrices: Array, new: NewRows, newdata: Any) -> pd.DataFrame:
        """Matrices `(responses, responses)`, then rows if they vary, as a block for each new row."""
        size = len(self._targets)
        if not self._design.model.family.covariates:
            matrices = np.broadcast_to(matrices[..., None], (size, size, len(new.rows)))
        by_row = new.spread(matrices).transpose(2, 0, 1)
        index = self.responses if newdata is None else new.index_with(self.responses, "response")
        return pd.DataFrame(by_row.reshape(-1, size), index, self.responses)


def dependence_rows(design: Design, newdata: Any) -> NewRows:
    """New rows with only the covariates of `dependence`."""
    covariates = design.model.family.covariates
    blocks = {covariates.block} if covariates else set()
    table = None if newdata is None else Table(newdata, "newdata")
    return NewRows.read(design, table, responses=[], blocks=blocks)
