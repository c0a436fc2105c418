"""A plan: the formulas and options, parsed and checked against the names of the data's columns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

from mctmstat.core.errors import MctmError, listing, warn
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.formulas import Block, Formulas
from mctmstat.inputs.design.options import Options
from mctmstat.inputs.formulas.expressions import Expression, columns_of
from mctmstat.inputs.formulas.functions import WHOLE_TERMS
from mctmstat.inputs.formulas.groupings import Groupings, grouping_of
from mctmstat.inputs.formulas.offsets import Offsets
from mctmstat.inputs.formulas.parsing import (
    Factor,
    RightSide,
    call_arguments,
    quoted,
    right_side,
    split_formulas,
)
from mctmstat.inputs.formulas.python_code import check_no_clash
from mctmstat.inputs.formulas.smooths import Smooth, WrittenSmooth
from mctmstat.inputs.formulas.strata import Strata
from mctmstat.inputs.formulas.terms import Terms
from mctmstat.inputs.responses import read_response
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.tables.names import Names, refuse_unknown_column
from mctmstat.model.margins.options import MarginOptions

SAVED_INDEX = (
    r"Unnamed: 0(\.\d+)?|__index_level_\d+__|rownames|row\.names|\.\.\.1|"  # as pandas, R and polars call it
)


@dataclass(frozen=True)
class MarginPlan:
    """One margin's options, and the places of its covariates among the blocks."""

    options: MarginOptions
    shift: int | None
    scale: int | None
    strata: int | None
    offset: int | None
    groups: tuple[
        tuple[bool, int], ...
    ]  # of each random intercept: whether it is in the scale, and its grouping


@dataclass(frozen=True, eq=False)
class Plan(Formulas):
    """Formulas that have not seen the rows yet, and the part that each block plays."""

    margins: tuple[MarginPlan, ...]
    dependence: int | None  # its place among the blocks
    independent: bool

    @classmethod
    def of(
        cls,
        formula: Any,
        options: Options,
        names: list[str],
        scope: Mapping[str, Any],
        earlier: Design | None = None,
    ) -> "Plan":
        """Parse the formulas for a table with these column names, and the caller's variables in `scope`.

        The levels and the states of transforms come from an `earlier` design, if it has them.
        """
        pairs = split_formulas(formula, names)
        formula = formula if isinstance(formula, str) else list(formula)
        parser = _Parser(names, scope, earlier)
        responses = tuple(parser.response(factor, str(formula)) for factor, _ in pairs)
        labels = [response.name for response in responses]
        _check_distinct(labels)

        sides = [side for _, side in pairs] + options.sides("scale")
        parser.reserve(options.role_columns + _stratifying_factors(options) + _grouping_columns(sides))
        margins = []
        for (_, shift), asked in zip(pairs, options.by_response(labels), strict=True):
            shift_block = parser.margin_block(shift, "formula", asked.strata)
            scale_block = parser.margin_block(asked.scale, "scale", asked.strata)
            strata_block = parser.strata_block(asked.strata)
            groups = parser.groups(shift, asked.scale)
            margins.append(
                MarginPlan(asked, shift_block, scale_block, strata_block, parser.offset_block(shift), groups)
            )
        dependence, independent = parser.dependence_block(options.dependence or "1")
        if parser.groupings:
            parser.blocks.append(Groupings(tuple(parser.groupings.values()), {}))

        plan = cls(
            formula=formula,
            options=options,
            expressions=parser.expressions,
            responses=responses,
            blocks=tuple(parser.blocks),
            margins=tuple(margins),
            dependence=dependence,
            independent=independent,
            tidies_labels=earlier is None or earlier.tidies_labels,
        )
        _check_sides(plan)
        return plan


class _Side(NamedTuple):
    """A right-hand side, by the texts of its expressions."""

    terms: tuple[tuple[str, ...], ...]
    smooths: tuple[Smooth, ...]
    offsets: tuple[str, ...]
    intercept: bool
    groupings: tuple[tuple[str, ...], ...]  # the columns of each


