import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, MODELS
from numpy.testing import assert_allclose

from mctmstat import MctmError, build_coreset, load, mctm


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.mctm"


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = change(members["manifest.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    "options", [*MODELS.values(), {"basis": "auto"}, {"cluster": "site", "weights": "w"}]
)
def test_a_saved_fit_is_the_same_fit(table, path, options):
    fit = mctm(FORMULA, table, **options)
    fit.save(path)
    loaded = load(path)
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.logpdf(table).equals(fit.logpdf(table))
    assert loaded.cov_params("model").equals(fit.cov_params("model"))
    with pytest.raises(MctmError, match="data="):
        loaded.bootstrap(5)
    assert_allclose(loaded.bootstrap(5, data=table, seed=1).draws(), fit.bootstrap(5, seed=1).draws())


def test_stateful_terms_predict_in_a_new_process(table, path):
    knots = np.array([-1.0, 1.0])  # noqa: F841  (a formula borrows it)
    sides = [
        "scale(x) + C(g, contr.sum)",
        "bs(x, knots=knots):g",
        "poly(x, 2) + cr(site, df=3) + I(np.where(w > 1, 1, 0))",
    ]
    fit = mctm(
        [f"{y} ~ {side}" for y, side in zip(["log(y1)", "y2", "y3"], sides, strict=True)],
        table,
        dependence="ns(x, 2)",
    )
    fit.save(path)
    code = f"import mctmstat; print(mctmstat.load({str(path)!r}).logpdf({table[:1].to_dict('list')})[0])"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert_allclose(float(printed), fit.logpdf(table)[0])


@pytest.mark.parametrize("method", ["l2hull", "calibrated"])
def test_a_saved_coreset_fits_and_bootstraps_without_its_data(table, path, method):
    table = table.assign(
        day=pd.date_range("2020", periods=600, tz="UTC"),
        count=table["w"].astype("Int64").where(table["w"] > 1),
        kind=table["g"].astype("category"),
    ).set_index(["site", "g"], drop=False)
    coreset = build_coreset(FORMULA, table, method, 200, seed=1)
    coreset.save(path, keep=table.columns)
    pd.testing.assert_frame_equal(load(path).data, coreset.data.set_axis(coreset.positions))
    mctm(FORMULA, coreset=load(path)).save(path)
    assert_allclose(
        load(path).bootstrap(5, seed=1).draws(), mctm(FORMULA, coreset=coreset).bootstrap(5, seed=1).draws()
    )


def test_a_file_holds_no_training_rows(table, path):
    mctm(
        FORMULA, pd.concat([table] * 100), weights=np.random.default_rng(1).random(60_000), adapt=False
    ).save(path)
    assert path.stat().st_size < 40_000


def test_the_callers_function_is_refused_and_the_old_file_kept(table, path):
    def bend(x):
        return x**3

    path.write_text("old")
    with pytest.raises(MctmError, match="bend is not among"):
        mctm("y1 ~ bend(x)", table).save(path)
    assert path.read_text() == "old"


def test_a_failed_write_keeps_the_old_file(table, path, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("no space left")

    path.write_text("old")
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        mctm(FORMULA, table).save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_damaged_and_later_files(table, path):
    mctm(FORMULA, table).save(path)
    whole = path.read_bytes()
    for content in (whole[:-30], whole[:500], b"", whole[:900] + bytes(20) + whole[920:]):
        path.write_bytes(content)
        with pytest.raises(MctmError, match="cut short, damaged"):
            load(path)
    path.write_bytes(whole)
    rewrite(path, lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(MctmError, match=r"version 99.*Upgrade"):
        load(path)


@pytest.mark.parametrize("only_first", [False, True])
@pytest.mark.parametrize(
    "code",
    [
        "I(np.save('MARK', x))",
        "I(x.to_csv('MARK'))",
        "I(open('MARK', 'w') and x)",
        "I(x.__class__)",
        "I([x for _ in x])",
    ],
)
def test_code_outside_the_allowed_functions_is_not_run(table, path, code, only_first):
    mctm("y1 ~ abs(x)", table).save(path)
    rewrite(
        path,
        lambda text: text.replace(
            "abs(x)", code.replace("MARK", str(path.parent / "mark")), 1 if only_first else -1
        ),
    )
    with pytest.raises(MctmError, match="outside the allowed functions"):
        load(path)
    assert list(path.parent.iterdir()) == [path]
