"""Parse the text of formulas into responses and terms."""

import ast
import keyword
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from mctmstat.core.errors import MctmError
from mctmstat.core.sizes import MOST_TERMS
from mctmstat.inputs.formulas.coding import NEUTRAL, expanded, neutral_name
from mctmstat.inputs.formulas.syntax import QUOTED, spelling
from mctmstat.inputs.tables.labels import label_key
from mctmstat.inputs.tables.names import refuse_unknown_column

POWER = r"\s*(?:\^|\*\*)\s*"
PRODUCTS_PER_TERM = 25  # that a power may go through, for each that the limit allows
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
    lost_powers: tuple[Factor, ...] = ()  # as in x^2, which among terms is just x
    has_dot: bool = False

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
        named = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", argument)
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


def response_called(name: Any, responses: Sequence[str]) -> Any:
    """The one response that a user's name can mean, or else that name. `ordered(k)` also goes by `k`."""
    if not isinstance(name, str) or name in responses:
        return name

    def key(text: str) -> str:
        return re.sub(r"[\s`]", "", label_key(text)).replace('"', "'")

    def keys(response: str) -> set[str]:
        ranked = call_arguments(Factor(response, is_code=True), "ordered")
        return {key(response), key(split_outside_brackets(ranked or response, ",")[0])}

    found = [response for response in responses if key(name) in keys(response)]
    return found[0] if len(found) == 1 else name


def call_arguments(factor: Factor, function: str) -> str | None:
    """The text between the brackets, if the factor calls the function of that name."""
    call = re.fullmatch(rf"{function}\((.*)\)", factor.text) if factor.is_code else None
    return call[1] if call else None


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
        if _has_outside_brackets(piece, "|"):
            raise MctmError(f'Cannot read {piece.strip()!r}. For tram\'s y | g, write y and pass strata="g".')
        if re.fullmatch(rf"\s*(?:{NEUTRAL}|\(.*\)){POWER}.*", _Neutral(piece).text, re.DOTALL):
            responses.append(Factor(" ".join(piece.split()), is_code=True))
            continue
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


class _Neutral:
    """A side of a formula with a neutral name for each factor, so that only the algebra of terms is left."""

    def __init__(self, text: str) -> None:
        self._names: dict[Factor, str] = {}
        text = re.sub(r"\bas\.factor\(", "factor(", unicodedata.normalize("NFC", text))
        pieces = []
        place = 0
        while match := re.compile(rf"{QUOTED}|[\w.]+|\{{").search(text, place):
            factor, end = _factor_at(text, match)
            pieces += [text[place : match.start()], match[0] if factor is None else f" {self.name(factor)} "]
            place = end
        self.text = "".join([*pieces, text[place:]])

    def name(self, factor: Factor) -> str:
        return self._names.setdefault(factor, neutral_name(len(self._names)))

    @property
    def factors(self) -> dict[str, Factor]:
        """By neutral name."""
        return {name: factor for factor, name in self._names.items()}


def _factor_at(text: str, start: re.Match[str]) -> tuple[Factor | None, int]:
    """The factor that starts with a token, and where it ends. None for a number, a string or the dot."""
    token = start[0]
    if token == "{":
        end = _after_brackets(text, start.start())
        code = spelling(text[start.end() : end - 1])
        return (as_factor(code) if code.strip("`").isidentifier() else Factor(code, is_code=True)), end
    if token[0] in "'\"" or re.fullmatch(r"[\d.]+", token):
        return None, start.end()
    end = start.end()
    while trailer := re.compile(r"(\.\w+)*[(\[]|(\.\w+)+").match(text, end):
        end = _after_brackets(text, trailer.end() - 1) if trailer[0][-1] in "([" else trailer.end()
    if end == start.end():
        return Factor(token.strip("`"), is_code=False), end
    return Factor(spelling(text[start.start() : end]), is_code=True), end


def _after_brackets(text: str, opening: int) -> int:
    """The place after the bracket that closes the one at this place."""
    depth = 0
    for match in re.compile(rf"{QUOTED}|.", re.DOTALL).finditer(text, opening):
        depth += (match[0] in OPENING_BRACKETS) - (match[0] in CLOSING_BRACKETS)
        if depth == 0:
            return match.end()
    raise MctmError(f"Cannot read {text.strip()!r}: a bracket is not closed.")


def _parse(text: str, names: list[str], unused: Sequence[str] = ()) -> RightSide:
    """Parse one side of a formula into distinct terms. `names` serve only the hint in an error."""
    neutral = _Neutral(text)
    try:
        algebra = _checked_algebra(neutral, len(unused))
        dot = [neutral.name(Factor(name, is_code=False)) for name in unused] if "." in algebra else []
        terms, intercept = expanded(algebra, tuple(dot))
    except ValueError as error:
        reason = re.sub(NEUTRAL, lambda name: neutral.factors[name[0]].text, str(error))
        raise MctmError(f"Cannot read {text.strip()!r}: {reason}{_backtick_hint(text, names)}") from None

    factors = neutral.factors
    lost = re.findall(rf"({NEUTRAL})(?:{POWER}(?![\s1])|\s*[*:]\s*\1)", _without_groups(algebra))
    distinct = dict.fromkeys(tuple(factors[name] for name in term) for term in terms)
    return RightSide(
        tuple(distinct), intercept, tuple(factors[name] for name in dict.fromkeys(lost)), "." in algebra
    )


