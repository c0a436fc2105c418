"""The arguments that define a model, checked and copied once."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.errors import MctmError, check_choice, check_count, suggestion
from mctmstat.inputs.formulas.parsing import response_called
from mctmstat.model.copulas import FAMILIES
from mctmstat.model.copulas.family import Family
from mctmstat.model.margins.options import AUTO, MarginOptions
from mctmstat.model.traits import uncovered

UNSAVED_WEIGHTS = Ellipsis  # stands for an array of weights in a loaded fit
MARGIN_OPTIONS = tuple(option.name for option in fields(MarginOptions))


@dataclass(frozen=True, eq=False)
class Options:
    """What was asked, as `mctm` documents it. Every default stands here, and no choice overwrites a field.

    They share nothing with the caller, who may go on to change a dict.
    """

    adapt: bool = True
    order: Any = None
    basis: Any = AUTO
    warp: Any = AUTO
    support: Any = None
    bounds: Any = AUTO
    masses: Any = AUTO
    link: Any = "probit"
    scale: Any = None
    strata: Any = None
    scale_shift: Any = True
    copula: str = AUTO
    components: Any = None
    dependence: str = "1"
    parametrization: str = "marginal"
    fixed: Any = None
    weights: Any = None
    weight_type: str = AUTO
    cluster: Any = None
    sampling_strata: Any = None
    block: Any = None
    missing: str = "integrate"

    def __post_init__(self) -> None:
        if not isinstance(self.adapt, bool | np.bool_):
            raise MctmError(f"adapt must be True or False, not {self.adapt!r}.")
        check_choice("copula", self.copula, (AUTO, *FAMILIES))
        if self.components is not None:
            object.__setattr__(self, "components", check_count("components", self.components))
            if not self.family.has_components:
                raise MctmError(
                    'components is the size of a mixture, so it needs copula="mixture" or "flexible".'
                )
        check_choice("parametrization", self.parametrization, ("marginal", "conditional"))
        check_choice("weight_type", self.weight_type, (AUTO, "frequency", "sampling"))
        check_choice("missing", self.missing, ("drop", "raise", "integrate"))
        if not (self.fixed is None or hasattr(self.fixed, "items")):
            raise MctmError('fixed must map names to values, such as {"lambda[y2,y1,Intercept]": 0}.')
        self._check_units()

        copies = {name: _copied(getattr(self, name)) for name in MARGIN_OPTIONS}
        copies["fixed"] = None if self.fixed is None else dict(self.fixed.items())
        copies["weights"] = _copied_weights(self.weights)
        for name, copy in copies.items():
            object.__setattr__(self, name, copy)

    def _check_units(self) -> None:
        """Check the options that say which rows are independent."""
        for option in ("cluster", "sampling_strata"):
            name = getattr(self, option)
            if not (name is None or isinstance(name, str)):
                raise MctmError(f"{option} must be the name of a column, not {type(name).__name__}.")
            if name is not None and self.block is not None:
                raise MctmError(f"block and {option} both say which rows belong together. Give only one.")
        if self.cluster is not None and self.cluster == self.sampling_strata:
            raise MctmError("cluster names the units within sampling_strata, so it needs another column.")
        if isinstance(self.block, str):
            if self.block != AUTO:
                raise MctmError(
                    f'block is a number of rows or "auto". For a column, write cluster={self.block!r}.'
                )
        elif self.block is not None:
            object.__setattr__(self, "block", check_count("block", self.block))

    @property
    def family(self) -> type[Family]:
        """The one that was named, or else the Gaussian, from which a choice sets out."""
        return FAMILIES["gaussian" if self.copula == AUTO else self.copula]

    @property
    def names_clusters(self) -> bool:
        return self.cluster is not None or self.block is not None

    @property
    def role_columns(self) -> list[str]:
        """The columns of the weights, the clusters and a survey's strata."""
        return [name for name in (self.weights, self.cluster, self.sampling_strata) if isinstance(name, str)]

    def by_response(self, responses: list[str]) -> list[MarginOptions]:
        """Each response's own options."""
        values = {option: self.for_each(option, responses) for option in MARGIN_OPTIONS}
        margins = []
        for name in responses:
            margins.append(MarginOptions.checked(**{option: values[option][name] for option in values}))
        if self.parametrization == "conditional":
            self._check_conditional(margins)
        return margins

    def for_each(self, option: str, responses: list[str]) -> dict[str, Any]:
        """One option's value for each response."""
        value = getattr(self, option)
        if not isinstance(value, Mapping):
            return dict.fromkeys(responses, value)
        value = {response_called(name, responses): own for name, own in value.items()}
        for name in value:
            if name not in responses:
                raise MctmError(
                    f"{option} names {name!r}, which is no response. {suggestion(name, responses)}"
                )
        default = getattr(Options, option)
        return {name: value.get(name, default) for name in responses}

    def sides(self, option: str) -> list[Any]:
        """The right-hand sides that `scale` or `strata` gives to any response."""
        value = getattr(self, option)
        values = value.values() if isinstance(value, Mapping) else [value]
        return [side for side in values if side]

    def _check_conditional(self, margins: list[MarginOptions]) -> None:
        """Refuse from the options alone, before any data is read, what the parametrization does not cover."""
        method = "conditional parametrization"
        links = {"link" for margin in margins if margin.link != Options.link}
        if uncovered(method, links):
            raise MctmError(
                'parametrization="conditional" needs probit links. Use "marginal" with other links.'
            )
        if uncovered(method, {self.family.name}):
            raise MctmError(
                f'parametrization="conditional" does not go with copula="{self.copula}". Use "marginal".'
            )


MODEL_OPTIONS = tuple(option.name for option in fields(Options))


def _copied(value: Any) -> Any:
    """A dict as a new dict, and a list, array or Series, such as a support, as a tuple."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return tuple(value) if pd.api.types.is_list_like(value) else value


def _copied_weights(weights: Any) -> Any:
    if weights is None or weights is UNSAVED_WEIGHTS or isinstance(weights, str):
        return weights
    if isinstance(weights, pd.Series):  # its index is checked against the data's
        return weights.copy()
    if isinstance(weights, np.ma.MaskedArray):
        return np.ma.filled(weights.astype(float), np.nan)
    return np.array(weights)
