"""Everything that a fit is. `Fit` is its public face. The costly parts wait until they are first used."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import AnyRows, Rows, Sums
from mctmstat.core.threads import blas_for
from mctmstat.coresets.record import CoresetRecord
from mctmstat.estimation.likelihood import likelihood, log_likelihood_at
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import PlainState, plain_state
from mctmstat.estimation.likelihood.groups.likelihood import GroupedLikelihood
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.inference.checks.diagnostics import Diagnostics, Tallies, tally_function
from mctmstat.inference.checks.sample import Scored
from mctmstat.inference.checks.serial import quick_serial_checks
from mctmstat.inference.checks.verdicts import Check
from mctmstat.inference.covariance import Covariance, Spread
from mctmstat.inference.diagonal import Diagonal
from mctmstat.inference.information import Information, merges_repeats, score_chunk_rows
from mctmstat.inference.jackknife import MOST_UNASKED_PARAMETERS, Jackknife
from mctmstat.inference.quantities import Quantity
from mctmstat.inference.sampling_strata import Stratification
from mctmstat.inference.units import EffectiveUnits
from mctmstat.inputs.design.counts import Counts
from mctmstat.inputs.design.dataset import Dataset
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.sources.reading import read_same
from mctmstat.inputs.tables.fingerprints import Fingerprint
from mctmstat.model.groups.within import within
from mctmstat.model.margins.options import AUTO
from mctmstat.model.model import Model
from mctmstat.results.fitting.cautions import ROUGH_JACKKNIFE, interval_cautions, serial_cautions, warn_of

SWAMPING = 20  # rows for each of a sampled coreset's, from which its error outweighs their dependence


@dataclass(frozen=True, eq=False)
class FitRecord:
    """A loaded one has no dataset, and takes its `information` and `diagnostics` from the file."""

    design: Design
    solution: Solution
    solver: str
    known_llf: float | None  # None if `llf` is to take its own pass
    asked_cov_type: str
    counts: Counts
    fingerprint: Fingerprint
    coreset: CoresetRecord | None
    dataset: Dataset | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Rows in memory go into a pickle, so that a fit from a joblib worker can be bootstrapped."""
        if self.dataset is None:
            return dict(vars(self))
        if isinstance(self.dataset.rows, Rows):
            return vars(self) | {"dataset": replace(self.dataset, table=None)}
        from_source: dict[str, Any] = {"diagnostics": self.diagnostics, "information": self.information}
        from_source["jackknife"] = self.lasting_jackknife
        from_source["cov_type"] = self.cov_type
        return vars(self) | from_source | {"dataset": None}

    @property
    def model(self) -> Model:
        return self.design.model

    @property
    def params(self) -> Array:
        """The estimate, in working parameters."""
        return self.solution.params

    @property
    def is_sampled(self) -> bool:
        """Whether it is a fit to a sampled coreset."""
        return self.coreset is not None and self.coreset.is_sampled

    @property
    def weight_type(self) -> str:
        return self.design.choices.weight_type

    @property
    def nobs(self) -> float:
        return self.counts.nobs

    @cached_property
    def llf(self) -> float:
        """The log-likelihood of all the rows. NaN for a sampled coreset without them."""
        if self.known_llf is not None:
            return self.known_llf
        assert self.dataset is not None
        with blas_for(self.model.size):
            return log_likelihood_at(likelihood(self.model, self.dataset.rows), self.params)

    @property
    def scaled_llf(self) -> float:
        """The one that users see, with sampling weights scaled to a mean of one."""
        return self.llf * (self.nobs / self.counts.weight) if self.counts.scales_llf else self.llf

    @property
    def deviance(self) -> float:
        """Minus twice the scaled log-likelihood. NaN for a sampled coreset."""
        return np.nan if self.is_sampled else -2 * self.llf * (self.nobs / self.counts.weight)

    @property
    def aic(self) -> float:
        return self.deviance + 2 * self.model.n_effective

    @property
    def bic(self) -> float:
        return self.deviance + float(np.log(self.nobs)) * self.model.n_effective

    def full_dataset(self, data: Any) -> Dataset:
        """All the rows of the fit, from `data` or else from the table that it was given."""
        if data is not None:
            problem = "data does not hold the rows of this fit: they differ, or have changed."
            dataset = read_same(self.design, data, self.fingerprint, problem)
            if self.coreset is not None:
                self.coreset.check_drawn_from(dataset, problem)
            return dataset
        if self.dataset is None:
            raise MctmError("This needs the rows of the fit, which it does not hold. Pass them as data=.")
        return self.dataset

    def with_rows(self, data: Any) -> "FitRecord":
        """The fit with the rows in `data`, from which it works out again what a file lacks."""
        if data is None:
            return self
        dataset = self.full_dataset(data)
        design = self.design
        if self.model.groups and isinstance(dataset.rows, Rows):
            design = replace(
                design, model=GroupedLikelihood.of(self.model, dataset.rows).with_levels(self.params)
            )
        return replace(self, design=design, dataset=dataset)

    def dataset_with_table(self, data: Any) -> Dataset:
        """As `full_dataset`, for a use of the caller's table too, which must still hold those rows."""
        dataset = self.full_dataset(data)
        if data is None and dataset.table is not None:
            problem = "The data has changed since the fit. Pass the original rows as data=, or fit again."
            read_same(self.design, dataset.table, self.fingerprint, problem)
        return dataset

    @property
    def _fitted_rows(self) -> AnyRows:
        if self.coreset is not None:
            return self.coreset.rows
        assert self.dataset is not None
        return self.dataset.rows

    @cached_property
    def information(self) -> Information:
        if self.coreset is not None and self.coreset.calibration is not None:
            return self.coreset.calibration.information
        with blas_for(self.model.size):
            return Information.of(self.model, self._fitted_rows, self.solution, self.weight_type)

    @cached_property
    def _diagonal(self) -> Diagonal | None:
        """With many responses it spares a summary the `information`."""
        is_plain = self.asked_cov_type in (AUTO, "sandwich") and self.coreset is None
        if not (is_plain and self.solution.converged and self.dataset is not None):
            return None
        with blas_for(self.model.size):
            return Diagonal.of(self.model, self.params, self.dataset.rows, self.weight_type)

    def look_for_diagonal(self) -> None:
        """Before the checks of fit, whose pass would otherwise bring the `information` along."""
        self.remember(_diagonal=self._diagonal)

    @property
    def units(self) -> EffectiveUnits:
        """The effective ones, from whichever is at hand or costs less."""
        return (self.known_information or self._diagonal or self.information).units

    @property
    def strata(self) -> Stratification | None:
        """A survey's. There is no diagonal beside those."""
        return self.information.strata if self.known_information or not self._diagonal else None

    @property
    def has_even_strata(self) -> bool:
        """As `Information.has_even_strata`."""
        return self.strata is not None and self.information.has_even_strata

    @property
    def known_information(self) -> Information | None:
        """The information, if it needs no further pass."""
        return vars(self).get("information")

    def remember(self, **results: Any) -> None:
        """Keep results of the cached properties, from a file or from a pass for another purpose."""
        for name, result in results.items():
            if result is not None:
                vars(self).setdefault(name, result)

    @cached_property
    def cov_type(self) -> str:
        """The one that was asked for; or else the jackknife, if the units call for it and it can be had."""
        if self.asked_cov_type != AUTO:
            return self.asked_cov_type
        if self.model.size > MOST_UNASKED_PARAMETERS:  # which spares a pass
            return "sandwich"
        is_wanted = self.solution.converged and Jackknife.is_wanted(self.model, self.params, self.information)
        return "jackknife" if is_wanted and self.jackknife is not None else "sandwich"

    @cached_property
    def jackknife(self) -> Jackknife | None:
        """None if it needs rows that are gone."""
        rows: AnyRows | None = None if self.dataset is None else self.dataset.rows
        if self.coreset is not None:
            calibration = self.coreset.calibration
            if calibration is None:
                rows = self.coreset.rows
            elif calibration.jackknife is not None:
                return calibration.jackknife
        if rows is None:
            return None
        with blas_for(self.model.size):
            if self.coreset is None:
                information = self.information
            else:  # a coreset from a file does not know its clusters by their codes in the data
                information = Information.of(self.model, rows, self.solution, self.weight_type)
            return Jackknife.of(self.model, self.params, rows, information, self.weight_type)

    @property
    def lasting_jackknife(self) -> Jackknife | None:
        """What a file holds of it: it is costly, so only if it is the fit's own or has been asked for."""
        if self.cov_type == "jackknife" or "jackknife" in vars(self):
            return self.jackknife
        return None

    @cached_property
    def _covariances(self) -> dict[str, Covariance]:
        return {}

    @cached_property
    def _warned(self) -> set[str]:
        return set()

    def covariance(self, kind: str | None = None) -> Covariance:
        """The covariance of the working parameters, by default of the fit's own kind. It warns at first."""
        kind = kind or self.cov_type
        covariance = self.quiet_covariance(kind)
        self._warn_under(kind)
        return covariance

    def spread(self, asked: Quantity) -> Spread:
        """A quantity's, under the fit's own `covariance`."""
        self._warn_under(self.cov_type)
        found = asked.spread_from(self._diagonal) if self._diagonal else None
        return found or asked.spread(self.covariance())

    def checked_spread(self, asked: Quantity) -> Spread:
        """As `spread`, with a warning of serial rows."""
        self.look_for_diagonal()
        self.warn_of_series()
        return self.spread(asked)

    @property
    def has_degrees(self) -> bool:
        """Whether its intervals take t quantiles."""
        return self._diagonal is None and self.covariance().has_degrees

    def _warn_under(self, kind: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn_of(self._cautions_under(kind))

    def checked_covariance(self, kind: str | None = None) -> Covariance:
        """As `covariance`, with a warning of serial rows. A summary shows those among its checks."""
        self.warn_of_series()  # first, so that a source's information shares its pass
        return self.covariance(kind)

    def warn_of_series(self) -> None:
        warn_of(serial_cautions(self._serial_checks))

    def quiet_covariance(self, kind: str) -> Covariance:
        if kind not in self._covariances:
            jackknife = self.needed_jackknife() if kind == "jackknife" else None
            weight_per_observation = self.counts.weight / self.nobs
            with blas_for(self.model.size):
                self._covariances[kind] = Covariance.of(
                    kind, self.model, self.params, self.information, weight_per_observation, jackknife
                )
        return self._covariances[kind]

    def needed_jackknife(self) -> Jackknife:
        """The jackknife, or an error that says how to get it."""
        if self.jackknife is None:
            call = "mctm(formula, data, " + ("coreset=coreset, " if self.coreset else "")
            raise MctmError(f'The jackknife needs all the rows. Use {call}cov_type="jackknife").')
        return self.jackknife

    def _cautions_under(self, kind: str) -> list[str]:
        """Why intervals of this kind may be too narrow for so few units."""
        if kind == "sandwich" and not self.has_even_strata:
            return interval_cautions(self.design, self.counts, self.units)
        return [ROUGH_JACKKNIFE] if kind == "jackknife" and self.needed_jackknife().is_rough else []

    @property
    def interval_cautions(self) -> list[str]:
        """Those of a bootstrap, which follows the jackknife or else the sandwich."""
        kind = "jackknife" if self.cov_type == "jackknife" else "sandwich"
        return serial_cautions(self._serial_checks) + self._cautions_under(kind)

    @cached_property
    def _serial_checks(self) -> list[Check]:
        """Those of the rows' order, where they matter. Before a summary, they cost no further pass."""
        if (
            self.coreset is not None
            and self.is_sampled
            and SWAMPING * len(self.coreset.rows) < self.counts.used
        ):
            return []
        rows = None if self.dataset is None else self.dataset.rows
        is_source = rows is not None and not isinstance(rows, Rows)
        if "diagnostics" in vars(self) or (is_source and self.coreset is None and not self.known_information):
            return [check for check in self.diagnostics.others if check.check == "serial"]
        if not isinstance(rows, Rows):
            return []
        with blas_for(0), np.errstate(all="ignore"):
            return quick_serial_checks(*within(self.model, self.params, rows))

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The checks of fit: on all the rows if they are at hand, and else on the coreset's."""
        rows = self._fitted_rows if self.dataset is None else self.dataset.rows
        with blas_for(0), np.errstate(all="ignore"):
            model, params = self.model, self.params
            if model.groups and isinstance(rows, Rows):
                model, params, rows = within(model, params, rows)
            sample = Scored.of(replace(self.design, model=model), params, rows)
            tallies = Tallies(*self._in_one_pass(tally_function(sample, len(rows)), model, params, rows))
            rows_behind_fit = np.inf
            if self.counts.clusters or self.is_sampled:
                rows_behind_fit = self.information.effective_rows(self.model, self.params)
            checked_rows = self._independent_rows(rows)
            if self.counts.clusters:
                checked_rows = min(checked_rows, rows_behind_fit)
            sampled_rows = rows_behind_fit if self.is_sampled else np.inf
            return Diagnostics.of(
                sample, tallies, checked_rows, sampled_rows, on_all_rows=self.dataset is not None
            )

    @cached_property
    def tails(self) -> pd.DataFrame | None:
        """The table of the joint tails. None for a single response."""
        return self.diagnostics.tails(self.model, self.params) if self.model.family.n_pairs else None

    @property
    def lasting_tails(self) -> pd.DataFrame | None:
        """What a file holds of that table: it is costly, so only if it is at hand."""
        return vars(self).get("tails")

    def _in_one_pass(
        self, function: Callable[[PlainState], Sums], model: Model, params: Array, rows: AnyRows
    ) -> Sums:
        """A function's sums over the rows. The information comes along, if it is still due."""
        is_apart = self.model.groups or vars(self).get("_diagonal") or merges_repeats(model, rows)
        if self.coreset is not None or self.known_information or is_apart:
            return rows.total(
                lambda chunk: function(plain_state(Features.of(model, chunk), params)),
                score_chunk_rows(model),
            )
        with blas_for(model.size):
            information, sums = Information.beside(function, model, rows, self.solution, self.weight_type)
        self.remember(information=information)
        return sums

    def _independent_rows(self, rows: AnyRows) -> float:
        """How many unweighted rows the frequencies in these are worth."""
        if self.dataset is None:
            (squared_weight,) = rows.total(lambda chunk: (chunk.weights @ chunk.weights,))
            return rows.weight**2 / squared_weight
        if self.weight_type == "sampling" or self.model.inexact:  # one draw completes a row
            return self.counts.weight**2 / self.counts.squared_weight
        return self.counts.weight
