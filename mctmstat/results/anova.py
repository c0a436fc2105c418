"""Likelihood-ratio tests between fits."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.common.errors import MctmError, listing, warn
from mctmstat.design.design import columns_of
from mctmstat.results.fit import Fit
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.rows import Rows


def anova(*fits: Fit) -> pd.DataFrame:
    """Compare fits to the same rows and responses, testing each against the one before it.

    A test needs one model to be a special case of the other, in either order, and independent rows.
    Where it plainly is not so, the p-value is NaN and a warning says why; AIC and BIC still stand.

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
    >>> anova(constant, varying)["p_value"].iloc[1] < 0.001
    np.True_
    """
    _check_comparable(fits)
    tests = [
        (np.nan, np.nan, np.nan),
        *(_test(*pair, place) for place, pair in enumerate(pairwise(fits), start=1)),
    ]
    rows = [
        (f._design.title, f._design.model.n_free, f.llf, f.aic, f.bic, *t)
        for f, t in zip(fits, tests, strict=True)
    ]
    return pd.DataFrame(
        rows, columns=["formula", "n_params", "llf", "aic", "bic", "statistic", "df", "p_value"]
    )


def _check_comparable(fits: tuple[Fit, ...]) -> None:
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise MctmError("anova takes two or more fits, as in anova(fit0, fit1).")
    first = fits[0]._evidence
    for place, fit in enumerate(fits):
        evidence = fit._evidence
        if evidence.is_sampled:
            raise MctmError(
                f"Fit {place} is on a sampled coreset, whose error would swamp the test. Fit all rows, or "
                "use "
                'coreset="calibrated".'
            )
        if not fit.converged:
            raise MctmError(f"Fit {place} did not converge, so its likelihood cannot be compared.")
        if set(fit.responses) != set(fits[0].responses):
            raise MctmError(
                f"Fits 0 and {place} have different responses: {listing(fits[0].responses)} and "
                f"{listing(fit.responses)}."
            )
        if (evidence.fingerprint.responses, evidence.nobs) != (first.fingerprint.responses, first.nobs):
            raise MctmError(
                f"Fits 0 and {place} are to different rows or weights ({first.counts.used:,} and "
                f"{evidence.counts.used:,} rows). Drop the rows that any model lacks a value for, and fit "
                "again."
            )


def _test(before: Fit, after: Fit, place: int) -> tuple[float, float, float]:
    small, large = sorted((before, after), key=lambda fit: fit._design.model.n_free)
    statistic, df = small._deviance - large._deviance, large._design.model.n_free - small._design.model.n_free
    if df == 0:
        return np.nan, 0, np.nan
    options = [fit._design.options for fit in (small, large)]
    if any(own.cluster or (own.weight_type == "sampling" and own.weights is not None) for own in options):
        reason = "the ratio is not chi-squared with clusters or sampling weights; use the z tests"
    elif statistic < -1e-6 * max(1, np.sqrt(small.nobs)) or not _may_be_nested(small, large):
        reason = "neither model is a special case of the other; compare AIC or BIC"
    else:
        return max(statistic, 0.0), df, special.chdtrc(df, max(statistic, 0.0))
    warn(f"No test of fits {place - 1} and {place}: {reason}.")
    return statistic, df, np.nan


def _columns(fit: Fit, *parts: Covariates | None) -> set[str]:
    design = fit._design
    return set(
        columns_of(design.expressions[text] for p in parts if p for text in design.blocks[p.block].factors)
    )


def _spans(large: Fit, parts: list[Covariates | None], small: Fit, part: Covariates | None) -> bool:
    """Whether some covariates of one fit span those of another: by the rows if at hand, else by name."""
    if part is None or not _columns(small, part) <= _columns(large, *parts):
        return part is None
    inner, outer = (fit._evidence.sample and fit._evidence.sample.rows for fit in (small, large))
    if not (isinstance(inner, Rows) and isinstance(outer, Rows)):
        return True
    inner, outer = inner.thinned(5000), outer.thinned(5000)
    if not np.allclose(inner.responses.sum(axis=0), outer.responses.sum(axis=0)):  # in another order
        return True
    basis = np.vstack([np.ones(len(outer)), *(own(outer) for own in parts if own)]).T
    wanted = part(inner).T
    return bool(np.abs(wanted - basis @ np.linalg.lstsq(basis, wanted)[0]).max() < 1e-5)


def _may_be_nested(small: Fit, large: Fit) -> bool:
    inner, outer = small._design.model, large._design.model
    margins = {margin.name: margin for margin in outer.margins}
    for a in inner.margins:
        b = margins[a.name]
        linear = a.basis.order == 1  # every basis and support hold the straight line
        polynomials = a.basis.name == b.basis.name == "Bernstein" and a.basis.order <= b.basis.order
        if (a.link, a.warp) != (b.link, b.warp) or not (
            linear or (a.support == b.support and (a.basis == b.basis or polynomials))
        ):
            return False
        for own, covering in ((a.shift, b.shift), (a.scale, b.scale), (a.strata, None)):
            if not _spans(large, [covering, b.strata], small, own):
                return False
    if inner.dependence and (inner.marginal, inner.responses) != (outer.marginal, outer.responses):
        return False
    held = (
        inner.fixed.get(name, np.nan if name in inner.places else 0) == value
        for name, value in outer.fixed.items()
    )
    return all(held) and _spans(large, [outer.dependence], small, inner.dependence)
