"""What goes with what: the traits of a model, and the methods that are known to be right for them.

A method lists what it covers. A trait is the name of any field that is not at its default, so a new
field, margin or family is covered by nothing until someone adds it here.
"""

from collections.abc import Collection
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

from mctmstat.model.model import Model

_WITHOUT_DEFAULT = {"margins", "family", "size", "name", "warp", "support", "basis"}  # every model has these
_SIMPLEST = _WITHOUT_DEFAULT | {"continuous", "gaussian"}
_PLAIN = _SIMPLEST | {"massed", "masses", "shift", "strata", "conditional", "independent", "fixed lambda"}
_FIXED_MARGINS = {"fixed theta", "fixed beta", "fixed gamma"}
_GENERAL = {"ordinal", "count margin", "inexact", "truncated", "scale", "scale_shift", "offset", "covariates"}

COVERS = {
    "fast likelihood": _PLAIN | _FIXED_MARGINS | {"smooths"},
    "cvxpy": _PLAIN,
    "conditional parametrization": _PLAIN | _FIXED_MARGINS | _GENERAL | {"smooths"},
    "anova": _PLAIN
    | _FIXED_MARGINS
    | _GENERAL
    | {"smooths", "link", "t", "fixed df", "mixture", "count", "groups"},
}

# How errors speak of the traits, in the order in which they list them.
WORDS = {
    "t": 'copula="t"',
    "fixed df": 'copula="t"',
    "mixture": 'copula="mixture"',
    "count": 'copula="mixture"',
    "FlexibleStudent": 'copula="flexible"',
    "FlexibleMixture": 'copula="flexible"',
    "link": "links other than probit",
    "scale": "scale terms",
    "scale_shift": "scale terms",
    "smooths": "smooths",
    "groups": "random intercepts",
    "offset": "offsets",
    "count margin": "counts",
    "truncated": "delayed entry",
    "covariates": "covariates in the dependence",
    "inexact": "censored, ordinal or missing responses, or rows at a point mass",
    "ordinal": "censored, ordinal or missing responses, or rows at a point mass",
    "fixed theta": "fixed theta or beta",
    "fixed beta": "fixed theta or beta",
    "fixed gamma": "fixed theta or beta",
}


def traits(model: Model) -> set[str]:
    """The names of the model's family and margins, and of all the fields that it uses."""
    found = {_label(model.family, "name")} | _changed_fields(model.family)
    for margin in model.margins:
        found |= {_label(margin, "kind")} | _changed_fields(margin)
    found |= _changed_fields(model) - {"fixed"}
    found |= {f"fixed {parameter.kind.symbol}" for parameter in model.parameters.fixed()}
    if model.inexact:
        found.add("inexact")
    if model.curves:
        found.add("smooths")
    return found


def uncovered(method: str, found: Collection[str]) -> list[str]:
    """Those of the traits that the method does not cover, in words. Empty if it may be used."""
    lacking = set(found) - COVERS[method]
    known = [words for trait, words in WORDS.items() if trait in lacking]
    others = [repr(trait) for trait in sorted(lacking - set(WORDS))]
    return list(dict.fromkeys(known + others))


def signature(value: Any) -> Any:
    """A value that is equal for two models, or parts of one, that differ at most in working coordinates.

    It holds every field, except those that are declared with `compare=False`.
    """
    if is_dataclass(value):
        compared = [field.name for field in fields(value) if field.compare]
        return type(value), {name: signature(getattr(value, name)) for name in compared}
    if isinstance(value, tuple | list):
        return [signature(item) for item in value]
    return value


def _label(part: Any, attribute: str) -> str:
    """What the part's own class calls it. An inherited label would bring the parent's shortcuts."""
    kind = type(part)
    return vars(kind).get(attribute, kind.__name__)


def _changed_fields(part: Any) -> set[str]:
    """The names of the fields that are not at their defaults, or have none."""
    changed = set()
    for field in fields(part):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        if not field.compare:
            continue
        value = getattr(part, field.name)
        if type(value) is not type(default) or value != default:
            changed.add(field.name)
    return changed
