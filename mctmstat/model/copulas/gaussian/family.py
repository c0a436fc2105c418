"""The Gaussian family: the scores are jointly normal, with the dependence that Lambda gives them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse, special

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.covariates import Covariates
from mctmstat.core.normal.law import ScoreLaw
from mctmstat.core.normal.matrices import lower_entries, take_rows
from mctmstat.core.normal.mixed_mass import observed
from mctmstat.core.normal.rectangles import bivariate
from mctmstat.core.normal.truncated import TruncatedLaw
from mctmstat.core.parameters import INTERCEPT, LAMBDA, Parameter
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.box_mass import BoxLoss, BoxMass, PatternLikelihood, loss_by_pattern
from mctmstat.model.copulas.family import Corners, Family, FamilyOptions, Known, Law
from mctmstat.model.copulas.gaussian.exact_mass import GaussianMass
from mctmstat.model.copulas.gaussian.gapped_mass import GappedMass
from mctmstat.model.copulas.gaussian.lambda_matrix import Lambda, rank_correlation
from mctmstat.model.copulas.mass import Boxes, Mass

START_RIDGE = 1e-4  # keeps the starting correlation matrix definite


@dataclass(frozen=True, eq=False)
class Gaussian(Family):
    """The Gaussian copula. Each entry of Lambda below the diagonal has a parameter for each term."""

    conditional: bool = False  # the parametrization: Lambda z is standard normal, and z itself is not
    independent: bool = False  # Lambda is the identity

    name = "gaussian"
    title = "Gaussian copula"

    @classmethod
    def for_design(cls, size: int, covariates: Covariates | None, options: FamilyOptions) -> Self:
        conditional = options.parametrization == "conditional"
        return cls(size, covariates, conditional, independent=options.independent and size > 1)

    def describe(self, formula: str, is_chosen: bool) -> str:
        if self.independent:
            shape = "independent"
        elif self.covariates:
            shape = f"{self.title}, Lambda ~ {formula}"
        else:
            shape = f"{self.title}, constant Lambda"
        parametrization = "conditional" if self.conditional else "marginal"
        return f"{shape}, {parametrization} parametrization"

    @property
    def terms(self) -> tuple[str, ...]:
        """The terms of each entry of Lambda."""
        if self.covariates:
            return self.covariates.names
        return () if self.independent else (INTERCEPT,)

    @property
    def n_parameters(self) -> int:
        return self.n_pairs * len(self.terms)

    def parameters(self, responses: list[str]) -> list[Parameter]:
        rows = []
        for later, earlier in zip(*lower_entries(self.size), strict=True):
            pair = (responses[later], responses[earlier])
            rows += [Parameter(LAMBDA, pair, term) for term in self.terms]
        return rows

    @property
    def linear_report(self) -> Any:
        if self.covariates is None:
            return sparse.eye_array(self.n_parameters)
        one_entry = self.covariates.whitening.T.copy()
        one_entry[0] -= self.covariates.white_centre  # only terms with an intercept are centred
        return sparse.block_diag([sparse.coo_array(one_entry)] * self.n_pairs)

    def start(self, residuals: Array, shares: Array) -> tuple[Array, Array]:
        params = np.zeros(self.n_parameters)
        if self.terms[:1] != (INTERCEPT,):
            return params, np.ones(self.size)
        correlation = weighted_gram(residuals, shares)
        np.fill_diagonal(correlation, 1 + START_RIDGE)
        params[:: len(self.terms)], deviations = self.from_factor(np.linalg.cholesky(correlation))
        return params, deviations

    def from_factor(self, factor: Array) -> tuple[Array, Array]:
        """Lambda's entries and the scores' deviations, from the Cholesky factor of their correlation."""
        matrix = linalg.solve_triangular(factor / np.diag(factor)[:, None], np.eye(self.size), lower=True)
        entries = matrix[lower_entries(self.size)]
        return entries, self._lambda(entries).deviations

    def _lambda(self, entries: Array) -> Lambda:
        return Lambda(entries, self.size, marginal=not self.conditional)

    def _entries(self, params: Array, rows: Rows | None) -> Array:
        """Lambda's entries: (entries,), then an axis for any batch, then under covariates the rows."""
        batch = params.shape[:-1]
        if self.independent:
            entries = np.zeros((*batch, self.n_pairs))
        elif self.covariates:
            assert rows is not None
            entries = params.reshape(*batch, self.n_pairs, len(self.covariates)) @ self.covariates(rows)
        else:
            entries = params
        return np.moveaxis(entries, len(batch), 0)

    def at(self, params: Array, rows: Rows | None = None) -> Lambda:
        """Lambda and what follows from it. `params` may be a batch. Only Lambda(x) needs the rows."""
        return self._lambda(self._entries(params, rows))

    def exact_mass(self, params: Array, z: Array, rows: Rows) -> GaussianMass:
        return GaussianMass(self.at(params, rows), z, self.covariates, rows, self.n_parameters > 0)

    def box_mass(
        self, params: Array, boxes: Boxes, rows: Rows, likelihood: PatternLikelihood = observed
    ) -> Mass:
        """The loss of any rows. The t copula passes a `likelihood` in place of the normal one."""
        is_constant = params.shape == (self.n_pairs,) and self.covariates is None
        if likelihood is observed and is_constant and GappedMass.suits(boxes):
            return GappedMass(self._lambda, params, boxes)
        box_loss = partial(self._box_loss, likelihood)
        entries = self._entries(np.atleast_2d(params), rows)
        is_batch = params.ndim == 2
        if self.covariates:
            return BoxMass(box_loss, entries, self.covariates(rows), boxes, is_batch)
        return BoxMass(box_loss, entries[: self.n_parameters, :, None], None, boxes, is_batch)

    def _box_loss(
        self, likelihood: PatternLikelihood, entries: Array, boxes: Boxes, weights: Array | None, lattice: str
    ) -> BoxLoss:
        n_inputs = len(entries)
        if self.independent:
            entries = np.zeros((self.n_pairs, *entries.shape[1:]))
        matrix = self._lambda(entries)
        found = loss_by_pattern(matrix.score_covariance, boxes, weights, lattice, likelihood)
        return found._replace(by_inputs=matrix.by_entries(found.by_inputs)[:n_inputs])

    def moves_margins(self, responses: tuple[int, ...]) -> bool:
        if len(responses) > 1:
            return True
        return self.conditional and responses != (0,)  # the first row of Lambda is the identity's

    def _factor(self, params: Array, rows: Rows) -> Array:
        """The Cholesky factor of the standard scores' correlation, (responses, responses, rows or 1)."""
        return self.at(params, rows).factor.reshape(self.size, self.size, -1)

    def _deviations(self, params: Array, rows: Rows) -> Array:
        """The scores' standard deviations, (responses, rows or 1)."""
        return self.at(params, rows).deviations.reshape(self.size, -1)

    def law(
        self,
        params: Array,
        rows: Rows,
        targets: tuple[int, ...],
        known: Known,
        added: tuple[Array, Array] | None = None,
    ) -> Law:
        """As `Family.law`, for the scores plus any normal vector that is `added`.

        That has means (responses, rows), and covariances (rows or 1, responses, responses).
        """
        if self.moves_margins(targets + known.exact + known.boxed):
            here = self.at(params, rows)
            factor = (here.factor * here.deviations[:, None]).reshape(self.size, self.size, -1)
        else:  # the rows may then lack the family's covariates
            factor = np.eye(self.size)[..., None]
        unknown = known.boxed + targets
        if added is None:
            law = ScoreLaw.of(factor, unknown, known.exact, known.values)
        else:
            means, covariances = added
            order = [*known.exact, *unknown]
            covariances = (np.einsum("ikn,jkn->nij", factor, factor) + covariances)[:, order][:, :, order]
            roots = np.sqrt(covariances) if len(order) == 1 else np.linalg.cholesky(covariances)
            first, rest = np.split(np.arange(len(order)), [len(known.exact)])
            values = known.values - means[list(known.exact)]
            law = ScoreLaw.of(np.moveaxis(roots, 0, -1), tuple(rest), tuple(first), values)
            law = ScoreLaw(law.mean + means[list(unknown)], law.factor)
        return TruncatedLaw(law, known.low, known.high) if known.boxed else law

    def standard_scores(self, params: Array, z: Array, rows: Rows) -> Array:
        return z / self._deviations(params, rows) if self.conditional else z

    def completed_scores(self, params: Array, boxes: Boxes, rows: Rows, rng: np.random.Generator) -> Array:
        deviations = self._deviations(params, rows)
        low = boxes.low[:, 0] / deviations
        high = boxes.high[:, 0] / deviations
        factor = self._factor(params, rows)
        scores = low.copy()
        for members, exact, boxed, unknown in boxes.incomplete():
            values = low[np.ix_(exact, members)]
            law = ScoreLaw.of(take_rows(factor, members), tuple(unknown), tuple(exact), values)
            truncated = TruncatedLaw(law, low[np.ix_(boxed, members)], high[np.ix_(boxed, members)])
            scores[np.ix_(unknown, members)] = truncated.draw_all(rng, insist=False)
        return scores

    def innovations(self, params: Array, standard: Array, rows: Rows) -> Array:
        return ScoreLaw(np.zeros((self.size, 1)), self._factor(params, rows)).whiten(standard)

    def correlation(self, params: Array, rows: Rows, kind: str) -> Array:
        return self.at(params, rows).correlation(kind)

    def correlation_slopes(self, params: Array, row: Rows, kind: str) -> Array:
        if self.independent:
            return np.empty((self.n_pairs, 0))
        by_entry = self.at(params, row).correlation_jacobian(partial=kind == "partial")
        by_entry = by_entry.reshape(self.n_pairs, self.n_pairs)
        if self.covariates:
            return np.kron(by_entry, self.covariates(row).T)
        return by_entry

    def interval_kind(self, kind: str) -> str:
        return "partial" if kind == "partial" else "latent"

    def from_interval_kind(self, correlations: Array, kind: str) -> Array:
        return rank_correlation(correlations, kind)

    def corner_probabilities(self, params: Array, typical: Array, corners: Corners, slack: float) -> Array:
        first = special.ndtri(corners.first_share)[:, None]
        second = special.ndtri(corners.second_share)[:, None]
        return bivariate(first, second, corners.correlations(typical, slack)).mean(axis=1)

    def lambda_matrix(self, params: Array, rows: Rows) -> Array:
        return self.at(params, rows).lambda_matrix

    def contains(self, other: Family, same_order: bool) -> bool:
        if not isinstance(other, Gaussian) or other.name != self.name:
            return False
        if other.independent:
            return True
        if other.covariates:  # Lambda(x) is another model under another order or parametrization
            return same_order and self.conditional == other.conditional
        # Under a conditional Lambda(x), a constant Lambda is still the same model as a marginal one.
        return not self.independent
