"""Coreset methods side by side, by the metrics of the coreset paper."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Seed, generator
from mctmstat.core.calls import callers_scope
from mctmstat.core.errors import MctmError, check_arguments, check_choice, check_count, warn
from mctmstat.core.parameters import LAMBDA, THETA
from mctmstat.core.progress import progress_bar
from mctmstat.core.rows import Rows, Sums
from mctmstat.core.sizes import MOST_REPEATS, check_at_most
from mctmstat.core.threads import blas_for
from mctmstat.coresets.methods import METHODS
from mctmstat.coresets.methods.method import Request
from mctmstat.coresets.record import draw_coreset
from mctmstat.estimation.likelihood import RowLikelihood, likelihood
from mctmstat.estimation.solvers.estimate import estimate
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.inputs.design.dataset import Dataset
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.options import MODEL_OPTIONS, Options
from mctmstat.results.api.designing import designed
from mctmstat.results.fitting.solve import coreset_solution
from mctmstat.selection.margins.choosing import Room
from mctmstat.selection.stage import complete

COLUMNS = (
    "method k repeat rows likelihood_ratio excess_per_row theta_distance lambda_distance "
    "relative_improvement sampling_seconds fitting_seconds converged note"
)


def compare_coresets(
    formula: str | Sequence[str],
    data: Any,
    methods: Sequence[str] = tuple(METHODS),
    sizes: Sequence[int] = (50, 200, 500),
    repeats: int = 10,
    seed: Seed = None,
    **model_options: Any,
) -> pd.DataFrame:
    """Fit coresets of several methods and sizes, and measure each against the fit to all rows.

    A copula that is left open is the Gaussian one, since the measures need a maximum of the likelihood.
    A mixture keeps the size and the start that all the rows give it, where `mctm` would choose from a sampled
    coreset's own rows.

    Parameters
    ----------
    formula : str or list of str
        As for `mctm`.
    data : table
        As for `mctm`.
    methods : sequence of str
        By default all six.
    sizes : sequence of int
        The values of k.
    repeats : int
        Coresets for each method and size.
    seed : int or numpy.random.Generator, optional
        Makes the random draws repeatable.
    **model_options
        The arguments of `mctm` that define the model. The paper's are `adapt=False`, `warp=None` and
        `support="range"`.

    Returns
    -------
    pandas.DataFrame
        A row for each `method`, `k` and `repeat`, with

        - `rows`, the coreset's distinct rows;
        - `likelihood_ratio`: all the rows' negative log-likelihood at the coreset's estimate over that at
          the full estimate, on standardized responses. NaN if the latter is not positive;
        - `excess_per_row`: their difference for each unit of weight, which does not depend on units;
        - `theta_distance` and `lambda_distance`, Euclidean, from the full estimate;
        - `relative_improvement`: the mean percentage by which the two distances and the ratio's excess
          over 1 fall below the means of "uniform" at that k. NaN without "uniform";
        - `sampling_seconds`, `fitting_seconds` and `converged`;
        - `note`, which says why a row has no figures, as when k is too small to calibrate.

    Examples
    --------
    >>> from mctmstat import compare_coresets, datasets
    >>> data = datasets.simulate("hourglass", 10_000, seed=1)
    >>> table = compare_coresets("y1 + y2 ~ 1", data, ["uniform", "calibrated"], [30], repeats=3, seed=1)
    >>> table.groupby("method")["excess_per_row"].mean().lt(1e-6).to_dict()
    {'calibrated': True, 'uniform': False}
    """
    check_arguments("compare_coresets", model_options, MODEL_OPTIONS)
    methods = np.atleast_1d(methods).tolist()
    sizes = [check_count("k", k) for k in np.atleast_1d(sizes).tolist()]
    for method in methods:
        check_choice("method", method, METHODS)
    check_at_most("repeats", check_count("repeats", repeats), MOST_REPEATS)
    runs = list(product(methods, sizes, range(int(repeats))))
    rng = generator(seed)
    given = model_options | {"copula": Options(**model_options).family.name}
    rooms = [METHODS[method].room_for(k) for method, k, _ in runs]
    room = min(rooms, key=lambda room: room.worth, default=Room())
    design, dataset = designed(formula, data, given, callers_scope(), room)
    design = complete(design, dataset.rows, progress=None)

    results = []
    with blas_for(design.model.size), progress_bar(None, "Comparing", "coresets", len(runs)) as bar:
        full = likelihood(design.model, dataset.rows)
        reference = Reference(design, dataset, full, estimate(full))
        if not reference.solution.converged:
            raise MctmError("The fit to all rows did not converge, so there is nothing to compare with.")
        for method, k, repeat in runs:
            results.append({"method": method, "k": k, "repeat": repeat} | reference.measure(method, k, rng))
            bar.update()

    table = pd.DataFrame(results).reindex(columns=COLUMNS.split())
    failed = int((~table["converged"] & table["rows"].notna()).sum())
    if failed:
        warn(
            f"{failed} of the coreset fits did not converge. Their figures are those of the last step; see "
            "`converged`."
        )
    return table.assign(relative_improvement=_improvements(table))


@dataclass(frozen=True, eq=False)
class Reference:
    """The fit to all rows, against which coresets are measured."""

    design: Design
    dataset: Dataset
    full: RowLikelihood
    solution: Solution

    def measure(self, method: str, k: int, rng: np.random.Generator) -> dict[str, Any]:
        """The figures of one new coreset, by column."""
        model = self.design.model
        started = time.perf_counter()
        try:
            size = METHODS[method].chosen_size(self.design, k, self.dataset.counts.used)
            # A likelihood of its own makes each coreset pay for its passes over the rows.
            fresh = likelihood(model, self.dataset.rows)
            coreset = draw_coreset(self.design, self.dataset, fresh, method, Request(size, rng))
        except MctmError as error:
            return {"converged": False, "note": str(error)}
        drawn = time.perf_counter()
        found = coreset_solution(coreset)
        fitted = time.perf_counter()

        with np.errstate(all="ignore"):
            excess = self.full.loss(found.params) - self.solution.loss
        gaps = model.report(found.params) - model.report(self.solution.params)
        lambda_distance = np.linalg.norm(gaps[model.parameters.is_of(LAMBDA)])
        return {
            "rows": len(coreset.rows),
            "likelihood_ratio": 1 + excess / self._standardized_loss
            if self._standardized_loss > 0
            else np.nan,
            "excess_per_row": excess / self.full.weight,
            "theta_distance": np.linalg.norm(gaps[model.parameters.is_of(THETA)]),
            "lambda_distance": lambda_distance if model.family.has_lambda else np.nan,
            "sampling_seconds": drawn - started,
            "fitting_seconds": fitted - drawn,
            "converged": found.converged,
            "note": "",
        }

    @cached_property
    def _standardized_loss(self) -> float:
        """The negative log-likelihood if the exact responses had unit variance."""
        centres = np.array([np.mean(margin.support) for margin in self.design.model.margins])[:, None]

        def moments(rows: Rows) -> Sums:
            weights = rows.weights * rows.exact
            return tuple((weights * (rows.responses - centres) ** power).sum(axis=1) for power in range(3))

        totals = np.array(self.dataset.rows.total(moments))  # (powers, responses)
        weights, sums, squares = totals[:, totals[0] > 0]
        variances = squares / weights - (sums / weights) ** 2
        return self.solution.loss - float(weights @ np.log(variances) / 2)


def _improvements(table: pd.DataFrame) -> pd.Series:
    """The mean percentage by which each row's errors fall below the mean of uniform sampling at its k."""
    errors = table[["theta_distance", "lambda_distance", "excess_per_row"]]
    baseline = errors.where(table["method"] == "uniform").groupby(table["k"]).transform("mean")
    return 100 * (1 - errors / baseline).mean(axis=1)
