"""What a plan and a design have in common: the parsed formulas, with their options."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

from mctmstat.core.errors import MctmError
from mctmstat.inputs.design.options import Options
from mctmstat.inputs.formulas.expressions import Expression, columns_of
from mctmstat.inputs.formulas.groupings import Groupings
from mctmstat.inputs.formulas.offsets import Offsets
from mctmstat.inputs.formulas.strata import Strata
from mctmstat.inputs.formulas.terms import Terms
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.tables.columns import Column
from mctmstat.inputs.tables.fingerprints import HASH, Hash
from mctmstat.inputs.tables.table import Table

Block: TypeAlias = Terms | Strata | Offsets | Groupings


@dataclass(frozen=True, eq=False)
class Formulas:
    """They say which rows of a table are usable, and how those become numbers."""

    formula: str | list[str]
    options: Options
    expressions: dict[str, Expression]  # all of them, by text
    responses: tuple[Response, ...]
    blocks: tuple[Block, ...]  # one for each distinct right-hand side
    hash: Hash = field(default=HASH, kw_only=True)  # for the fingerprints of its rows
    tidies_labels: bool = field(default=True, kw_only=True)  # in older files "a" and "a " are two levels

    @property
    def title(self) -> str:
        return self.formula if isinstance(self.formula, str) else "; ".join(self.formula)

    @property
    def columns(self) -> list[str]:
        """All the table's columns that are needed, with those of the weights and clusters."""
        of_expressions = columns_of(self.expressions.values())
        return list(dict.fromkeys(of_expressions + self.group_columns + self.options.role_columns))

    @property
    def groupings(self) -> Groupings | None:
        return next((block for block in self.blocks if isinstance(block, Groupings)), None)

    @property
    def group_columns(self) -> list[str]:
        """Those of its random intercepts."""
        return self.groupings.columns if self.groupings else []

    def check_no_groups(self, what: str, remedy: str) -> None:
        """Refuse a way of fitting that sees only some of a group's rows at once."""
        if self.groupings:
            raise MctmError(
                f"{what} would split the groups of (1 | {self.groupings.names[0]}), whose rows are fitted "
                f"together. {remedy} Or pass cluster= in place of the random intercepts."
            )

    @property
    def labelled_columns(self) -> set[str]:
        """Those that a term makes a factor of."""
        names = [expression.labelled_column for expression in self.expressions.values()]
        return {name for name in (*names, *self.group_columns) if name is not None}

    @property
    def covariates(self) -> dict[str, Expression]:
        """The expressions on the right-hand sides, by text."""
        return self.expressions_in(range(len(self.blocks)))

    def read(self, table: Table, names: Iterable[str]) -> dict[str, Column]:
        """Some columns of a table, as its expressions are to see them."""
        return table.columns(names, self.labelled_columns, self.tidies_labels)

    def expressions_in(self, blocks: Iterable[int]) -> dict[str, Expression]:
        """The expressions of some blocks, by text."""
        return {text: self.expressions[text] for block in blocks for text in self.blocks[block].factors}

    def with_expressions(self, learnt: Mapping[str, Expression]) -> Self:
        """The formulas with these expressions in place of those with the same text."""
        if all(expression is self.expressions[text] for text, expression in learnt.items()):
            return self
        expressions = self.expressions | dict(learnt)
        responses = tuple(response.with_expressions(expressions) for response in self.responses)
        return replace(self, expressions=expressions, responses=responses)

    def factor_sets(self, factors: set[str]) -> list[tuple[str, ...]]:
        """The distinct combinations of these factors that the terms multiply."""
        combinations = [tuple(sorted(set(term) & factors)) for block in self.blocks for term in block.terms]
        return [combination for combination in dict.fromkeys(combinations) if combination]
