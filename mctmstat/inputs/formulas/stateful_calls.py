"""The calls in a formula's code that learn from the data, such as `scale(x)`."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

from mctmstat.inputs.formulas.functions import FUNCTIONS
from mctmstat.inputs.formulas.python_code import is_stateful, learning_form
from mctmstat.inputs.formulas.syntax import tree_of

# The names of a stateful function's positional arguments, after the first.
POSITIONAL_ARGUMENTS = {
    "scale": ("center", "scale"),
    "bs": ("df", "knots"),
    "bernstein": ("order", "support"),
}
# The arguments that, once all are given, leave a stateful function nothing to learn from the data.
STATE_ARGUMENTS = {
    "scale": {"center", "scale"},
    "bs": {"lower_bound", "upper_bound"},
    "bernstein": {"support"},
    "poly": {"raw"},
}


class StatefulCall(NamedTuple):
    """A call such as `scale(x)`, split so that its input can be evaluated separately."""

    function: str
    input: str  # the code of its first argument
    code: str  # the call, with `_input` in that argument's place
    slot: int  # its state's place among the expression's


def _calls(tree: ast.AST) -> list[ast.Call]:
    """All the calls in some code, outer ones first."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def stateful_calls(code: str) -> list[StatefulCall]:
    """The stateful calls in resolved code."""
    found = []
    for call in _calls(ast.parse(code, mode="eval")):
        states = [ast.unparse(keyword.value) for keyword in call.keywords if keyword.arg == "_state"]
        if states and call.args:
            slot = int(states[0].removeprefix("_states[").removesuffix("]"))
            first, *others = call.args
            detached = ast.Call(call.func, [ast.Name("_input"), *others], call.keywords)
            found.append(
                StatefulCall(ast.unparse(call.func), ast.unparse(first), ast.unparse(detached), slot)
            )
    return found


def learns_from_data(text: str, scope: Mapping[str, Any]) -> bool:
    """Whether a factor's text has a stateful call whose arguments leave some of the state open.

    A smooth does not count: its values are its input's, whatever its knots.
    """
    for call in _calls(tree_of(text)):
        name = ast.unparse(learning_form(call, scope).func)
        if name != "s" and is_stateful(FUNCTIONS.get(name)) and not _is_given_its_state(name, call):
            return True
    return False


def _is_given_its_state(name: str, call: ast.Call) -> bool:
    """Whether the arguments of a call to the stateful function `name` fix all of its state."""
    if name not in STATE_ARGUMENTS:
        return False
    positional = POSITIONAL_ARGUMENTS.get(name, ())
    arguments: dict[str | None, ast.expr] = dict(zip(positional, call.args[1:], strict=False))
    for keyword in call.keywords:
        arguments[keyword.arg] = keyword.value

    # True and None ask for a value from the data, as in scale(x, center=True). poly's raw=True does not.
    given = set()
    for argument, value in arguments.items():
        if argument == "raw" or ast.unparse(value) not in ("True", "None"):
            given.add(argument)
    if "Boundary_knots" in given:
        given |= {"lower_bound", "upper_bound"}
    # `df` puts knots at the data's quantiles.
    return STATE_ARGUMENTS[name] <= given and "df" not in given
