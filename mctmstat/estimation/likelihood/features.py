"""What a chunk of rows contributes to the likelihood, whatever the parameters and weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.factored import Matrix, stacked
from mctmstat.core.rows import CHUNK_ROWS, Rows
from mctmstat.core.sizes import rows_at_a_time
from mctmstat.estimation.likelihood.censoring import Censoring
from mctmstat.model.margins.margin import Margin
from mctmstat.model.model import Model

LEAST_CHUNK_ROWS = 16
MANY_ROWS = 400_000  # from which longer chunks add little to the memory in use, and save a fifth of the time


@dataclass(frozen=True, eq=False)
class MarginFeatures:
    """One margin's basis and covariates on a chunk of rows."""

    position: Array  # t, (rows,)
    values: Matrix  # a(t), (thetas, rows)
    slopes: Matrix  # da/dt, (thetas, rows)
    shift: Matrix  # (betas, rows)
    scale: Matrix  # (gammas, rows)
    exact: Array | None = None  # a mask (rows,), unless all rows are exact
    offset: Array | None = None  # (rows,), or for a batch (replicates, rows)
    scale_offset: Array | None = None  # likewise


@dataclass(frozen=True, eq=False)
class Features:
    """Every margin's features on a chunk of rows."""

    model: Model
    rows: Rows
    margins: tuple[MarginFeatures, ...]  # of an inexact response, at its first finite end
    censoring: Censoring | None = None
    upper_ends: tuple[MarginFeatures | None, ...] = ()  # for the margins with intervals that have two ends
    at_entry: "Features | None" = None  # of `Rows.at_entry`, under delayed entry
    lattice: str = "fine"  # as in `Boxes`

    @classmethod
    def of(cls, model: Model, rows: Rows, factored: bool = False) -> "Features":
        """`factored` ones cost less, but give only losses, a `gradient` and `factored_gradients`."""
        assert model.groups is None, "rows in groups have no loss of their own"
        covariates = _covariate_values(model, rows, factored)
        features = cls._with_covariates(model, rows, covariates, factored)
        if model.truncated and rows.entries is not None:
            return replace(
                features, at_entry=cls._with_covariates(model, rows.at_entry(), covariates, factored)
            )
        return features

    @classmethod
    def _with_covariates(
        cls, model: Model, rows: Rows, covariates: dict[Covariates, Matrix], factored: bool
    ) -> "Features":
        absent = np.empty((0, len(rows)))

        def features_at(margin: Margin, t: Array, exact: Array | None = None) -> MarginFeatures:
            values, slopes = _basis_at(margin, t, rows, factored)
            return MarginFeatures(
                position=t,
                values=values,
                slopes=slopes,
                shift=covariates[margin.shift] if margin.shift else absent,
                scale=covariates[margin.scale] if margin.scale else absent,
                exact=exact,
                offset=margin.offset(rows)[0] if margin.offset else None,
                scale_offset=margin.scale_offset(rows)[0] if margin.scale_offset else None,
            )

        if not model.inexact:
            positions = [margin.position(y) for margin, y in zip(model.margins, rows.responses, strict=True)]
            return cls(model, rows, tuple(map(features_at, model.margins, positions)))

        censoring = Censoring.of(model, rows)
        never_exact = np.zeros(len(rows), dtype=bool)
        first_ends = []
        upper_ends: list[MarginFeatures | None] = []
        for j, margin in enumerate(model.margins):
            first_ends.append(features_at(margin, censoring.anchor[j], censoring.exact[j]))
            two_ended = censoring.two_ended[j]
            if two_ended.any():
                upper = np.where(two_ended, censoring.high[j], censoring.anchor[j])
                upper_ends.append(features_at(margin, upper, never_exact))
            else:
                upper_ends.append(None)
        return cls(model, rows, tuple(first_ends), censoring, tuple(upper_ends))

    @cached_property
    def log_jacobian(self) -> Array:
        """log dt/dy, summed over the exact responses: `(rows,)`."""
        pairs = zip(self.model.margins, self.margins, strict=True)
        log_slopes = np.array([margin.log_position_slope(part.position) for margin, part in pairs])
        if self.censoring:
            log_slopes = self.censoring.log_jacobians(log_slopes)
        return log_slopes.sum(axis=0)

    @cached_property
    def stack(self) -> Matrix:
        """The margins' bases, then each distinct block of shift covariates, negated: `(features, rows)`."""
        bases = [part.values for part in self.margins]
        pairs = zip(self.model.margins, self.margins, strict=True)
        shifts = {margin.shift: -part.shift for margin, part in pairs}
        return stacked([*bases, *shifts.values()])


