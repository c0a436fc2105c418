"""Parse the text of formulas into responses and terms."""

import keyword
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from formulaic import Formula
from formulaic.errors import FormulaicError

from mctmstat.common.errors import MctmError
from mctmstat.tables.table import refuse_unknown_column

QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"  # a name in backticks, or a string
OPENING_BRACKETS = ("(", "[", "{")
CLOSING_BRACKETS = (")", "]", "}")


class Factor(NamedTuple):
    """A column's name, or Python code."""

    text: str
    is_code: bool


Term: TypeAlias = tuple[Factor, ...]  # the factors that the term multiplies


@dataclass(frozen=True)
class RightSide:
    """The parsed right-hand side of a formula."""

    terms: tuple[Term, ...]  # without the intercept
    intercept: bool = True

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors, in order of first appearance."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split the text at a character, except inside brackets, quotes and backticks."""
    parts = []
    start = 0
    depth = 0
    for match in re.finditer(rf"{QUOTED}|.", text, flags=re.DOTALL):
        token = match.group()
        if token in OPENING_BRACKETS:
            depth += 1
        elif token in CLOSING_BRACKETS:
            depth -= 1
        if token == separator and depth == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    parts.append(text[start:])
    return parts


def named_arguments(text: str, names: list[str]) -> dict[str, str]:
    """A call's arguments by name. `names` are those of its positions; a surplus argument is named ""."""
    arguments = {}
    for place, argument in enumerate(split_outside_brackets(text, ",")):
        named = re.fullmatch(r"\s*(\w+)=(?!=)(.*)", argument)
        if named:
            arguments[named[1]] = named[2].strip()
        else:
            arguments[names[place] if place < len(names) else ""] = argument.strip()
    return arguments


def as_factor(argument: str) -> Factor:
    """A call's argument: a column's name, with or without backticks, or else code."""
    name = re.fullmatch(r"`([^`]*)`|([^\W\d][\w.]*)", argument)
    if name:
        return Factor(name[1] or name[2], is_code=False)
    return Factor(argument, is_code=True)


def quoted(name: str) -> str:
    """A column's name as a formula needs it."""
    is_plain = name.replace(".", "_").isidentifier() and not keyword.iskeyword(name)
    return name if is_plain else f"`{name}`"


def call_arguments(factor: Factor, function: str, scope: Mapping[str, Any]) -> str | None:
    """The text between the brackets, if the factor calls our function of that name and not the caller's."""
    call = re.fullmatch(rf"{function}\((.*)\)", factor.text) if factor.is_code else None
    return call[1] if call and not callable(scope.get(function)) else None


def _has_outside_brackets(text: str, character: str) -> bool:
    return len(split_outside_brackets(text, character)) > 1


def split_formulas(formula: Any, names: list[str]) -> list[tuple[Factor, str]]:
    """Each response with the text of its right-hand side. `names` are the data's columns."""
    pairs = []
    for text in _formula_texts(formula):
        sides = split_outside_brackets(text, "~")
        if len(sides) != 2 or not all(side.strip() for side in sides):
            raise MctmError(
                f'The formula {text!r} must have responses, one "~" and covariates, as in "y1 + y2 ~ x". '
                'Without covariates, write "y1 + y2 ~ 1".' + _backtick_hint(text, names)
            )
        left, right = sides
        for response in _responses(left, names):
            pairs.append((response, right.strip()))
    return pairs


def _formula_texts(formula: Any) -> Sequence[str]:
    """The `formula` argument as a sequence of one or more texts."""
    if isinstance(formula, str):
        return [formula]
    if isinstance(formula, Sequence) and formula and all(isinstance(text, str) for text in formula):
        return formula
    raise MctmError(f'formula must be text such as "y1 + y2 ~ x", or a list of such, not {formula!r:.60}.')


def _responses(side: str, names: list[str]) -> list[Factor]:
    """The responses on a left-hand side, which is `y1 + y2` or R's `cbind(y1, y2)`."""
    cbind = re.fullmatch(r"\s*cbind\s*\((.*)\)\s*", side, flags=re.DOTALL)
    pieces = split_outside_brackets(cbind[1], ",") if cbind else split_outside_brackets(side, "+")
    responses = []
    for piece in pieces:
        terms = _parse(piece, names).terms
        is_one_factor = len(terms) == 1 and len(terms[0]) == 1
        # "y1 - y2" parses as the one term y1, so only the text shows the minus.
        if not is_one_factor or _has_outside_brackets(piece, "-"):
            raise MctmError(
                f"{piece.strip()!r} is not one response. Join responses with +, and wrap arithmetic in "
                "I(), as in I(y1 * y2)." + _backtick_hint(side, names)
            )
        responses.append(terms[0][0])
    return responses