class _Parser:
    """Collects each distinct expression and block once. Its block methods return a place among them."""

    def __init__(self, names: list[str], scope: Mapping[str, Any], earlier: Design | None) -> None:
        self.expressions: dict[str, Expression] = {}
        self.blocks: list[Block] = []
        self.groupings: dict[frozenset[str], tuple[str, ...]] = {}  # g:h and h:g are one
        self._names = names
        self._scope = scope
        self._earlier = earlier
        self._unused: list[str] = []  # the columns that a dot stands for
        self._row_numbers: list[str] = []  # those that it leaves out, with a warning
        self._places: dict[Any, int] = {}
        self._warned: set[str] = set()  # right-hand sides

    def response(self, factor: Factor, source: str) -> Response:
        kind, factors, settings = read_response(factor)
        if any(call_arguments(factor, name) is not None for name in WHOLE_TERMS):
            raise MctmError(f"{factor.text} is no response. It belongs on the right of the formula.")
        check_no_clash(kind.function or "", self._scope)
        may_be_ordinal = kind.function is None
        expressions = {
            name: self._expression(argument, source, may_be_ordinal) for name, argument in factors.items()
        }
        # An earlier design's expression may have levels already, which makes the response ordinal.
        return kind(**expressions, **settings).with_expressions(self.expressions)

    def reserve(self, columns: list[str]) -> None:
        """Let a dot stand for all but these columns and the responses'."""
        taken = set(map(Names(self._names).spelt, [*columns, *columns_of(self.expressions.values())]))
        if isinstance(self._names, Names):
            taken |= self._names.stored_index
        unused = [name for name in self._names if name not in taken]
        self._row_numbers = [name for name in unused if re.fullmatch(SAVED_INDEX, name)]
        self._unused = [name for name in unused if name not in self._row_numbers]

    def margin_block(self, text: Any, argument: str, strata: Any) -> int | None:
        if text is None:
            return None
        side = self._side(text, argument)
        terms = self._with_main_effects(side, strata)
        block = Terms(terms, spans_intercept=True, keeps_intercept=False, smooths=side.smooths)
        # A basis goes without what strata of the same column hold, so other margins cannot share it.
        stratified = (
            [] if strata is None else [text for term in self._side(strata, "strata").terms for text in term]
        )
        columns = columns_of(self.expressions[text] for text in block.factors)
        is_beside = set(columns) & set(columns_of(self.expressions[text] for text in stratified))
        return self._place(f"margin beside {strata}" if is_beside else "margin", terms + side.smooths, block)

    def groups(self, shift: str, scale: str | None) -> tuple[tuple[bool, int], ...]:
        """As `MarginPlan.groups`."""
        found = []
        for in_scale, text in ((False, shift), (True, scale or "1")):
            for columns in self._side(text, "scale" if in_scale else "formula").groupings:
                self.groupings.setdefault(frozenset(columns), columns)
                found.append((in_scale, list(self.groupings).index(frozenset(columns))))
        return tuple(found)

    def offset_block(self, text: str) -> int | None:
        offsets = self._side(text, "formula").offsets
        return self._place("offset", offsets, Offsets(list(offsets)))

    def strata_block(self, text: Any) -> int | None:
        if text is None:
            return None
        side = self._side(text, "strata")
        if side.smooths:
            raise MctmError(
                "strata cannot hold a smooth. Use bs() there, or s() in the formula and in scale."
            )
        ranges = {}
        for block in self._earlier.blocks if self._earlier else ():
            if isinstance(block, Strata):
                ranges.update(block.ranges)
        factors = dict.fromkeys(text for term in side.terms for text in term)
        return self._place("strata", side.terms, Strata(list(factors), ranges))

    def dependence_block(self, text: Any) -> tuple[int | None, bool]:
        """Its place, and whether the responses are independent."""
        side = self._side(text, "dependence")
        terms = self._with_main_effects(side, None)
        if side.smooths and not (side.intercept or terms):
            raise MctmError(
                'A smooth has no level of its own, so dependence needs its intercept: drop the "0".'
            )
        block = Terms(terms, side.intercept, keeps_intercept=side.intercept, smooths=side.smooths)
        return self._place("dependence", terms + side.smooths, block), not (terms or side.intercept)

    def _side(self, text: Any, argument: str) -> _Side:
        side = right_side(text, argument, self._names, self._unused)
        self._warn_of(text, side)
        terms = []
        smooths = []
        offsets = []
        groupings = []
        for term in side.terms:
            _check_whole(term)
            if columns := grouping_of(term[0]):
                for name in columns:
                    if name not in self._names:
                        refuse_unknown_column(name, self._names, text=text)
                groupings.append(columns)
            elif written := WrittenSmooth.of(term[0]):
                x, by, z = (own and self._expression(own, text).text for own in written)
                assert x
                smooths.append(Smooth(term[0].text, x, by or None, z or None))
            elif call_arguments(term[0], "offset") is not None:
                offsets.append(self._expression(term[0], text).text)
            else:
                terms.append(tuple(self._expression(factor, text).text for factor in term))
        if offsets and argument != "formula":
            raise MctmError(f"{offsets[0]} is a shift, so it belongs in the formula, and not in {argument}.")
        if groupings and argument not in ("formula", "scale"):
            raise MctmError(f"A random intercept belongs in the formula or in scale, and not in {argument}.")
        return _Side(tuple(terms), tuple(smooths), tuple(offsets), side.intercept, tuple(groupings))

    def _warn_of(self, text: str, side: RightSide) -> None:
        if text in self._warned:
            return
        self._warned.add(text)
        for factor in side.lost_powers:
            name = factor.text if factor.is_code else quoted(factor.text)
            warn(
                f"In {text!r}, a power or product of {name} with itself is just {name}, as in R. For its "
                f"square, write I({name}^2)."
            )
        if side.has_dot and self._row_numbers:
            warn(
                f"The dot leaves out {listing(self._row_numbers)}, which looks like a saved index. Read the "
                "file with index_col=0, or name the column to use it."
            )

    def _with_main_effects(self, side: _Side, strata: Any) -> tuple[tuple[str, ...], ...]:
        """The terms, and before them each smooth's `by` that neither they nor the strata hold.

        A curve has no level of its own, so without that term all the groups would share one.
        """
        held = [term[0] for term in side.terms if len(term) == 1]
        if strata is not None and side.smooths:
            held += [text for term in self._side(strata, "strata").terms for text in term]
        variables = [self._variable(text) for text in held]
        added = []
        for smooth in side.smooths:
            if smooth.by is not None and self._variable(smooth.by) not in variables:
                variables.append(self._variable(smooth.by))
                added.append((smooth.by,))
        return (*added, *side.terms)

    def _variable(self, text: str) -> str:
        """The column that an expression only recodes, as `C(g)` does, or else its own text."""
        expression = self.expressions[text]
        is_recoding = re.match(r"(C|factor|center|scale)\(_column0[,)]", expression.code)
        return expression.columns[0] if is_recoding else text

    def _place(self, role: str, contents: tuple[Any, ...], block: Block) -> int | None:
        if not contents:
            return None
        if (role, contents) not in self._places:
            self._places[role, contents] = len(self.blocks)
            self.blocks.append(block)
        return self._places[role, contents]

    def _expression(self, factor: Factor, source: str, may_be_ordinal: bool = False) -> Expression:
        if factor.text not in self.expressions:
            expression = self._earlier.expressions.get(factor.text) if self._earlier else None
            if expression is None or expression.may_be_ordinal != may_be_ordinal:
                parsed = Expression.parse(factor, self._names, self._scope, source)
                expression = replace(parsed, may_be_ordinal=may_be_ordinal)
            self.expressions[factor.text] = expression
        known = self.expressions[factor.text]
        if factor.is_code == (known.columns == (factor.text,)):
            raise MctmError(
                f"{factor.text} is both a column's name and code in this formula. Rename the column."
            )
        return known


