"""The method that fits all the rows first, and then finds a few with the same estimate."""

from mctmstat.common.errors import MctmError
from mctmstat.coresets import calibration
from mctmstat.coresets.calibration import Calibration
from mctmstat.coresets.methods.method import Method, Request
from mctmstat.coresets.sampling import Picked
from mctmstat.coresets.scouting import scout
from mctmstat.inference.information import determined_inverse
from mctmstat.inference.jackknife import Jackknife
from mctmstat.inference.strata_scales import check_strata_share_a_scale
from mctmstat.likelihood import RowLikelihood
from mctmstat.model.model import Model
from mctmstat.solvers.estimate import estimate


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
        reach = calibration.first_reach(model, request.k)
        information, scouted = scout(model, full.rows, solution, request.weight_type, reach, request.rng)
        if determined_inverse(model, solution.params, information.hessian) is None:
            raise MctmError("Cannot calibrate: the rows do not determine every parameter. Lower the order.")
        assert information.units is not None
        jackknife = None
        if information.units.are_few(model):  # a warning will then advise it, perhaps when the rows are gone
            jackknife = Jackknife.of(model, solution.params, full.rows, information, request.weight_type)
        llf = model.log_likelihood(solution.params, solution.loss, full.weight)
        target = Calibration(solution.params, llf, information, jackknife)
        return calibration.calibrate(full, target, scouted, request.k, request.weight_type, request.rng)
