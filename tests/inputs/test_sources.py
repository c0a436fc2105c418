"""Parquet, chunks and Dask give the fit that a table in memory gives."""

import os
import pickle
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster, get_worker
from helpers import assert_same_fit, chunks, correlated, half_widths
from numpy.testing import assert_allclose

from mctmstat import CoresetStream, MctmError, MctmWarning, build_coreset, load, mctm
from mctmstat.inputs.sources import reading
from mctmstat.inputs.sources.part_survey import Limits
from mctmstat.inputs.sources.sketch import Sketch

FORMULA = "y1 + y2 ~ scale(x) + g"


@pytest.fixture(scope="module")
def large():
    """Sorted, with missing values, and with a level that only the last rows have."""
    rng = np.random.default_rng(1)
    data = correlated(30_000, 0.5, seed=2).assign(
        x=rng.gamma(2, size=30_000), g=rng.choice(["b", "c"], 30_000)
    )
    data = data.assign(
        y1=np.exp(data["y1"] / 2 + data["x"] / 9),
        w=rng.integers(0, 4, 30_000),
        site=rng.integers(200, size=30_000),
        unused="?",
    )
    data = data.sort_values("x", ignore_index=True)
    data.loc[29_980:, "g"] = "a"
    data.loc[::101, "y2"] = np.nan
    return data


@pytest.fixture(scope="module")
def in_memory(large):
    return cache(lambda **options: mctm(FORMULA, large, **options))


def chunks_of(data, size):
    return lambda: (data[start : start + size] for start in range(0, len(data), size))


def parquet_file(data, folder):
    data.to_parquet(folder / "all.parquet", row_group_size=7000)
    return folder / "all.parquet"


def hive_folder(data, folder):
    data.to_parquet(folder / "hive", partition_cols=["g"])
    (folder / "hive" / "_SUCCESS").touch()
    return str(folder / "hive")


def csv_chunks(data, folder):
    data.to_csv(folder / "all.csv", index=False)
    return lambda: pd.read_csv(folder / "all.csv", chunksize=9000)


SOURCES = {
    "file": parquet_file,
    "hive": hive_folder,
    "csv": csv_chunks,
    "uneven": lambda data, _: (
        lambda: [pd.DataFrame(), data[:1], data[:0], data[1:2], data[2:11_000].to_dict("list"), data[11_000:]]
    ),
    "categories": lambda data, _: (
        lambda: (chunk.astype({"g": "category"}) for chunk in chunks_of(data, 8000)())
    ),
    "dask": lambda data, _: dd.from_pandas(data, npartitions=11),
}


@pytest.mark.parametrize("labels", [None, ["low", "mid", "high"], [1, 2, 3]])
def test_ordinal_levels_survive_every_source(table, tmp_path, labels):
    data = table.assign(
        grade=pd.cut(table["y2"], [-9, -0.5, 0.7, 9], labels=labels),
        flag=table["site"] > 20,
        dose=table["w"].astype("category"),
    )
    formula = "y1 + grade ~ dose"
    fit = mctm(formula, data)
    assert_same_fit(mctm(formula, chunks(data)), fit, 1e-5)
    with pytest.warns(MctmWarning, match="all the rows"):
        assert_allclose(
            mctm(formula, coreset=CoresetStream(formula, 700).update(data).coreset()).llf, fit.llf
        )
    if labels:
        data.to_parquet(tmp_path, partition_cols=["flag"])
        assert_allclose(
            mctm(f"{formula} + flag", tmp_path).pdf(data),
            mctm(f"{formula} + flag", data).pdf(data),
            rtol=1e-6,
        )


def test_parts_must_agree_on_an_ordinal_order(table):
    data = table.assign(grade=pd.cut(table["y2"], [-9, -0.5, 0.7, 9], labels=["low", "mid", "high"]))
    one_as_text = chunks(data, lambda number, part: part.astype({"grade": str}) if number == 1 else part)
    assert_same_fit(mctm("y1 + grade ~ 1", one_as_text), mctm("y1 + grade ~ 1", data), 1e-5)
    reordered = chunks(
        data,
        lambda number, part: part.assign(
            grade=part["grade"].cat.reorder_categories(np.roll(["low", "mid", "high"], number))
        ),
    )
    own_level = [
        part.assign(grade=part["grade"].cat.remove_unused_categories()) for _, part in data.groupby("grade")
    ]
    for source in (reordered, lambda: own_level):
        with pytest.raises(MctmError, match="do not agree on one order"):
            mctm("y1 + grade ~ 1", source)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.filterwarnings("ignore:In effect few")  # the last level is rare
