"""The `Fit` that `mctm` returns."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Seed, generator
from mctmstat.core.calls import callers_scope
from mctmstat.core.errors import MctmError, check_choice, check_count, check_level, warn
from mctmstat.core.progress import obeys_progress
from mctmstat.core.sizes import MOST_NUMBERS, MOST_REPEATS, MOST_REPLICATES, check_at_most
from mctmstat.core.threads import blas_for
from mctmstat.inference.bootstrap.replicates import run
from mctmstat.inference.contrasts.question import Question
from mctmstat.inference.contrasts.table import contrast_table
from mctmstat.inference.covariance import COVARIANCE_KINDS
from mctmstat.inference.joint import drawn_parameters
from mctmstat.inference.quantities import Parameters, quantity
from mctmstat.inference.scales import SCALES
from mctmstat.inference.wald import hypothesis_test
from mctmstat.prediction.imputation import imputed_tables
from mctmstat.prediction.in_parts import in_parts
from mctmstat.prediction.joint import JointDistribution
from mctmstat.prediction.observed import row_log_likelihoods
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.coreset import Coreset
from mctmstat.results.fitting.bootstrap_schemes import reweighted_refits, simulated_refits
from mctmstat.results.fitting.cautions import warn_of
from mctmstat.results.fitting.evidence import evidence_of
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.report import Summary
from mctmstat.results.storage.files import write_file
from mctmstat.results.summary import summarize
from mctmstat.results.summary.estimates import coefficients
from mctmstat.results.summary.groups import random_effects
from mctmstat.results.summary.model_column import MaketablesPlugin, ModelColumn, escape_in_latex

HARMLESS_FAILURES = 0.005  # as a share of the replicates. Its summary still counts them


@dataclass(frozen=True, eq=False, repr=False)
class Fit(JointDistribution, MaketablesPlugin):
    """A fitted model, which is also its `Distribution`. It cannot be changed."""

    _record: FitRecord
    _coreset: Coreset | None

    @classmethod
    def _of(cls, record: FitRecord, coreset: Coreset | None = None) -> "Fit":
        """The face of a record. `coreset` is the face of its coreset, if the user holds one already."""
        if coreset is None and record.coreset is not None:
            coreset = Coreset(record.coreset)
        everyone = tuple(range(len(record.model.margins)))
        return cls(record.design, record.params, everyone, (), record, coreset)

    def __repr__(self) -> str:
        title = self._design.title
        if len(title) > 80:
            title = title[:77] + "..."
        facts = [f"{self._record.counts.used:,} rows"]
        if self.coreset is not None:
            facts.append(f"{self.coreset.method} coreset of {len(self.coreset):,}")
        facts.append(f"llf={self.llf:,.2f}")
        if not self.converged:
            facts.append("NOT CONVERGED")
        return f"<Fit {title}: {', '.join(facts)}>"

    @property
    def llf(self) -> float:
        """The log-likelihood of all the rows, with every constant, for a coreset fit too.

        Sampling weights are scaled to a mean of 1. It is NaN for a sampled coreset without its data.
        """
        return self._record.scaled_llf

    @property
    def copula(self) -> str:
        """The family that was fitted, by its name in `mctm`: "gaussian", "t", "mixture" or "flexible"."""
        return self._record.model.family.name

    @property
    def cov_type(self) -> str:
        """The kind of covariance that `bse`, `conf_int` and `summary` use, as named or as "auto" chose it."""
        return self._record.cov_type

    @property
    def converged(self) -> bool:
        """Whether the solver reached a constrained maximum."""
        return self._record.solution.converged

    @property
    def nobs(self) -> float:
        """The sum of frequency weights, or else the number of rows used. For a coreset, of the full data."""
        return self._record.nobs

    @property
    def coreset(self) -> Coreset | None:
        """The coreset that it was fitted on, if any."""
        return self._coreset

    @property
    def aic(self) -> float:
        """Akaike's criterion, in which a smooth counts by its `edf`.

        NaN for a sampled coreset, whose error would swamp it.
        """
        return self._record.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion. NaN for a sampled coreset, whose error would swamp it."""
        return self._record.bic

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`. A fixed parameter has zero, and one that rounding loses NaN."""
        parameters = Parameters(self._design, self._working)
        return pd.Series(self._record.checked_spread(parameters).errors, parameters.labels, name="std_error")

    @property
    def pvalues(self) -> pd.Series:
        """The p-values of the summary's tests against zero, like `params`. NaN where it gives none."""
        self._record.look_for_diagonal()
        self._record.warn_of_series()
        return coefficients(self._record)["p_value"].reindex(self._design.model.parameters.names)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth's curve, under the index (margin, term).

        A straight line has 1. The term of a smooth in `scale` starts with "scale: ". The margin of one in
        `dependence` is its pair of responses, as in "y2,y1", or for a mixture "weights".
        """
        model = self._design.model
        labels = [
            [curve.margin_label for curve in model.curves],
            [curve.term_label for curve in model.curves],
        ]
        index = pd.MultiIndex.from_arrays(labels, names=["margin", "term"])
        return pd.Series([model.smoothness_of(curve).edf for curve in model.curves], index, float, "edf")

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted intercepts of each level of `(1 | g)`, on the scale of the betas.

        It has a column for each response, and one such as `scale: y` for an intercept in a scale. With
        several groupings its index is (grouping, level).
        """
        return random_effects(self._design)

    @property
    def _column(self) -> ModelColumn:
        return ModelColumn.of(self._record, coefficients(self._record))

    @property
    def endog_names(self) -> str:
        """The heading for maketables, to which a bare fit looks like one of statsmodels."""
        heading = ", ".join(self.responses)
        escape_in_latex(heading, self._design.model.parameters.names)
        return heading

    @in_parts
    def loglik(self, newdata: Any) -> pd.Series:
        """Each row's log-likelihood as in fitting: censored, truncated, or with missing responses.

        Use it to score a fit on held-out rows. The fit's own rows add up to `llf`, under its scaled weights.

        Parameters
        ----------
        newdata : table or dict
            With all the columns of the formulas.

        Returns
        -------
        pandas.Series
            NaN for a row that the fit would drop.
        """
        return row_log_likelihoods(self._design, self._working, newdata)

    @obeys_progress
    def wald_test(
        self, hypothesis: str | Sequence[str] | Callable[..., Any], *, data: Any = None
    ) -> pd.Series:
        """Wald's test, under the fit's `cov_type`, so it allows for clusters and weights.

        Parameters
        ----------
        hypothesis : str, list of str or callable
            A term such as `"treat"`, to test all its shifts in all margins against zero. A column's name
            stands for every term that is a function of it alone, as `"age"` does for `s(age)`. Or a linear
            equation in the parameters, such as `"beta[y1,x] = beta[y2,x]"`. A list is tested jointly.
            Or a function as in `conf_int`, to test that all its values are zero. Each value that is not a
            linear function of the others takes a degree of freedom, so a few values give the most power.
        data : table, optional
            The rows of the fit. A loaded fit needs them for the jackknife's degrees of freedom of anything
            that its summary does not show.

        Returns
        -------
        pandas.Series
            With `statistic`, `df` and `p_value`. The statistic is chi-squared, or under the jackknife
            follows Hotelling's law.

        Examples
        --------
        >>> from mctmstat import datasets, mctm
        >>> fit = mctm("bill_length_mm + bill_depth_mm ~ species + sex", datasets.penguins())
        >>> int(fit.wald_test("species")["df"])
        4
        """
        covariance = self._record.with_rows(data).checked_covariance()
        test = hypothesis_test(self._design, self._working, covariance, hypothesis)
        return pd.Series(test._asdict(), dtype=float, name="wald_test")

    @obeys_progress
    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of `params`, with active bounds held. For a sampled coreset it includes its error.

        Parameters
        ----------
        kind : {"sandwich", "model", "jackknife"}, optional
            By default the fit's `cov_type`.

        Returns
        -------
        pandas.DataFrame
        """
        check_choice("kind", kind, (None, *COVARIANCE_KINDS))
        working = self._record.checked_covariance(kind)
        parameters = Parameters(self._design, self._working)
        jacobian = self._design.model.report_jacobian(self._working)
        covariance = jacobian @ (jacobian @ working.matrix).T
        covariance[parameters.spread(working).is_lost] = np.nan  # and by symmetry their columns
        return pd.DataFrame((covariance + covariance.T) / 2, parameters.labels, parameters.labels)

    @obeys_progress
    def conf_int(
        self,
        what: Any = "params",
        level: float = 0.95,
        *,
        newdata: Any = None,
        scale: str | None = None,
        simultaneous: bool = False,
        alpha: float | None = None,
        data: Any = None,
    ) -> pd.DataFrame:
        """Confidence intervals by the delta method, on Fisher's scale for correlations.

        Under the jackknife each takes t quantiles, on its own effective number of rows or clusters.

        Parameters
        ----------
        what : str or callable
            "params", "correlation", "spearman", "kendall", "partial", "tail", or a smooth function that
            takes a `Distribution` with `params` and returns numbers.
        level : float
            The confidence level.
        newdata : table or dict, optional
            The covariates at which to take correlations.
        scale : {"identity", "log", "logit"}, optional
            Take the delta method on this scale, and give the result on the quantity's own. By default it is
            the logit for a probability that a method such as `cdf` or `sf` returned, or for one less it.
        simultaneous : bool
            Widen the intervals so that all of them hold together at that level.
        alpha : float, optional
            `1 - level` as statsmodels spells it, for programs that expect its results. As there, the result
            then has only the two ends.
        data : table, optional
            The rows of the fit. A loaded fit needs them for the jackknife's degrees of freedom of anything
            that its summary does not show.

        Returns
        -------
        pandas.DataFrame
            With the columns `estimate`, `lower` and `upper`.
        """
        if alpha is not None:
            if level != 0.95:  # its default, which alpha replaces
                raise MctmError("Give level or alpha, and not both.")
            level = 1 - check_level(alpha, "alpha", usual=0.05)
            return self.conf_int(
                what, level, newdata=newdata, scale=scale, simultaneous=simultaneous, data=data
            )[["lower", "upper"]]
        check_choice("scale", scale, (None, *SCALES))
        record = self._record.with_rows(data)
        asked = quantity(record.design, self._working, what, newdata)
        level = check_level(level)
        spread = record.checked_spread(asked)
        if simultaneous:
            level = asked.pointwise_level(record.covariance(), level)
        return asked.interval(spread, level, scale)

    @obeys_progress
    def contrast(
        self,
        variable: str,
        outcomes: str | Sequence[str] | None = None,
        *,
        values: Any = None,
        quantiles: Any = None,
        kind: str = "difference",
        by: str | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        data: Any = None,
    ) -> pd.DataFrame:
        """What a covariate does to outcomes, in their own units, averaged over the fit's rows.

        A level's average is the model's prediction for all the rows under that level, plus the mean residual
        of its own rows. So in a randomized trial the result holds although the model is wrong. Missing and
        right-censored outcomes are imputed, and corrected by the rows that stayed in view. The contrast of a
        number with over two values rests on the model alone, and so does any under delayed entry.

        Parameters
        ----------
        variable : str
            A covariate's column. Each level of a factor, a boolean or a number with two values is compared
            with its reference.
        outcomes : str or list of str, optional
            Expressions as in `of`, such as `"y1 - y2"` or `"y1 > 60"`. By default each response. One whose
            levels are labels has no mean, so the shares that reach each level are compared.
        values : (a, b), optional
            Compare only `b` with `a`. A number needs it.
        quantiles : float or sequence of float, optional
            Compare these quantiles, and not the means.
        kind : {"difference", "ratio", "superiority"}
            Superiority is the probability that a value under the compared level exceeds one under the
            reference, with ties counted half.
        by : str, optional
            A column whose groups get a comparison each.
        level : float
            The confidence level.
        simultaneous : bool
            Let the intervals and the p-values hold for all the comparisons together.
        data : table, optional
            The rows of the fit, when it no longer has them. A fit to a sampled coreset uses that coreset's
            rows, unless you give all of them here.

        Returns
        -------
        pandas.DataFrame
            A row for each comparison, with the two averages `reference` and `compared`, and with `estimate`,
            `std_error`, `lower`, `upper` and `p_value`.

        Examples
        --------
        >>> from mctmstat import datasets, mctm
        >>> fit = mctm("body_mass_g ~ sex + species", datasets.penguins())
        >>> fit.contrast("sex")[["estimate", "lower", "upper"]].round(-2).to_numpy()
        array([[700., 600., 700.]])
        """
        record = self._with_levels_from(data)
        question = Question.of(
            record.design, variable, outcomes, values, quantiles, kind, by, callers_scope()
        )
        with blas_for(0):
            return contrast_table(question, evidence_of(record, data), check_level(level), simultaneous)

    def impute(self, data: Any = None, m: int = 20, *, seed: Seed = None) -> pd.DataFrame:
        """The table several times, with its missing responses drawn given the rest of their rows.

        Each imputation has its own draw of the parameters, so analyses of them can be combined by Rubin's
        rules. Censored values stay as they are, and so do rows that lack a covariate.

        Parameters
        ----------
        data : table, optional
            By default the table of the fit.
        m : int
            The number of imputations.
        seed : int or numpy.random.Generator, optional
            Makes the random draws repeatable.

        Returns
        -------
        pandas.DataFrame
            With all the table's columns, under the index (imputation, row). A response that cannot be
            undone, such as `I(a / b)`, gets the further column `I(a / b) (imputed)`.
        """
        check_at_most("m", check_count("m", m), MOST_REPEATS)
        record = self._with_levels_from(data)
        if data is None:
            data = self._record.dataset_with_table(None).table
            if data is None:
                raise MctmError(
                    "This needs a table in memory, which the fit does not hold. Pass a DataFrame as data=."
                )
        rng = generator(seed)
        with blas_for(0):
            draws = drawn_parameters(
                self._design.model, self._working, record.checked_covariance(), int(m), rng
            )
            return imputed_tables(record.design, draws, data, rng)

    def _with_levels_from(self, data: Any) -> FitRecord:
        """The record, with what a file lacks of its groups' levels."""
        groups = self._design.model.groups
        return (
            self._record.with_rows(data)
            if groups and groups.levels and not groups.levels.errors
            else self._record
        )

    @obeys_progress
    def summary(self) -> Summary:
        """The model, its coefficients and correlations, and its checks of fit with advice."""
        return summarize(self._record)

    @obeys_progress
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
            Makes the random draws repeatable.
        progress : bool, optional
            Show a progress bar. By default only on a terminal or in a notebook, after two seconds.

        Returns
        -------
        Bootstrap
        """
        check_choice("kind", kind, ("bayesian", "parametric"))
        count = check_count("n_boot", n_boot)
        check_at_most("n_boot", count, MOST_REPLICATES)
        check_at_most("n_boot times the number of parameters", count * len(self._working), MOST_NUMBERS)
        rng = generator(seed)
        record = self._with_levels_from(data)
        if not self.converged:
            raise MctmError("The fit did not converge, so a bootstrap of it would mean nothing.")
        entropy = int(rng.integers(2**63))  # first, so that clusters get the same multipliers with any k
        with blas_for(record.model.size):
            if kind == "bayesian":
                refits = reweighted_refits(record, k, data, rng)
            else:
                refits = simulated_refits(record, k, data)
        replicates = run(refits.work, count, entropy, progress)
        bootstrap = Bootstrap(
            record.design, self._working, replicates, refits.description, refits.cautions, refits.covariance
        )
        warn_of(refits.cautions)
        if bootstrap.n_failed > HARMLESS_FAILURES * count:
            warn(bootstrap._failure_note)
        return bootstrap

    @obeys_progress
    def save(self, path: str | os.PathLike[str], *, keep: Sequence[str] = ()) -> None:
        """Write it to one file, which `mctmstat.load` reads.

        The file holds no rows but a coreset's, and no labels of rows or clusters.

        Parameters
        ----------
        path : str or path
            The file to write. A failed save leaves an older one as it was.
        keep : sequence of str
            Columns of the coreset's rows to store besides the model's own, as other models will need them.
        """
        write_file(self._record, path, keep)
