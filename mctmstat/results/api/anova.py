"""Tests between fits."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.errors import MctmError, listing, warn
from mctmstat.core.parameters import DF, SD
from mctmstat.model.groups.groups import BARRIER
from mctmstat.model.model import Model
from mctmstat.model.traits import traits, uncovered
from mctmstat.results.fit import Fit
from mctmstat.results.fitting.nesting import agrees_with_wald, may_be_nested, observed_differently
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.fitting.restrictions import wald_between
from mctmstat.results.fitting.solve import with_shared_margins

COLUMNS = ["formula", "n_params", "llf", "aic", "bic", "statistic", "df", "p_value"]


class RatioTest(NamedTuple):
    statistic: float = np.nan
    df: float = np.nan
    p_value: float = np.nan


def anova(*fits: Fit) -> pd.DataFrame:
    """Compare fits to the same rows and responses, testing each against the one before it.

    The fits must have seen the same observations, censored in the same way. A test needs one model
    to be a special case of the other, in either order, and independent rows. Where it plainly is not so,
    the p-value is NaN and a warning says why; AIC and BIC still stand. A Gaussian copula lies on the edge of
    a t copula with a free `df`, so that test takes the mean of the chi-squared laws with one degree fewer and
    with all of them. A mixture is tested only against one of the same size, and only where Wald's test
    confirms that both are at the same optimum. If either copula is flexible, the test is Wald's, within the
    larger fit, of the terms that the smaller one lacks. That allows clusters and weights too. Where two fits
    chose different bases, as one with `strata` may, the test fits one again with the other's. In `n_params` a
    smooth counts by its `edf`. In a test it counts by a somewhat larger number, and the p-value is
    approximate.

    Parameters
    ----------
    *fits : Fit
        Two or more, on all rows or on calibrated coresets.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, with `formula`, `n_params`, `llf`, `aic`, `bic`, and the test's `statistic`,
        `df` and `p_value`.

    Examples
    --------
    >>> from mctmstat import anova, datasets, mctm
    >>> adults = datasets.nhanes().query("age >= 20")
    >>> constant = mctm("systolic + waist_cm ~ age", adults)
    >>> varying = mctm("systolic + waist_cm ~ age", adults, dependence="age")
    >>> print(anova(constant, varying)["p_value"].iloc[1] < 0.001)
    True
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise MctmError("anova takes two or more fits, as in anova(fit0, fit1).")
    records = [fit._record for fit in fits]
    for place, record in enumerate(records):
        _check_usable(record, place)
        _check_same_observations(records[0], record, place)

    tests = [RatioTest()]
    for place, (before, after) in enumerate(pairwise(records), start=1):
        tests.append(_test(before, after, place))
    rows = []
    for record, test in zip(records, tests, strict=True):
        rows.append(
            (record.design.title, record.model.n_effective, record.scaled_llf, record.aic, record.bic, *test)
        )
    return pd.DataFrame(rows, columns=COLUMNS)


def _check_usable(record: FitRecord, place: int) -> None:
    if record.is_sampled:
        raise MctmError(
            f"Fit {place} is on a sampled coreset, whose error would swamp the test. Fit all rows, or use "
            'coreset="calibrated".'
        )
    if not record.solution.converged:
        raise MctmError(f"Fit {place} did not converge, so its likelihood cannot be compared.")


def _check_same_observations(first: FitRecord, other: FitRecord, place: int) -> None:
    if set(first.model.responses) != set(other.model.responses):
        raise MctmError(
            f"Fits 0 and {place} have different responses: {listing(first.model.responses)} and "
            f"{listing(other.model.responses)}."
        )
    unlike = [
        name
        for name in first.model.responses
        if first.design.choices.held(name) != other.design.choices.held(name)
    ]
    is_same_size = first.nobs == other.nobs
    is_same_table = is_same_size and first.fingerprint.responses == other.fingerprint.responses
    differing = observed_differently(first, other)
    if is_same_table and not differing:
        if unlike:
            raise MctmError(
                f"Fits 0 and {place} give {listing(unlike)} different point masses, and a probability does "
                "not compare with a density. Give both the same adapt, bounds and masses."
            )
        return
    if is_same_table or (is_same_size and _written(first) != _written(other)):
        raise MctmError(
            f"Fits 0 and {place} differ in the censoring or the values of "
            f"{listing(differing or first.model.responses)}, so their likelihoods are of different "
            "observations. Write each response in the same way in both."
        )
    raise MctmError(
        f"Fits 0 and {place} are to different rows or weights ({first.counts.used:,} and "
        f"{other.counts.used:,} rows). Drop the rows that any model lacks a value for, and fit again."
    )


def _written(record: FitRecord) -> dict[str, object]:
    return {response.name: response.signature for response in record.design.responses}


