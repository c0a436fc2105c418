import numpy as np
import pytest
from numpy.testing import assert_allclose

from mctmstat import MctmError, MctmWarning, build_coreset, datasets, load, mctm


def test_a_coreset_with_gaps_serves_a_model_that_drops_them(table, tmp_path):
    table = table.assign(y2=table["y2"].mask(table["y1"] > 1.3))
    coreset = build_coreset("y1 + y2 ~ 1", table, k=300, seed=1)
    full = mctm("y2 ~ 1", table)
    fit = mctm("y2 ~ 1", coreset=coreset)
    assert_allclose(fit.nobs, full.nobs, rtol=0.1)
    assert_allclose(fit.quantile(0.5), full.quantile(0.5), atol=0.15)
    assert mctm("y2 ~ 1", table, coreset=coreset).nobs == full.nobs
    fit.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").bse, fit.bse)


def test_a_coreset_does_not_stand_for_other_rows():
    people = datasets.nhanes()
    narrow, wide = (
        build_coreset(f"weight_kg + height_cm {more} ~ 1", people, k=300, seed=1, missing="drop")
        for more in ("+ hba1c", "")
    )
    with pytest.warns(MctmWarning, match="also complete in 'hba1c'"):
        mctm("weight_kg + height_cm ~ 1", coreset=narrow)
    with pytest.warns(MctmWarning), pytest.raises(MctmError, match="does not stand for"):
        mctm("weight_kg + height_cm ~ 1", people, coreset=narrow)
    with pytest.raises(MctmError, match="lack a value"):
        mctm("weight_kg + height_cm ~ hba1c", coreset=wide)
    with pytest.warns(MctmWarning, match="not built for 'sex'"):
        mctm("weight_kg + height_cm ~ sex", coreset=wide)


def test_options_given_with_a_coreset(table):
    coreset = build_coreset("y1 + y2 ~ 1", table, k=200, order=3, seed=1)
    assert mctm("y1 + y2 ~ 1", coreset=coreset, order={"y1": 2}).summary().tables["margins"][
        "order"
    ].tolist() == [2, 3]


def test_a_sampled_coreset_lends_the_full_datas_basis_to_another_model(table):
    coreset = build_coreset("y1 + y2 ~ scale(x) + g", table, k=300, order=4, seed=1)
    fit, full = (
        mctm("y2 ~ scale(x)", coreset=coreset, link="logit"),
        mctm("y2 ~ scale(x)", table, order=4, link="logit"),
    )
    columns = ["order", "support_low", "support_high"]
    assert fit.summary().tables["margins"][columns].equals(full.summary().tables["margins"][columns])
    assert (np.abs(fit.params - full.params) < 3 * fit.bse).all()
    assert len(mctm("y2 ~ 1", coreset=coreset, order=6).params) == 7


def test_a_calibrated_coreset_refuses_another_model(table):
    coreset = build_coreset("y1 + y2 ~ x", table, "calibrated", 100, order=4, seed=1)
    assert mctm("y1+y2~x", coreset=coreset, order=4).converged
    for formula, options in [
        ("y1 + y2 ~ 1", {}),
        ("y1 + y2 ~ x", {"order": 6}),
        ("y1 + y2 ~ x", {"link": "logit"}),
    ]:
        with pytest.raises(MctmError, match="calibrated to one model"):
            mctm(formula, coreset=coreset, **options)
    with pytest.raises(MctmError, match="not the table"):
        mctm("y1 + y2 ~ x", table[1:], coreset=coreset)


@pytest.mark.parametrize(
    "option", [{"scale": "x"}, {"strata": "g"}, {"fixed": {"beta[y1,x]": 0}}, {"support": "range"}]
)
def test_an_explicit_none_undoes_the_coresets_option(table, option):
    coreset = build_coreset("y1 + y2 ~ x", table, k=300, order=3, seed=1, **option)
    plain = mctm("y1 + y2 ~ x", table, order=3)
    lent = mctm("y1 + y2 ~ x", coreset=coreset)
    undone = mctm("y1 + y2 ~ x", coreset=coreset, **dict.fromkeys(option))

    def outline(fit):
        supports = fit.summary().tables["margins"]["support_low"].tolist()
        return list(fit.params.index), (fit.bse > 0).tolist(), supports

    assert outline(undone) == outline(plain)
    assert outline(lent) == outline(mctm("y1 + y2 ~ x", table, order=3, **option))
    assert outline(lent) != outline(plain)


def test_another_model_keeps_the_margins_that_were_chosen(table):
    chosen = build_coreset("y1 + y2 ~ 1", table, k=200, basis="auto", seed=1)
    again = mctm("y1 + y2 ~ 1", coreset=chosen, basis="auto")
    assert again.params.equals(mctm("y1 + y2 ~ 1", coreset=chosen).params)
    assert mctm("y1 + y2 ~ x", coreset=chosen)._design.choices.margins == again._design.choices.margins


def test_a_lent_response_may_not_be_entirely_censored(table):
    coreset = build_coreset("y1 ~ 1", table, k=200, seed=1)
    with pytest.raises(MctmError, match="entirely censored"):
        mctm("Surv(y1, y1 < 0) ~ 1", coreset=coreset)