def test_every_source_gives_the_fit_in_memory(large, in_memory, tmp_path, source):
    options = {"weights": "w", "cluster": "site"}
    if source not in ("file", "uneven", "dask"):  # the others differ only in how they are read
        options["copula"] = "gaussian"
    data = SOURCES[source](large, tmp_path)
    fit, memory = mctm(FORMULA, data, **options), in_memory(**options)
    assert_same_fit(fit, memory)
    assert fit.summary().tables["model"].loc["Rows"].equals(memory.summary().tables["model"].loc["Rows"])
    options |= {"missing": "drop", "copula": "gaussian"}  # so that the checks draw nothing
    fit, memory = mctm(FORMULA, data, **options), in_memory(**options)
    assert_allclose(
        fit.summary().tables["margins"]["gap"], memory.summary().tables["margins"]["gap"], atol=1e-6
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y1 + y2 ~ bs(x, df=5) + C(w)", {"warp": None, "support": "range"}),
        ("log(y1) + y2 ~ poly(x, 2):g", {"link": "logit", "dependence": "ns(x, 2)", "scale": "center(x)"}),
        ("y1 + y2 ~ I(x > 2)", {"strata": "x", "basis": "spline", "order": 4}),
    ],
)
@pytest.mark.filterwarnings("ignore:In effect few")  # the last level is rare
def test_general_models_from_chunks(large, formula, options):
    options = options | {"adapt": False, "missing": "drop", "cov_type": "sandwich"}
    assert_same_fit(mctm(formula, chunks_of(large, 7000), **options), mctm(formula, large, **options), 1e-5)


def test_grouped_quantiles_keep_range_moments_and_likelihood(large, monkeypatch, spy):
    monkeypatch.setattr(reading, "LIMITS", Limits(exact_values=2048, uniform_rows=1000))
    merged = spy(Sketch, "__add__")
    options = {"warp": None, "support": "range"}
    assert_same_fit(
        mctm(FORMULA, chunks_of(large, 1000), adapt=False, **options),
        mctm(FORMULA, large, adapt=False, **options),
        1e-6,
    )
    assert any(call.result.lost_squares for call in merged)  # values were grouped


def test_a_sketch_of_sorted_parts_has_small_rank_errors():
    values = np.sort(np.r_[np.random.default_rng(1).lognormal(size=400_000), np.ones(100_000)])
    parts = [Sketch.of(part, np.ones(len(part)), 4096) for part in np.split(values, 250)]
    sketch = sum(parts[1:], parts[0])
    assert len(sketch.values) < 4096
    assert sketch.weights[sketch.values == 1] > 99_000
    ranks = np.searchsorted(values, sketch.values, side="right")
    assert np.abs(ranks - np.cumsum(sketch.weights)).max() < 0.002 * len(values)


@pytest.mark.parametrize(
    ("source", "method"),
    [("file", method) for method in ("l2hull", "l2", "uniform", "ridge", "rootl2", "calibrated")]
    + [("dask", method) for method in ("l2hull", "uniform", "calibrated")],
)
def test_coresets_of_a_source(large, in_memory, tmp_path, source, method):
    data, full = SOURCES[source](large, tmp_path), in_memory()
    copula = "auto" if method in ("l2hull", "calibrated") else "gaussian"  # the others choose as l2hull does
    fit = mctm(FORMULA, data, coreset=method, k=400, seed=1, copula=copula)
    assert len(fit.coreset) <= 400
    assert_allclose(fit.coreset.data["y2"], large["y2"].iloc[fit.coreset.positions])
    assert set(fit.coreset.data["g"]) == {"a", "b", "c"}
    assert_allclose(fit.llf, fit.loglik(large).sum())
    gap = fit.conf_int("correlation")["estimate"] - full.conf_int("correlation")["estimate"]
    assert abs(gap.iloc[0]) < (
        1e-7 if method == "calibrated" else 2 * half_widths(fit.conf_int("correlation"))[0]
    )


