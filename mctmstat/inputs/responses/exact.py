"""A response whose values are known exactly, or are missing."""

from collections.abc import Mapping
from dataclasses import dataclass

from mctmstat.core.errors import MctmError
from mctmstat.inputs.formulas.expressions import Expression
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.ordinal import Ordinal
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.tables.columns import Column


@dataclass(frozen=True, eq=False)
class Exact(Response):
    """What a formula's plain response is, until the data shows that it has levels."""

    expects_ties = False

    def with_expressions(self, learnt: Mapping[str, Expression]) -> Response:
        value = learnt[self.name]
        return super().with_expressions(learnt) if value.levels is None else Ordinal(value)

    def bounds(self, columns: Mapping[str, Column], length: int) -> Bounds:
        present = self.present(columns, length)
        values = self._numbers(self.value, columns, present)
        return Bounds.exactly(values) if present.all() else Bounds.open_at_nan(values, values)

    def _trained(self, expression: Expression, columns: Mapping[str, Column]) -> Expression:
        trained = super()._trained(expression, columns)
        if len(trained.levels or ()) > 2 and not expression.is_plain:
            found = expression.preview(columns)
            if isinstance(found, FactorCall) and not found.values.ordered:
                raise MctmError(
                    f"The response {expression.text} is an unordered factor. If its levels have an order, "
                    "use ordered()."
                )
        return trained
