"""The parsed formulas: their expressions, and one block for each distinct right-hand side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mctmstat.common.errors import MctmError, listing
from mctmstat.design.design import Design, columns_of
from mctmstat.design.options import MarginOptions, Options
from mctmstat.formulas.expressions import Expression
from mctmstat.formulas.parsing import Factor, right_side, split_formulas
from mctmstat.formulas.terms import Strata, Terms
from mctmstat.responses.response import Response, split_censoring


@dataclass(frozen=True)
class MarginPlan:
    options: MarginOptions
    shift: int | None  # places among the blocks
    scale: int | None
    strata: int | None


class Plan:
    """`earlier` lends the levels, transforms and quantiles that it learnt from more rows than these."""

    def __init__(
        self,
        formula: Any,
        options: Options,
        names: list[str],
        scope: Mapping[str, Any],
        earlier: Design | None = None,
    ) -> None:
        pairs = split_formulas(formula, names)
        self.formula, self.options = formula if isinstance(formula, str) else list(formula), options
        self.profiles = dict(earlier.profiles) if earlier else {}
        self.level_weights: dict[str, Mapping[Any, float]] = {}  # where a source has counted them
        self.expressions: dict[str, Expression] = {}
        self.blocks: list[Terms | Strata] = []
        self.independent = False
        self._names, self._scope, self._earlier = names, scope, earlier
        self._places: dict[Any, int] = {}

        self.responses = tuple(self._response(factor) for factor, _ in pairs)
        labels = [response.name for response in self.responses]
        if repeated := {name for name in labels if labels.count(name) > 1}:
            raise MctmError(f"The response {listing(sorted(repeated))} appears more than once. List it once.")
        strata = options.strata.values() if isinstance(options.strata, Mapping) else [options.strata]
        stratifying = {
            f.text for side in filter(None, strata) for f in right_side(side, "strata", None, []).factors
        }
        self._unused = [name for name in names if name not in {*self.columns, *stratifying}]
        self.margins = [
            MarginPlan(
                own,
                self._block(shift, "formula"),
                self._block(own.scale, "scale"),
                self._block(own.strata, "strata"),
            )
            for (_, shift), own in zip(pairs, options.by_response(labels), strict=True)
        ]
        self.dependence = self._block(options.dependence or "1", "dependence")
        self._check_sides()
        del self._scope  # a plan travels to Dask's workers, and the caller's variables must not

    @property
    def columns(self) -> list[str]:
        return self.options.with_role_columns(columns_of(self.expressions.values()))

    def _check_sides(self) -> None:
        if self.dependence is not None and len(self.responses) == 1:
            raise MctmError("dependence needs at least two responses.")
        covariates = columns_of(self.expressions[text] for block in self.blocks for text in block.factors)
        for response in self.responses:
            if set(response.value.columns) <= set(covariates):
                raise MctmError(
                    f"{response.name!r} is both a response and a covariate. To predict one response from "
                    "another, list both on the left and use fit.given()."
                )

    def _response(self, factor: Factor) -> Response:
        censoring, (value, *second) = split_censoring(factor)
        own = self._expression(value, str(self.formula), may_be_ordinal=censoring is None)
        return Response(own, censoring, *(self._expression(other, str(self.formula)) for other in second))

    def _expression(self, factor: Factor, source: str, may_be_ordinal: bool = False) -> Expression:
        if factor.text not in self.expressions:
            known = self._earlier.expressions.get(factor.text) if self._earlier else None
            if known is None or known.may_be_ordinal != may_be_ordinal:
                known = Expression.parse(factor, self._names, self._scope, source)
                known.may_be_ordinal = may_be_ordinal
            self.expressions[factor.text] = known
        return self.expressions[factor.text]

    def _block(self, text: Any, role: str) -> int | None:
        if text is None:
            return None
        side = right_side(text, role, self._names, self._unused)
        if not side.terms:
            self.independent |= role == "dependence" and not side.intercept
            return None
        terms = tuple(tuple(self._expression(factor, text).text for factor in term) for term in side.terms)
        block: Terms | Strata
        if role == "strata":
            earlier = (
                [b.ranges for b in self._earlier.blocks if isinstance(b, Strata)] if self._earlier else []
            )
            block = Strata([factor.text for factor in side.factors], {t: r[t] for r in earlier for t in r})
        elif role == "dependence":
            block = Terms(terms, spans_intercept=side.intercept, keeps_intercept=side.intercept)
        else:
            block = Terms(terms, spans_intercept=True, keeps_intercept=False)
        key = (terms, "margin" if role in ("formula", "scale") else role)
        if key not in self._places:
            self._places[key] = len(self.blocks)
            self.blocks.append(block)
        return self._places[key]


def all_factors(formula: Any, options: Options) -> list[Factor]:
    """Of the responses and of every right-hand side, as far as they can be known without the data."""
    pairs = split_formulas(formula, [])
    sides = [side for _, side in pairs] + [options.dependence]
    for option in (options.scale, options.strata):
        sides += option.values() if isinstance(option, Mapping) else [option]
    covariates = [
        factor for side in filter(None, sides) for factor in right_side(side, "formula", None, []).factors
    ]
    return [response for response, _ in pairs] + covariates
