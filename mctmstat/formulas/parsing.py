"""Formula text to terms. A term is a tuple of the factors that it multiplies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from formulaic import Formula
from formulaic.errors import FormulaicError

from mctmstat.common.errors import MctmError
from mctmstat.tables.table import refuse_unknown_column

QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"


class Factor(NamedTuple):
    """A column's name, or Python code."""

    text: str
    is_code: bool


Term: TypeAlias = tuple[Factor, ...]


@dataclass(frozen=True)
class RightSide:
    terms: tuple[Term, ...]
    intercept: bool = True

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts, start, depth = [], 0, 0
    for match in re.finditer(rf"{QUOTED}|.", text, flags=re.DOTALL):
        token = match.group()
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == separator and depth == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    return [*parts, text[start:]]


def split_formulas(formula: Any, names: list[str]) -> list[tuple[Factor, str]]:
    """Each response with the text of its right-hand side."""
    formulas = [formula] if isinstance(formula, str) else formula
    if not (isinstance(formulas, Sequence) and formulas and all(isinstance(f, str) for f in formulas)):
        raise MctmError(
            f'formula must be text such as "y1 + y2 ~ x", or a list of such, not {formula!r:.60}.'
        )
    pairs = []
    for text in formulas:
        sides = split_outside_brackets(text, "~")
        if len(sides) != 2 or not all(side.strip() for side in sides):
            raise MctmError(
                f'The formula {text!r} must have responses, one "~" and covariates, as in "y1 + y2 ~ x". '
                'Without covariates, write "y1 + y2 ~ 1".' + _backtick_hint(text, names)
            )
        pairs += [(response, sides[1].strip()) for response in _responses(sides[0], names)]
    return pairs


def _responses(side: str, names: list[str]) -> list[Factor]:
    bound = re.fullmatch(r"\s*cbind\s*\((.*)\)\s*", side, flags=re.DOTALL)
    responses = []
    for piece in split_outside_brackets(bound[1], ",") if bound else split_outside_brackets(side, "+"):
        terms = _parse(piece, names).terms
        if len(terms) != 1 or len(terms[0]) != 1 or len(split_outside_brackets(piece, "-")) > 1:
            raise MctmError(
                f"{piece.strip()!r} is not one response. Join responses with +, and wrap arithmetic in "
                "I(), as in I(y1 * y2)." + _backtick_hint(side, names)
            )
        responses.append(terms[0][0])
    return responses


def right_side(text: Any, argument: str, names: list[str] | None, unused: list[str]) -> RightSide:
    """Parse covariates. A dot stands for the `unused` columns."""
    if not isinstance(text, str) or len(split_outside_brackets(text.strip().removeprefix("~"), "~")) > 1:
        raise MctmError(f'{argument} must be a right-hand side such as "x + g", not {text!r}.')
    text = text.strip().removeprefix("~")
    # A misspelt column after a minus would otherwise be ignored, and stay in the model.
    for piece in split_outside_brackets(text, "-")[1:]:
        removed = split_outside_brackets(piece, "+")[0].strip().strip("`")
        if (removed.isidentifier() or f"`{removed}`" in piece) and names and removed not in names:
            refuse_unknown_column(removed, names, text=text)
    return _parse(text, names or [], unused)


def _parse(text: str, names: list[str], unused: Sequence[str] = ()) -> RightSide:
    # formulaic mangles code when a name in backticks is a keyword or part of another word.
    quoted = [token[1:-1] for token in re.findall(QUOTED, text) if token[0] == "`"]
    aliases = {name: f"_quoted{place}_" for place, name in enumerate(quoted)}
    text = re.sub(r"\bas\.factor\(", "factor(", text)
    plain = re.sub(QUOTED, lambda m: aliases[m[0][1:-1]] if m[0][0] == "`" else m[0], text)

    def restored(factor: Any) -> Factor:
        is_code = factor.eval_method.value == "python"
        mark = "`" * is_code
        return Factor(
            re.sub(r"_quoted(\d+)_", lambda m: mark + quoted[int(m[1])] + mark, factor.expr), is_code
        )

    try:
        available = [aliases.get(name, name) for name in unused]
        parsed = Formula.from_spec(f"~ {plain}", context={"__formulaic_variables_available__": available})
        terms = [term.factors for term in parsed]
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise MctmError(f"Cannot read {text.strip()!r}: {reason}{_backtick_hint(text, names)}") from None
    except AttributeError:
        raise MctmError(f"Cannot read {text.strip()!r}: a formula here has no parts split by |.") from None
    constant = [all(factor.eval_method.value == "literal" for factor in term) for term in terms]
    varying = [term for term, is_constant in zip(terms, constant, strict=True) if not is_constant]
    if any(factor.eval_method.value == "literal" for term in varying for factor in term):
        raise MctmError(f"Cannot read {text.strip()!r}: wrap arithmetic in I(), as in I(2 * x).")
    return RightSide(tuple(dict.fromkeys(tuple(map(restored, term)) for term in varying)), any(constant))


def _backtick_hint(text: str, names: list[str]) -> str:
    bare = [name for name in names if not name.isidentifier() and name in text and f"`{name}`" not in text]
    return f" Put backticks around a name with spaces or signs: `{max(bare, key=len)}`." if bare else ""
