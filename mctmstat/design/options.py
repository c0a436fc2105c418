"""The arguments that define a model, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mctmstat.common.errors import MctmError, check_choice, check_count, suggestion
from mctmstat.margins.links import LINKS
from mctmstat.margins.warps import DOMAINS

MAX_ORDER = 40
UNSAVED_WEIGHTS = Ellipsis  # stands for an array of weights in a loaded fit


@dataclass(frozen=True)
class MarginOptions:
    order: int
    basis: str
    warp: str | None
    support: Any
    link: str
    scale: str | None
    strata: str | None


@dataclass(frozen=True, eq=False)
class Options:
    """As `mctm` documents them."""

    order: Any = 6
    basis: Any = "bernstein"
    warp: Any = "asinh"
    support: Any = None
    link: Any = "probit"
    scale: Any = None
    strata: Any = None
    dependence: str = "1"
    parametrization: str = "marginal"
    fixed: Any = None
    weights: Any = None
    weight_type: str = "frequency"
    cluster: Any = None
    missing: str = "drop"

    def __post_init__(self) -> None:
        check_choice("parametrization", self.parametrization, ("marginal", "conditional"))
        check_choice("weight_type", self.weight_type, ("frequency", "sampling"))
        check_choice("missing", self.missing, ("drop", "raise", "integrate"))
        if not (self.fixed is None or hasattr(self.fixed, "items")):
            raise MctmError('fixed must map names to values, such as {"lambda[y2,y1,Intercept]": 0}.')
        if not (self.cluster is None or isinstance(self.cluster, str)):
            raise MctmError(f"cluster must be the name of a column, not {type(self.cluster).__name__}.")

    def with_role_columns(self, columns: list[str]) -> list[str]:
        """These columns, and those of the weights and clusters."""
        return list(
            dict.fromkeys([*columns, *(n for n in (self.weights, self.cluster) if isinstance(n, str))])
        )

    def by_response(self, responses: list[str]) -> list[MarginOptions]:
        columns = [self._for_each(option.name, responses) for option in fields(MarginOptions)]
        margins = [_checked(*values) for values in zip(*columns, strict=True)]
        if self.parametrization == "conditional" and any(margin.link != "probit" for margin in margins):
            raise MctmError(
                'parametrization="conditional" needs probit links. Use "marginal" with other links.'
            )
        return margins

    def _for_each(self, option: str, responses: list[str]) -> list[Any]:
        value = getattr(self, option)
        if not isinstance(value, Mapping):
            return [value] * len(responses)
        for name in value:
            if name not in responses:
                raise MctmError(
                    f"{option} names {name!r}, which is no response. {suggestion(name, responses)}"
                )
        return [value.get(name, getattr(Options, option)) for name in responses]


MODEL_OPTIONS = tuple(option.name for option in fields(Options))
MARGIN_OPTIONS = tuple(option.name for option in fields(MarginOptions))


def _checked(order: Any, basis: Any, warp: Any, support: Any, link: Any, *sides: Any) -> MarginOptions:
    check_choice("basis", basis, ("bernstein", "spline", "auto"))
    check_choice("warp", warp, DOMAINS)
    check_choice("link", link, LINKS)
    order = check_count(
        "order of a spline" if basis == "spline" else "order", order, 3 if basis == "spline" else 1
    )
    if order > MAX_ORDER:
        raise MctmError(f"order is at most {MAX_ORDER}, not {order}.")
    return MarginOptions(order, basis, warp, _checked_support(support), link, *sides)


def _checked_support(support: Any) -> Any:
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
