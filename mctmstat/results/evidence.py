"""What a fit learnt from its rows besides the estimate. The costly parts wait until first used."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mctmstat.arrays import Array
from mctmstat.coresets.coreset import Coreset
from mctmstat.design.design import Design
from mctmstat.design.fingerprints import Fingerprint
from mctmstat.design.sample import Counts, Sample, check_same_rows
from mctmstat.errors import MctmError
from mctmstat.inference.diagnostics import Diagnostics
from mctmstat.inference.information import Information
from mctmstat.model.rows import Rows
from mctmstat.solvers.newton import Solution
from mctmstat.threads import blas_for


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
        # The encoded rows go along, so that a fit from a joblib worker can be bootstrapped.
        return vars(self) | {"sample": self.sample and replace(self.sample, source=None)}

    @property
    def is_sampled(self) -> bool:
        return self.coreset is not None and self.coreset._is_sampled

    @property
    def nobs(self) -> float:
        return self.counts.nobs(self.design.options.weight_type)

    def all_rows(self, data: Any) -> Rows:
        """The rows of the fit, from `data` or from the table that it was given."""
        if data is not None:
            problem = "data does not hold the rows of this fit: they differ, or have changed."
            return check_same_rows(self.design, data, self.fingerprint, problem).rows
        if self.sample is None:
            raise MctmError(
                "This needs the rows of the fit, which a saved fit does not hold. Pass them as data=."
            )
        if self.sample.source is not None:
            problem = "The data has changed since the fit. Pass the original rows as data=, or fit again."
            check_same_rows(self.design, self.sample.source, self.fingerprint, problem)
        return self.sample.rows

    def _rows(self, fitted: bool) -> Rows:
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
            if self.sample is None or self.design.options.weight_type == "sampling":
                checked = rows.weights.sum() ** 2 / (rows.weights @ rows.weights)
            else:
                checked = self.counts.weight
            if rows.clusters is not None:
                checked = min(checked, behind_fit)
            sampled_rows = behind_fit if self.is_sampled else np.inf
            return Diagnostics.of(
                model, params, rows, checked, sampled_rows, on_all_rows=self.sample is not None
            )
