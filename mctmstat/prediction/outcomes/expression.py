"""An outcome's expression, read by the formulas' parser with the responses as its columns."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, listing
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.formulas.expressions import Expression, columns_of
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.formulas.parsing import Factor, quoted, response_called
from mctmstat.inputs.formulas.syntax import Dialect, tree_of
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.tables.columns import Column, as_column


@dataclass(frozen=True)
class _OfResponses(Dialect):
    """A response's own text, such as `log(y)`, is one column."""

    responses: tuple[Response, ...]

    def parse(self, code: str) -> ast.expr:
        names = [response.name for response in self.responses]
        written = {ast.dump(tree_of(response.value.in_formula)): response.name for response in self.responses}

        class Responses(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> Any:
                name = written.get(ast.dump(node), ast.unparse(node) if isinstance(node, ast.Call) else None)
                if name is None and isinstance(node, ast.Name):
                    name = response_called(node.id, names)
                if name in names:
                    return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])
                if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):  # which names no column
                    node.args = [self.visit(argument) for argument in node.args]
                    node.keywords = [self.visit(keyword) for keyword in node.keywords]
                    return node
                return self.generic_visit(node)

        return Responses().visit(super().parse(code))


@dataclass(frozen=True, eq=False)
class Outcome:
    """A number for each row, from the values of some responses."""

    text: str
    expression: Expression
    places: tuple[int, ...]  # in the model, of the responses that it reads
    responses: tuple[Response, ...]

    @classmethod
    def parse(
        cls, design: Design, text: Any, allowed: tuple[int, ...], scope: Mapping[str, Any]
    ) -> "Outcome":
        """It may read the `allowed` responses, and the caller's constants and functions in `scope`."""
        if not (isinstance(text, str) and text.strip()):
            raise MctmError(f'An outcome is text such as "y1 - y2" or "y1 > 60", not {text!r:.60}.')
        names = design.model.responses
        called = response_called(text, names)
        code = quoted(called) if called in names else text
        known = list(dict.fromkeys([*names, *design.columns]))
        try:
            expression = Expression.parse(
                Factor(code, is_code=True), known, scope, text, _OfResponses(design.responses)
            )
        except MctmError as error:
            cause = str(error).replace("data has no column", "the fit has no response")
            raise MctmError(f"In the outcome {text!r}: {cause}") from None
        for name in expression.columns:
            if name not in names or names.index(name) not in allowed:
                raise MctmError(f"The outcome {text!r} names {name!r}, {_why_not(design, name, allowed)}")
        if expression.states:
            raise MctmError(f"The outcome {text!r} would learn from data. Write its centre or breaks out.")
        places = tuple(names.index(name) for name in expression.columns)
        return cls(text, expression, places, tuple(design.responses[j] for j in places))

    @property
    def is_plain(self) -> bool:
        """Whether it is just a response."""
        return self.expression.is_plain

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for two that give the same values."""
        return self.expression.code, self.places, repr(self.expression.scope)

    def __call__(self, responses: Array) -> Array:
        """Its values (rows,), from those of all the model's responses as margins have them (responses, rows).

        A response whose levels are labels gives their places.
        """
        if self.is_plain and numbers_of(self.responses[0]) is None:
            return responses[self.places[0]]
        values = self.expression.evaluate(self._columns(responses))
        if isinstance(values, FactorCall) or np.ndim(values) != 1:
            raise MctmError(f"The outcome {self.text!r} must give one number or condition for each row.")
        return np.asarray(values, dtype=float)

    def is_event(self, responses: Array) -> bool:
        """Whether it is a condition. `responses` are any, as in a call."""
        return self.expression.is_condition(self._columns(responses[:, :1]))

    def check_row_by_row(self, responses: Array) -> None:
        """Refuse one such as `y - y.mean()`. `responses` are a few draws, as in a call."""
        half = responses.shape[1] // 2
        if not np.allclose(self(responses)[:half], self(responses[:, :half]), equal_nan=True):
            raise MctmError(f"The value of the outcome {self.text!r} in a row depends on the other rows.")

    def _columns(self, responses: Array) -> dict[str, Column]:
        columns = {}
        for j, response in zip(self.places, self.responses, strict=True):
            columns[response.name] = responses[j]
            if (
                response.levels
                and (numbers := numbers_of(response)) is not None
                and not _is_boolean(response)
            ):
                columns[response.name] = numbers[responses[j].astype(int)]
            elif response.levels:
                columns[response.name] = as_column(pd.Series(response.labelled(responses[j])), response.name)
        return columns


def numbers_of(response: Response) -> Array | None:
    """An ordinal response's levels, if those are numbers or booleans."""
    levels = response.levels
    return (
        np.array(levels, float)
        if levels and all(isinstance(level, int | float) for level in levels)
        else None
    )


def _is_boolean(response: Response) -> bool:
    return all(isinstance(level, bool) for level in response.levels or ())


def _why_not(design: Design, name: str, allowed: tuple[int, ...]) -> str:
    names = listing(design.model.responses[j] for j in allowed)
    if name in columns_of(design.covariates.values()):
        return f"which is a covariate. An outcome is made of the responses {names}."
    for response in design.responses:
        if name in response.value.columns and name != response.name:
            return f"but the response is {response.name}. Write that, and undo it as in exp(log(y))."
    return f"which is not among the responses here: {names}."
