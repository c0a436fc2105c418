"""The method that fits all the rows first, and then finds a few with the same estimate."""

from mctmstat.core.errors import MctmError
from mctmstat.coresets import calibration
from mctmstat.coresets.calibration import Calibration
from mctmstat.coresets.methods.method import Method, Request
from mctmstat.coresets.pilot_pool import information_and_pool
from mctmstat.coresets.sampling import Picked
from mctmstat.estimation.likelihood import RowLikelihood
from mctmstat.estimation.solvers.estimate import estimate
from mctmstat.inference.information import determined_inverse
from mctmstat.inference.jackknife import Jackknife
from mctmstat.inference.strata_scales import check_strata_share_a_scale
from mctmstat.model.model import Model


class Calibrated(Method):
    fits_all_rows = True

    def ample_size(self, model: Model) -> int:
        return calibration.ample_size(model)

    def check_size(self, model: Model, k: int) -> None:
        calibration.check_size(model, k)

    def choose(self, full: RowLikelihood, request: Request) -> tuple[Picked, Calibration]:
        solution = estimate(full, progress=request.progress)
        check_strata_share_a_scale(full.model, full.rows, solution)
        if not solution.converged:
            raise MctmError(
                "Cannot calibrate: the fit to all rows did not converge, so no k would do. Lower the order."
            )
        model = full.model
        reach = calibration.first_pool_size(model, request.k)
        information, rough_pool = information_and_pool(
            model, full.rows, solution, request.weight_type, reach, request.rng
        )
        if determined_inverse(model, solution.params, information.hessian) is None:
            raise MctmError("Cannot calibrate: the rows do not determine every parameter. Lower the order.")
        jackknife = None
        if Jackknife.is_wanted(model, solution.params, information):  # perhaps when the rows are gone
            jackknife = Jackknife.of(model, solution.params, full.rows, information, request.weight_type)
        llf = model.log_likelihood(solution.params, solution.loss, full.weight)
        target = Calibration(solution.params, llf, information, jackknife)
        return calibration.calibrate(full, target, rough_pool, request.k, request.weight_type, request.rng)
