"""What the tests of the checks ask of a summary."""

import ast
import re


def checks_of(fit):
    return fit.summary().tables["checks"]


def poor(fit, kind=None):
    """The POOR checks, by subject."""
    table = checks_of(fit).query("verdict == 'POOR'").set_index("subject")
    return table if kind is None else table[table["check"] == kind]


def advised(advice):
    """The arguments that a piece of advice spells out, as keywords. Of alternatives, the first."""
    first = advice.split("Try ")[1].split(", or ")[0]
    pairs = re.findall(r'(\w+)=("[^"]*"|True|\{.*\}|\[.*\]|\([^a-z]*(?:None)?\))', first)
    assert pairs, advice
    return {name: ast.literal_eval(value) for name, value in pairs}
