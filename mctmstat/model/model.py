"""The whole model, and the layout of its parameters.

The solver works on increments of theta and on whitened covariates. `Model.report` turns such
working parameters into the ones that users read.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from mctmstat.common.arrays import Array
from mctmstat.dependence.family import Family
from mctmstat.dependence.gaussian import Gaussian
from mctmstat.dependence.mass import Penalty, SummedPenalty
from mctmstat.margins.margin import Margin
from mctmstat.normal.matrices import lower_entries
from mctmstat.parameters.smooths import PenalizedCurve, QuadraticPenalty, Smoothness
from mctmstat.parameters.table import ParameterTable
from mctmstat.rows.rows import Rows


@dataclass(frozen=True, eq=False)
class Model:
    """Margins joined by a family. Its parameters are each margin's in turn, and then the family's."""

    margins: tuple[Margin, ...]
    family: Family
    fixed: dict[str, float] = field(default_factory=dict)  # as the user gave them; read `parameters`
    inexact: bool = field(default=False, compare=False)  # whether rows may be censored, ordinal or missing
    start: Array | None = field(default=None, compare=False)  # (size,), where a search has found one
    truncated: bool = False  # whether rows have entries
    smoothness: dict[str, Smoothness] = field(default_factory=dict, compare=False)  # by curve, once estimated

    @classmethod
    def of_one(cls, margin: Margin, inexact: bool, truncated: bool = False) -> "Model":
        """The model of one margin alone."""
        return cls((margin,), Gaussian(size=1), inexact=inexact, truncated=truncated)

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

    @property
    def size(self) -> int:
        return self.family_slice.stop

    @cached_property
    def parameters(self) -> ParameterTable:
        rows = [parameter for margin in self.margins for parameter in margin.parameters()]
        rows += self.family.parameters(self.responses)
        smooth_places = {int(place) for curve in self.curves for place in curve.places.flat}
        return ParameterTable.of(rows, self.fixed, smooth_places)

    @cached_property
    def curves(self) -> list[PenalizedCurve]:
        """Those of all its smooths."""
        found = []
        for margin, place in zip(self.margins, self.slices, strict=True):
            found += [curve.moved(place.start) for curve in margin.curves()]
        return found + [curve.moved(self.margins_size) for curve in self.family.curves(self.responses)]

    def smoothness_of(self, curve: PenalizedCurve) -> Smoothness:
        """A provisional one, until it has been estimated."""
        return self.smoothness.get(curve.name, Smoothness())

    @cached_property
    def smoothing_matrix(self) -> sparse.csr_array:
        """The Hessian of the curves' penalty, for each unit of the rows' weight: (size, size)."""
        matrix = sparse.lil_array((self.size, self.size))
        for curve in self.curves:
            matrix[np.ix_(curve.penalized, curve.penalized)] = self.smoothness_of(curve).weight * curve.matrix
        return matrix.tocsr()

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

    def correlation(self, params: Array, rows: Rows, kind: str = "latent") -> Array:
        """As `Family.correlation`, from the whole model's parameters."""
        return self.family.correlation(params[..., self.family_slice], rows, kind)

    def penalty(self, params: Array) -> Penalty | None:
        """The family's and the curves' together, if there is any."""
        of_family = self.family_penalty(params)
        if not self.curves:
            return of_family
        of_curves = QuadraticPenalty(self.smoothing_matrix, params)
        return of_curves if of_family is None else SummedPenalty(of_family, of_curves)

    def family_penalty(self, params: Array) -> Penalty | None:
        """As `Family.penalty`, from the whole model's parameters."""
        return self.family.penalty(params[..., : self.margins_size], params[..., self.family_slice])

    def log_likelihood(self, params: Array, loss: float, weight: float) -> float:
        """From the loss of rows of this total weight, which includes any penalty."""
        penalty = self.penalty(params)
        return float(-loss if penalty is None else weight * penalty.value - loss)

    def reaching(self, rows: Rows) -> "Model":
        """The model with the floors that suit these rows."""
        margins = [margin.reaching(rows, j) for j, margin in enumerate(self.margins)]
        return replace(self, margins=tuple(margins))

    @cached_property
    def linear_report(self) -> sparse.csr_array:
        """The map from working to reported parameters, but for reciprocals and centred scale covariates."""
        blocks = [margin.linear_report for margin in self.margins]
        matrix = sparse.csr_array(
            sparse.block_diag([sparse.coo_array(block) for block in (*blocks, self.family.linear_report)])
        )
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def is_scaled_shift(self) -> Array:
        """A mask (size,) of the betas that `report` multiplies by a factor for the scale's origin.

        Whether one is zero does not depend on that factor, so its test leaves that, and its error, out.
        """
        mask = np.zeros(self.size, dtype=bool)
        for margin, place in zip(self.margins, self.slices, strict=True):
            mask[place][margin.beta] = margin.scale_shift
        return mask

    def report(self, params: Array) -> Array:
        """Reported parameters from working ones, of shape (size,) or (replicates, size)."""
        reported = (self.linear_report @ params.T).T
        for margin, place in zip(self.margins, self.slices, strict=True):
            if margin.scale:
                factor = _centring_factor(margin, params[..., place])
                reported[..., place][..., margin.scaled] *= factor[..., None]
        is_reciprocal = self.parameters.is_reciprocal
        reported[..., is_reciprocal] = 1 / reported[..., is_reciprocal]
        for parameter in self.parameters.fixed():
            reported[..., parameter.place] = parameter.fixed
        return reported

    def report_jacobian(self, params: Array) -> sparse.csr_array:
        """The derivatives of the reported parameters in the working ones, (size, size)."""
        jacobian = self.linear_report.tolil()
        reported = self.report(params)
        for margin, place in zip(self.margins, self.slices, strict=True):
            if margin.scale:
                own_places = np.arange(self.size)[place]
                scaled = own_places[margin.scaled]
                gamma = own_places[margin.gamma]
                jacobian[scaled] *= _centring_factor(margin, params[place])
                jacobian[np.ix_(scaled, gamma)] = -np.outer(reported[scaled], margin.scale.white_centre) / 2
        for own_place in np.flatnonzero(self.parameters.is_reciprocal):
            jacobian[own_place, own_place] = -(reported[own_place] ** 2)
        for parameter in self.parameters.fixed():
            jacobian[[parameter.place]] = 0
        return jacobian.tocsr()


def _centring_factor(margin: Margin, params: Array) -> Array:
    """What the scaled parameters must be multiplied by to undo the centring of the scale covariates."""
    assert margin.scale
    with np.errstate(over="ignore"):
        return np.exp(-params[..., margin.gamma] @ margin.scale.white_centre / 2)
