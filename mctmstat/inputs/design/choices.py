"""What the data decided, where the options left it open. `selection/` makes these choices."""

from dataclasses import dataclass

from mctmstat.model.margins.bases.basis import Basis
from mctmstat.model.margins.massed import Masses
from mctmstat.model.margins.warps import Warp

PLAIN_ORDER = 6  # of the plain model's polynomials


@dataclass(frozen=True)
class MarginChoice:
    """What one margin is built with, whether it was asked for or chosen. Nothing is left open."""

    warp: Warp
    support: tuple[float, float]
    basis: Basis  # without the masses' jumps
    masses: Masses | None = None


@dataclass(frozen=True, eq=False)
class Choices:
    """The counterpart of `Options`, which stay as they were asked."""

    margins: dict[str, MarginChoice]  # by response. An ordinal one has nothing to choose
    weight_type: str  # as in `Counts`
    components: int | None = None  # None until the choices are complete, and for a family without any
    is_complete: bool = False  # whether `stage.complete` has chosen the copula and the smoothness
    seeks_copula: bool = False  # whether that looks for a flexible copula
    reason: str = ""  # for the model's copula, if the data chose it

    def held(self, response: str) -> tuple[float, ...]:
        """The bounds and point masses at which a response has rows."""
        choice = self.margins.get(response)
        return choice.masses.held if choice and choice.masses else ()
