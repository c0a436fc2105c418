"""A design: the model, and how any table becomes its rows."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import Rows
from mctmstat.inputs.design.axes import Axis, warn_of_empty_places, warn_of_extrapolation
from mctmstat.inputs.design.choices import PLAIN_ORDER, Choices, MarginChoice
from mctmstat.inputs.design.formulas import Formulas
from mctmstat.inputs.formulas.expressions import PLAIN_CODE, Expression, as_matrix, columns_of, present_in
from mctmstat.inputs.formulas.terms import Terms
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.tables.table import Table
from mctmstat.model.copulas import Gaussian
from mctmstat.model.margins.bases import Bernstein
from mctmstat.model.margins.options import AUTO
from mctmstat.model.model import Model
from mctmstat.model.traits import signature


@dataclass(frozen=True, eq=False)
class Design(Formulas):
    """Trained formulas, and their model. It holds no rows: only what was learnt from them."""

    binaries: dict[str, float]  # numeric covariates with two values, and the higher one
    rare_levels: list[str]
    profiles: dict[str, Profile]  # by response
    choices: Choices
    model: Model
    axes: tuple[Axis, ...]

    @property
    def auto_bases(self) -> list[str]:
        """The responses whose basis and order are left to the data."""
        asked = dict(zip(self.model.responses, self.options.by_response(self.model.responses), strict=True))
        is_open = [
            name for name in self.choices.margins if (asked[name].basis, asked[name].order) == (AUTO, None)
        ]
        return is_open if self.options.adapt else []

    @property
    def least_model(self) -> Model:
        """A model to count parameters in: without jumps, and with the plain order and copula where open."""
        margins = []
        for margin in self.model.margins:
            if margin.name in self.choices.margins:
                basis = self.choices.margins[margin.name].basis
                order = min(basis.order, PLAIN_ORDER) if margin.name in self.auto_bases else basis.order
                margin = replace(margin, basis=Bernstein(order))
            margins.append(margin)
        is_chosen = self.choices.seeks_copula and self.options.components is None
        family = Gaussian(len(margins)) if is_chosen else self.model.family
        return replace(self.model, margins=tuple(margins), family=family)

    def with_choice(self, name: str, choice: MarginChoice) -> "Design":
        """The design with another warp, support or basis for one response. Its rows stay as they are."""
        j = self.model.responses.index(name)
        bare = self.responses[j].margin(self.profiles[name], choice)
        margins = list(self.model.margins)
        margins[j] = replace(margins[j], warp=bare.warp, support=bare.support, basis=bare.basis)
        choices = replace(self.choices, margins=self.choices.margins | {name: choice})
        return replace(self, choices=choices, model=replace(self.model, margins=tuple(margins)))

    @property
    def signature(self) -> tuple[object, ...]:
        """Equal for two designs of one model."""
        responses = [response.signature for response in self.responses]
        return signature(self.model), responses, self.options.missing == "integrate"

    def reading_draws(self, table: Table) -> "Design":
        """The design for a table that has a response such as `log(y)` under that name, as draws do."""
        direct = {}
        for response in self.responses:
            value = response.value
            if response.name in table.names and not all(name in table.names for name in value.columns):
                numeric = () if value.levels else (value.text,)
                direct[value.text] = Expression(
                    value.text, PLAIN_CODE, (value.text,), levels=value.levels, numeric_columns=numeric
                )
        return self.with_expressions(direct)

    def _group_columns_in(self, table: Table) -> list[str]:
        """Without one, rows are of new groups. That must not happen by a slip of the shift key."""
        by_case = {name.casefold(): name for name in table.names}
        for name in self.group_columns:
            if name not in table.names and name.casefold() in by_case:
                raise MctmError(
                    f"newdata has {by_case[name.casefold()]!r}, but the groups are in {name!r}. Rename it."
                )
        return [name for name in self.group_columns if name in table.names]

    def encode(self, table: Table, responses: Collection[int], blocks: Collection[int]) -> tuple[Rows, Array]:
        """The rows of new data that are complete in the responses and blocks asked for, and a mask of them.

        The other responses are zero, and the other blocks empty.
        """
        expressions = {self.responses[j].name: self.responses[j].value for j in responses}
        expressions |= self.expressions_in(blocks)
        columns = self.read(table, columns_of(expressions.values()))
        present = present_in(expressions.values(), columns, len(table))
        count = int(present.sum())

        y = np.zeros((len(self.responses), count))
        covariates = [np.zeros((0, count))] * len(self.blocks)
        for block in blocks:
            covariates[block] = np.zeros((len(self.blocks[block].names), 0))
        if count:
            columns = {name: column[present] for name, column in columns.items()}
            values = {text: expression(columns) for text, expression in expressions.items()}
            if self.groupings and self.blocks.index(self.groupings) in blocks:
                labels = self.read(table, self._group_columns_in(table))
                values |= self.groupings.values_in({name: own[present] for name, own in labels.items()})
            for j in responses:
                y[j] = as_matrix(values[self.responses[j].name])[0]
            for block in blocks:
                with np.errstate(invalid="ignore"):
                    covariates[block] = self.blocks[block](values, count)
            of_covariates = columns_of(self.expressions_in(blocks).values())
            if not warn_of_extrapolation(self.axes, {name: columns[name] for name in of_covariates}, values):
                for block in blocks:
                    if isinstance(terms := self.blocks[block], Terms):
                        warn_of_empty_places(terms.curves, covariates[block])

        defined = ~np.isnan(y).any(axis=0)
        for matrix in covariates:
            defined &= np.isfinite(matrix).all(axis=0)
        rows = Rows(y, tuple(covariates), np.ones(count))
        if not defined.all():
            rows = rows[np.flatnonzero(defined)]
        usable = present.copy()
        usable[present] = defined
        return rows, usable
