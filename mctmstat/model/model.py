"""The whole model, and the layout of its parameters.

The solver works on increments of theta and on whitened covariates. `Model.report` turns such
working parameters into the ones that users read.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import numpy as np
from scipy import linalg, sparse

from mctmstat.core.arrays import Array
from mctmstat.core.normal.matrices import lower_entries
from mctmstat.core.parameters import GAMMA, ParameterTable
from mctmstat.core.penalties import STIFF_WEIGHT, PenalizedCurve, QuadraticPenalty, Smoothness
from mctmstat.core.rows import Rows
from mctmstat.model import ties
from mctmstat.model.copulas.family import Family
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.mass import Penalty, SummedPenalty
from mctmstat.model.groups.groups import Barrier, Groups
from mctmstat.model.margins.margin import Margin
from mctmstat.model.margins.massed import MassedMargin


@dataclass(frozen=True, eq=False)
class Model:
    """Margins joined by a family. Its parameters are each margin's, the family's, and the groups'."""

    margins: tuple[Margin, ...]
    family: Family
    fixed: dict[str, float] = field(default_factory=dict)  # as the user gave them; read `parameters`
    inexact: bool = field(default=False, compare=False)  # whether rows may be censored, ordinal or missing
    start: Array | None = field(default=None, compare=False)  # (size,), where a search has found one
    truncated: bool = False  # whether rows have entries
    smoothness: dict[str, Smoothness] = field(default_factory=dict, compare=False)  # by curve, once estimated
    ridges: dict[str, float] = field(default_factory=dict, compare=False)  # by response; see `ridge_matrix`
    scale_priors: dict[str, Array] = field(default_factory=dict, compare=False)  # likewise, on its gammas
    # Where margins come first: for each response with missing values, the ends of the cells that those fill.
    cuts: dict[str, Array] = field(default_factory=dict, compare=False)
    # Likewise: the share of the rows below which any mass counts as slight, where intervals cost too much.
    slight_share: float = field(default=0.0, compare=False)
    groups: Groups | None = None

    @classmethod
    def of_one(cls, margin: Margin, inexact: bool, truncated: bool = False) -> "Model":
        """The model of one margin alone."""
        return cls((margin,), Gaussian(size=1), inexact=inexact, truncated=truncated)

    def alone(self, j: int, inexact: bool) -> "Model":
        """The model of response j alone, with its fixed values and its penalties."""
        model = Model.of_one(self.margins[j], inexact, self.truncated)
        return replace(
            model,
            fixed=self.fixed,
            smoothness=self.smoothness,
            ridges=self.ridges,
            scale_priors=self.scale_priors,
        )

    @property
    def responses(self) -> list[str]:
        return [margin.name for margin in self.margins]

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each pair of responses as (later, earlier), in the order of Lambda's entries."""
        names = self.responses
        return [(names[j], names[k]) for j, k in zip(*lower_entries(len(names)), strict=True)]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each margin's parameters stand."""
        ends = accumulate((margin.size for margin in self.margins), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def margins_size(self) -> int:
        """The number of the margins' parameters."""
        return self.slices[-1].stop

    @cached_property
    def family_slice(self) -> slice:
        """Where the family's parameters stand."""
        return slice(self.margins_size, self.margins_size + self.family.n_parameters)

    def within_stages(self, slope: Array) -> Array:
        """A Hessian (size, size) as it is; or if margins come first, the block of each stage alone."""
        if not self.family.fits_margins_first:
            return slope
        blocks = linalg.block_diag(*(slope[place, place] for place in (*self.slices, self.family_slice)))
        return (blocks + blocks.T) / 2

    @property
    def groups_slice(self) -> slice:
        return slice(self.family_slice.stop, self.size)

    @property
    def size(self) -> int:
        return self.family_slice.stop + (self.groups.size if self.groups else 0)

    @cached_property
    def without_groups(self) -> "Model":
        margins = tuple(replace(margin, groups=None) for margin in self.margins)
        return replace(self, margins=margins, groups=None, start=None)

    @property
    def has_normal_scores(self) -> bool:
        """Whether all the margins' h are jointly normal."""
        return isinstance(self.family, Gaussian) and all(margin.link == "probit" for margin in self.margins)

    def is_shifted(self, j: int) -> bool:
        """Whether anything is subtracted from margin j's curve."""
        effects = zip(self.groups.responses, self.groups.in_scale, strict=True) if self.groups else ()
        return bool(self.margins[j].shift or self.margins[j].offset or (j, False) in effects)

    @cached_property
    def parameters(self) -> ParameterTable:
        rows = [parameter for margin in self.margins for parameter in margin.parameters()]
        rows += self.family.parameters(self.responses)
        rows += self.groups.parameters(self.responses) if self.groups else []
        smooth_places = {int(place) for curve in self.curves for place in curve.places.flat}
        return ParameterTable.of(rows, self.fixed, smooth_places)

    @cached_property
    def curves(self) -> list[PenalizedCurve]:
        """The penalized curves of all its smooths."""
        found = []
        for margin, place in zip(self.margins, self.slices, strict=True):
            found += [curve.moved(place.start) for curve in margin.curves()]
        return found + [curve.moved(self.margins_size) for curve in self.family.curves(self.responses)]

    def smoothness_of(self, curve: PenalizedCurve) -> Smoothness:
        """The curve's estimated smoothness, or a provisional one until then."""
        return self.smoothness.get(
            curve.name, Smoothness(STIFF_WEIGHT) if curve.kind == GAMMA else Smoothness()
        )

    @cached_property
    def smoothing_matrix(self) -> sparse.csr_array:
        """The Hessian of the curves' penalty, for each unit of the rows' weight: (size, size)."""
        values, rows, columns = [np.empty(0)], [np.empty(0, int)], [np.empty(0, int)]
        for curve in self.curves:
            block = sparse.coo_array(curve.matrix(self.smoothness_of(curve).weights(curve)))
            values.append(block.data)
            rows.append(curve.penalized[block.row])
            columns.append(curve.penalized[block.col])
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(values), places), (self.size, self.size))

    @cached_property
    def ridge_matrix(self) -> sparse.csr_array:
        """Likewise, that of the penalties on the margins that may have no finite estimate."""
        matrix = sparse.lil_array((self.size, self.size))
        for margin, place in zip(self.margins, self.slices, strict=True):
            places = np.arange(place.start, place.stop)
            if margin.name in self.scale_priors:
                matrix[np.ix_(places[margin.gamma], places[margin.gamma])] = self.scale_priors[margin.name]
            if margin.name in self.ridges:
                matrix[places, places] = matrix.diagonal()[places] + self.ridges[margin.name]
        return matrix.tocsr()

    @cached_property
    def _quadratic_matrix(self) -> sparse.csr_array:
        return self.smoothing_matrix + self.ridge_matrix

    @property
    def n_free(self) -> int:
        return self.size - len(self.parameters.fixed())

    @property
    def n_effective(self) -> float:
        """The number of free parameters, in which a curve counts by its effective degrees of freedom."""
        return self.n_free - sum(curve.places.size - self.smoothness_of(curve).edf for curve in self.curves)

    @property
    def average_row(self) -> Rows:
        """A row with the mean of each of the family's covariates, at which Lambda is its average."""
        covariates = self.family.covariates
        blocks = (covariates.mean[:, None],) * (covariates.block + 1) if covariates else ()
        return Rows(np.zeros((len(self.margins), 1)), blocks, np.ones(1))

    def blocks_for(self, responses: tuple[int, ...]) -> set[int]:
        """The places of the blocks of covariates on which these responses' joint law depends."""
        blocks = {block for j in responses for block in self.margins[j].blocks}
        if self.family.covariates and self.family.moves_margins(responses):
            blocks.add(self.family.covariates.block)
        return blocks

    def correlation(self, params: Array, rows: Rows, kind: str = "latent") -> Array:
        """As `Family.correlation`, from the whole model's parameters. Ranks tie at point masses."""
        of_family = params[..., self.family_slice]
        matrix = self.family.correlation(of_family, rows, kind)
        if not self.has_ties(kind):
            return matrix
        matrix = np.array(matrix)
        by_case = matrix.reshape(
            self.family.size, self.family.size, -1, len(rows) if self.family.covariates else 1
        )
        for j, k in zip(*lower_entries(self.family.size), strict=True):
            spans = {place: self._spans(place) for place in (int(j), int(k))}
            if any(ties.matter(own, kind) for own in spans.values()):
                for (case, i), untied in np.ndenumerate(by_case[j, k]):
                    own = np.atleast_2d(of_family)[case]
                    tied = ties.with_ties(untied, kind, self.family, own, rows[i : i + 1], spans)
                    by_case[j, k, case, i] = by_case[k, j, case, i] = tied
        return by_case.reshape(matrix.shape)

    def has_ties(self, kind: str) -> bool:
        """Whether this kind of correlation differs from the family's own."""
        return any(ties.matter(self._spans(j), kind) for j in self.massed)

    def _spans(self, j: int) -> ties.Spans:
        margin = self.margins[j]
        return margin.masses.spans if isinstance(margin, MassedMargin) else ()

    def penalty(self, params: Array) -> Penalty | None:
        """The sum of all its penalties, if there is any."""
        parts = [self.family_penalty(params), Barrier(self.groups, params) if self.groups else None]
        if self.curves or self.ridges or self.scale_priors:
            parts.append(QuadraticPenalty(self._quadratic_matrix, params))
        found = [part for part in parts if part is not None]
        return reduce(SummedPenalty, found) if found else None

    def family_penalty(self, params: Array) -> Penalty | None:
        """As `Family.penalty`, from the whole model's parameters."""
        return self.family.penalty(params[..., : self.margins_size], params[..., self.family_slice])

    def log_likelihood(self, params: Array, loss: float, weight: float) -> float:
        """The log-likelihood, from the penalized loss of rows with this total weight."""
        penalty = self.penalty(params)
        return float(-loss if penalty is None else weight * penalty.value - loss)

    @property
    def tail_remedy(self) -> str:
        """The advice where its copula fails. The flexible one takes neither dependence nor delayed entry."""
        family = self.family
        if family.has_local_optima or not (family.covariates or self.truncated):
            return family.tail_remedy
        if all(margin.link == "probit" for margin in self.margins):
            return 'Try copula="mixture".'
        return 'Try copula="t", or probit links with copula="mixture".'

    @property
    def massed(self) -> list[int]:
        """The places of the responses that have rows at a bound or a point mass."""
        return [j for j, m in enumerate(self.margins) if isinstance(m, MassedMargin) and m.masses.held]

    def at_slight_masses(self, rows: Rows) -> Array:
        """A mask (responses, rows) of the values at masses that a second stage takes as points."""
        mask = np.zeros(rows.responses.shape, dtype=bool)
        for j, margin in enumerate(self.margins):
            if isinstance(margin, MassedMargin) and rows.bounds is not None:
                values = margin.masses.slight(self.slight_share)
                for low, high in zip(*margin.intervals(values, values), strict=True):
                    mask[j] |= (rows.bounds[0, j] == low) & (rows.bounds[1, j] == high)
        return mask

    def with_intervals(self, rows: Rows, responses: list[int]) -> Rows:
        """The rows, with an interval for each of these responses' values that lies at a point mass."""
        if not responses:
            return rows
        bounds = np.array([rows.responses] * 2 if rows.bounds is None else rows.bounds)
        values = rows.responses.copy()
        for j in responses:
            bounds[:, j] = self.margins[j].intervals(*bounds[:, j])
            is_at_top = np.isfinite(bounds[0, j]) & (bounds[1, j] == np.inf)
            values[j, is_at_top] = bounds[0, j, is_at_top]  # just below an upper bound, which has no position
        return replace(rows, responses=values, bounds=bounds)

    def reaching(self, rows: Rows) -> "Model":
        """The model with lower bounds on theta that suit these rows. See `Margin.reaching`."""
        margins = [margin.reaching(rows, j) for j, margin in enumerate(self.margins)]
        return replace(self, margins=tuple(margins))

    @cached_property
    def linear_report(self) -> sparse.csr_array:
        """The map from working to reported parameters, but for reciprocals and centred scale covariates."""
        blocks = [margin.linear_report for margin in self.margins]
        blocks += [self.family.linear_report, np.eye(self.size - self.family_slice.stop)]
        matrix = sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def is_scaled_shift(self) -> Array:
        """A mask (size,) of the betas that `report` multiplies by a factor for the scale's origin.

        Whether one is zero does not depend on that factor, so its test leaves that, and its error, out.
        """
        mask = np.zeros(self.size, dtype=bool)
        for margin, place in zip(self.margins, self.slices, strict=True):
            mask[place][margin.beta] = margin.scale_shift and margin.scale is not None
        return mask

    def report(self, params: Array) -> Array:
        """Reported parameters from working ones, of shape (size,) or (replicates, size)."""
        reported = (self.linear_report @ params.T).T
        for margin, place in zip(self.margins, self.slices, strict=True):
            if margin.scale:
                factor = _centring_factor(margin, params[..., place])
                reported[..., place][..., margin.scaled] *= factor[..., None]
        reported[..., self.family_slice] = self.family.report(reported[..., self.family_slice])
        if self.groups:
            reported[..., self.groups_slice] = self.groups.report(reported[..., self.groups_slice])
        is_reciprocal = self.parameters.is_reciprocal
        reported[..., is_reciprocal] = 1 / reported[..., is_reciprocal]
        for parameter in self.parameters.fixed():
            reported[..., parameter.place] = parameter.fixed
        return reported

    def report_jacobian(self, params: Array) -> sparse.csr_array:
        """The derivatives of the reported parameters in the working ones, (size, size)."""
        of_family = self.family.report_jacobian(params[self.family_slice])
        table = self.parameters
        has_scale = any(margin.scale for margin in self.margins)
        if of_family is None and not (has_scale or self.groups or table.is_reciprocal.any() or table.fixed()):
            return self.linear_report
        jacobian = self.linear_report.tolil()
        reported = self.report(params)
        for margin, place in zip(self.margins, self.slices, strict=True):
            if margin.scale:
                places = np.arange(self.size)[place]
                scaled = places[margin.scaled]
                gamma = places[margin.gamma]
                jacobian[scaled] *= _centring_factor(margin, params[place])
                jacobian[np.ix_(scaled, gamma)] = -np.outer(reported[scaled], margin.scale.white_centre) / 2
        if of_family is not None:
            of_margins = jacobian[: self.margins_size, : self.margins_size]
            jacobian = sparse.lil_array(sparse.block_diag([of_margins, sparse.coo_array(of_family)]))
        if self.groups:
            jacobian[self.groups_slice, self.groups_slice] = self.groups.report_jacobian(
                params[self.groups_slice]
            )
        for index in np.flatnonzero(self.parameters.is_reciprocal):
            jacobian[index, index] = -(reported[index] ** 2)
        for parameter in self.parameters.fixed():
            jacobian[[parameter.place]] = 0
        return jacobian.tocsr()


def _centring_factor(margin: Margin, params: Array) -> Array:
    """What the scaled parameters must be multiplied by to undo the centring of the scale covariates."""
    assert margin.scale
    with np.errstate(over="ignore"):
        return np.exp(-params[..., margin.gamma] @ margin.scale.white_centre / 2)
