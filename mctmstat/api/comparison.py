"""Coreset methods side by side, by the metrics of the coreset paper."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Seed, generator
from mctmstat.common.errors import MctmError, check_arguments, check_choice, check_count, warn
from mctmstat.common.progress import progress_bar
from mctmstat.common.threads import blas_for
from mctmstat.coresets.building import HULL_ALPHA, METHODS, chosen_size, draw_coreset
from mctmstat.design.dataset import Sample
from mctmstat.design.options import MODEL_OPTIONS
from mctmstat.fitting.solve import callers_scope, settle
from mctmstat.likelihood import likelihood
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows, Sums
from mctmstat.solvers.estimate import estimate

COLUMNS = (
    "method k repeat rows likelihood_ratio excess_per_row theta_distance lambda_distance "
    "relative_improvement sampling_seconds fitting_seconds converged note"
)


def compare_coresets(
    formula: str | Sequence[str],
    data: Any,
    methods: Sequence[str] = METHODS,
    sizes: Sequence[int] = (50, 200, 500),
    repeats: int = 10,
    seed: Seed = None,
    **model_options: Any,
) -> pd.DataFrame:
    """Fit coresets of several methods and sizes, and measure each against the fit to all rows.

    Parameters
    ----------
    formula : str or list of str
    data : table
        As for `mctm`.
    methods : sequence of str
        By default all six.
    sizes : sequence of int
        The values of k.
    repeats : int
        Coresets for each method and size.
    seed : int or numpy.random.Generator, optional
    **model_options
        The arguments of `mctm` that define the model. The paper's are `warp=None, support="range"`.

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
    methods, ks = (
        np.atleast_1d(methods).tolist(),
        [check_count("k", k) for k in np.atleast_1d(sizes).tolist()],
    )
    for method in methods:
        check_choice("method", method, METHODS)
    runs = [
        (method, k, repeat)
        for method in methods
        for k in ks
        for repeat in range(check_count("repeats", repeats))
    ]
    rng, (design, sample) = generator(seed), settle(formula, data, model_options, callers_scope())
    model, records = design.model, []
    with blas_for(model.size), progress_bar(None, "Comparing", "coresets", len(runs)) as bar:
        best = estimate(full := likelihood(model, sample.rows))
        if not best.converged:
            raise MctmError("The fit to all rows did not converge, so there is nothing to compare with.")
        standardized_loss = best.loss - _log_deviations(model, sample)
        for method, k, repeat in runs:
            record, start = (
                {"method": method, "k": k, "repeat": repeat, "converged": False, "note": ""},
                time.perf_counter(),
            )
            try:
                # A likelihood of its own makes each coreset pay for its passes over the rows.
                fresh, size = (
                    likelihood(model, sample.rows),
                    chosen_size(model, method, k, sample.counts.used),
                )
                coreset = draw_coreset(design, sample, fresh, method, size, HULL_ALPHA, rng, False)
            except MctmError as error:
                records.append(record | {"note": str(error)})
                continue
            drawn = time.perf_counter()
            found = estimate(likelihood(coreset._design.model, coreset._rows))
            record |= {"sampling_seconds": drawn - start, "fitting_seconds": time.perf_counter() - drawn}
            with np.errstate(all="ignore"):
                excess = full.loss(found.params) - best.loss
            gaps = pd.Series(model.report(found.params) - model.report(best.params), model.names)
            record |= {
                f"{s}_distance": np.linalg.norm(gaps[gaps.index.str.startswith(f"{s}[")])
                for s in ("theta", "lambda")
            }
            record |= {
                "rows": len(coreset),
                "converged": found.converged,
                "excess_per_row": excess / full.weight,
            }
            records.append(
                record
                | {"likelihood_ratio": 1 + excess / standardized_loss if standardized_loss > 0 else np.nan}
            )
            bar.update()
    table = pd.DataFrame(records).reindex(columns=COLUMNS.split())
    if failed := int((~table["converged"] & table["rows"].notna()).sum()):
        warn(
            f"{failed} of the coreset fits did not converge. Their figures are those of the last step; see "
            "`converged`."
        )
    return table.assign(relative_improvement=_improvements(table))


def _log_deviations(model: Model, sample: Sample) -> float:
    """What standardizing the exact responses takes from the negative log-likelihood."""
    centres = np.array([np.mean(margin.support) for margin in model.margins])[:, None]

    def moments(rows: Rows) -> Sums:
        weights = rows.weights * rows.exact
        return tuple((weights * (rows.responses - centres) ** power).sum(axis=1) for power in range(3))

    totals = np.array(sample.rows.total(moments))
    weights, sums, squares = totals[:, totals[0] > 0]
    return float(weights @ np.log(squares / weights - (sums / weights) ** 2) / 2)


def _improvements(table: pd.DataFrame) -> pd.Series:
    errors = table[["theta_distance", "lambda_distance", "excess_per_row"]]
    baseline = errors.where(table["method"] == "uniform").groupby(table["k"]).transform("mean")
    return 100 * (1 - errors / baseline).mean(axis=1)
