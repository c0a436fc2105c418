"""The options of one margin, checked."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mctmstat.core.errors import MctmError, check_choice, check_count
from mctmstat.model.margins.bases import BASES
from mctmstat.model.margins.links import LINKS
from mctmstat.model.margins.warps import DOMAINS

MAX_ORDER = 40
AUTO = "auto"

Support: TypeAlias = tuple[float, float] | str | None


@dataclass(frozen=True)
class MarginOptions:
    """As `mctm` documents them, for one response."""

    order: int | None
    basis: str
    warp: str | None
    support: Support
    bounds: tuple[float, float] | str  # infinite where there is none
    masses: tuple[float, ...] | str
    link: str
    scale: str | None
    strata: str | None
    scale_shift: bool

    @property
    def names_limits(self) -> bool:
        """Whether the caller gave bounds or masses."""
        return not (isinstance(self.bounds, str) and isinstance(self.masses, str))

    @classmethod
    def checked(cls, **given: Any) -> "MarginOptions":
        """The options, with the order as an int and a support's ends as floats."""
        check_choice("basis", given["basis"], (*BASES, AUTO))
        check_choice("warp", given["warp"], (*DOMAINS, AUTO))
        check_choice("link", given["link"], LINKS)
        if not isinstance(given["scale_shift"], bool | np.bool_):
            raise MctmError(f"scale_shift must be True or False, not {given['scale_shift']!r}.")
        given["order"] = _checked_order(given["order"], given["basis"])
        given["support"] = _checked_support(given["support"])
        given["bounds"] = _checked_bounds(given["bounds"])
        given["masses"] = _checked_masses(given["masses"])
        return cls(**given)


def _checked_order(order: Any, basis: str) -> int | None:
    if order is None:
        return None
    least = 1 if basis == AUTO else BASES[basis].least_order
    argument = "order" if least == 1 else f"order of a {basis}"
    order = check_count(argument, order, least)
    if order > MAX_ORDER:
        raise MctmError(f"order is at most {MAX_ORDER}, not {order}.")
    return order


def _checked_support(support: Any) -> Support:
    if support is None or isinstance(support, str):
        check_choice("support", support, (None, "range"))
        return support
    try:
        low, high = (float(end) for end in support)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise MctmError(
            f'support must be (low, high) with finite low < high, "range" or None, not {support!r}.'
        )
    return low, high


def _checked_bounds(bounds: Any) -> tuple[float, float] | str:
    if isinstance(bounds, str) and bounds == AUTO:
        return AUTO
    try:
        low, high = (None, None) if bounds is None else bounds
        ends = (-np.inf if low is None else low + 0.0, np.inf if high is None else high + 0.0)
    except (TypeError, ValueError):
        ends = (np.nan, np.nan)
    if not ends[0] < ends[1]:
        raise MctmError(
            f'bounds must be (low, high) with low < high, where either may be None; or None, or "auto". '
            f"It is {bounds!r:.60}."
        )
    return float(ends[0]), float(ends[1])


def _checked_masses(masses: Any) -> tuple[float, ...] | str:
    if isinstance(masses, str) and masses == AUTO:
        return AUTO
    values = np.atleast_1d([] if masses is None else masses)
    if not (values.ndim == 1 and values.dtype.kind in "fiu" and np.isfinite(values).all()):
        raise MctmError(
            f'masses must be a list of numbers, such as [0]; or None, or "auto". It is {masses!r:.60}.'
        )
    return tuple(np.unique(values + 0.0).tolist())
