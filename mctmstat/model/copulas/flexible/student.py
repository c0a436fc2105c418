"""The flexible copula, where it is a t copula."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.flexible.family import Flexible
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.student.family import OF_SCORES, Student

OF_COPULA = "copula"  # the kind of correlation that is the t copula's parameter
IN_SECOND_STAGE = {"latent": OF_SCORES, OF_COPULA: "latent"}


@dataclass(frozen=True, eq=False)
class FlexibleStudent(Flexible, Student):
    """Its latent correlation is that of the normal scores, which is a little weaker than the copula's own."""

    def describe(self, formula: str, is_chosen: bool) -> str:
        return "flexible (a t copula)"

    @cached_property
    def second_stage(self) -> Student:
        return Student(self.size)

    @property
    def lambda_places(self) -> Array:
        return np.arange(self.n_pairs)

    def correlation(self, params: Array, rows: Rows, kind: str) -> Array:
        if kind == "partial":
            return Gaussian(self.size).correlation(self.lambda_entries(params), rows, kind)
        return self.second_stage.correlation(params, rows, IN_SECOND_STAGE.get(kind, kind))

    def correlation_slopes(self, params: Array, row: Rows, kind: str) -> Array:
        if kind == "partial":
            by_entry = Gaussian(self.size).correlation_slopes(self.lambda_entries(params), row, kind)
            return by_entry @ self.lambda_slopes(params)
        return self.second_stage.correlation_slopes(params, row, IN_SECOND_STAGE.get(kind, kind))

    def interval_kind(self, kind: str) -> str:
        return OF_COPULA if kind == "kendall" else self.second_stage.interval_kind(kind)

    def typical_inputs(self, params: Array, sample: Rows) -> Array:
        return self.second_stage.typical_inputs(params, sample)
