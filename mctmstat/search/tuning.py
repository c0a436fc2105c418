"""What a model leaves to the rows of its fit: a mixture's size and start, and its curves' smoothness."""

from dataclasses import replace
from functools import partial

from mctmstat.common.arrays import Array
from mctmstat.common.threads import blas_for
from mctmstat.dependence.gaussian import Gaussian
from mctmstat.design.design import Design
from mctmstat.inference.information import Information
from mctmstat.likelihood import likelihood
from mctmstat.model.model import Model
from mctmstat.rows.rows import AnyRows
from mctmstat.search.choice import searched
from mctmstat.solvers.newton import Solution
from mctmstat.solvers.smoothing import Scatter, with_smoothness


def tuned(design: Design, rows: AnyRows, progress: bool | None = False) -> Design:
    """The design with those choices made. Call it with the rows of the fit: all, or a sampled coreset's.

    A design that leaves nothing open, or that has been tuned, comes back as it is.
    """
    model = design.model
    if model.start is not None:
        return design
    smoothed = partial(_smoothed, rows=rows, weight_type=design.options.weight_type, progress=progress)
    if model.family.has_local_optima:
        # Components would take up what a curve misses, so the search needs curves that fit.
        gaussian = smoothed(replace(model, family=Gaussian(model.family.size)))
        design = replace(design, model=replace(model, smoothness=gaussian.smoothness))
        design = searched(design, rows, progress)
    if not design.model.curves:
        return design
    return replace(design, model=smoothed(design.model))


def _smoothed(model: Model, rows: AnyRows, weight_type: str, progress: bool | None) -> Model:
    if not model.curves:
        return model

    def meat(own: Model, solution: Solution) -> Array:
        return Information.of(own, rows, solution, weight_type).meat

    one = rows.thinned(1)
    scatter = None
    if weight_type == "sampling":
        scatter = Scatter(meat, least_noise=rows.weight / len(rows))
    elif one.clusters is not None or one.draws is not None:
        scatter = Scatter(meat, least_noise=1)
    with blas_for(model.size):
        return with_smoothness(likelihood(model, rows), scatter, progress)
