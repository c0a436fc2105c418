"""Where each term of the formulas has its parameters, and which terms a user's text means."""

from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.curves import Curve
from mctmstat.core.errors import MctmError, suggestion
from mctmstat.core.parameters import BETA, GAMMA, LAMBDA, Kind
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.formulas.expressions import columns_of
from mctmstat.inputs.formulas.parsing import right_side
from mctmstat.inputs.formulas.terms import Terms


class TermPlace(NamedTuple):
    """One term of one margin's shift or scale, or of one entry of Lambda."""

    kind: Kind
    responses: tuple[str, ...]
    factors: tuple[str, ...]  # as the formula writes them; a smooth is a single one
    inputs: list[str]  # the table's columns behind it, a smooth's x and z first
    n_x_inputs: int  # how many of them make those; for any other term, all
    covariates: Covariates
    columns: Array  # its places among those covariates
    places: Array  # and among the parameters

    @property
    def text(self) -> str:
        return ":".join(self.factors)

    @property
    def curves(self) -> list[Curve]:
        """Those of a smooth. Any other term has none."""
        return [curve for curve in self.covariates.curves if curve.term == self.text]


def term_places(design: Design) -> list[TermPlace]:
    """All of them, in the order of the parameters."""
    model = design.model
    sides = []
    for margin, place in zip(model.margins, model.slices, strict=True):
        sides.append((BETA, (margin.name,), margin.shift, place.start + margin.beta.start))
        sides.append((GAMMA, (margin.name,), margin.scale, place.start + margin.gamma.start))
    of_lambda = model.family.covariates if model.parameters.is_of(LAMBDA).any() else None
    pairs = [
        (LAMBDA, pair, of_lambda, model.margins_size + i * len(of_lambda or ()))
        for i, pair in enumerate(model.pairs)
    ]

    found = []
    for kind, responses, covariates, start in [*sides, *pairs]:
        if covariates is None:
            continue
        block = design.blocks[covariates.block]
        assert isinstance(block, Terms)
        smooths = {smooth.term: smooth for smooth in block.smooths}
        for factors, columns in block.columns_by_term().items():
            smooth = smooths.get(factors[0])
            texts = factors if smooth is None else smooth.arguments
            arguments = columns_of(design.expressions[text] for text in texts)
            by = design.expressions[smooth.by].columns if smooth and smooth.by else ()
            inputs = list(dict.fromkeys([*arguments, *by]))
            in_block = np.array(columns, dtype=int)
            found.append(
                TermPlace(
                    kind, responses, factors, inputs, len(arguments), covariates, in_block, start + in_block
                )
            )
    return found


def find_term(design: Design, terms: list[TermPlace], text: str, noun: str) -> list[TermPlace]:
    """Those that are written as the text. If it names a column, then also those that are made of it alone.

    So "age" means `age + I(age^2)`, `ns(age, df=3)` or `s(age, by=sex)`, but not `age:sex`.
    """
    found = [term for term in terms if term.text == text or term.inputs[: term.n_x_inputs] == [text]]
    if not found and isinstance(text, str):
        written = [{factor.text for factor in term} for term in right_side(text, "term", None, []).terms]
        for factors in written:
            matching = [term for term in terms if set(term.factors) == factors]
            if not matching:
                found = []
                break
            found += matching
    if not found:
        raise MctmError(f"The model has no {noun} {text!r}. {suggestion(text, (own.text for own in terms))}")
    return found
