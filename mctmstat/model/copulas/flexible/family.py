"""What the two flexible families share: their stages, and the Lambda of their normal scores' correlation."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.errors import MctmError
from mctmstat.core.parameters import Parameter
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.family import Family, FamilyOptions, Known, Law
from mctmstat.model.copulas.flexible.mass import Part, StagedMass, WholeGradients
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.mass import Boxes

LEAST_EIGENVALUE = 1e-10  # of a correlation matrix, whose entries are numerical integrals
NO_ROWS = Rows(np.empty((0, 1)), (), np.ones(1))  # without covariates no row matters


@dataclass(frozen=True, eq=False)
class Flexible(Family):
    """A copula that is fitted to the scores of margins that were fitted alone.

    A subclass also inherits from the family of its `second_stage`, and has its working parameters. In what is
    reported, Lambda's entries stand in for as many of those.
    """

    name = "flexible"
    title = "Flexible copula"
    correlation_title = "Correlations of the normal scores"
    fits_margins_first = True
    has_local_optima = True
    has_lambda = True
    has_components = True
    reshapes_margins = False
    tail_remedy = (
        'Try copula="flexible" with more components, or name covariates that explain the dependence.'
    )
    margin_remedy = 'Try basis="spline" with a higher order, or name its heaps in masses=.'

    @classmethod
    def for_design(cls, size: int, covariates: Covariates | None, options: FamilyOptions) -> Family:
        """The Gaussian copula, from which `selection` sets out."""
        if covariates or options.independent:
            raise MctmError(
                'copula="flexible" is the same on all rows, so it takes no dependence. With one, use '
                'copula="gaussian", "t" or "mixture".'
            )
        return Gaussian(size)

    @property
    @abstractmethod
    def second_stage(self) -> Family:
        """The family whose loss at the scores the second stage minimizes."""

    @property
    @abstractmethod
    def lambda_places(self) -> Array:
        """The places (pairs,) among its parameters at which Lambda is reported."""

    def exact_mass(self, params: Array, z: Array, rows: Rows) -> StagedMass:
        return StagedMass(self.second_stage, params, z, rows, self.part_loss)

    def box_mass(self, params: Array, boxes: Boxes, rows: Rows) -> StagedMass:
        return StagedMass(self.second_stage, params, boxes, rows, self.part_loss)

    def part_loss(self, params: Array, part: Part, rows: Rows) -> Array:
        """Each of these rows' loss under the copula, (rows,)."""
        return part.mass(self.second_stage, params, rows).loss

    def part_gradients(self, params: Array, part: Part, rows: Rows) -> tuple[Array, Array]:
        """The derivatives of that loss: (directions, rows) and (parameters, rows)."""
        mass = part.mass(self.second_stage, params, rows)
        return mass.by_scores, mass.row_gradients()

    def with_whole_gradients(self, mass: Any) -> WholeGradients:
        return WholeGradients(mass, self.part_gradients)

    def moves_margins(self, responses: tuple[int, ...]) -> bool:
        return len(responses) > 1

    def law(self, params: Array, rows: Rows, targets: tuple[int, ...], known: Known) -> Law:
        if self.moves_margins(targets + known.exact + known.boxed):
            return self.joint_law(params, rows, targets, known)
        return Gaussian(self.size, independent=True).law(np.empty(0), rows, targets, known)

    def joint_law(self, params: Array, rows: Rows, targets: tuple[int, ...], known: Known) -> Law:
        """The `law`, where the copula matters."""
        return self.second_stage.law(params, rows, targets, known)

    def standard_scores(self, params: Array, z: Array, rows: Rows) -> Array:
        return z

    # Lambda

    def parameters(self, responses: list[str]) -> list[Parameter]:
        rows = self.second_stage.parameters(responses)
        for place, row in zip(self.lambda_places, Gaussian(self.size).parameters(responses), strict=True):
            rows[place] = row
        return rows

    def lambda_entries(self, params: Array) -> Array:
        """Those of the normal scores' correlation: (pairs,), or for a batch (replicates, pairs)."""
        if params.ndim == 2:
            return np.reshape([self.lambda_entries(replicate) for replicate in params], (-1, self.n_pairs))
        correlation = self.correlation(params, NO_ROWS, "latent")
        if not np.isfinite(correlation).all():
            return np.full(self.n_pairs, np.nan)
        shortfall = max(LEAST_EIGENVALUE - np.linalg.eigvalsh(correlation)[0], 0)
        entries, _ = Gaussian(self.size).from_factor(
            np.linalg.cholesky(correlation + shortfall * np.eye(self.size))
        )
        return entries

    def lambda_slopes(self, params: Array) -> Array:
        """The derivatives of those entries, (pairs, parameters)."""
        by_entry = Gaussian(self.size).correlation_slopes(self.lambda_entries(params), NO_ROWS, "latent")
        return np.linalg.solve(by_entry, self.correlation_slopes(params, NO_ROWS, "latent"))

    def report(self, params: Array) -> Array:
        reported = params.copy()
        reported[..., self.lambda_places] = self.lambda_entries(params)
        return reported

    def report_jacobian(self, params: Array) -> Array:
        jacobian = np.eye(self.n_parameters)
        jacobian[self.lambda_places] = self.lambda_slopes(params)
        return jacobian

    def lambda_matrix(self, params: Array, rows: Rows) -> Array:
        return Gaussian(self.size).lambda_matrix(self.lambda_entries(params), rows)

    def contains(self, other: Family, same_order: bool) -> bool:
        return False  # its estimate is no maximum of the likelihood, so no ratio is chi-squared
