"""The entry points, which wire the stages together."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

from mctmstat.core.arrays import Seed, generator_and_seed
from mctmstat.core.calls import CALL, Call, callers_scope, told_of_its_call
from mctmstat.core.errors import MctmError, check_arguments, check_choice, warn
from mctmstat.core.progress import obeys_progress
from mctmstat.core.threads import blas_for
from mctmstat.coresets.methods import METHODS
from mctmstat.coresets.methods.method import HULL_ALPHA, Request
from mctmstat.coresets.record import draw_coreset
from mctmstat.coresets.reuse import for_model
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.solvers.estimate import SOLVERS
from mctmstat.inference.covariance import COVARIANCE_KINDS
from mctmstat.inputs.design.options import MODEL_OPTIONS, Options
from mctmstat.model.margins.options import AUTO
from mctmstat.results.api.designing import designed
from mctmstat.results.coreset import Coreset
from mctmstat.results.fit import Fit
from mctmstat.results.fitting.solve import Settings, dataset_behind, fit_all_rows, fit_coreset
from mctmstat.selection.margins.choosing import Room
from mctmstat.selection.stage import complete

T = TypeVar("T")
PerResponse: TypeAlias = T | Mapping[str, T]


@told_of_its_call
@obeys_progress
def mctm(
    formula: str | Sequence[str],
    data: Any = None,
    *,
    adapt: bool = Options.adapt,
    order: PerResponse[int | None] = Options.order,
    basis: PerResponse[str] = Options.basis,
    warp: PerResponse[str | None] = Options.warp,
    support: PerResponse[tuple[float, float] | str | None] = Options.support,
    bounds: PerResponse[tuple[float | None, float | None] | str | None] = Options.bounds,
    masses: PerResponse[Sequence[float] | str | None] = Options.masses,
    link: PerResponse[str] = Options.link,
    scale: PerResponse[str | None] = Options.scale,
    strata: PerResponse[str | None] = Options.strata,
    scale_shift: PerResponse[bool] = Options.scale_shift,
    copula: str = Options.copula,
    components: int | None = Options.components,
    dependence: str = Options.dependence,
    parametrization: str = Options.parametrization,
    fixed: Mapping[str, float] | None = Options.fixed,
    weights: Any = Options.weights,
    weight_type: str = Options.weight_type,
    cluster: str | None = Options.cluster,
    sampling_strata: str | None = Options.sampling_strata,
    block: int | str | None = Options.block,
    cov_type: str = Settings.cov_type,
    missing: str = Options.missing,
    coreset: str | Coreset | None = None,
    k: int | None = None,
    seed: Seed = None,
    solver: str = Settings.solver,
    progress: bool | None = None,
    **misspelt: Any,
) -> Fit:
    """Fit a multivariate conditional transformation model: monotone margins joined by a copula.

    Each margin is `F(h(y|x))` with `h(y|x) = exp(s'gamma / 2) (a(y)'theta - x'beta)`, so a positive
    `beta` means larger values. The options from `order` to `scale_shift` take one value for all responses,
    or a dict by response name.

    Parameters
    ----------
    formula : str or list of str
        `"y1 + y2 ~ x + g"`: the responses, and the shift covariates of every margin. A list gives each
        margin its own. A response such as `log(y)` is modelled, and predicted, on that scale.
        An ordered categorical or boolean response is ordinal, and so is `ordered(y)`. `Surv(time, event)`,
        `Surv(y, event, type="left")` and `Interval(low, high)` are censored. `Surv(entry, exit, event)` has
        delayed entry, and `Count(y)` is a count. On the right, `s(x)` is a penalized smooth, `s(x, z)` and
        `te(x, z)` are surfaces, `(1 | g)` is a random intercept, and `offset(x)` a shift with the
        coefficient 1.
    data : table, dict of arrays, path, function or Dask DataFrame
        A pandas, polars or Arrow table; or, for data larger than memory, Parquet (a file, folder, pattern
        or list of paths), a function that returns a fresh iterator of tables, or a Dask DataFrame. Not
        needed when `coreset` is a `Coreset`.
    adapt : bool
        Let the data choose whatever is left open among the next six, and the copula. False gives the
        *plain model*: polynomials of order 6 after "asinh", between the 1% and 99% quantiles, without bounds
        or masses, and a Gaussian copula.
    order : int, optional
        Each margin has `order + 1` coefficients theta. By default it grows with the rows. Given without
        `basis`, it means polynomials.
    basis : {"auto", "bernstein", "spline"}
        Bernstein polynomials, by default of order 6, or cubic splines. "auto" takes polynomials on few rows,
        and otherwise a spline that grows with the rows and with the need.
    warp : {"auto", "asinh", "log", "logit", None}
        A fixed map applied before the basis. "asinh" tames skewness and heavy tails; "log" is for positive
        responses and "logit" for shares. "auto" takes what suits the response's tails and bounds.
    support : (low, high), "range" or None
        Where the basis lives, in the response's units. By default it widens with the rows. Outside it the
        transformation is linear in the warped response.
    bounds : "auto", (low, high) or None
        No probability lies outside, and rows at a bound are a point mass. Either end may be None. "auto" is 0
        below if no value is negative, and 1 above as well for shares.
    masses : "auto", list of float or None
        Values that have a probability of their own, such as 0 or a top code. "auto" takes those that far more
        rows have than their neighbours, and the frequent values of a rating or a small count.
    link : {"probit", "logit", "cloglog", "loglog"}
        The distribution F.
    scale : str, optional
        A right-hand side for the scale term s, such as `"x + g"`.
    strata : str, optional
        A right-hand side by which all of theta varies: factors, a number, or `bs(x)`.
    scale_shift : bool
        Let the scale multiply the shift too. This is the location-scale model, which no covariate's origin
        affects. False gives tram's default, `h = exp(s'gamma / 2) a(y)'theta - x'beta`.
    copula : {"auto", "gaussian", "flexible", "t", "mixture"}
        The family that joins the margins. "auto" is "gaussian" unless the rows contradict that, and then
        "flexible": each margin is fitted alone, and a t copula or a mixture of Gaussians joins them. A call
        that speaks of Lambda, as `dependence` does, stays Gaussian. The others are fitted jointly with the
        margins. Student's t adds joint extremes, through the parameter `df`. Under "mixture" the vector h is
        a mixture of Gaussians, which reshapes the margins too.
    components : int, optional
        The size of a mixture, under "mixture" or "flexible". By default it is chosen from the data, the same
        at every call.
    dependence : str
        A right-hand side for each entry of Lambda, or for a mixture's weights. `"0"` makes the responses
        independent. With covariates in Lambda, the order of the responses is part of the model.
    parametrization : {"marginal", "conditional"}
        Whether h is a margin's own transformation, or Lambda h is standard normal. With a constant
        Lambda they are one model. "conditional" needs probit links.
    fixed : dict, optional
        Parameter names, and the values to hold them at, such as `{"df": 4}`.
    weights : str or array, optional
        A column's name, or one weight for each row.
    weight_type : {"auto", "frequency", "sampling"}
        Whether a row stands for `w` observations, or has a survey weight whose scale does not matter. "auto"
        takes fractions, and any under `sampling_strata`, as sampling weights, and whole numbers with a median
        of at most 3 as frequencies. Larger ones could be either, and need this option.
    cluster : str, optional
        A column of groups whose rows are dependent. Standard errors and bootstraps then take the group
        as the unit.
    sampling_strata : str, optional
        A column with a survey's strata. `cluster` then holds the sampling units, whose labels count within
        their stratum. Intervals have the design's degrees of freedom.
    block : int or "auto", optional
        For rows in the order of time: the number of consecutive rows to treat as one cluster. "auto" makes as
        many blocks as the cube root of the number of rows, and at least 8.
    cov_type : {"auto", "sandwich", "model", "jackknife"}
        The sandwich stays valid when the copula is wrong, but is too narrow if few rows or clusters decide an
        estimate. There "auto" takes the jackknife, with t quantiles. "model" is the inverse Hessian.
    missing : {"integrate", "drop", "raise"}
        "integrate" keeps the rows that lack only some responses, which is valid when those are missing at
        random, and drops those that lack a covariate. "drop" drops all that lack any value.
    coreset : {"l2hull", "l2", "uniform", "ridge", "rootl2", "calibrated"} or Coreset, optional
        Fit on a few weighted rows. A `Coreset` also sets the model options that are not given here, so
        `scale=None` drops a scale term that it was built with.
    k : int, optional
        The most rows in the coreset. By default it follows from the number of parameters.
    seed : int or numpy.random.Generator, optional
        For drawing the coreset. Without one, the summary gives the seed that was taken.
    solver : {"newton", "cvxpy"}
        cvxpy is much slower. It covers probit margins without scale terms, and a constant Lambda.
    progress : bool, optional
        Show a progress bar. By default only on a terminal or in a notebook, after two seconds.
    **misspelt
        Any other argument is an error that names the nearest valid one.

    Returns
    -------
    Fit

    Raises
    ------
    MctmError
        For data or options that cannot give a right answer.

    Examples
    --------
    >>> from mctmstat import datasets, mctm
    >>> adults = datasets.nhanes().query("age >= 20")
    >>> mctm("weight_kg + waist_cm ~ sex", adults).correlation().round(1)
               weight_kg  waist_cm
    weight_kg        1.0       0.9
    waist_cm         0.9       1.0
    """
    call: Call = misspelt.pop(CALL)
    if misspelt:
        check_arguments("mctm", misspelt, list(inspect.signature(mctm).parameters)[:-1])
    check_choice("cov_type", cov_type, (AUTO, *COVARIANCE_KINDS))
    check_choice("solver", solver, SOLVERS)
    if k is not None and not isinstance(coreset, str):
        raise MctmError(
            'k is the size of a coreset to build, so it needs a method, such as coreset="calibrated".'
        )
    rng, seed_number = generator_and_seed(seed)
    settings = Settings(cov_type, solver, progress)
    given = {name: value for name, value in call.keywords.items() if name in MODEL_OPTIONS}
    if isinstance(coreset, Coreset):
        return _fit_given_coreset(coreset, formula, data, given, call.scope, settings)

    check_choice("coreset", coreset, (None, *METHODS))
    if solver == "cvxpy":  # which takes only complete rows
        given.setdefault("missing", "drop")
    room = Room() if coreset is None else METHODS[coreset].room_for(k)
    design, dataset = designed(
        formula, data, given, call.scope, room._replace(is_conic=solver == "cvxpy"), progress
    )
    if coreset is None or METHODS[coreset].fits_all_rows:
        design = complete(design, dataset.rows, progress)
    with blas_for(design.model.size):
        full = likelihood(design.model, dataset.rows)
        if coreset is not None:
            k = METHODS[coreset].chosen_size(design, k, dataset.counts.used)
            if k < dataset.counts.used:
                request = Request(k, rng, progress=progress, seed=seed_number)
                chosen = draw_coreset(design, dataset, full, coreset, request)
                return Fit._of(fit_coreset(chosen, dataset, settings, full))
        return Fit._of(fit_all_rows(complete(design, dataset.rows, progress), dataset, settings))


def _fit_given_coreset(
    coreset: Coreset,
    formula: Any,
    data: Any,
    given: Mapping[str, Any],
    scope: Mapping[str, Any],
    settings: Settings,
) -> Fit:
    built = coreset._record
    reused = for_model(built, formula, given, scope)
    dataset = None if data is None else dataset_behind(built, reused, data)
    model = reused.design.model
    is_beyond_cvxpy = model.massed or model.family.fits_margins_first or not reused.rows.known.all()
    if settings.solver == "cvxpy" and is_beyond_cvxpy:
        warn("cvxpy cannot take the coreset's masses, gaps or flexible copula, so Newton's method fits it.")
        settings = replace(settings, solver="newton")
    with blas_for(reused.design.model.size):
        record = fit_coreset(reused, dataset, settings)
    return Fit._of(record, coreset if reused is built else None)


@obeys_progress
def build_coreset(
    formula: str | Sequence[str],
    data: Any,
    method: str = "l2hull",
    k: int | None = None,
    *,
    alpha: float = HULL_ALPHA,
    seed: Seed = None,
    progress: bool | None = None,
    **model_options: Any,
) -> Coreset:
    """Choose a few weighted rows that stand for all of them, to keep, ship or fit many times.

    Parameters
    ----------
    formula : str or list of str
        As for `mctm`.
    data : table
        As for `mctm`.
    method : {"l2hull", "l2", "uniform", "ridge", "rootl2", "calibrated"}
        "l2hull" samples by leverage and adds rows of a convex hull; the next four only sample.
        "calibrated" reproduces the fit to all rows and its precision, but for this one model alone.
    k : int, optional
        The most rows to keep. By default it follows from the number of parameters.
    alpha : float
        The share of k that "l2hull" samples. The rest goes to the hull.
    seed : int or numpy.random.Generator, optional
        Makes the random draws repeatable.
    progress : bool, optional
        As for `mctm`.
    **model_options
        The arguments of `mctm` that define the model, such as `order`, `weights` and `cluster`.

    Returns
    -------
    Coreset

    Examples
    --------
    >>> from mctmstat import build_coreset, datasets, mctm
    >>> formula = "weight_kg + waist_cm ~ 1"
    >>> coreset = build_coreset(formula, datasets.nhanes(), "calibrated", k=200, seed=1)
    >>> len(coreset) <= 200, mctm(formula, coreset=coreset).nobs
    (True, 8246)
    """
    check_arguments("build_coreset", model_options, MODEL_OPTIONS)
    check_choice("method", method, METHODS)
    if not (isinstance(alpha, int | float) and 0 < alpha <= 1):
        raise MctmError(f"alpha must be above 0 and at most 1, not {alpha!r}.")
    rng, seed_number = generator_and_seed(seed)
    room = METHODS[method].room_for(k)
    scope = callers_scope()
    design, dataset = designed(formula, data, model_options, scope, room, progress)
    if METHODS[method].fits_all_rows:
        design = complete(design, dataset.rows, progress)
    k = METHODS[method].chosen_size(design, k, dataset.counts.used)
    with blas_for(design.model.size):
        full = likelihood(design.model, dataset.rows)
        request = Request(k, rng, alpha, progress=progress, seed=seed_number)
        return Coreset(draw_coreset(design, dataset, full, method, request))
