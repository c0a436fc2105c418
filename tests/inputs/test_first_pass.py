"""A table, a source and a stream get their design in one way, so they are refused and warned of alike."""

import copy
import warnings

import numpy as np
import pytest
from helpers import chunks

from mctmstat import CoresetStream, MctmError, build_coreset, load, mctm


def in_memory(formula, data, **options):
    return mctm(formula, data, **options)


def from_chunks(formula, data, **options):
    return mctm(formula, chunks(data), **options)


def streamed(formula, data, **options):
    stream = CoresetStream(formula, 300, seed=1, **options)
    for part in chunks(data)():
        stream.update(part)
    return mctm(formula, coreset=stream.coreset())


WAYS = [in_memory, from_chunks, streamed]


@pytest.mark.parametrize("fit", WAYS)
@pytest.mark.parametrize("fixed", [None, {"beta[high,w]": 0.1}])
def test_separation_is_refused(table, fit, fixed):
    with pytest.raises(MctmError, match="separat"):
        fit("high ~ x + w", table.assign(high=table["x"] > 0.3), fixed=fixed)


@pytest.mark.parametrize("fit", WAYS)
def test_a_separating_term_may_be_fixed(table, fit):
    assert fit("high ~ x + w", table.assign(high=table["x"] > 0.3), fixed={"beta[high,x]": 1}).converged


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"beta[high,x]": 0}},
        {"dependence": "x", "fixed": {"lambda[higher,high,x]": 0}},
    ],
)
def test_a_term_fixed_at_zero_does_not_hide_separation_by_a_response(table, options):
    data = table.assign(high=table["y3"] > 0, higher=table["y3"] > 0.5)
    with pytest.raises(MctmError, match="against the trend"):
        mctm("high + higher ~ x", data, **options)
    assert mctm("high + higher ~ x", data, fixed={"lambda[higher,high,Intercept]": 0}).converged


def test_separation_in_a_sample_is_not_blamed_on_the_data(table):
    table = table.assign(high=table["x"] > 0.3)
    coreset = build_coreset("y1 ~ x", table, "uniform", 100, seed=1)
    with pytest.raises(MctmError, match=r"separation.*larger k"):
        mctm("high ~ x", coreset=coreset)
    with pytest.raises(MctmError, match=r"merge sparse levels\.$"):
        streamed("high ~ x", table)  # which still holds all of so few rows


CAUSES = {
    "ties": (lambda table: table.assign(y1=table["y1"].clip(1)), {}),
    "few values": (lambda table: table.assign(y1=table["y1"].round()), {"order": 2}),
    "a generous support": (lambda table: table, {"support": {"y1": (-50, 500)}}),
    "a rare level": (lambda table: table.assign(g=np.where(table.index == 5, "z", table["g"])), {}),
    "few clusters": (lambda table: table.assign(site=table["site"] % 4), {"cluster": "site"}),
    "small weights": (
        lambda table: table.assign(w=table["w"] / 200),
        {"weights": "w", "weight_type": "frequency"},
    ),
}


@pytest.mark.parametrize("fit", WAYS[1:])
@pytest.mark.parametrize("cause", CAUSES)
def test_every_way_gives_the_tables_warnings(table, fit, cause):
    change, options = CAUSES[cause]

    def openings(way):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            way("y1 + y2 ~ x + g", change(table), masses=None, **options).cov_params("sandwich")
        return {str(warning.message)[:25] for warning in caught}

    expected = openings(in_memory)
    assert expected
    assert openings(fit) >= expected


@pytest.mark.parametrize("as_coreset", [False, True])
def test_options_are_copied(table, tmp_path, as_coreset):
    options = {
        "order": {"y1": 3},
        "link": {"y1": "logit"},
        "support": {"y2": [-2.0, 2.0]},
        "scale": {"y1": "x"},
        "fixed": {"beta[y1,x]": 0.4},
    }
    formulas = ["y1 ~ x", "y2 ~ g"]

    def made(formulas, options):
        if as_coreset:
            return mctm(formulas, coreset=build_coreset(formulas, table, k=300, seed=1, **options))
        return mctm(formulas, table, **options)

    untouched = made(list(formulas), copy.deepcopy(options))
    fit = made(formulas, options)
    formulas.clear()
    options["support"]["y2"][0] = 9
    for option in options.values():
        option["y9"] = object()
    fit.save(tmp_path / "fit.mctm")
    assert str(fit.summary()) == str(untouched.summary())
    assert str(load(tmp_path / "fit.mctm").summary()) == str(untouched.summary())