def stack_at(model: Model, rows: Rows, positions: list[Array]) -> Array:
    """`Features.stack` at each margin's positions `(rows,)`, in their precision, and without the slopes."""
    shifts = dict.fromkeys(margin.shift for margin in model.margins if margin.shift)
    size = sum(margin.theta.stop for margin in model.margins) + sum(map(len, shifts))
    stack = np.empty((size, len(rows)), positions[0].dtype)
    start = 0
    for margin, t in zip(model.margins, positions, strict=True):
        values = stack[start : start + margin.basis.order + 1]
        margin.basis.fill_values(t, values)
        if margin.strata:
            stack[start : start + margin.theta.stop] = margin.stratified(values, rows)
        start += margin.theta.stop
    for shift in shifts:
        np.negative(shift(rows), out=stack[start : start + len(shift)])
        start += len(shift)
    return stack


def factored_stack_at(model: Model, rows: Rows, positions: list[Array]) -> Matrix:
    """As `stack_at`, but `Factored`."""
    pairs = zip(model.margins, positions, strict=True)
    bases = [_basis_at(margin, t, rows, factored=True)[0] for margin, t in pairs]
    shifts = dict.fromkeys(margin.shift for margin in model.margins if margin.shift)
    return stacked([*bases, *(-shift.factored(rows) for shift in shifts)])


def _basis_at(margin: Margin, t: Array, rows: Rows, factored: bool) -> tuple[Matrix, Matrix]:
    """The values and slopes, (thetas, rows)."""
    if factored and not margin.strata:
        return margin.basis.factored(t)
    values, slopes = margin.basis(t)
    return margin.stratified(values, rows), margin.stratified(slopes, rows)


def pays_to_factor(model: Model) -> bool:
    """Whether any of its features are `Factored` if asked for."""
    for margin in model.margins:
        is_wide = any(covariates.is_wide for covariates in (margin.shift, margin.scale) if covariates)
        if is_wide or (margin.basis.is_banded and not margin.strata):
            return True
    return False


def _covariate_values(model: Model, rows: Rows, factored: bool) -> dict[Covariates, Matrix]:
    """Each shift's and scale's values `(terms, rows)`, computed once however many margins share them."""
    values = {}
    for margin in model.margins:
        for covariates in (margin.shift, margin.scale):
            if covariates and covariates not in values:
                values[covariates] = covariates.factored(rows) if factored else covariates(rows)
    return values


def stack_places(model: Model) -> Array:
    """For each theta and beta in the model's order, the row of `Features.stack` that it multiplies."""
    basis_sizes = [margin.theta.stop for margin in model.margins]
    basis_starts = np.cumsum([0, *basis_sizes])
    shifts = list(dict.fromkeys(margin.shift for margin in model.margins))
    shift_sizes = [len(shift or ()) for shift in shifts]
    shift_starts = np.cumsum([basis_starts[-1], *shift_sizes])
    places = []
    for j, margin in enumerate(model.margins):
        block = shifts.index(margin.shift)
        places.append(np.arange(basis_starts[j], basis_starts[j + 1]))
        places.append(np.arange(shift_starts[block], shift_starts[block + 1]))
    return np.concatenate(places)


def can_keep_features(model: Model, rows: Rows) -> bool:
    """Whether the rows' features are few enough to keep between passes."""
    return len(rows) <= rows_at_a_time(model.margins_size)


def chunk_rows(numbers_per_row: int, n_rows: int = 0) -> int:
    """A chunk size that bounds the memory of wide models, for a pass over so many rows."""
    affordable = rows_at_a_time(numbers_per_row)
    longer = 2 * CHUNK_ROWS
    if n_rows >= MANY_ROWS and affordable >= 4 * longer:
        return longer
    return int(np.clip(affordable, LEAST_CHUNK_ROWS, CHUNK_ROWS))


def gram_chunk_rows(model: Model, height: int, n_rows: int, more_numbers: int = 0) -> int:
    """A chunk size for the Gram matrix of `height` numbers in each row, which take `more_numbers` to find.

    A chunk may take as much memory as that matrix does, or else adding the chunks' up would cost the most.
    """
    numbers = height + more_numbers
    size = max(chunk_rows(numbers, n_rows), min(height**2 // numbers, CHUNK_ROWS // 2))
    if n_rows >= MANY_ROWS and pays_to_factor(model):  # every sparse product has a high fixed cost
        return max(size, min(rows_at_a_time(numbers), 4 * CHUNK_ROWS))
    return size
