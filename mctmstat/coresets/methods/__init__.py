"""The ways to choose a coreset. A new one is registered in `METHODS`."""

from mctmstat.coresets.methods.calibrated import Calibrated
from mctmstat.coresets.methods.method import Method
from mctmstat.coresets.methods.sampled import Leverage, RootLeverage, Uniform

METHODS: dict[str, Method] = {
    "l2hull": Leverage(uses_hull=True),
    "l2": Leverage(),
    "uniform": Uniform(),
    "ridge": Leverage(ridge=0.01),
    "rootl2": RootLeverage(),
    "calibrated": Calibrated(),
}
