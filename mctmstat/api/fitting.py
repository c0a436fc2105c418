"""The entry points, which wire the stages together."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from mctmstat.api.calls import CALL, Call, callers_scope, told_of_its_call
from mctmstat.common.arrays import Seed, settled_seed
from mctmstat.common.errors import MctmError, check_arguments, check_choice
from mctmstat.common.threads import blas_for
from mctmstat.coresets.lending import for_model
from mctmstat.coresets.methods import METHODS
from mctmstat.coresets.methods.method import HULL_ALPHA, Request
from mctmstat.coresets.record import draw_coreset
from mctmstat.design.options import MODEL_OPTIONS, Options
from mctmstat.fitting.solve import Settings, dataset_behind, fit_all_rows, fit_coreset
from mctmstat.inference.covariance import COVARIANCE_KINDS
from mctmstat.likelihood import likelihood
from mctmstat.results.coreset import Coreset
from mctmstat.results.fit import Fit
from mctmstat.search.tuning import tuned
from mctmstat.solvers.estimate import SOLVERS
from mctmstat.sources.reading import read_new

T = TypeVar("T")
PerResponse: TypeAlias = T | Mapping[str, T]

# The options for which None is a value. For the others it stands for the default.
TAKE_NONE = ("warp", "support", "scale", "strata", "fixed", "weights", "cluster")


@told_of_its_call
def mctm(
    formula: str | Sequence[str],
    data: Any = None,
    *,
    order: PerResponse[int] = 6,
    basis: PerResponse[str] = "bernstein",
    warp: PerResponse[str | None] = "asinh",
    support: PerResponse[tuple[float, float] | str | None] = None,
    link: PerResponse[str] = "probit",
    scale: PerResponse[str | None] = None,
    strata: PerResponse[str | None] = None,
    scale_shift: PerResponse[bool] = False,
    copula: str = "gaussian",
    components: int | None = None,
    dependence: str = "1",
    parametrization: str = "marginal",
    fixed: Mapping[str, float] | None = None,
    weights: Any = None,
    weight_type: str = "frequency",
    cluster: str | None = None,
    cov_type: str = "sandwich",
    missing: str = "drop",
    coreset: str | Coreset | None = None,
    k: int | None = None,
    seed: Seed = None,
    solver: str = "newton",
    progress: bool | None = None,
    **misspelt: Any,
) -> Fit:
    """Fit a multivariate conditional transformation model: monotone margins joined by a copula.

    Each margin is `F(h(y|x))` with `h(y|x) = exp(s'gamma / 2) a(y)'theta - x'beta`, so a positive
    `beta` means larger values. The options from `order` to `scale_shift` take one value for all responses,
    or a dict by response name.

    Parameters
    ----------
    formula : str or list of str
        `"y1 + y2 ~ x + g"`: the responses, and the shift covariates of every margin. A list gives each
        margin its own. A response such as `log(y)` is modelled, and predicted, on that scale.
        An ordered categorical or boolean response is ordinal, and so is `ordered(y)`. `Surv(time, event)`,
        `Surv(y, event, type="left")` and `Interval(low, high)` are censored. `Surv(entry, exit, event)` has
        delayed entry, and `Count(y)` is a count. On the right, `s(x)` is a penalized smooth, and `offset(x)`
        a shift with the coefficient 1.
    data : table, dict of arrays, path, function or Dask DataFrame
        A pandas, polars or Arrow table; or, for data larger than memory, Parquet (a file, folder, pattern
        or list of paths), a function that returns a fresh iterator of tables, or a Dask DataFrame. Not
        needed when `coreset` is a `Coreset`.
    order : int
        Each margin has `order + 1` coefficients theta.
    basis : {"bernstein", "spline", "auto"}
        Polynomials, cubic splines, or a basis and order chosen for each margin by AIC.
    warp : {"asinh", "log", "logit", "auto", None}
        A fixed map applied before the basis. The default tames skewness and heavy tails; "log" is for
        positive responses and "logit" for shares. "auto" takes "log" for a positive response that comes near
        zero or is a survival time, and otherwise "asinh".
    support : (low, high), "range" or None
        Where the basis lives, in the response's units; by default between the 1% and 99% quantiles.
        Outside it the transformation is linear in the warped response.
    link : {"probit", "logit", "cloglog", "loglog"}
        The distribution F.
    scale : str, optional
        A right-hand side for the scale term s, such as `"x + g"`.
    strata : str, optional
        A right-hand side by which all of theta varies: factors, a number, or `bs(x)`.
    scale_shift : bool
        Let the scale multiply the shift too: `h = exp(s'gamma / 2) (a(y)'theta - x'beta)`. This is the
        location-scale model, which no covariate's origin affects. Prefer it wherever a margin has both.
    copula : {"gaussian", "t", "mixture"}
        The family that joins the margins. Student's t adds joint extremes, through the parameter `df`.
        Under "mixture" the vector h is a mixture of Gaussians, which can take any shape.
    components : int, optional
        The mixture's size. By default it is chosen from the data, the same at every call.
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
    weight_type : {"frequency", "sampling"}
        Whether a row stands for `w` observations, or has a survey weight whose scale does not matter.
    cluster : str, optional
        A column of groups whose rows are dependent. Standard errors and bootstraps then take the group
        as the unit.
    cov_type : {"sandwich", "model", "jackknife"}
        The sandwich stays valid when the copula is wrong. "model" is the inverse Hessian. "jackknife", with
        t quantiles, is for few effective rows or clusters, where the sandwich is too narrow and warns.
    missing : {"drop", "raise", "integrate"}
        What to do with rows that lack a value the model needs. "integrate" keeps those that lack only
        some responses, which is valid when they are missing at random.
    coreset : {"l2hull", "l2", "uniform", "ridge", "rootl2", "calibrated"} or Coreset, optional
        Fit on a few weighted rows. A `Coreset` also lends the model options that are not given here, so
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
    check_choice("cov_type", cov_type, COVARIANCE_KINDS)
    check_choice("solver", solver, SOLVERS)
    if k is not None and not isinstance(coreset, str):
        raise MctmError(
            'k is the size of a coreset to build, so it needs a method, such as coreset="calibrated".'
        )
    rng, seed_number = settled_seed(seed)
    settings = Settings(cov_type, solver, progress)
    given = _given_options(call)
    if isinstance(coreset, Coreset):
        return _fit_given_coreset(coreset, formula, data, given, call.scope, settings)

    check_choice("coreset", coreset, (None, *METHODS))
    design, dataset = read_new(formula, data, Options(**given), call.scope, progress)
    if coreset is None or METHODS[coreset].fits_all_rows:
        design = tuned(design, dataset.rows, progress)
    with blas_for(design.model.size):
        full = likelihood(design.model, dataset.rows)
        if coreset is not None:
            k = METHODS[coreset].chosen_size(design.model, k, dataset.counts.used)
            if k < dataset.counts.used:
                request = Request(k, rng, progress=progress, seed=seed_number)
                chosen = draw_coreset(design, dataset, full, coreset, request)
                return Fit._of(fit_coreset(chosen, dataset, settings, full))
        return Fit._of(fit_all_rows(tuned(design, dataset.rows, progress), dataset, settings))


