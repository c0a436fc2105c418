"""Which copulas a fit can afford. Work is counted in rows times numbers, where an exact row counts once."""

from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.core.sizes import MAX_PARAMETERS
from mctmstat.model.model import Model

WORK = 1.5e8  # of one pass, of which a fit takes some tens
COUNTED_ROWS = 300_000  # beyond them time grows with the rows, and no copula is lost
MOST_PARAMETERS = 1200  # of a mixture
OVERHEAD = 10  # numbers, for each row of a component
# A row with one interval or gap; one with two intervals; and each interval of one that needs a lattice.
BOXED, TWICE_BOXED, ON_LATTICE = 20, 60, 2500
T_COMPONENTS, T_INTEGRATION = 2, 5  # as many as the t copula costs; and its factor beyond one interval


def row_costs(model: Model, rows: Rows) -> Array:
    """Each row's cost in the second stage, (rows,)."""
    is_discrete = np.array([[margin.is_discrete] for margin in model.margins])
    are_points = (rows.exact | model.at_slight_masses(rows)) & ~is_discrete
    n_intervals = (rows.known & ~are_points).sum(axis=0)
    cases = [are_points.all(axis=0), n_intervals < 2, n_intervals == 2]
    return np.select(cases, [1, BOXED, TWICE_BOXED], ON_LATTICE * n_intervals)


class Budget(NamedTuple):
    """The cost of all the distinct rows, in exact ones."""

    model: Model
    of_mixture: float
    of_t: float

    @classmethod
    def of(cls, model: Model, sample: Rows, n_rows: float) -> "Budget":
        """From a sample of so many distinct rows."""
        costs = row_costs(model, sample)
        rows = min(n_rows, COUNTED_ROWS)
        of_t = T_COMPONENTS * np.where(costs < TWICE_BOXED, costs, T_INTEGRATION * costs)
        return cls(model, rows * costs.mean(), rows * of_t.mean())

    @property
    def _numbers(self) -> int:
        size = len(self.model.margins)
        return size * (size + 3) // 2 + 1

    @property
    def allows_t(self) -> bool:
        is_cheap = self.of_t * (self._numbers + OVERHEAD) <= WORK
        return is_cheap and self.model.size < MAX_PARAMETERS

    def allows_mixture(self, count: int) -> bool:
        is_cheap = count * self.of_mixture * (self._numbers + OVERHEAD) <= WORK
        return is_cheap and count * self._numbers <= min(
            MOST_PARAMETERS, MAX_PARAMETERS - self.model.margins_size
        )
