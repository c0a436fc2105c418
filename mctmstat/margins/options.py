"""The options of one margin, checked."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mctmstat.common.errors import MctmError, check_choice, check_count
from mctmstat.margins.bases import BASES
from mctmstat.margins.links import LINKS
from mctmstat.margins.warps import DOMAINS

MAX_ORDER = 40
AUTO = "auto"

Support: TypeAlias = tuple[float, float] | str | None


@dataclass(frozen=True)
class MarginOptions:
    """As `mctm` documents them, for one response."""

    order: int
    basis: str
    warp: str | None
    support: Support
    link: str
    scale: str | None
    strata: str | None
    scale_shift: bool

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
        return cls(**given)


def _checked_order(order: Any, basis: str) -> int:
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
