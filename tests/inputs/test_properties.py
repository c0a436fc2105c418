"""Random tables, formulas and damage. MCTMSTAT_TRIALS multiplies the number of trials."""

import io
import json
import os
import warnings
import zipfile
from collections import Counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import plain_table
from helpers import chunks
from numpy.testing import assert_allclose

from mctmstat import Fit, MctmError, MctmWarning, build_coreset, load, mctm

TRIALS = int(os.environ.get("MCTMSTAT_TRIALS", "1"))
NAMES = ["1", "Intercept", "a b", "x:z", "class", "größe", "C", "I(x)", "a.b", "np", "2nd", "%", "_v1_", "s"]
LEVELS = ["__other__", "%", "a b", "NA", "None", "a'b", "[T.x]", "ß", "x/y", "true", "a=b", "-"]
NUMBERS = ["float64", "float32", "Float64", "int32", "Int16", "uint8", "double[pyarrow]"]


def awkward_table(rng):
    """Two responses, the second ordinal, and covariates: a number, text, a categorical and a boolean."""
    n = 400
    levels = rng.choice(LEVELS, 6, replace=False).tolist()
    number = pd.Series(rng.integers(0, 60, n)).astype(rng.choice(NUMBERS))
    columns = [
        pd.Series(number.to_numpy(float) / 30 + rng.normal(size=n)),
        pd.Series(pd.Categorical(rng.choice(levels[:3], n), levels[:3], ordered=True)),
        number,
        pd.Series(rng.choice(["plain", *levels[3:5]], n), dtype=rng.choice(["object", "string"])),
        pd.Series(pd.Categorical(rng.choice(levels[3:], n), levels[3:], ordered=True)),
        pd.Series(rng.random(n) < 0.5, dtype=rng.choice(["bool", "boolean", "object"])),
    ]
    can_be_null = [str(column.dtype) not in ("int32", "uint8", "bool") for column in columns]
    columns = [
        own.mask(rng.random(n) < 0.03) if can else own for own, can in zip(columns, can_be_null, strict=True)
    ]
    return pd.DataFrame(dict(zip(rng.choice(NAMES, 6, replace=False).tolist(), columns, strict=True)))


def in_polars(table):
    enums = {
        name: pl.Enum(own.cat.categories.tolist()) for name, own in table.items() if own.dtype == "category"
    }
    return pl.from_pandas(table).cast(dict.fromkeys(enums, pl.String)).cast(enums)


@pytest.mark.filterwarnings("ignore:The levels .* differ only in spelling", "ignore:k=400 is not")
@pytest.mark.parametrize("seed", range(2 * TRIALS))
def test_every_container_gives_the_same_fit_and_file(seed, tmp_path):
    table = awkward_table(np.random.default_rng(seed))
    y, grade, x, text, ranked, flag = (f"`{name}`" for name in table)
    middle = table.iloc[:, 4].cat.categories[1]
    formula = f"{y} + {grade} ~ I(({x} / 9)^2) * {flag} + {text} + {ranked} + {x}:C({ranked} > {middle!r})"
    table.to_parquet(tmp_path / "table.parquet", row_group_size=150)
    tables = [table, pa.table(table), in_polars(table), dict(table.items())]
    sources = [chunks(table), tmp_path / "table.parquet", dd.from_pandas(table, npartitions=3)]
    expected = mctm(formula, table, order=2)
    densities = expected.logpdf(table[:30])

    for place, data in enumerate(tables + sources):
        mctm(formula, data, order=2).save(tmp_path / "fit.mctm")
        fit = load(tmp_path / "fit.mctm")
        pd.testing.assert_series_equal(fit.params, expected.params, atol=1e-6, obj=f"container {place}")
        assert_allclose(fit.logpdf(tables[place % len(tables)])[:30], densities, atol=1e-6)
        build_coreset(formula, data, k=400, order=2).save(tmp_path / "coreset.mctm")
        refit = mctm(formula, coreset=load(tmp_path / "coreset.mctm"), order=2)
        pd.testing.assert_series_equal(refit.params, expected.params, atol=1e-6, obj=f"coreset {place}")


