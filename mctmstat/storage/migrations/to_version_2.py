"""From format 1 to format 2, which has records for families, kinds of response, margins and states."""

from typing import Any

from mctmstat.storage.tree import Node, Tree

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


def migrate(tree: Tree) -> None:
    for node in tree.named("fit"):
        evidence = node["fields"].pop("evidence")
        node["fields"].update(evidence["fields"])
        del tree.nodes[evidence["id"]]
    for node in tree.named("options"):
        node["fields"]["copula"] = "gaussian"
        node["fields"]["support"] = _support(node["fields"]["support"])
    for node in tree.named("design"):
        node["fields"]["auto_bases"] = {"tuple": _auto_bases(tree, node["fields"])}
        node["fields"]["hash_version"] = 1
    for node in tree.named("profile"):
        node["fields"]["totals"] = None
    for node in tree.named("expression"):
        node["fields"]["states"] = [_state(tree, state) for state in node["fields"]["states"]]
    for node in tree.named("response"):
        _give_kind(tree, node)
    for node in tree.named("model"):
        _give_family(tree, node["fields"])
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
    return {"dict": [[name, _support(own)] for name, own in pairs]}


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
        fields = {field: [own for _, own in sorted(by_degree["dict"])] for field, by_degree in fields.items()}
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
