import dataclasses
import pickle

import pytest
from helpers import FORMULA

from mctmstat import mctm


def test_a_fit_cannot_be_changed(table):
    fit = mctm(FORMULA, table)
    before = fit.params.copy()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.llf = 0
    changed = fit.params
    changed.iloc[0] = 99
    table["y1"] = 0.0
    assert fit.params.equals(before)
    assert (fit.bse > 0).all()


def test_a_fit_survives_pickle(table):
    fit = mctm("log(y1) + y2 ~ ns(x, df=3) + g", table, dependence="scale(x)")
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary())
    assert copy.pdf(table).equals(fit.pdf(table))
    assert copy.bootstrap(5, seed=1).draws().equals(fit.bootstrap(5, seed=1).draws())
