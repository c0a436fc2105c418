"""A column means the same in every container and file."""

import datetime
import json
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import assert_same_numbers, plain_table
from helpers import chunks
from numpy.testing import assert_allclose
from pandas.io.stata import StataMissingValue
from pyarrow import dataset, parquet

from mctmstat import MctmError, MctmWarning, build_coreset, load, mctm, plots

DATA = plain_table()


def in_parquet(table, folder, **options):
    table.to_parquet(folder / "table.parquet", **options)
    return folder / "table.parquet"


CONTAINERS = {
    "pandas": lambda table, folder: table,
    "arrow": lambda table, folder: pa.table(table),
    "polars": lambda table, folder: pl.from_pandas(table),
    "chunks": lambda table, folder: chunks(table),
    "parquet": in_parquet,
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_huge_ids_stay_apart(container, tmp_path):
    small = DATA.assign(site=pd.array(np.arange(len(DATA)) % 40, "Int64"))
    small.loc[0, "site"] = pd.NA
    huge = CONTAINERS[container](small.assign(k=small["k"] + 10**18, site=small["site"] + 10**18), tmp_path)
    fit, expected = (mctm("y ~ C(k)", data, cluster="site") for data in (huge, small))
    assert_same_numbers(fit, expected)
    assert_allclose(fit.bse[7:], expected.bse[7:], rtol=1e-6)
    assert_allclose(fit.cdf({"y": 0, "k": 10**18 + 2}), expected.cdf({"y": 0, "k": 2}))


def test_arrows_dictionaries_are_factors_in_their_order():
    data = DATA.assign(
        k=pd.Categorical(DATA["k"], [3, 1, 2, 4]), g=pd.Categorical(DATA["g"], ["c", "a", "b"])
    )
    expected = mctm("y + s ~ k + g", data).params
    arrow = pa.table(data)
    for other in (
        arrow,
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
        lambda: dataset.dataset(arrow).to_batches(),
    ):
        pd.testing.assert_series_equal(mctm("y + s ~ k + g", other).params, expected, atol=1e-6)


def test_a_categorical_partition_key_stays_a_factor(tmp_path):
    data = DATA.astype({"k": "category"})
    data.to_parquet(tmp_path, partition_cols=["k", "s"])
    pd.testing.assert_series_equal(mctm("y ~ k", tmp_path).params, mctm("y ~ k", data).params, atol=1e-7)
    with pytest.raises(MctmError, match=r"ordered\(s, \[\.\.\.\]\)"):
        mctm("y + s ~ 1", tmp_path)


def as_fastparquet_writes(table, folder):
    """Plain text, and pandas' record that it was an ordered categorical."""
    record = pa.table(table).schema.metadata[b"pandas"]
    plain = pa.table(table.astype({"s": object})).replace_schema_metadata({"pandas": record})
    with parquet.ParquetWriter(folder / "table.parquet", plain.schema, store_schema=False) as writer:
        writer.write_table(plain)
        writer.add_key_value_metadata({"pandas": json.dumps(json.loads(record))})
    return folder / "table.parquet"


@pytest.mark.parametrize(
    "write", [as_fastparquet_writes, lambda *given: in_parquet(*given, use_dictionary=False)]
)
def test_an_order_that_the_file_has_lost_must_be_given(write, tmp_path):
    path = write(DATA, tmp_path)
    with pytest.raises(MctmError, match=r"ordered\(s, \[\.\.\.\]\)"):
        mctm("y + s ~ 1", path)
    with pytest.raises(MctmError, match="levels="):
        mctm("y ~ C(s, contr.poly)", path)
    assert_same_numbers(mctm("y + ordered(s, ['lo', 'mid', 'hi']) ~ 1", path), mctm("y + s ~ 1", DATA))


def test_a_polars_enum_keeps_its_order_in_parquet(tmp_path):
    table = pl.from_pandas(DATA.astype({"s": str})).cast({"s": pl.Enum(["lo", "mid", "hi"])})
    table.sort("x").write_parquet(tmp_path / "table.parquet", row_group_size=100)
    assert_same_numbers(mctm("y + s ~ 1", tmp_path / "table.parquet"), mctm("y + s ~ 1", DATA))


@pytest.mark.parametrize("index", [None, "id"])
@pytest.mark.parametrize("container", ["arrow", "parquet"])
def test_the_dot_leaves_out_a_stored_index(index, container, tmp_path):
    data = DATA[["y", "x"]].sample(frac=1, random_state=0).rename_axis(index)
    assert_same_numbers(mctm("y ~ .", CONTAINERS[container](data, tmp_path)), mctm("y ~ x", data))


def test_the_dot_warns_of_an_index_from_a_csv_file(tmp_path):
    DATA[["y", "x"]].to_csv(tmp_path / "table.csv")
    with pytest.warns(MctmWarning, match="Unnamed: 0.*index_col=0"):
        assert_same_numbers(mctm("y ~ .", pd.read_csv(tmp_path / "table.csv")), mctm("y ~ x", DATA))


KEYS = {
    "g": DATA["g"],
    "dose": DATA["k"] / 2,
    "_arm": DATA["g"],
    "answer": DATA["g"].map({"a": "true", "b": "no idea", "c": "x/y"}),
    "flag": DATA["flag"],
}


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("writer", ["polars", "pandas"])
def test_partition_keys(key, writer, tmp_path):
    data = DATA[["y", "x"]].assign(**{key: KEYS[key]})
    if writer == "polars":
        pl.from_pandas(data).write_parquet(tmp_path, partition_by=key)
    else:
        data.to_parquet(tmp_path, partition_cols=[key])
    pd.testing.assert_series_equal(mctm("y ~ .", tmp_path).params, mctm("y ~ .", data).params, atol=1e-7)


def test_keys_with_leading_zeros_stay_text(tmp_path):
    data = DATA[["y"]].assign(zip=DATA["k"].map({1: "01", 2: "02", 3: "10", 4: "1"}))
    data.to_parquet(tmp_path, partition_cols=["zip"])
    pd.testing.assert_series_equal(
        mctm("y ~ C(zip)", tmp_path).params, mctm("y ~ C(zip)", data).params, atol=1e-7
    )


def test_arrows_intervals_are_levels():
    data = DATA[["y"]].assign(band=pd.cut(DATA["z"], [0, 2, 3, 9]))
    assert_same_numbers(mctm("y ~ band", pa.table(data)), mctm("y ~ band", data))


def test_dasks_text_stays_text():
    data = DATA[["y"]].assign(answer=DATA["flag"].astype(str))
    for own in (
        data,
        data.assign(answer=data["answer"].mask(data.index > 550, "Unknown").mask(data.index < 9)),
    ):
        assert "beta[y,answer[T.True]]" in mctm("y ~ answer", dd.from_pandas(own, npartitions=2)).params


def test_files_by_name_list_and_pattern(tmp_path):
    folder = tmp_path / "run=7"
    folder.mkdir()
    data = DATA[["y", "x"]]
    paths = [folder / "a.csv.parquet", folder / "b.parquet"]
    data[:300].to_parquet(paths[0])
    data[300:].to_parquet(paths[1])
    assert_same_numbers(mctm("y ~ .", paths[0]), mctm("y ~ x", data[:300]))
    for source in (paths, folder, str(folder / "*.parquet")):
        assert_same_numbers(mctm("y ~ .", source), mctm("y ~ x", data))
    (folder / "_delta_log").mkdir()
    for source in (folder, tmp_path, str(folder / "*.parquet")):
        with pytest.raises(MctmError, match="Delta Lake"):
            mctm("y ~ x", source)


def test_arrow_backed_columns_in_pandas_and_dask():
    plain = DATA[["y", "z", "g", "flag"]].round(3).astype({"flag": "boolean"})
    plain.loc[:5, "flag"] = pd.NA
    decimals = pa.array([Decimal(f"{z:.3f}") for z in plain["z"]])
    views = pa.array(plain["g"].tolist(), pa.string_view())
    backed = plain.assign(z=pd.arrays.ArrowExtensionArray(decimals), g=pd.arrays.ArrowExtensionArray(views))
    as_objects = plain.assign(
        z=backed["z"], flag=plain["flag"].astype(object).where(plain["flag"].notna(), None)
    )
    expected = mctm("y ~ z + g + flag", plain).params
    for data in (backed, lambda: [backed], dd.from_pandas(as_objects, npartitions=3)):
        pd.testing.assert_series_equal(mctm("y ~ z + g + flag", data).params, expected, atol=1e-7)


def test_coresets_of_unusual_columns(tmp_path):
    swapped = pd.DataFrame({name: DATA[name].to_numpy().astype(">f8") for name in ("y", "x", "z")})
    wide = (
        pl.from_pandas(DATA[["y", "x"]])
        .with_columns(big=pl.lit(2**70, pl.Int128), star=1)
        .rename({"star": "*"})
    )
    expected = build_coreset("y ~ x", DATA, k=100, seed=1)
    for data in (swapped, wide):
        build_coreset("y ~ x", data, k=100, seed=1).save(tmp_path / "coreset.mctm", keep=data.columns)
        loaded = load(tmp_path / "coreset.mctm")
        assert list(loaded.data) == list(data.columns)
        assert_allclose(loaded.data["x"], expected.data["x"])
    assert loaded.data["big"].iloc[0] == 2**70


@pytest.mark.parametrize("container", ["pandas", "polars", "arrow"])
def test_a_coreset_keeps_decimals_dates_and_zones(container, tmp_path):
    stamps = pd.date_range("2021-10-25", periods=len(DATA), freq="h", tz="Europe/Berlin")
    data = DATA[["y", "x"]].assign(
        price=[Decimal(f"{z:.2f}") for z in DATA["z"]], day=stamps.date, stamp=stamps
    )
    coreset = build_coreset("y ~ x + price", CONTAINERS[container](data, tmp_path), k=100, seed=1)
    coreset.save(tmp_path / "coreset.mctm", keep=["day", "stamp"])
    for own in (coreset, load(tmp_path / "coreset.mctm")):
        expected = data.iloc[own.positions]
        assert own.data["price"].tolist() == expected["price"].tolist()
        assert own.data["stamp"].tolist() == expected["stamp"].tolist()
        assert str(own.data["stamp"].dt.tz) == "Europe/Berlin"
        assert own.data["day"].tolist() == expected["day"].tolist()
        assert type(own.data["day"].iloc[0]) is datetime.date
        assert np.isfinite(mctm("y ~ price + x", coreset=own).params).all()


def test_equal_values_are_the_same_rows():
    data = DATA.assign(x=DATA["x"].mask(DATA["k"] == 1, 0.0), y2=DATA["y2"].mask(DATA["k"] == 2))
    fit = mctm("y + y2 ~ x", data, missing="integrate")
    other = data.assign(
        x=np.where(data["x"] == 0, -0.0, data["x"]), y2=np.where(data["y2"].isna(), -np.nan, data["y2"])
    )
    assert fit.bootstrap(2, data=other).n_failed == 0


def test_an_edited_table_spoils_only_the_plots_that_read_it():
    data = DATA.copy()
    fit = mctm("y ~ x", data)
    data["x"] *= 2
    assert fit.bootstrap(3, seed=1).draws().equals(mctm("y ~ x", DATA).bootstrap(3, seed=1).draws())
    with pytest.raises(MctmError, match="has changed"):
        plots.worm(fit, by="x")


def test_a_transport_files_bytes_and_zeros():
    data = DATA.assign(g=DATA["g"].map(str.encode).astype(object), cnsr=np.where(DATA["flag"], 1, 16.0**-65))
    assert "beta[y,g[T.b]]" in mctm("y ~ g", data).params
    for formula in ("Surv(t, cnsr == 0) ~ 1", "Surv(t, cnsr) ~ 1", "y ~ I(cnsr > 0)"):
        with pytest.raises(MctmError, match=r"tiny value 5\.4e-79"):
            mctm(formula, data)
    assert mctm("Surv(t, cnsr == 0) ~ 1", data.round(12)).converged


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.set_index("x"), "its index.*reset_index"),
        (pd.concat({"first": DATA}, axis=1), "several levels"),
        (DATA.assign(x=DATA["x"].astype(object).mask(DATA["k"] == 1, StataMissingValue(101))), "Stata"),
        (DATA.assign(x=DATA["x"].mask(DATA.index == 3, 1e200)), r"1e\+200.*too large"),
    ],
)
def test_a_table_that_cannot_be_used_says_why(data, message):
    with pytest.raises(MctmError, match=message):
        mctm("y ~ x", data)


def test_dask_is_no_newdata():
    with pytest.raises(MctmError, match=r"newdata must be in memory.*compute\(\)"):
        mctm("y ~ x", DATA).cdf(dd.from_pandas(DATA, npartitions=2))
