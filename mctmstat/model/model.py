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
from mctmstat.dependence.lambda_matrix import GaussianCopula
from mctmstat.margins.margin import Margin
from mctmstat.normal.matrices import lower_entries
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.rows import Rows

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Model:
    """Its parameters are each margin's in turn, then Lambda's entries by row, each with its terms."""

    margins: tuple[Margin, ...]
    marginal: bool = True
    dependence: Covariates | None = None  # None: Lambda is constant
    independent: bool = False  # Lambda is the identity
    fixed: dict[str, float] = field(default_factory=dict)
    inexact: bool = False  # whether responses may be censored, ordinal or missing

    @property
    def responses(self) -> list[str]:
        return [margin.name for margin in self.margins]

    @cached_property
    def slices(self) -> list[slice]:
        ends = accumulate((margin.size for margin in self.margins), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def dependence_terms(self) -> tuple[str, ...]:
        return self.dependence.names if self.dependence else () if self.independent else (INTERCEPT,)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        names = self.responses
        return [(names[j], names[k]) for j, k in zip(*lower_entries(len(names)), strict=True)]

    @cached_property
    def n_entries(self) -> int:
        return len(self.margins) * (len(self.margins) - 1) // 2

    @cached_property
    def lambdas(self) -> slice:
        start = self.slices[-1].stop
        return slice(start, start + self.n_entries * len(self.dependence_terms))

    @property
    def size(self) -> int:
        return self.lambdas.stop

    @property
    def n_free(self) -> int:
        return self.size - len(self.fixed)

    @property
    def signature(self) -> tuple[object, ...]:
        """Equal for two models that differ at most in their working coordinates."""
        margins = [(m.warp, m.support, m.basis, m.link) for m in self.margins]
        return self.names, margins, self.marginal, self.fixed

    @property
    def is_fast_case(self) -> bool:
        """Whether the scores are observed, linear in the parameters, and Lambda is constant."""
        return not (self.dependence or self.inexact) and all(
            m.link == "probit" and not m.scale for m in self.margins
        )

    def copula(self, params: Array, rows: Rows | None = None) -> GaussianCopula:
        """The copula at parameters (size,) or (replicates, size). Lambda(x) needs the rows."""
        batch = params.shape[:-1]
        entries = np.zeros((*batch, self.n_entries)) if self.independent else params[..., self.lambdas]
        if self.dependence:
            assert rows is not None
            entries = entries.reshape(*batch, self.n_entries, len(self.dependence)) @ self.dependence(rows)
        return GaussianCopula(np.moveaxis(entries, len(batch), 0), len(self.margins), self.marginal)

    @property
    def average_row(self) -> Rows:
        """A row with the mean of each dependence term, at which Lambda is its average."""
        block, mean = (self.dependence.block, self.dependence.mean) if self.dependence else (0, np.ones(1))
        return Rows(np.zeros((len(self.margins), 1)), (mean[:, None],) * (block + 1), np.ones(1))

    def reaching(self, rows: Rows) -> "Model":
        """The model with the floors that suit these rows."""
        exact = [y if own.all() else y[own] for y, own in zip(rows.responses, rows.exact, strict=True)]
        return replace(self, margins=tuple(map(Margin.reaching, self.margins, exact)))

    @cached_property
    def floors(self) -> Array:
        """Lower bounds on the working parameters."""
        floors = np.full(self.size, -np.inf)
        for margin, place in zip(self.margins, self.slices, strict=True):
            floors[place][margin.theta] = margin.floors
        return floors

    @cached_property
    def end_increments(self) -> Array:
        """Which working parameters set the slope of a tail, or an ordinal level's width."""
        ends = np.zeros(self.size, dtype=bool)
        for margin, place in zip(self.margins, self.slices, strict=True):
            ends[place][margin.theta].reshape(margin.n_strata, -1)[:, margin.basis.guarded] = True
        return ends

    @cached_property
    def names(self) -> list[str]:
        names = []
        for margin in self.margins:
            strata = [f",{name}" for name in margin.strata.names] if margin.strata else [""]
            names += [f"theta[{margin.name},{k}{s}]" for s in strata for k in range(margin.basis.order + 1)]
            for symbol, part in (("beta", margin.shift), ("gamma", margin.scale)):
                names += [f"{symbol}[{margin.name},{term}]" for term in (part.names if part else ())]
        return names + [f"lambda[{j},{k},{term}]" for j, k in self.pairs for term in self.dependence_terms]

    @cached_property
    def linear_report(self) -> sparse.csr_array:
        """The map from working to reported parameters, but for the centring of scale covariates."""
        blocks = [_margin_report(margin) for margin in self.margins]
        if self.dependence:
            entry = self.dependence.whitening.T.copy()
            entry[0] -= self.dependence.offset  # only terms with an intercept are centred
            blocks += [entry] * self.n_entries
        else:
            blocks.append(sparse.eye_array(self.lambdas.stop - self.lambdas.start))
        matrix = sparse.csr_array(sparse.block_diag(blocks))
        matrix.eliminate_zeros()
        return matrix

    def report(self, params: Array) -> Array:
        """Reported parameters from working ones, of shape (size,) or (replicates, size)."""
        reported = (self.linear_report @ params.T).T
        for margin, place in zip(self.margins, self.slices, strict=True):
            if margin.scale:
                with np.errstate(over="ignore"):
                    factor = np.exp(-params[..., place][..., margin.gamma] @ margin.scale.offset / 2)
                reported[..., place][..., margin.theta] *= factor[..., None]
        for name, value in self.fixed.items():
            reported[..., self.places[name]] = value
        return reported

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    def report_jacobian(self, params: Array) -> sparse.csr_array:
        jacobian, reported = self.linear_report.tolil(), self.report(params)
        for margin, place in zip(self.margins, self.slices, strict=True):
            if margin.scale:
                theta, gamma = (np.arange(self.size)[place][part] for part in (margin.theta, margin.gamma))
                with np.errstate(over="ignore"):
                    jacobian[theta] *= np.exp(-params[gamma] @ margin.scale.offset / 2)
                jacobian[np.ix_(theta, gamma)] = -np.outer(reported[theta], margin.scale.offset) / 2
        for name in self.fixed:
            jacobian[[self.places[name]]] = 0
        return jacobian.tocsr()


def _margin_report(margin: Margin) -> Array:
    matrix = np.zeros((margin.size, margin.size))
    matrix[margin.theta, margin.theta] = np.kron(np.eye(margin.n_strata), np.tri(margin.basis.order + 1))
    if margin.shift:
        matrix[margin.beta, margin.beta] = margin.shift.whitening.T
        matrix[margin.theta, margin.beta] = margin.shift.offset
    if margin.scale:
        matrix[margin.gamma, margin.gamma] = margin.scale.whitening.T
    return matrix