def _test(before: FitRecord, after: FitRecord, place: int) -> RatioTest:
    before, after = with_shared_margins(before, after)
    if before.model.family.fits_margins_first or after.model.family.fits_margins_first:
        return _by_wald(before, after, place)
    small, large = sorted((before, after), key=lambda record: record.model.n_free)
    df: float = large.model.n_free - small.model.n_free
    if df == 0:
        return _of_equal_size(place)
    if small.model.curves or large.model.curves:
        df = _smooth_df(small.model, large.model)
    statistic = small.deviance - large.deviance
    is_on_edge = any(
        large.model.parameters.is_of(kind).sum() > small.model.parameters.is_of(kind).sum()
        for kind in (DF, SD)
    )
    obstacle = _obstacle(small, large, statistic + _cost_of_floor(large) if is_on_edge else statistic)
    if obstacle:
        warn(f"No test of fits {place - 1} and {place}: {obstacle}.")
        return RatioTest(statistic, df)
    statistic = max(statistic, 0.0)
    p_value = special.chdtrc(df, statistic)
    if is_on_edge:  # half of the time the estimate is on that edge too (Self and Liang, 1987)
        if df == 1:
            return RatioTest(statistic, df, _one_sided(statistic, small))
        p_value = (p_value + special.chdtrc(df - 1, statistic)) / 2
    return RatioTest(statistic, df, p_value)


def _of_equal_size(place: int) -> RatioTest:
    warn(
        f"No test of fits {place - 1} and {place}: they have the same number of parameters, so neither is a "
        "smaller case of the other; compare AIC or BIC."
    )
    return RatioTest(df=0)


def _by_wald(before: FitRecord, after: FitRecord, place: int) -> RatioTest:
    """The test where margins come first, so that an estimate is no maximum of the likelihood."""
    found = wald_between(before, after) or wald_between(after, before)
    if found is not None:
        return RatioTest(*found)
    if before.design.signature == after.design.signature:
        return _of_equal_size(place)
    warn(
        f"No test of fits {place - 1} and {place}: under a flexible copula, one model must be the other with "
        'fewer terms. Compare AIC or BIC, or name copula="gaussian" where it was left open.'
    )
    return RatioTest()


def _smooth_df(small: Model, large: Model) -> float:
    """The degrees of freedom between two models with smooths.

    Only the curves that the larger one adds count: the others' differences are noise. A curve that has shrunk
    to what the smaller model has was still free to do better, so there is at least one.
    """
    names = {curve.name for curve in small.curves}
    added = [curve for curve in large.curves if curve.name not in names]
    unpenalized = large.n_free - small.n_free - sum(curve.places.size for curve in added)
    if names - {curve.name for curve in large.curves}:  # other curves hold the smaller model's
        return max(_test_size(large) - _test_size(small), 1)
    return max(unpenalized + sum(large.smoothness_of(curve).test_df for curve in added), 1)


def _test_size(model: Model) -> float:
    return model.n_free - sum(
        curve.places.size - model.smoothness_of(curve).test_df for curve in model.curves
    )


def _one_sided(statistic: float, record: FitRecord) -> float:
    """The p-value when only a parameter on its edge differs. Half of all statistics are then zero."""
    return 1.0 if statistic <= _rounding(record) else special.chdtrc(1, statistic) / 2


def _cost_of_floor(record: FitRecord) -> float:
    """The deviance that is lost because 1 / df, or a random intercept's deviation, stops short of zero."""
    table = record.model.parameters
    is_df = table.is_of(DF)
    of_df = float(table.floors[is_df] @ np.abs(record.information.gradient[is_df]))
    return 2 * (of_df + BARRIER * table.is_of(SD).sum())


def _rounding(record: FitRecord) -> float:
    """How far the solver's tolerance can move a statistic."""
    return 1e-6 * max(1, np.sqrt(record.nobs))


def _obstacle(small: FitRecord, large: FitRecord, statistic: float) -> str | None:
    """Why the statistic is not chi-squared, or None."""
    for record in (small, large):
        options = record.design.options
        has_sampling_weights = record.weight_type == "sampling" and options.weights is not None
        if options.names_clusters or options.sampling_strata or has_sampling_weights:
            return "the ratio is not chi-squared with clusters or sampling weights; use the z tests"
    families = small.model.family, large.model.family
    obstacle = families[1].obstacle_to_test(families[0]) or families[0].obstacle_to_test(families[1])
    if obstacle:
        return obstacle
    if large.model.family_penalty(large.params) is not None and not agrees_with_wald(small, large, statistic):
        return (
            "the ratio of two mixtures is chi-squared only if they differ in shift or scale terms alone, and "
            "their searches ended at the same optimum; use the z tests"
        )
    unknown = uncovered("anova", traits(small.model) | traits(large.model))
    if unknown:
        return f"the ratio is not known to be chi-squared with {' or '.join(unknown)}; compare AIC or BIC"
    is_worse = (
        statistic < -_rounding(small) - 2 * BARRIER * bool(small.model.groups) and not large.model.curves
    )  # which a penalty can make it
    if is_worse or not may_be_nested(small, large):
        return "neither model is a special case of the other; compare AIC or BIC"
    return None
