"""What every way of choosing a coreset offers."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mctmstat.core.errors import check_count, warn
from mctmstat.coresets.calibration import Calibration
from mctmstat.coresets.sampling import Picked
from mctmstat.estimation.likelihood import RowLikelihood
from mctmstat.inputs.design.design import Design
from mctmstat.model.model import Model
from mctmstat.selection.margins.choosing import Room

HULL_ALPHA = 0.8
DEFAULT_LEAST_K = 500


class Request(NamedTuple):
    """What is asked of a method."""

    k: int
    rng: np.random.Generator
    alpha: float = HULL_ALPHA  # the share of k that is drawn, where the rest goes to the hull
    weight_type: str = "frequency"
    progress: bool | None = False
    seed: int | None = None  # that `rng` was made from, if it is known


class Method(ABC):
    fits_all_rows: ClassVar[bool] = False  # if so, it needs the final model before it chooses
    follows_basis: ClassVar[bool] = False  # whether it draws rows for each function of a margin's basis

    @abstractmethod
    def ample_size(self, model: Model) -> int:
        """A k that serves this model well."""

    @abstractmethod
    def check_size(self, model: Model, k: int) -> None:
        """Refuse a k that is too small for this model."""

    @abstractmethod
    def choose(self, full: RowLikelihood, request: Request) -> tuple[Picked, Calibration | None]:
        """At most k of the likelihood's rows, and what they remember of the fit to all, if anything."""

    def room_for(self, k: Any) -> Room:
        """How many rows will stand behind the fit, as far as that limits the size of its margins."""
        if self.fits_all_rows:
            return Room()
        return Room(DEFAULT_LEAST_K if k is None else check_count("k", k), self.follows_basis)

    def chosen_size(self, design: Design, k: Any, n_rows: int) -> int:
        """The checked k, or the default. It warns when the coreset would be all the rows.

        A k that would serve the plain model is never refused, whatever has been chosen.
        """
        design.check_no_groups(
            "A coreset", "Use all the rows, without coreset or k: the time grows in proportion."
        )
        if k is None:
            k = max(DEFAULT_LEAST_K, self.ample_size(design.model))
        k = check_count("k", k)
        if k >= n_rows:
            warn(f"k={k:,} is not below the number of rows, {n_rows:,}, so all the rows are used.")
        else:
            self.check_size(design.least_model, k)
        return k
