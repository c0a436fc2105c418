"""A fit as one column of a table of models, and the attributes by which maketables reads that."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mctmstat.core.parameters import THETA
from mctmstat.inference.quantities import Correlations
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.summary.facts import COVARIANCE_WORDS, cluster_name

TOKENS = {"estimate": "b", "std_error": "se", "z": "t", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}


class ModelColumn(NamedTuple):
    responses: str
    estimates: pd.DataFrame  # under maketables' names for the columns
    statistics: dict[str, Any]  # and for the rows at the foot
    covariance: dict[str, Any]

    @classmethod
    def of(cls, fit: FitRecord, coefficients: pd.DataFrame) -> "ModelColumn":
        """From the summary's table of coefficients. Theta is left out, and the correlations are added."""
        model = fit.model
        is_theta = model.parameters.is_of(THETA)[model.parameters.is_shown]
        parts = [coefficients[~is_theta]]
        if model.family.n_parameters and model.family.n_pairs and not model.family.covariates:
            parts.append(_correlations(fit))
        estimates = pd.concat([part[list(TOKENS)] for part in parts]).rename(columns=TOKENS)
        if estimates.empty:  # which maketables cannot take, so theta stands in
            estimates = coefficients[list(TOKENS)].rename(columns=TOKENS)

        cluster = None if fit.cov_type == "model" else cluster_name(fit)
        kind = COVARIANCE_WORDS[fit.cov_type]
        statistics = {
            "N": fit.nobs,
            "n_clusters": fit.counts.clusters,
            "ll": fit.scaled_llf,
            "aic": fit.aic,
            "bic": fit.bic,
            "df_model": model.n_effective,
            "se_type": f"{kind}, by {cluster}" if cluster else kind,
            "copula": model.family.title if model.family.n_pairs or model.family.n_parameters else None,
        }
        covariance = {"vcov_type": kind, "clustervar": cluster}
        return cls(", ".join(model.responses), estimates.rename_axis("Coefficient"), statistics, covariance)


def _correlations(fit: FitRecord) -> pd.DataFrame:
    """Those that the summary prints, each tested against zero on Fisher's scale, as its interval is taken."""
    kind = "latent" if fit.model.family.has_lambda else "spearman"
    asked = Correlations(fit.design, fit.params, kind, fit.model.average_row)
    spread = asked.spread(fit.covariance())
    table = asked.interval(spread, 0.95)
    if kind == "spearman":
        table.index = table.index.str.replace("corr", "spearman", n=1)
    r = table["estimate"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(spread.errors > 0, np.arctanh(r) * (1 - r**2) / spread.errors, np.nan)
    return table.assign(std_error=spread.errors, z=z, p_value=spread.p_values(z))


class MaketablesPlugin(ABC):
    """Needs nothing from maketables, which looks for these names."""

    @property
    @abstractmethod
    def _column(self) -> ModelColumn: ...

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._column.estimates.copy()

    @property
    def __maketables_depvar__(self) -> str:
        return self._column.responses

    def __maketables_stat__(self, key: str) -> Any:
        return self._column.statistics.get(key)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return dict(self._column.covariance)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "copula", "ll", "aic"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"copula": "Copula"}
