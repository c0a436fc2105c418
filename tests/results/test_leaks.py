"""Markers in what a file must not hold are searched for in every kind of file, as text and as numbers."""

import io
import os
import pickle
import re
import stat
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from mctmstat import CoresetStream, MctmError, MctmWarning, build_coreset, load, mctm

pytestmark = pytest.mark.filterwarnings("ignore:In effect few", "ignore:There are only")

FORMULA = "y1 + y2 ~ x + g + I(z > 0)"
ROWS = 900
CLUSTERS = 61  # a length that no other array has
NUMBERS = 739_000_000 + 7919 * np.arange(ROWS)
TEXTS = np.array([f"secret{number}" for number in NUMBERS], dtype=object)


@pytest.fixture(params=["text", "numbers", "categories"])
def marked(request):
    """Markers in the cluster ids, unused columns, the index, unused categories and a dropped row."""
    rng = np.random.default_rng(1)
    x, z, e1, e2 = rng.normal(size=(4, ROWS))
    members = np.r_[np.arange(CLUSTERS), rng.integers(5, CLUSTERS, ROWS - CLUSTERS)]  # five have a single row
    ids = {
        "text": TEXTS[members],
        "numbers": NUMBERS[members],
        "categories": pd.Categorical(TEXTS[members], TEXTS),
    }
    levels = ["b", TEXTS[0], "a", TEXTS[1]]
    table = pd.DataFrame({"y1": x + e1, "y2": e1 + e2, "x": x, "z": z, "id": ids[request.param]})
    table["g"] = pd.Categorical(rng.choice(["a", "b"], ROWS), levels)
    table["secret_name"] = TEXTS
    table["phone"] = NUMBERS
    table["ward"] = pd.Categorical(rng.choice(["east", "west"], ROWS), [*TEXTS[:3], "east", "west"])
    table.loc[ROWS - 1, ["y1", "y2", "g"]] = np.nan, np.nan, TEXTS[1]
    return table.set_axis(pd.Index(ids[request.param], name="secret_label"))


def found_in(content):
    """The forms in which some bytes hold a marker."""
    padded = content + bytes(8)
    words = pd.Series(np.ndarray(len(content), np.uint64, padded, strides=1).copy())  # one from each byte on
    runs = [int(digits) for digits in re.findall(rb"(?=(7\d{8}))", content)]
    forms = {
        "text": b"secret" in content or "secret".encode("utf-32-le") in content,
        "digits": np.isin(runs, NUMBERS).any(),
        "integers": words.isin(NUMBERS.view(np.uint64)).any(),
        "floats": words.isin(NUMBERS.astype(float).view(np.uint64)).any(),
        "hashes": words.isin(pd.util.hash_array(TEXTS, categorize=False)).any(),
    }
    return [form for form, is_found in forms.items() if is_found]


def unpacked(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def leaks(item, path, **options):
    item.save(path, **options)
    return found_in(b"".join(unpacked(path).values()))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.mctm"


def test_the_search_finds_markers(marked, path):
    coreset = build_coreset(FORMULA, marked, k=200, seed=1)
    assert "text" in leaks(coreset, path, keep=["secret_name"])
    assert leaks(coreset, path, keep="phone") == ["integers"]
    codes = mctm(FORMULA, marked, cluster="id")._record.information.clusters.codes
    assert found_in(codes.tobytes()) in (["floats"], ["hashes"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "jackknife"},
        {"coreset": "l2hull", "k": 300},
        {"coreset": "uniform", "k": 300, "cov_type": "jackknife"},
        {"coreset": "calibrated", "k": 150},
        {"coreset": "calibrated", "k": 150, "cov_type": "jackknife"},
    ],
    ids=str,
)
def test_a_saved_fit_holds_no_marker_and_gives_the_same_answers(marked, path, options):
    weights = pd.Series(1.0 + (marked["x"] > 0), marked.index)
    fit = mctm(FORMULA, marked, cluster="id", weights=weights, order=3, seed=1, **options)
    assert leaks(fit, path) == []
    loaded = load(path)
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.conf_int(), fit.conf_int())
    if fit.coreset is not None:
        assert_allclose(loaded.bootstrap(5, seed=1).draws(), fit.bootstrap(5, seed=1).draws())


@pytest.mark.parametrize("method", ["l2hull", "calibrated"])
@pytest.mark.parametrize("k", [200, ROWS])
@pytest.mark.filterwarnings("ignore:k=900 is not below")
def test_a_saved_coreset_holds_no_marker_and_gives_the_same_answers(marked, path, method, k):
    coreset = build_coreset(FORMULA, marked, method, k, cluster="id", order=3, seed=1)
    before = coreset.data
    assert leaks(coreset, path, keep=["ward"]) == []
    pd.testing.assert_frame_equal(coreset.data, before)
    fit, loaded = (mctm(FORMULA, marked, coreset=c, cov_type="jackknife") for c in (coreset, load(path)))
    assert_allclose(loaded.conf_int(), fit.conf_int())


def test_other_containers_leak_nothing(marked, path):
    table = marked.reset_index(drop=True)
    table.to_parquet(path.with_name("rows.parquet"))
    for data in (pl.from_pandas(table), path.with_name("rows.parquet"), lambda: [table[:400], table[400:]]):
        fit = mctm(FORMULA, data, cluster="id", coreset="calibrated", k=150, order=3, seed=1)
        assert leaks(fit, path) == []


