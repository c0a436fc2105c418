"""Everything that a coreset is, and how one is built. `Coreset` is its public face."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import Pool, Rows
from mctmstat.coresets.calibration import Calibration
from mctmstat.coresets.methods import METHODS
from mctmstat.coresets.methods.method import Request
from mctmstat.coresets.sampling import Picked
from mctmstat.estimation.likelihood import RowLikelihood
from mctmstat.inputs.design.counts import Counts
from mctmstat.inputs.design.dataset import Dataset
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.tables.fingerprints import Fingerprint
from mctmstat.inputs.tables.table import Table
from mctmstat.selection.stage import complete


@dataclass(frozen=True, eq=False)
class CoresetRecord:
    """The chosen rows, raw and encoded, and what is remembered of the full data."""

    method: str
    data: pd.DataFrame
    positions: Array  # in the full data, (rows,)
    hull: Array  # a mask, (rows,)
    rows: Rows
    design: Design
    counts: Counts  # of the full data
    fingerprint: Fingerprint
    alpha: float
    k: int
    seed: int | None  # None if it was a Generator, or is not known
    calibration: Calibration | None = None
    hides_ids: bool = False  # whether `data` has arbitrary numbers in place of the clusters' ids

    @classmethod
    def of(
        cls, picked: Picked, method: str, request: Request, design: Design, everything: Dataset
    ) -> "CoresetRecord":
        """The record of rows that a method has picked."""
        if picked.rows.draws is not None:  # a sample may not reach the ends that all the rows do
            design = replace(design, model=design.model.reaching(picked.rows))
        design = complete(design, picked.rows, request.progress, everything.rows)
        positions = picked.places
        data = picked.table
        if everything.kept is not None:
            positions = np.flatnonzero(everything.kept)[picked.places]
            data = Table(everything.table).take(positions)
        return cls(
            method=method,
            data=data,
            positions=positions,
            hull=picked.hull,
            rows=picked.rows,
            design=design,
            counts=everything.counts,
            fingerprint=everything.fingerprint,
            alpha=request.alpha,
            k=request.k,
            seed=request.seed,
        )

    @property
    def is_sampled(self) -> bool:
        """Whether a fit to it differs by chance from the fit to all rows."""
        return self.rows.draws is not None

    def check_drawn_from(self, dataset: Dataset, problem: str) -> None:
        """Refuse rows that a lent coreset is not from. It has no fingerprint of its new model's columns."""
        if self.fingerprint.everything:
            return
        is_possible = self.counts.partial is None or dataset.counts.used == self.counts.used
        if is_possible and dataset.kept is not None:
            is_possible = self.positions.max() < len(dataset.kept) and bool(
                dataset.kept[self.positions].all()
            )
        if is_possible and dataset.kept is not None and isinstance(dataset.rows, Rows):
            theirs = dataset.rows[np.cumsum(dataset.kept)[self.positions] - 1]
            is_possible = theirs.has_values_of(self.rows)
        if not is_possible:
            raise MctmError(problem)


def draw_coreset(
    design: Design, dataset: Dataset, full: RowLikelihood, method: str, request: Request
) -> CoresetRecord:
    """A coreset of the dataset, whose likelihood is `full`. If k allows, it is all the rows."""
    if request.k >= len(dataset.rows):
        pool = Pool.of_all(dataset.rows)
        everything = Picked(pool.rows, pool.places, np.zeros(len(pool.rows), dtype=bool), pool.table)
        return CoresetRecord.of(everything, method, request, design, dataset)
    request = request._replace(weight_type=design.choices.weight_type)
    picked, calibration = METHODS[method].choose(full, request)
    return replace(CoresetRecord.of(picked, method, request, design, dataset), calibration=calibration)
