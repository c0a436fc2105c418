"""From format 7 to format 8, which keeps what was asked apart from what was chosen."""

import re
from typing import Any

import numpy as np

from mctmstat.results.storage.tree import Node, Tree

RENAMED_FIELDS = {
    "fit": {"lasting_jackknife": "jackknife"},
    "curve": {"wiggles": "splines"},
    "roles": {"own_weights": "weights"},
}


def migrate(tree: Tree) -> None:
    for record, names in RENAMED_FIELDS.items():
        for fields in tree.fields_of(record):
            for old, new in names.items():
                fields[new] = fields.pop(old)
    for node in tree.named("wiggles"):
        node["record"] = "penalized splines"
    for curve in tree.fields_of("curve"):
        line = curve.pop("line_column")
        is_periodic = tree.fields(curve["splines"])["is_periodic"]
        curve.update(line_columns={"tuple": [] if is_periodic else [line]}, footprint=None)
    for smooth in tree.fields_of("smooth"):
        smooth["z"] = None
    for state in tree.fields_of("smooth state"):
        state["k"] = None
    for smoothness in tree.fields_of("smoothness"):
        smoothness["balance"] = 1.0
    for expression in tree.fields_of("expression"):
        expression["dialect"] = tree.new("first dialect" if expression["dialect"] == 1 else "seventh dialect")
    for axis in tree.fields_of("axis"):
        axis["reaches"] = {"tuple": []}
    for jackknife in tree.fields_of("jackknife"):
        of_units = {name: jackknife.pop(name) for name in ("directions", "owners", "copies", "overall_units")}
        jackknife["units"] = tree.new("unit leverages", **of_units)
    for coreset in tree.fields_of("coreset"):
        coreset["hides_ids"] = False
    for check in tree.fields_of("check"):  # its advice named one row's covariate
        check["advice"] = re.sub(r" is \S+, which the shift", " is unusual, which the shift", check["advice"])
    for information in tree.fields_of("information"):
        information.update(coupling=None, strata=None)
    for rows in tree.fields_of("rows"):
        rows["strata"] = None
    for fit in tree.fields_of("fit"):
        fit["tails"] = None  # they follow from the typical rows, which format 7 holds

    (design,) = tree.fields_of("design")
    tree.fields(design["model"]).update(
        ridges={"dict": []}, scale_priors={"dict": []}, cuts={"dict": []}, slight_share=0.0, groups=None
    )
    design["hash"] = tree.new("first hash" if design.pop("hash_version") == 1 else "hash")
    design["tidies_labels"] = False
    design["choices"] = _choices(tree, design)
    options = tree.fields(design["options"])
    options.update(sampling_strata=None, block=None)
    for counts in tree.fields_of("counts"):  # which did not count the rows that lack a response
        counts.update(weight_type=options["weight_type"], block=None, partial=None, scales_llf=False)
    _fill_gaps(tree, options)


def _choices(tree: Tree, design: dict[str, Any]) -> Node:
    """The record of what the model was built with."""
    options = tree.fields(design["options"])
    model = tree.fields(design["model"])
    margins = []
    for value in model["margins"]["tuple"]:
        margin = tree.fields(value)
        margin["groups"] = None
        if tree.node(margin["basis"])["record"] != "thresholds":
            parts = {name: margin[name] for name in ("warp", "support", "basis")}
            margins.append([margin["name"], tree.new("margin choice", masses=None, **parts)])

    # What "auto" chose stays as if it had been named, since that word now stands for other rules.
    del design["auto_bases"]
    options.update(adapt=False, bounds="auto", masses="auto", warp=_named_warps(tree, options["warp"], model))
    family = tree.fields(model["family"])
    if family.pop("is_chosen", False):
        options["components"] = None
    return tree.new(
        "choices",
        margins={"dict": margins},
        weight_type=options["weight_type"],
        components=family.get("count"),
        is_complete=True,
        seeks_copula=False,
        reason="",
    )


def _named_warps(tree: Tree, asked: Any, model: dict[str, Any]) -> Any:
    """The option `warp`, with the kind that "auto" chose in its place."""
    by_response = dict(asked["dict"]) if isinstance(asked, dict) else None
    if "auto" not in (by_response.values() if by_response else [asked]):
        return asked
    kinds = []
    for margin in map(tree.fields, model["margins"]["tuple"]):
        kind = tree.fields(margin["warp"])["kind"]
        kinds.append([margin["name"], "asinh" if kind == "log1p" else kind])
    return {"dict": kinds}


def _fill_gaps(tree: Tree, options: dict[str, Any]) -> None:
    """Neutral values for what a fit from format 1 lacks, so that no other code need ask for them."""
    for information in tree.fields_of("information"):
        if information["units"] is None:
            nothing = tree.new_array(np.empty(0))
            information["units"] = tree.new(
                "units",
                terms={"tuple": []},
                counts=nothing,
                totals=nothing,
                rows={"float": "nan"},
                are_clusters=options["cluster"] is not None,
                are_sampled=information["coreset_meat"] is not None,
            )
    for diagnostics in tree.fields_of("diagnostics"):
        diagnostics["has_all_checks"] = diagnostics["others"] is not None
        if diagnostics["others"] is None:
            advice = ['Try basis="auto", or copula="mixture".'] * len(tree.array(diagnostics["gaps"]))
            diagnostics.update(others=[], margin_advice=advice)
    for coreset in tree.fields_of("coreset"):
        if coreset["calibration"] is not None and tree.fields(coreset["calibration"])["roles"] is None:
            tree.fields(coreset["calibration"])["roles"] = _plain_roles(tree, coreset, options)


def _plain_roles(tree: Tree, coreset: dict[str, Any], options: dict[str, Any]) -> Node:
    """Roles without dominant rows. With clusters or sampling weights some may lack, so a bootstrap warns."""
    size = len(tree.array(coreset["positions"]))
    counts = tree.fields(coreset["counts"])
    is_survey = options["weights"] is not None and options["weight_type"] == "sampling"
    nobody = tree.new_array(np.zeros(size, dtype=bool))
    return tree.new(
        "roles",
        weights=tree.new_array(np.full(size, counts["weight"] / counts["used"] if is_survey else 1.0)),
        is_certain=nobody,
        follows_cluster=nobody,
        left_out=1.0 if is_survey or options["cluster"] is not None else 0.0,
    )