DATA = plain_table()[:150].assign(
    holed=lambda table: table["z"].mask(table["k"] == 1),
    date=lambda table: pd.Timestamp("2020-01-01") + pd.to_timedelta(table["k"] * 40, "D"),
)
# Each capital letter in angle brackets is replaced by one of its own forms.
GRAMMAR = {
    "F": ["<L> ~ <S>"] * 8 + ["<L> + <L> ~ <S>", "cbind(<L>, <L>) ~ <S>"],
    "L": ["y"] * 9
    + ["y2", "t", "s", "<E>", "Surv(t, <E>)", "Surv(<E>, t, flag)", "Interval(<E>, <E>)", "Count(<E>)"]
    + ["ordered(<E>)", "<C>^2", "Surv(<E>, flag, type='left')"],
    "S": ["<T>"] * 6 + ["<S> + <T>"] * 4 + ["<T> * <T>", "<T>:<T>", "<T> / <T>", "(<S>)^2", "<S> - <T>", "."]
    + ["0 + <T>", "1", "<T> %in% <T>"],
    "T": ["<C>"] * 12 + ["I(<E>)"] * 6 + ["<K>"] * 8
    + ["s(<E>)", "s(<C>, by=<C>)", "s(<C>, k=<N>, period=<N>)", "offset(<E>)", "{<E>}"],
    "K": [
        *("C(<E>)", "factor(<E>, <A>)", "C(<C>, contr.sum)", "C(<C>, contr.treatment(<N>))", "scale(<E>)"),
        *("center(<E>)", "poly(<E>, <N>)", "bs(<E>, df=<N>)", "bs(<C>, knots=<A>, degree=<N>)"),
        *("ns(<C>, knots=<A>)", "cr(<E>, df=<N>)", "cc(<E>, df=<N>)", "bernstein(<E>, <N>)", "log(<E>)"),
        *("log(<E>, <N>)", "sqrt(<E>)", "exp(<E>)", "ifelse(<E>, <E>, <E>)", "pmin(<E>, <E>)", "is.na(<E>)"),
        *("as.numeric(<E>)", "relevel(<E>, <N>)", "cut(<E>, <A>)", "interaction(<E>, <C>)"),
        *("round(<E>)", "np.where(<E>, <N>, <E>)", "C(date.dt.month)", "ns(<E>, <N>)", "<C>.fillna(<N>)"),
    ],
    "E": ["<C>"] * 14 + ["<K>", "<K>", "(<E>)", "!<E>", "-<E>", "<E> %in% <A>", "<N>"]
    + ["<E> <O> <E>", "<E> <O> <N>"] * 3,
    "C": ["x", "z", "z", "k", "g", "h", "s", "flag", "holed", "date", "`x`"],
    "N": ["0", "1", "2", "3", "4", "4", "5", "0.5", "-1", "'a'", "'lo'", "TRUE", "Inf", "1e300"],
    "A": ["c(<N>, <N>)", "c(2, 3)", "c('a', 'b', 'c')", "c(-Inf, 2, Inf)", "[]", "<N>"],
    "O": ["+", "-", "*", "/", "^", ">", "==", "!=", "&", "|", "%%"],
}  # fmt: skip


def random_formula(rng):
    text = "<F>"
    while starts := [text.index(f"<{name}>") for name in GRAMMAR if f"<{name}>" in text]:
        forms = GRAMMAR[text[min(starts) + 1]]
        form = forms[rng.integers(len(forms)) if len(text) < 120 else 0]
        text = text[: min(starts)] + form + text[min(starts) + 3 :]
    if rng.random() < 0.1:  # a slip of the finger
        place = rng.integers(len(text))
        text = text[:place] + rng.choice(list("()[],.`'~|^=+ ")) + text[place + rng.integers(2) :]
    return text


def use(fit, path):
    repr(fit.summary())
    fit.logpdf(DATA[:5])
    fit.save(path)
    assert_allclose(load(path).params, fit.params)


def outcomes_of(trials):
    """Their counts. Each trial is its description and a function, which may raise only an MctmError."""
    outcomes = Counter()
    faults = []
    for description, trial in trials:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MctmWarning)
                trial()
            outcomes["result"] += 1
        except MctmError:
            outcomes["refused"] += 1
        except Exception as error:
            faults.append(f"{description}: {error!r:.150}")
    print(dict(outcomes), *faults, sep="\n")
    assert not faults
    return outcomes


@pytest.mark.parametrize("seed", range(2))
def test_a_random_formula_gives_a_result_or_our_error(seed, tmp_path):
    rng = np.random.default_rng(seed)

    def trial():
        formula = random_formula(rng)
        data = DATA if rng.random() < 0.7 else lambda: [DATA[:70], DATA[70:]]
        label = "a table" if data is DATA else "chunks"
        return f"{formula} on {label}", lambda: use(mctm(formula, data, order=2), tmp_path / "fit.mctm")

    outcomes = outcomes_of(trial() for _ in range(120 * TRIALS))
    assert min(outcomes.values()) > 10 * TRIALS


def with_damaged_bytes(saved, rng):
    damaged = bytearray(saved)
    start = rng.integers(len(saved))
    stop = start + rng.choice([1, 1, 8, len(saved)])
    damaged[start:stop] = rng.bytes(rng.choice([0, 1, 8]))
    return bytes(damaged)


def with_damaged_manifest(saved, rng):
    """Packed again, so that the archive itself is sound."""
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(saved)) as old, zipfile.ZipFile(packed, "w") as new:
        node = manifest = json.loads(old.read("manifest.json"))
        while True:
            key = list(node)[rng.integers(len(node))] if isinstance(node, dict) else rng.integers(len(node))
            if not (isinstance(node[key], dict | list) and node[key]) or rng.random() < 0.05:
                break
            node = node[key]
        node[key] = [None, -1, 10**12, "text", [], {}, {"array": 0}, {"same": 0}][rng.integers(8)]
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "manifest.json" else old.read(name))
    return packed.getvalue()


@pytest.mark.parametrize("damage", [with_damaged_bytes, with_damaged_manifest])
def test_a_damaged_file_is_refused_or_gives_the_same_fit(damage, tmp_path):
    rng = np.random.default_rng(0)
    path = tmp_path / "damaged.mctm"
    formula = "y + s ~ bs(x, df=4) + g"
    coreset = build_coreset(formula, plain_table(), k=300, seed=1, order=2)
    fit = mctm(formula, coreset=coreset)
    files = []
    for item in (fit, coreset):
        item.save(path)
        files.append(path.read_bytes())

    def trial():
        path.write_bytes(damage(files[rng.integers(2)], rng))
        loaded = load(path)
        assert_allclose((loaded if isinstance(loaded, Fit) else mctm(formula, coreset=loaded)).bse, fit.bse)

    assert outcomes_of((place, trial) for place in range(150 * TRIALS))["refused"] > 100 * TRIALS
