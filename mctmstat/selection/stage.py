"""The stage that chooses: everything that the options leave to the data is decided here, in two steps.

`choose_design` sees all the rows. `complete` sees those of the fit, which may be a sampled coreset's, and
decides what must not be more than they can carry.
"""

from collections.abc import Callable
from dataclasses import replace

from mctmstat.core.errors import MctmError
from mctmstat.core.parameters import LAMBDA
from mctmstat.core.rows import AnyRows
from mctmstat.core.threads import blas_for
from mctmstat.estimation.separation import check_separation
from mctmstat.inputs.design.building import build_design, check_first_pass
from mctmstat.inputs.design.choices import Choices
from mctmstat.inputs.design.dataset import Dataset
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.first_pass import FirstPass
from mctmstat.inputs.design.gaps import check_gaps
from mctmstat.model.copulas.family import Family
from mctmstat.model.copulas.flexible.family import Flexible
from mctmstat.model.copulas.mixture.family import Mixture
from mctmstat.model.margins.options import AUTO
from mctmstat.selection.copula.choosing import with_copula
from mctmstat.selection.curves import smoothed
from mctmstat.selection.margins.choosing import Room, choose_margins
from mctmstat.selection.margins.ridges import with_ridges
from mctmstat.selection.margins.scale_priors import with_scale_priors
from mctmstat.selection.margins.strata import within_strata
from mctmstat.selection.mixture.search import searched

# For the families whose size or start needs a search. It takes a design, its rows, and `progress`.
SEARCHES: dict[type[Family], Callable[[Design, AnyRows, bool | None], Design]] = {Mixture: searched}


def choose_design(first: FirstPass, room: Room = Room()) -> tuple[Design, Dataset]:  # noqa: B008
    """The design with its margins chosen, and all its rows."""
    with blas_for(0):
        check_first_pass(first)
        design, dataset = build_design(
            first, Choices(choose_margins(first, room), first.overview.counts.weight_type)
        )
        design = replace(design, choices=replace(design.choices, seeks_copula=_seeks_copula(design, room)))
        if first.overview.counts.partial:
            check_gaps(design.model, dataset.rows)
        design = within_strata(design, dataset.rows, room)
        check_separation(design.model, dataset.rows)
        nobs = min(dataset.counts.nobs, room.rows)
        design = with_scale_priors(design, dataset.rows, nobs)
        return with_ridges(design, dataset.rows, nobs), dataset


def complete(
    design: Design, rows: AnyRows, progress: bool | None = False, everything: AnyRows | None = None
) -> Design:
    """The design with its copula and its curves' smoothness chosen. A complete one stays as it is.

    If the rows are a sample of `everything`, that shows the copula better.
    """
    if design.choices.is_complete:
        return design
    search = SEARCHES.get(type(design.model.family))
    if search is not None:
        design = search(design, rows, progress)
    elif design.choices.seeks_copula:
        design = with_copula(design, rows, rows if everything is None else everything, progress)
    model = design.model
    if not model.family.fits_margins_first:  # whose margins have each chosen their own
        model = smoothed(model, rows, design.choices.weight_type, progress)
    return replace(design, model=model, choices=replace(design.choices, is_complete=True))


def _seeks_copula(design: Design, room: Room) -> bool:
    """Whether a flexible copula was asked for, or the copula is left open by a call that allows one."""
    options = design.options
    model = design.model
    if not model.family.n_pairs:
        return False
    has_fixed_lambda = bool(model.parameters.fixed(LAMBDA))
    if options.copula == Flexible.name:
        if has_fixed_lambda:
            raise MctmError('Under copula="flexible" Lambda cannot be fixed. Use copula="gaussian" or "t".')
        return True
    has_dependence = model.family.covariates is not None or not model.family.n_parameters
    speaks_of_lambda = has_dependence or has_fixed_lambda or options.parametrization == "conditional"
    return options.copula == AUTO and options.adapt and not (speaks_of_lambda or room.is_conic)
