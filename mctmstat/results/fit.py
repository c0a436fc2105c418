"""The `Fit` that `mctm` returns."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Seed, generator
from mctmstat.common.errors import MctmError, check_choice, check_count, check_level, warn
from mctmstat.common.threads import blas_for
from mctmstat.distribution.joint import JointDistribution
from mctmstat.fitting.bootstrap_schemes import reweighted_refits, simulated_refits
from mctmstat.fitting.cautions import interval_cautions
from mctmstat.fitting.record import Evidence
from mctmstat.inference.information import COVARIANCE_KINDS
from mctmstat.inference.quantities import Parameters, quantity
from mctmstat.inference.replicates import run
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.coreset import Coreset
from mctmstat.results.report import Summary
from mctmstat.results.summary import summarize


@dataclass(frozen=True, eq=False, repr=False)
class Fit(JointDistribution):
    """A fitted model, which is also its `Distribution`. It cannot be changed.

    Attributes
    ----------
    llf : float
        The log-likelihood of all the rows, with every constant, for a coreset fit too. It is NaN for a
        sampled coreset that came without its data.
    cov_type : {"sandwich", "model"}
        The covariance that `bse`, `conf_int` and `summary` use.
    """

    llf: float
    cov_type: str
    _evidence: Evidence

    @classmethod
    def _of(cls, evidence: Evidence, llf: float, cov_type: str) -> "Fit":
        everyone = tuple(range(len(evidence.design.model.margins)))
        return cls(evidence.design, evidence.solution.params, everyone, (), llf, cov_type, evidence)

    def __repr__(self) -> str:
        coreset = "" if self.coreset is None else f", {self.coreset.method} coreset of {len(self.coreset):,}"
        title = self._design.title if len(self._design.title) <= 80 else self._design.title[:77] + "..."
        failure = "" if self.converged else ", NOT CONVERGED"
        return f"<Fit {title}: {self._evidence.counts.used:,} rows{coreset}, llf={self.llf:,.2f}{failure}>"

    @property
    def converged(self) -> bool:
        """Whether the solver reached a constrained maximum."""
        return self._evidence.solution.converged

    @property
    def nobs(self) -> float:
        """The sum of frequency weights, or else the number of rows used. For a coreset, of the full data."""
        return self._evidence.nobs

    @property
    def coreset(self) -> Coreset | None:
        """The coreset that it was fitted on, if any."""
        return self._evidence.coreset

    @property
    def _deviance(self) -> float:
        """Minus twice the log-likelihood, with sampling weights scaled to a mean of one."""
        return (
            np.nan
            if self._evidence.is_sampled
            else -2 * self.llf * (self.nobs / self._evidence.counts.weight)
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion. NaN for a sampled coreset, whose error would swamp it."""
        return self._deviance + 2 * self._design.model.n_free

    @property
    def bic(self) -> float:
        """Schwarz's criterion. NaN for a sampled coreset, whose error would swamp it."""
        return self._deviance + float(np.log(self.nobs)) * self._design.model.n_free

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`. A fixed parameter has zero."""
        errors = Parameters(self._design, self._working).errors(self._evidence.covariance(self.cov_type))
        return pd.Series(errors, self._design.model.names, name="std_error")

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of `params`, with active bounds held. For a sampled coreset it includes its error.

        Parameters
        ----------
        kind : {"sandwich", "model"}, optional
            By default the fit's `cov_type`.

        Returns
        -------
        pandas.DataFrame
        """
        check_choice("kind", kind, (None, *COVARIANCE_KINDS))
        model = self._design.model
        jacobian = model.report_jacobian(self._working)
        covariance = jacobian @ (jacobian @ self._evidence.covariance(kind or self.cov_type)).T
        return pd.DataFrame((covariance + covariance.T) / 2, model.names, model.names)

    def conf_int(self, what: Any = "params", level: float = 0.95, *, newdata: Any = None) -> pd.DataFrame:
        """Confidence intervals by the delta method, on Fisher's scale for correlations.

        Parameters
        ----------
        what : str or callable
            "params", "correlation", "spearman", "kendall", "partial", or a smooth function that takes
            a `Distribution` with `params` and returns numbers.
        level : float
        newdata : table or dict, optional
            The covariates at which to take correlations.

        Returns
        -------
        pandas.DataFrame
            With the columns `estimate`, `lower` and `upper`.
        """
        asked = quantity(self._design, self._working, what, newdata)
        return asked.interval(self._evidence.covariance(self.cov_type), check_level(level))

    def summary(self) -> Summary:
        """The model, its coefficients and correlations, and how well its margins and joint tails fit."""
        return summarize(self)

    def bootstrap(
        self,
        n_boot: int = 1000,
        *,
        k: int | None = None,
        kind: str = "bayesian",
        data: Any = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit the model many times, for intervals of any quantity.

        A coreset fit is bootstrapped on its coreset. The replicates of a calibrated one spread as those
        on all rows would, and those of a sampled one include the error of sampling it.

        Parameters
        ----------
        n_boot : int
            The number of replicates.
        k : int, optional
            For a fit to all rows: run on a calibrated coreset of this size, which is far faster.
        kind : {"bayesian", "parametric"}
            Give the rows random weights, or simulate all of them anew from the model.
        data : table, optional
            The rows of the fit, when it no longer has them, as after `load`.
        seed : int or numpy.random.Generator, optional
        progress : bool, optional
            Show a progress bar. By default only on a terminal or in a notebook, after two seconds.

        Returns
        -------
        Bootstrap
        """
        check_choice("kind", kind, ("bayesian", "parametric"))
        count, rng, evidence = check_count("n_boot", n_boot), generator(seed), self._evidence
        if not self.converged:
            raise MctmError("The fit did not converge, so a bootstrap of it would mean nothing.")
        with blas_for(self._design.model.size):
            refits, scheme = (
                reweighted_refits(evidence, k, data, rng)
                if kind == "bayesian"
                else simulated_refits(evidence, k, data)
            )
        bootstrap = Bootstrap(self._design, self._working, run(refits, count, rng, progress), scheme)
        for caution in interval_cautions(self._design, evidence.counts) if kind == "bayesian" else ():
            warn(caution)
        if bootstrap.n_failed:
            warn(bootstrap._failure_note)
        return bootstrap

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file, which `mctmstat.load` reads.

        The file holds no rows but a coreset's. A failed save leaves an older file as it was.
        """
        from mctmstat.storage import save

        save(self, path)