def _check_whole(term: tuple[Factor, ...]) -> None:
    """Refuse a smooth, an offset or a random intercept within an interaction."""
    if len(term) > 1 and any(map(grouping_of, term)):
        raise MctmError(
            "A random intercept cannot be part of an interaction. For combinations, write (1 | g:h)."
        )
    for factor, function in product(term if len(term) > 1 else (), WHOLE_TERMS):
        if call_arguments(factor, function) is not None:
            remedy = "Multiply inside it." if function == "offset" else "Write s(x, by=g), or te(x, z)."
            text = ":".join(factor.text for factor in term)
            raise MctmError(f"{function}() cannot be part of the interaction {text}. {remedy}")


def _stratifying_factors(options: Options) -> list[str]:
    sides = [right_side(text, "strata", None, []) for text in options.sides("strata")]
    return [factor.text for side in sides for factor in side.factors]


def _grouping_columns(sides: list[str]) -> list[str]:
    factors = [
        factor for side in sides if "|" in side for factor in right_side(side, "formula", None, []).factors
    ]
    return [name for factor in factors for name in grouping_of(factor) or ()]


def _check_distinct(responses: list[str]) -> None:
    repeated = {name for name in responses if responses.count(name) > 1}
    if repeated:
        raise MctmError(f"The response {listing(sorted(repeated))} appears more than once. List it once.")


def _check_sides(plan: Plan) -> None:
    if plan.dependence is not None and len(plan.responses) == 1:
        raise MctmError("dependence needs at least two responses.")
    covariates = {*columns_of(plan.covariates.values()), *plan.group_columns}
    for response in plan.responses:
        if set(response.value.columns) <= covariates:
            raise MctmError(
                f"{response.name!r} is both a response and a covariate. To predict one response from "
                "another, list both on the left and use fit.given()."
            )


def all_factors(formula: Any, options: Options) -> list[Factor]:
    """The factors of the responses and of every right-hand side, as far as they are known without data."""
    pairs = split_formulas(formula, [])
    factors: list[Factor] = []
    for response, _ in pairs:
        factors += read_response(response).factors.values()
    sides = [side for _, side in pairs] + [options.dependence or "1"]
    for side in sides + options.sides("scale") + options.sides("strata"):
        for factor in right_side(side, "formula", None, []).factors:
            if not grouping_of(factor):
                factors += filter(None, WrittenSmooth.of(factor) or [factor])
    return factors
