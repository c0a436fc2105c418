"""What every way of choosing a coreset offers."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mctmstat.common.errors import check_count, warn
from mctmstat.coresets.calibration import Calibration
from mctmstat.coresets.sampling import Picked
from mctmstat.likelihood import RowLikelihood
from mctmstat.model.model import Model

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

    @abstractmethod
    def ample_size(self, model: Model) -> int:
        """A k that serves this model well."""

    @abstractmethod
    def check_size(self, model: Model, k: int) -> None:
        """Refuse a k that is too small for this model."""

    @abstractmethod
    def choose(self, full: RowLikelihood, request: Request) -> tuple[Picked, Calibration | None]:
        """At most k of the likelihood's rows, and what they remember of the fit to all, if anything."""

    def chosen_size(self, model: Model, k: Any, n_rows: int) -> int:
        """The checked k, or the default. It warns when the coreset would be all the rows."""
        if k is None:
            k = max(DEFAULT_LEAST_K, self.ample_size(model))
        k = check_count("k", k)
        if k >= n_rows:
            warn(f"k={k:,} is not below the number of rows, {n_rows:,}, so all the rows are used.")
        else:
            self.check_size(model, k)
        return k
