"""Answers that would be silently wrong come with a warning or an error."""

import pytest
from helpers import chunks

from mctmstat import MctmWarning, mctm


@pytest.mark.parametrize("form", [lambda data: data, chunks])
def test_a_level_of_one_row_makes_the_sandwich_warn(table, form):
    fit = mctm(
        "y1 + y2 ~ g", form(table.assign(g=table["g"].mask(table.index == 9, "z"))), cov_type="sandwich"
    )
    with pytest.warns(MctmWarning, match="Very few rows have 'g=z'"):
        assert "g=z" in fit.summary().notes[0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"g": lambda t: t.g.mask(t.index < 20, t.g + ".")}, {}, "differ only in spelling"),
        ({"w": 1 / 600}, {"weights": "w", "weight_type": "frequency"}, 'weight_type="sampling"'),
        ({}, {"cluster": "w", "cov_type": "sandwich"}, "only 3 clusters"),
    ],
)
@pytest.mark.filterwarnings("ignore:In effect few")  # the misspelt levels are rare
def test_warnings(table, change, options, message):
    with pytest.warns(MctmWarning, match=message):
        mctm("y1 + y2 ~ g", table.assign(**change), **options).conf_int()
