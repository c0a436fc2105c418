"""The t copula: the scores' t variables are multivariate t, with the correlations that Lambda gives them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, special

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.errors import MctmError
from mctmstat.core.normal.matrices import correlation_matrix, lower_entries, take_rows
from mctmstat.core.normal.rectangles import bivariate
from mctmstat.core.parameters import DF, Parameter
from mctmstat.core.rows import Rows
from mctmstat.core.student.constants import LEAST_DF, MOST_DF
from mctmstat.core.student.correlations import log_tail_dependence, score_correlation, spearman
from mctmstat.core.student.law import StudentLaw
from mctmstat.core.student.rectangles import rule_order, scale_nodes
from mctmstat.core.student.variables import Variables
from mctmstat.model.copulas.family import Corners, Family, FamilyOptions, Known, Law
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.mass import Boxes, Mass
from mctmstat.model.copulas.student.mass import StudentMass, StudentPatterns, WithEta

START_DF = 8
DIFFERENCE_STEP = 1e-6
# Tail dependence vanishes like exp(-df). Its intervals are taken in 1 / (1 - log of it), which goes like eta.
TAIL_INDEX = "tail index"
OF_SCORES = "normal scores"
OF_PAIR = {  # the kinds of correlation that depend on df, from the latent one and eta
    "spearman": spearman,
    OF_SCORES: score_correlation,
    "tail": lambda rho, eta: np.exp(log_tail_dependence(rho, eta)),
    TAIL_INDEX: lambda rho, eta: 1 / (1 - log_tail_dependence(rho, eta)),
}


@dataclass(frozen=True, eq=False)
class Student(Family):
    """The t copula, with standard normal scores. Its parameters are the Gaussian's, then eta = 1 / df."""

    name = "t"
    title = "t copula"
    has_tail_dependence = True
    correlation_title = "Correlations of the t copula"

    @classmethod
    def for_design(cls, size: int, covariates: Covariates | None, options: FamilyOptions) -> Family:
        if size == 1:  # there is nothing to join
            return Gaussian.for_design(size, covariates, options)
        if options.independent:
            raise MctmError(
                'dependence="0" means independent responses, and under copula="t" even uncorrelated ones '
                'share their extremes. For independence use copula="gaussian". For an uncorrelated t copula, '
                "hold each lambda at 0 with fixed."
            )
        return cls(size, covariates)

    def describe(self, formula: str, is_chosen: bool) -> str:
        shape = f"Lambda ~ {formula}" if self.covariates else "constant Lambda"
        return f"{self.title}, {shape}"

    @property
    def _gaussian(self) -> Gaussian:
        """The Gaussian copula that is its limit for large df, and takes all parameters but the last."""
        return Gaussian(self.size, self.covariates)

    @property
    def n_parameters(self) -> int:
        return self._gaussian.n_parameters + 1

    @property
    def least_terms(self) -> int:
        return self._gaussian.least_terms

    def parameters(self, responses: list[str]) -> list[Parameter]:
        return [*self._gaussian.parameters(responses), Parameter(DF, (), "", floor=1 / MOST_DF)]

    def check_fixed(self, parameter: Parameter, value: float) -> None:
        if parameter.kind == DF and not LEAST_DF <= value <= MOST_DF:
            raise MctmError(
                f"fixed['df'] must be from {LEAST_DF:g} to {MOST_DF:,.0f}, not {value:g}. For an infinite df "
                'use copula="gaussian".'
            )

    @property
    def linear_report(self) -> Any:
        return sparse.block_diag([self._gaussian.linear_report, sparse.eye_array(1)])

    def start(self, residuals: Array, shares: Array) -> tuple[Array, Array]:
        params, _ = self._gaussian.start(residuals, shares)
        return np.append(params, 1 / START_DF), np.ones(self.size)

    def exact_mass(self, params: Array, z: Array, rows: Rows) -> Mass:
        gaussian = self._gaussian.exact_mass(params[..., :-1], z, rows)
        return WithEta(partial(StudentMass, gaussian), _eta(params))

    def box_mass(self, params: Array, boxes: Boxes, rows: Rows) -> Mass:
        # One rule serves all the points of a difference.
        least_df = 1 / np.fmax.reduce(params[..., -1], axis=None)

        def at(eta: Array) -> Mass:
            likelihood = StudentPatterns(eta, least_df)
            return self._gaussian.box_mass(params[..., :-1], boxes, rows, likelihood)

        return WithEta(at, _eta(params))

    def moves_margins(self, responses: tuple[int, ...]) -> bool:
        return len(responses) > 1

    def _matrix(self, params: Array, rows: Rows) -> Array:
        """The copula's correlations, (responses, responses, rows or 1)."""
        return self._gaussian.correlation(params[:-1], rows, "latent").reshape(self.size, self.size, -1)

    def law(self, params: Array, rows: Rows, targets: tuple[int, ...], known: Known) -> Law:
        order = known.exact + known.boxed + targets
        if not self.moves_margins(order):
            return self._gaussian.law(params[:-1], rows, targets, known)
        matrix = self._matrix(params, rows)[np.ix_(order, order)]
        low = np.vstack([known.values, known.low])
        high = np.vstack([known.values, known.high])
        return StudentLaw(matrix, _eta(params), len(known.exact), low, high)

    def standard_scores(self, params: Array, z: Array, rows: Rows) -> Array:
        return z

    def completed_scores(self, params: Array, boxes: Boxes, rows: Rows, rng: np.random.Generator) -> Array:
        low = boxes.low[:, 0]
        high = boxes.high[:, 0]
        matrix = self._matrix(params, rows)
        scores = low.copy()
        for members, exact, boxed, unknown in boxes.incomplete():
            order = np.r_[exact, unknown]
            ordered = take_rows(matrix, members)[np.ix_(order, order)]
            given = np.ix_(np.r_[exact, boxed], members)
            law = StudentLaw(ordered, _eta(params), len(exact), low[given], high[given])
            scores[np.ix_(unknown, members)] = law.draw_all(rng, insist=False)
        return scores

    def innovations(self, params: Array, standard: Array, rows: Rows) -> Array:
        matrix = self._matrix(params, rows)
        noise = standard.copy()
        for j in range(1, self.size):
            law = StudentLaw(matrix[: j + 1, : j + 1], _eta(params), j, standard[:j], standard[:j])
            noise[j] = law.whiten(standard[j : j + 1])[0]
        return noise

    def correlation(self, params: Array, rows: Rows, kind: str) -> Array:
        if kind not in OF_PAIR:
            return self._gaussian.correlation(params[..., :-1], rows, kind)
        rho = self._gaussian.correlation(params[..., :-1], rows, "latent")[lower_entries(self.size)]
        by_row = rho if self.covariates else rho[..., None]
        of_kind = OF_PAIR[kind](by_row, _eta(params)).reshape(rho.shape)
        return correlation_matrix(of_kind, self.size)

    def correlation_slopes(self, params: Array, row: Rows, kind: str) -> Array:
        slopes = self._gaussian.correlation_slopes(params[:-1], row, kind)
        if kind not in OF_PAIR:
            return np.column_stack([slopes, np.zeros(self.n_pairs)])
        of_pair = OF_PAIR[kind]
        rho = self._matrix(params, row)[lower_entries(self.size)]  # (pairs, 1)
        eta = _eta(params)
        step = DIFFERENCE_STEP * np.maximum(1 - rho**2, DIFFERENCE_STEP)
        low = np.maximum(rho - step, -1)
        high = np.minimum(rho + step, 1)
        by_rho = (of_pair(high, eta) - of_pair(low, eta)) / (high - low)
        by_eta = (of_pair(rho, eta + DIFFERENCE_STEP) - of_pair(rho, eta)) / DIFFERENCE_STEP
        return np.hstack([by_rho * slopes, by_eta])

    def interval_kind(self, kind: str) -> str:
        return {"kendall": "latent", "tail": TAIL_INDEX}.get(kind, kind)

    def from_interval_kind(self, correlations: Array, kind: str) -> Array:
        if kind == "tail":
            return np.exp(1 - 1 / np.maximum(correlations, 1e-300))
        return correlations if kind == "spearman" else self._gaussian.from_interval_kind(correlations, kind)

    def mean_correlations(self, params: Array, typical: Array, kind: str) -> Array:
        return (OF_PAIR[kind](typical, _eta(params)) if kind in OF_PAIR else typical).mean(axis=1)

    def corner_probabilities(self, params: Array, typical: Array, corners: Corners, slack: float) -> Array:
        eta = _eta(params)
        rho = corners.correlations(typical, slack)
        shares = np.array([corners.first_share, corners.second_share])
        first, second = Variables(special.ndtri(shares), eta).values()[..., None]
        probabilities = np.zeros(rho.shape)
        for scale, log_weight in scale_nodes(eta, rule_order(1 / params[-1], "fine")):
            probabilities += np.exp(log_weight) * bivariate(scale * first, scale * second, rho)
        return probabilities.mean(axis=1)

    def lambda_matrix(self, params: Array, rows: Rows) -> Array:
        return self._gaussian.lambda_matrix(params[..., :-1], rows)

    def contains(self, other: Family, same_order: bool) -> bool:
        inner = other._gaussian if isinstance(other, Student) else other
        return self._gaussian.contains(inner, same_order)


def _eta(params: Array) -> Array:
    """The last parameter, 1 / df: a scalar array, or for a batch (replicates, 1)."""
    return params[:, -1:] if params.ndim == 2 else np.asarray(params[-1])