def test_the_number_of_passes(large):
    calls = []

    def counted():
        calls.append(1)
        return chunks_of(large, 10_000)()

    # The rare level calls for the jackknife, which a calibrated coreset takes a pass for.
    for options, passes in [({}, 2), ({"coreset": "l2hull"}, 3), ({"coreset": "calibrated"}, 5)]:
        calls.clear()
        mctm(FORMULA, counted, k=500 if options else None, seed=1, adapt=False, missing="drop", **options)
        assert len(calls) == passes


def test_bootstrap_save_and_pickle_of_a_source_fit(large, tmp_path):
    source = chunks_of(large, 10_000)
    fit = mctm(FORMULA, source)
    with pytest.raises(MctmError, match="k=500"):
        fit.bootstrap(10)
    fit.save(tmp_path / "fit")
    assert pickle.loads(pickle.dumps(fit)).bse.equals(fit.bse)
    for boot in (
        fit.bootstrap(300, k=300, seed=1),
        load(tmp_path / "fit").bootstrap(300, k=300, data=parquet_file(large, tmp_path), seed=1),
    ):
        assert_allclose(
            half_widths(boot.conf_int("correlation", method="normal")),
            half_widths(fit.conf_int("correlation")),
            rtol=0.12,
        )
    coreset = build_coreset(FORMULA, source, k=300, seed=1)
    coreset.save(tmp_path / "coreset")
    assert np.isfinite(mctm(FORMULA, large, coreset=load(tmp_path / "coreset")).llf)


def test_faulty_chunks_are_named(large):
    spent, rng = iter([large[:100], large[100:]]), np.random.default_rng(1)
    for source, message in [
        (lambda: spent, "iterator is spent"),
        (lambda: [large[:100], large[100:].drop(columns="x")], "chunk 2 .* lacks 'x'"),
        (lambda: [large[:100], large[100:].assign(x="n/a")], "In chunk 2: .*'x' holds text such as 'n/a'"),
        (
            lambda: [large[:100], large[100:].assign(g=7)],
            "'g' holds numbers in chunk 2, but text such as 'b' in chunk 1",
        ),
        (lambda: [large[:100], large[100:].assign(y1=np.inf)], "In chunk 2: .*'y1' is infinite"),
        (lambda: [large.assign(y2=rng.normal(size=len(large)))], "has changed"),
        (lambda: large, "iterator of tables"),
        (lambda: [], "no rows"),
        (iter([large]), "only once"),
        ("data.csv", "chunksize"),
        ("nowhere.parquet", "no Parquet file"),
    ]:
        with pytest.raises(MctmError, match=message):
            mctm(FORMULA, source)


@pytest.mark.parametrize("number", [0, 2])
@pytest.mark.parametrize("damage", ["cut", "empty", "zeroed", "other_columns"])
def test_a_damaged_parquet_part_is_named(large, tmp_path, damage, number):
    for i, part in enumerate(chunks_of(large, 10_000)()):
        part.to_parquet(tmp_path / f"part{i}.parquet")
    path = tmp_path / f"part{number}.parquet"
    whole = path.read_bytes()
    if damage == "other_columns":
        large.drop(columns="x").to_parquet(path)
    else:
        path.write_bytes(
            {"cut": whole[:-100], "empty": b"", "zeroed": whole[:4] + bytes(5000) + whole[5004:]}[damage]
        )
    with pytest.raises(MctmError, match=f"part{number}.parquet"):
        mctm(FORMULA, tmp_path)


def test_a_killed_worker_changes_nothing(large, in_memory, tmp_path):
    def read(number, visits, fatal_visit):
        """Runs on a worker, which it kills once, in the middle of the second pass."""
        get_worker()
        if number == 3:
            with open(visits, "a") as file:
                file.write(".")
            if os.path.getsize(visits) == fatal_visit:
                os._exit(1)
        return pd.read_parquet(tmp_path / "all.parquet")[5000 * number : 5000 * (number + 1)]

    parquet_file(large, tmp_path)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        calm, troubled = (
            mctm(
                FORMULA,
                dd.from_map(read, range(6), args=(tmp_path / name, fatal), meta=large[:0]),
                coreset="calibrated",
                k=200,
                seed=1,
                copula="gaussian",
            )
            for name, fatal in [("calm", 0), ("troubled", 2)]
        )
    assert (tmp_path / "troubled").stat().st_size > (tmp_path / "calm").stat().st_size
    assert troubled.params.equals(calm.params)
    assert troubled.bse.equals(calm.bse)
    assert_same_fit(calm, in_memory(copula="gaussian"), 1e-6)
