"""The smoothness of a model's curves, with the noise that its rows' weights and clusters give."""

from mctmstat.core.arrays import Array
from mctmstat.core.rows import AnyRows
from mctmstat.core.threads import blas_for
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.inference.information import Information
from mctmstat.model.model import Model
from mctmstat.selection.smoothness import Dispersion, with_smoothness


def smoothed(model: Model, rows: AnyRows, weight_type: str, progress: bool | None) -> Model:
    """The model with the smoothness that suits these rows."""
    if not model.curves:
        return model

    def meat(fitted: Model, solution: Solution) -> Array:
        return Information.of(fitted, rows, solution, weight_type).meat

    one = rows.thinned(1)
    dispersion = None
    if weight_type == "sampling":
        dispersion = Dispersion(meat, least_noise=rows.weight / len(rows))
    elif one.clusters is not None or one.draws is not None:
        dispersion = Dispersion(meat, least_noise=1)
    with blas_for(model.size):
        return with_smoothness(likelihood(model, rows), dispersion, progress)