def _without_groups(algebra: str) -> str:
    """Without the closing brackets of sums, so that (a + b)^2 does not look like a power of b."""
    return re.sub(r"\)", " ; ", re.sub(rf"\(\s*({NEUTRAL})\s*\)", r"\1", algebra))


def _checked_algebra(neutral: _Neutral, dot_size: int) -> str:
    """Its text for formulaic. It raises a ValueError, with the reason."""
    text = neutral.text
    within = neutral.name(Factor("in", is_code=False))
    if re.search(rf"%\s*{within}\s*%\s*\(", text):
        raise ValueError("write a %in% (b + c) as a:b:c, and a test of membership inside I().")
    if re.search(rf"%\s*{within}\s*%", text) and any(
        factor.text.startswith("c(") for factor in neutral.factors.values()
    ):
        raise ValueError("wrap a test of membership in I(), as in I(g %in% c('a', 'b')).")
    text = re.sub(rf"%\s*{within}\s*%", ":", text)  # formulaic's would add the main effect
    text = re.sub(r"\(([^()|]*)\|\|?([^()|]*)\)", partial(_random_intercepts, neutral), text)
    if "|" in text:
        raise ValueError(
            'a random intercept is written (1 | g), in brackets. Pass strata="g" for a margin in each group, '
            'and wrap a logical "or" in I().'
        )
    if re.search(r"[<>=!&%]", text):
        raise ValueError("wrap conditions and arithmetic in I(), as in I(x > 0) or I(!flag).")
    if sum(_most_terms(part, dot_size) for part in split_outside_brackets(text, "+")) > MOST_TERMS:
        raise ValueError(
            f"expanding it takes more than {MOST_TERMS:,} terms, which is the limit. Write out those that "
            "you need."
        )
    return text


def _random_intercepts(neutral: _Neutral, written: re.Match[str]) -> str:
    """In place of `(1 | g/h)`, the sum of a factor `(1 | g)` and a factor `(1 | g:h)`."""
    if written[1].strip() != "1":
        raise ValueError(
            "there are random intercepts, (1 | g), but no random slopes. Give the covariate a term of its "
            "own, as in x + (1 | g): the groups are then the units of its interval, which allows for slopes "
            "that differ. For a slope in each group, write x * C(g). If rows go missing as their group's "
            'trend dictates, make the visits the responses. Wrap a logical "or" in I().'
        )
    columns: list[str] = []
    names = []
    for level in written[2].split("/"):
        for name in level.split(":"):
            factor = neutral.factors.get(name.strip(), Factor("", is_code=True))
            factor = (
                as_factor(call_arguments(factor, "C") or call_arguments(factor, "factor") or "")
                if factor.is_code
                else factor
            )
            if factor.is_code:
                raise ValueError("the groups of (1 | g) are a column, or several as in g:h or g/h.")
            columns.append(quoted(factor.text))
        names.append(neutral.name(Factor(f"(1 | {':'.join(dict.fromkeys(columns))})", is_code=True)))
    return f"({' + '.join(names)})"


def _most_terms(algebra: str, dot_size: int) -> float:
    """A bound on the terms that expanding some algebra goes through. What is not algebra fails later."""

    def count(node: ast.expr) -> float:
        match node:
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
                terms = int(min(count(left), 1e9))
                distinct = sum(math.comb(terms, size + 1) for size in range(min(power, 30)))
                return max(distinct, max(terms, 2.0) ** min(power, 30) / PRODUCTS_PER_TERM)
            case ast.BinOp(left, operator, right):
                first, second = min(count(left), 1e9), min(count(right), 1e9)
                products = first * second * isinstance(operator, ast.Mult | ast.MatMult)
                return products + (first + second) * (not isinstance(operator, ast.MatMult))
            case ast.UnaryOp(_, operand):
                return count(operand)
            case ast.Name("dot"):
                return float(dot_size)
        return 1.0

    python = algebra.replace("^", "**").replace(":", "@").replace(".", " dot ")
    try:
        return count(ast.parse(" ".join(python.split()), mode="eval").body)
    except (SyntaxError, ValueError):
        return 1.0
    except (RecursionError, MemoryError, OverflowError):
        return float("inf")


def _backtick_hint(text: str, names: list[str]) -> str:
    """A sentence to append to an error if the text lacks backticks around a column's name, or else ""."""
    unusual = [name for name in names if not name.isidentifier()]
    unquoted = [name for name in unusual if name in text and f"`{name}`" not in text]
    if not unquoted:
        return ""
    return f" Put backticks around a name with spaces or signs: `{max(unquoted, key=len)}`."
