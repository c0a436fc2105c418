"""What a fit learnt from its rows besides the estimate. The costly parts wait until first used."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, warn
from mctmstat.common.threads import blas_for
from mctmstat.design.dataset import Sample
from mctmstat.design.design import Design
from mctmstat.design.selection import Counts
from mctmstat.fitting.cautions import interval_cautions
from mctmstat.inference.diagnostics import Diagnostics
from mctmstat.inference.information import Information
from mctmstat.results.coreset import Coreset
from mctmstat.rows.rows import AnyRows, Rows
from mctmstat.solvers.newton import Solution
from mctmstat.sources.reading import read_same
from mctmstat.tables.fingerprints import Fingerprint


@dataclass(eq=False)
class Evidence:
    """A loaded fit has no sample, and its cached properties come from the file."""

    design: Design
    solution: Solution
    solver: str
    counts: Counts
    fingerprint: Fingerprint
    sample: Sample | None
    coreset: Coreset | None

    def __getstate__(self) -> dict[str, Any]:
        """Rows in memory go along, so that a fit from a joblib worker can be bootstrapped.

        A source cannot.
        """
        if self.sample is None or isinstance(self.sample.rows, Rows):
            return vars(self) | {"sample": self.sample and replace(self.sample, table=None)}
        return (
            {"information": self.information, "diagnostics": self.diagnostics} | vars(self) | {"sample": None}
        )

    @property
    def is_sampled(self) -> bool:
        return self.coreset is not None and self.coreset._is_sampled

    @property
    def nobs(self) -> float:
        return self.counts.nobs(self.design.options.weight_type)

    def full_sample(self, data: Any) -> Sample:
        """The rows of the fit, from `data` or from the table that it was given."""
        if data is not None:
            problem = "data does not hold the rows of this fit: they differ, or have changed."
            return read_same(self.design, data, self.fingerprint, problem)
        if self.sample is None:
            raise MctmError("This needs the rows of the fit, which it does not hold. Pass them as data=.")
        if self.sample.table is not None:
            problem = "The data has changed since the fit. Pass the original rows as data=, or fit again."
            read_same(self.design, self.sample.table, self.fingerprint, problem)
        return self.sample

    def _rows(self, fitted: bool) -> AnyRows:
        if self.coreset is not None and (fitted or self.sample is None):
            return self.coreset._rows
        assert self.sample is not None
        return self.sample.rows

    @cached_property
    def information(self) -> Information:
        if self.coreset is not None and self.coreset._calibration is not None:
            return self.coreset._calibration.information
        rows, model = self._rows(fitted=True), self.design.model
        with blas_for(model.size):
            return Information.of(model, rows, self.solution, self.design.options.weight_type)

    @cached_property
    def _covariances(self) -> dict[str, Array]:
        return {}

    def covariance(self, kind: str) -> Array:
        """Of the working parameters."""
        if kind not in self._covariances:
            for caution in interval_cautions(self.design, self.counts) if kind == "sandwich" else ():
                warn(caution)
            model, per_observation = self.design.model, self.counts.weight / self.nobs
            with blas_for(model.size):
                self._covariances[kind] = self.information.covariance(
                    model, self.solution.params, kind, per_observation
                )
        return self._covariances[kind]

    @cached_property
    def diagnostics(self) -> Diagnostics:
        rows, model, params = self._rows(fitted=False), self.design.model, self.solution.params
        with blas_for(0), np.errstate(all="ignore"):
            behind_fit = self.information.effective_rows(model, params)
            checked = self.counts.weight
            if self.sample is None:
                checked = rows.weight**2 / rows.total(lambda chunk: (chunk.weights @ chunk.weights,))[0]
            elif self.design.options.weight_type == "sampling" or model.inexact:  # one draw completes a row
                checked = self.counts.weight**2 / self.counts.squared_weight
            if self.counts.clusters:
                checked = min(checked, behind_fit)
            sampled_rows = behind_fit if self.is_sampled else np.inf
            return Diagnostics.of(
                model, params, rows, checked, sampled_rows, on_all_rows=self.sample is not None
            )
