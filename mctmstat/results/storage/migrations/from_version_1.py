"""From format 1 to format 7."""

from typing import Any

from mctmstat.results.storage.tree import Node, Tree

# What basis="auto" could choose from. Format 1 kept only the choice.
AUTO_ORDERS = {"bernstein": (1, 2, 4, 6, 10), "spline": (6, 8, 10, 14, 20, 28, 40)}

# For the keys of a transform's state: its record, and that record's fields with the key behind each.
STATES = [
    ("scaling", {"centre": "center", "spread": "scale", "lost_degrees": "ddof"}),
    ("polynomial", {"shifts": "alpha", "squared_norms": "norms2"}),
    ("b-spline", {"low": "lower_bound", "high": "upper_bound", "knots": "knots"}),
    (
        "cubic spline",
        {
            "low": "lower_bound",
            "high": "upper_bound",
            "knots": "knots",
            "is_cyclic": "cyclic",
            "constraints": "constraints",
        },
    ),
    ("natural spline", {"knots": "knots"}),
    ("bernstein", {"support": "support"}),
]

EMPTY: dict[str, Any] = {"tuple": []}
EMPTY_DICT: dict[str, Any] = {"dict": []}

# The fields of what format 1 could not model, or cannot be worked out without the rows.
NEW_FIELDS: dict[str, dict[str, Any]] = {
    "fit": {"lasting_jackknife": None},
    "information": {"units": None, "clusters": None},
    "calibration": {"jackknife": None, "roles": None},
    "coreset": {"seed": None},
    "diagnostics": {"trends": 0.0, "before_entry": EMPTY_DICT, "margin_advice": None, "others": None},
    "rows": {"entries": None, "axes": None},
    "design": {"hash_version": 1, "axes": EMPTY},
    "options": {"copula": "gaussian", "components": None, "scale_shift": False},
    "profile": {"totals": None},
    "expression": {"orders": EMPTY_DICT, "dialect": 1},
    "terms": {"smooths": EMPTY, "curves": EMPTY, "left_out": EMPTY, "relations": None},
    "covariates": {"curves": EMPTY, "roughness": None},
    "margin": {"offset": None, "scale_shift": False},
    "model": {"start": None, "truncated": False, "smoothness": EMPTY_DICT},
}


def migrate(tree: Tree) -> None:
    for record, new_fields in NEW_FIELDS.items():
        for fields in tree.fields_of(record):
            fields.update(new_fields)
    for fit in tree.fields_of("fit"):
        fit.update(tree.fields(fit.pop("evidence")))
    for options in tree.fields_of("options"):
        options["support"] = _support(options["support"])
    for design in tree.fields_of("design"):
        design["auto_bases"] = {"tuple": _auto_bases(tree, design)}
    for expression in tree.fields_of("expression"):
        expression["states"] = [_state(tree, state) for state in expression["states"]]
    for record in ("terms", "strata", "covariates"):  # each column counts as a term of its own
        for block in tree.fields_of(record):
            block["labels"] = block["names"]
    for diagnostics in tree.fields_of("diagnostics"):
        diagnostics.update(typical=diagnostics.pop("correlations"), net_gaps=diagnostics["gaps"])
    for counts in tree.fields_of("counts"):  # weights count as whole if their sums are
        counts["are_whole"] = counts["weight"] % 1 == 0 and counts["squared_weight"] % 1 == 0
    for node in tree.named("response"):
        _give_kind(tree, node)
    for model in tree.fields_of("model"):
        _give_family(tree, model)
    for node in tree.named("margin"):
        is_ordinal = "scores" in tree.fields(node["fields"]["basis"])
        node["record"] = "ordinal margin" if is_ordinal else "continuous margin"
    for name in ("bernstein", "spline"):
        for node in tree.named(name):
            node["record"] = f"{name} basis"


def _as_dict(value: Any) -> dict[Any, Any] | None:
    if isinstance(value, dict) and "dict" in value:
        return dict(value["dict"])
    return None


def _support(value: Any) -> Any:
    """Format 1 wrote a Series, such as two quantiles, as a dict by its index."""
    if not (isinstance(value, dict) and "dict" in value):
        return value
    pairs = value["dict"]
    if pairs and all(isinstance(end, int | float) for _, end in pairs):
        return {"tuple": [end for _, end in pairs]}
    return {"dict": [[name, _support(ends)] for name, ends in pairs]}


def _auto_bases(tree: Tree, design: dict[str, Any]) -> list[str]:
    """The responses whose basis may have been chosen. That left a basis and an order for every response."""
    options = tree.fields(design["options"])
    bases = _as_dict(options["basis"])
    orders = _as_dict(options["order"])
    responses = list(_as_dict(design["profiles"]) or ())
    if bases is None or orders is None or not set(responses) == set(bases) == set(orders):
        return []
    return [name for name in responses if orders[name] in AUTO_ORDERS[bases[name]]]


def _state(tree: Tree, value: Any) -> Node | None:
    state = _as_dict(value)
    if not state:
        return None
    name, keys = next((name, keys) for name, keys in STATES if set(keys.values()) == set(state))
    fields = {field: state[key] for field, key in keys.items()}
    if name == "polynomial":  # dicts by degree become lists
        fields = {
            field: [term for _, term in sorted(by_degree["dict"])] for field, by_degree in fields.items()
        }
    return tree.new(f"{name} state", **fields)


def _give_kind(tree: Tree, node: Node) -> None:
    fields = node["fields"]
    censoring = fields.pop("censoring")
    second = fields.pop("second")
    if censoring == "interval":
        kind = "interval"
        fields["upper"] = second
    elif censoring:
        kind = "censored"
        fields.update(event=second, side=censoring)
    else:
        kind = "exact" if tree.fields(fields["value"])["levels"] is None else "ordinal"
    node["record"] = f"{kind} response"


def _give_family(tree: Tree, model: dict[str, Any]) -> None:
    size = len(model["margins"]["tuple"])
    model["family"] = tree.new(
        "gaussian family",
        size=size,
        covariates=model.pop("dependence"),
        conditional=not model.pop("marginal"),
        independent=model.pop("independent") and size > 1,
    )