def right_side(text: Any, argument: str, names: list[str] | None, unused: list[str]) -> RightSide:
    """Parse covariates, with or without a leading "~". A dot stands for the `unused` columns."""
    if not isinstance(text, str) or _has_outside_brackets(_without_tilde(text), "~"):
        raise MctmError(f'{argument} must be a right-hand side such as "x + g", not {text!r}.')
    text = _without_tilde(text)
    if names:
        _check_removed_columns(text, names)
    return _parse(text, names or [], unused)


def _without_tilde(text: str) -> str:
    return text.strip().removeprefix("~")


def _check_removed_columns(text: str, names: list[str]) -> None:
    """Refuse a misspelt column after a minus. It would be ignored, and the column would stay in the model."""
    for after_minus in split_outside_brackets(text, "-")[1:]:
        term = split_outside_brackets(after_minus, "+")[0]
        removed = term.strip().strip("`")
        if re.match(r"offset\s*\(", removed):
            raise MctmError(
                f"A minus removes a term, so - {removed} would do nothing. Put the minus inside it."
            )
        is_name = removed.isidentifier() or f"`{removed}`" in after_minus
        if is_name and removed not in names:
            refuse_unknown_column(removed, names, text=text)


class _Aliases:
    """Plain identifiers that stand for a formula's names in backticks while formulaic parses it.

    formulaic mangles code when a name in backticks is a keyword or part of another word.
    """

    def __init__(self, text: str) -> None:
        self._names = [token[1:-1] for token in re.findall(QUOTED, text) if token.startswith("`")]
        self._aliases = {name: f"_quoted{place}_" for place, name in enumerate(self._names)}

    def of(self, name: str) -> str:
        """A column's alias, or its own name if it has none."""
        return self._aliases.get(name, name)

    def substitute(self, text: str) -> str:
        """The text with an alias for each name in backticks."""

        def alias(match: re.Match[str]) -> str:
            token = match.group()
            if token.startswith("`"):
                return self._aliases[token[1:-1]]
            return token

        return re.sub(QUOTED, alias, text)

    def restore(self, factor: Any) -> Factor:
        """One of formulaic's factors as ours, with the real names. Only code keeps their backticks."""
        is_code = factor.eval_method.value == "python"

        def real_name(match: re.Match[str]) -> str:
            name = self._names[int(match[1])]
            return f"`{name}`" if is_code else name

        return Factor(re.sub(r"_quoted(\d+)_", real_name, factor.expr), is_code)


def _parse(text: str, names: list[str], unused: Sequence[str] = ()) -> RightSide:
    """Parse one side of a formula into distinct terms. `names` serve only the hint in an error."""
    aliases = _Aliases(text)
    text = re.sub(r"\bas\.factor\(", "factor(", text)  # `as` is a keyword in Python
    plain = aliases.substitute(text)
    context = {"__formulaic_variables_available__": [aliases.of(name) for name in unused]}
    try:
        parsed = [term.factors for term in Formula.from_spec(f"~ {plain}", context=context)]
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise MctmError(f"Cannot read {text.strip()!r}: {reason}{_backtick_hint(text, names)}") from None
    except AttributeError:
        raise MctmError(f"Cannot read {text.strip()!r}: a formula here has no parts split by |.") from None

    terms = []
    intercept = False
    for factors in parsed:
        is_literal = [factor.eval_method.value == "literal" for factor in factors]
        if all(is_literal):
            intercept = True
        elif any(is_literal):
            raise MctmError(f"Cannot read {text.strip()!r}: wrap arithmetic in I(), as in I(2 * x).")
        else:
            terms.append(tuple(aliases.restore(factor) for factor in factors))
    return RightSide(tuple(dict.fromkeys(terms)), intercept)


def _backtick_hint(text: str, names: list[str]) -> str:
    """A sentence to append to an error if the text lacks backticks around a column's name, or else ""."""
    unusual = [name for name in names if not name.isidentifier()]
    unquoted = [name for name in unusual if name in text and f"`{name}`" not in text]
    if not unquoted:
        return ""
    return f" Put backticks around a name with spaces or signs: `{max(unquoted, key=len)}`."