@pytest.mark.parametrize("cluster", ["id", None])
def test_without_a_coreset_no_array_is_by_row_or_cluster(marked, path, cluster):
    fit = mctm(FORMULA, marked, cluster=cluster, cov_type="jackknife", dependence="x", order=3)
    fit.save(path)
    members = unpacked(path)
    manifest = members.pop("manifest.json").decode()
    assert "leading clusters" not in manifest
    assert "unit leverages" not in manifest
    assert load(path)._record.diagnostics.typical.size == 0
    lengths = {length for content in members.values() for length in np.load(io.BytesIO(content)).shape}
    assert not lengths & {CLUSTERS, ROWS - 1}
    assert str(load(path).summary()) == str(fit.summary())


def test_a_loaded_fit_takes_the_rest_from_data(marked, path):
    def median(fit):
        return fit.marginal("y1").quantile(0.5, {"x": 1, "z": 1, "g": "a"})

    fit = mctm(FORMULA, marked, cluster="id", cov_type="jackknife", order=3)
    fit.save(path)
    loaded = load(path)
    exact = fit.conf_int(median)
    assert_allclose(loaded.conf_int(median, data=marked), exact)
    assert_allclose(loaded.wald_test("x", data=marked), fit.wald_test("x"))
    assert_allclose(loaded.conf_int("spearman"), fit.conf_int("spearman"))
    with pytest.warns(MctmWarning, match="too cautious.*data="):
        cautious = loaded.conf_int(median)
    assert 1 < (cautious["upper"] - cautious["lower"]).item() / (exact["upper"] - exact["lower"]).item() < 1.3
    assert_allclose(
        loaded.bootstrap(5, k=150, data=marked, seed=1).draws(), fit.bootstrap(5, k=150, seed=1).draws()
    )
    with pytest.raises(MctmError, match="does not hold the rows"):
        loaded.conf_int(median, data=marked[1:])


@pytest.mark.filterwarnings("ignore:The coreset was not built for")
def test_kept_columns_serve_other_models(marked, path):
    coreset = build_coreset(FORMULA, marked, k=300, cluster="id", seed=1)
    other = FORMULA + " + ward"
    coreset.save(path)
    with pytest.raises(MctmError, match=r"arbitrary numbers.*keep="):
        mctm(FORMULA + " + id", coreset=load(path))
    with pytest.raises(MctmError, match="no longer has the ids"):
        load(path).save(path, keep="id")
    assert list(load(path).data) == ["y1", "y2", "x", "z", "id", "g"]
    with pytest.raises(MctmError, match=r"no column 'ward'.*keep="):
        mctm(other, coreset=load(path))
    coreset.save(path, keep=["ward"])
    assert_allclose(mctm(other, coreset=load(path)).conf_int(), mctm(other, coreset=coreset).conf_int())
    coreset.save(path, keep=["id"])
    assert list(load(path).data["id"]) == list(coreset.data["id"])


def test_a_check_that_passes_names_no_rows_median(marked, path):
    fit = mctm("y1 ~ x + z", marked)
    medians = fit.quantile(0.5, marked).to_numpy()
    fit.save(path)
    (check,) = [check for check in load(path)._record.diagnostics.others if "median" in check.subject]
    assert np.abs(medians - check.fitted).min() > 1e-6
    assert check.finding == check.advice == ""


def test_keep_refuses_what_it_cannot_keep(marked, path):
    with pytest.raises(MctmError, match=r"no column 'wart'.*ward"):
        build_coreset(FORMULA, marked, k=200, seed=1).save(path, keep=["wart"])
    with pytest.raises(MctmError, match="this fit has none"):
        mctm(FORMULA, marked).save(path, keep=["ward"])
    assert not path.exists()


def test_a_pickled_stream_holds_no_marker(marked, path):
    z = NUMBERS[:20]  # noqa: F841  (the caller's, and named like a column)
    cuts = np.arange(200.0)  # noqa: F841  (a formula borrows it)
    formula = "y1 + y2 ~ x + g + I(round(z).isin(cuts))"
    stream = CoresetStream(formula, 100, seed=1, cluster="id", order=3)
    unbroken = CoresetStream(formula, 100, seed=1, cluster="id", order=3)
    for table in (marked[:300], marked[300:], *[marked] * 4):  # enough for a reduction
        content = pickle.dumps(stream)
        assert found_in(content) == []
        stream = pickle.loads(content).update(table)
        unbroken.update(table)
    assert found_in(pickle.dumps(stream)) == []
    assert leaks(stream.coreset(), path) == []
    fit = mctm(formula, coreset=stream.coreset())
    assert_allclose(fit.conf_int(), mctm(formula, coreset=unbroken.coreset()).conf_int())
    assert f"{CLUSTERS} clusters" in str(fit.summary())


def test_pickled_streams_keep_the_order_of_levels_that_only_others_have(table):
    grades = pd.Categorical(pd.qcut(table["y1"], 3, labels=["low", "mid", "high"]), ordered=True)
    table = table.assign(grade=grades)
    streams = []
    for _, part in table.groupby("grade"):
        content = pickle.dumps(CoresetStream("grade + y2 ~ 1", 300, seed=1).update(part))
        assert sum(level.encode() in content for level in ("mid", "high")) <= 1
        streams.append(pickle.loads(content))
    fit = mctm("grade + y2 ~ 1", coreset=streams[2].merge(streams[0]).merge(streams[1]).coreset())
    assert "low < mid < high" in str(fit.summary())


def test_the_temporary_file_is_as_private_as_the_old_one(table, path, monkeypatch):
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(stat.S_IMODE(os.fstat(file).st_mode)))
    path.touch(0o600)
    mctm("y1 ~ 1", table).save(path)
    assert modes == [0o600]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