def _given_options(call: Call) -> dict[str, Any]:
    """The model's options that the call wrote out."""
    written = {name: value for name, value in call.keywords.items() if name in MODEL_OPTIONS}
    return {name: value for name, value in written.items() if value is not None or name in TAKE_NONE}


def _fit_given_coreset(
    coreset: Coreset,
    formula: Any,
    data: Any,
    given: Mapping[str, Any],
    scope: Mapping[str, Any],
    settings: Settings,
) -> Fit:
    built = coreset._record
    lent = for_model(built, formula, given, scope)
    dataset = None if data is None else dataset_behind(built, lent, data)
    with blas_for(lent.design.model.size):
        record = fit_coreset(lent, dataset, settings)
    return Fit._of(record, coreset if lent is built else None)


def build_coreset(
    formula: str | Sequence[str],
    data: Any,
    method: str = "l2hull",
    k: int | None = None,
    *,
    alpha: float = HULL_ALPHA,
    seed: Seed = None,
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
    **model_options
        The arguments of `mctm` that define the model, such as `order`, `weights` and `cluster`.

    Returns
    -------
    Coreset

    Examples
    --------
    >>> from mctmstat import build_coreset, datasets, mctm
    >>> formula = "weight_kg + waist_cm ~ 1"
    >>> coreset = build_coreset(formula, datasets.nhanes(), "calibrated", k=50, seed=1)
    >>> len(coreset) <= 50, mctm(formula, coreset=coreset).nobs
    (True, 7597)
    """
    check_arguments("build_coreset", model_options, MODEL_OPTIONS)
    check_choice("method", method, METHODS)
    if not (isinstance(alpha, int | float) and 0 < alpha <= 1):
        raise MctmError(f"alpha must be above 0 and at most 1, not {alpha!r}.")
    rng, seed_number = settled_seed(seed)
    design, dataset = read_new(formula, data, Options(**model_options), callers_scope())
    if METHODS[method].fits_all_rows:
        design = tuned(design, dataset.rows, progress=None)
    k = METHODS[method].chosen_size(design.model, k, dataset.counts.used)
    with blas_for(design.model.size):
        full = likelihood(design.model, dataset.rows)
        request = Request(k, rng, alpha, progress=None, seed=seed_number)
        return Coreset(draw_coreset(design, dataset, full, method, request))
