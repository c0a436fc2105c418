"""The records of what transforms such as scale() and bs() learn.

At run time a state is a dict, whose keys for most transforms are formulaic's. A file has its own names for
them, so a change in formulaic needs a change here, and none in the files.
"""

from typing import Any, NamedTuple

import numpy as np

SPLINE = {"low": "lower_bound", "high": "upper_bound", "knots": "knots"}

# For each record, its fields with the key behind each.
STATES = {
    "scaling state": {"centre": "center", "spread": "scale", "lost_degrees": "ddof"},
    "polynomial state": {"shifts": "alpha", "squared_norms": "norms2"},
    "b-spline state": SPLINE,
    "cubic spline state": SPLINE | {"is_cyclic": "cyclic", "constraints": "constraints"},
    "natural spline state": {"knots": "knots"},
    "bernstein state": {"support": "support"},
    "cut state": {"range": "range"},
    "rank state": {"distinct": "distinct"},
    "smooth state": {"places": "places", "is_periodic": "is_periodic", "k": "k"},
}


class State(NamedTuple):
    """One of those records."""

    name: str
    fields: dict[str, Any]

    @classmethod
    def of(cls, state: dict[str, Any]) -> "State":
        """It raises a KeyError for keys that no record has."""
        name = {frozenset(keys.values()): name for name, keys in STATES.items()}[frozenset(state)]
        fields = {field: state[key] for field, key in STATES[name].items()}
        if name == "polynomial state":  # formulaic has dicts by degree
            fields = {field: [terms[k] for k in range(len(terms))] for field, terms in fields.items()}
        return cls(name, fields)

    def as_dict(self) -> dict[str, Any]:
        state = {key: self.fields[field] for field, key in STATES[self.name].items()}
        if self.name == "polynomial state":
            return {key: dict(enumerate(terms)) for key, terms in state.items()}
        if self.name == "cubic spline state":
            state["knots"] = np.array(state["knots"])
        return state
