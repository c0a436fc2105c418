"""A density estimator for scikit-learn's pipelines and searches. It needs `mctmstat[sklearn]`."""

from typing import Any, Self

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.inputs.design.options import Options
from mctmstat.inputs.formulas.parsing import quoted
from mctmstat.model.copulas import FAMILIES
from mctmstat.results.api.fitting import mctm
from mctmstat.results.fit import Fit

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "mctmstat.sklearn needs scikit-learn 1.6 or later. Install it, or this package with [sklearn]."
    ) from error

__all__ = ["MCTMDensity"]


class MCTMDensity(DensityMixin, BaseEstimator):
    """The joint density of a table's numeric columns, as `mctm` fits it without covariates.

    Parameters
    ----------
    adapt, order, basis, warp
        As for `mctm`. A dict goes by the columns' names, which for an array are "x0", "x1", ...
    bounds, masses
        As for `mctm`, but by default there are none: a probability and a density do not compare, and
        scores are compared across folds and classes.
    copula : {"auto", "gaussian", "flexible", "t", "mixture"}
        The family that joins the margins, as in `mctm`.
    components : int, optional
        The size of a mixture, which by default is chosen from the data. Other copulas ignore it.
    coreset : str, optional
        A method of `build_coreset`, to fit on a few weighted rows.
    k : int, optional
        The size of the coreset. It is ignored without one.
    random_state : int or numpy.random.RandomState, optional
        For the coreset, and for `sample`.

    Attributes
    ----------
    fit_ : Fit
        With its summary, intervals and every other question.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : numpy.ndarray of str
        If it was fitted to a table with names.

    Examples
    --------
    >>> from mctmstat import datasets
    >>> from mctmstat.sklearn import MCTMDensity
    >>> bills = datasets.penguins()[["bill_length_mm", "bill_depth_mm"]].dropna()
    >>> MCTMDensity().fit(bills).sample(5).shape
    (5, 2)
    """

    fit_: Fit

    def __init__(
        self,
        *,
        adapt: bool = Options.adapt,
        order: Any = Options.order,
        basis: Any = Options.basis,
        warp: Any = Options.warp,
        bounds: Any = None,
        masses: Any = None,
        copula: str = Options.copula,
        components: int | None = Options.components,
        coreset: str | None = None,
        k: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.adapt = adapt
        self.order = order
        self.basis = basis
        self.warp = warp
        self.bounds = bounds
        self.masses = masses
        self.copula = copula
        self.components = components
        self.coreset = coreset
        self.k = k
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the rows of `X`, an array or table without missing values. `y` is ignored."""
        if hasattr(self, "fit_"):  # a failure must leave no earlier fit to answer
            del self.fit_
        table = self._table(validate_data(self, X, dtype=float, ensure_min_samples=2))
        has_components = self.copula in FAMILIES and FAMILIES[self.copula].has_components
        self.fit_ = mctm(
            " + ".join(map(quoted, table.columns)) + " ~ 1",
            table,
            adapt=self.adapt,
            order=self.order,
            basis=self.basis,
            warp=self.warp,
            bounds=self.bounds,
            masses=self.masses,
            copula=self.copula,
            components=self.components if has_components else None,
            coreset=self.coreset,
            k=None if self.coreset is None else self.k,
            seed=None if self.coreset is None else _seed(self.random_state),
        )
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def score_samples(self, X: Any) -> Array:
        """The log density at each row of `X`, of shape (rows,)."""
        check_is_fitted(self)
        table = self._table(validate_data(self, X, dtype=float, reset=False))
        return np.array(self.fit_.logpdf(table))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density of the rows of `X`, as `GaussianMixture` gives it. `y` is ignored."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Array:
        """Random draws, of shape (n_samples, columns). By default they use the estimator's `random_state`."""
        check_is_fitted(self)
        seed = _seed(self.random_state if random_state is None else random_state)
        return np.array(self.fit_.sample(n_samples, seed=seed))

    def _table(self, values: Array) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(values.shape[1])])
        spellable = [name.replace("`", "'") for name in names]  # in a formula
        return pd.DataFrame(values, columns=spellable, copy=True)


def _seed(random_state: Any) -> Any:
    """The `seed` for a `random_state`. A number or a Generator is passed on as it is."""
    if isinstance(random_state, int | np.integer | np.random.Generator):
        return random_state
    return int(check_random_state(random_state).randint(2**31 - 1))
