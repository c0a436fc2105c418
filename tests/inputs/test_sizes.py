"""Sizes beyond their limits are refused before any work, and nothing outside the package is touched."""

import io
import os
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from cases import plain_table
from numpy.testing import assert_allclose

from mctmstat import MctmError, build_coreset, load, mctm
from mctmstat.results.storage import archive

DATA = plain_table()
# The cap makes a missing refusal a MemoryError, and the alarm a signal. Neither times the refusal itself.
CAPPED = """
import resource, signal, sys
import numpy as np
from mctmstat import *
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30, 2 * 2**30))
data = dict(zip(["y", "x", *(f"v{j}" for j in range(40))], np.random.default_rng(0).normal(size=(42, 500))))
fit = mctm("y ~ 1", data)
for call in sys.argv[1:]:
    signal.setitimer(signal.ITIMER_PROF, 5)
    try:
        eval(call)
    except MctmError as error:
        print(error)
"""
TERMS = [
    "bs(x, df=100000)",
    "ns(x, df=20000)",
    "cr(x, df=20000)",
    "cc(x, df=20000)",
    "bs(x, degree=500)",
    "poly(x, 100000)",
    "bernstein(x, 100000)",
    "bs(x, knots=list(range(10**10)))",
    "I(x + 9^9^9^9)",
    "bs(x, knots=[0] * 10**10)",
    "(. + x)^30",
    "*".join(f"v{j}" for j in range(40)),
    "s(x, k=10**9)",
]
CALLS = [
    "fit.bootstrap(10**12)",
    "fit.sample(10**10)",
    "fit.sample(10**7, data)",
    "datasets.simulate('spiral', 10**10)",
    "compare_coresets('y ~ 1', data, repeats=10**12)",
    "mctm('y ~ 1', data, order=10**9)",
    "mctm('y + x ~ 1', data, copula='mixture', components=10**9)",
    *(f"mctm('y ~ {term}', data)" for term in TERMS),
]


def run(script, *arguments, **environment):
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | environment
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    return done


def with_first_array(path, write):
    """Pack a file again, with its first array from a function of the open member."""
    with (
        zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in set(old.namelist()) - {"0.npy"}:
            new.writestr(name, old.read(name))
        with new.open("0.npy", "w", force_zip64=True) as member:
            write(member)


def claim(count):
    def write(member):
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (count,)}
        )
        for _ in range(20 * (count < 1e9)):
            member.write(bytes(8 * count // 20))

    return write


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_sizes_are_refused_within_two_gigabytes_and_five_seconds(tmp_path):
    calls = list(CALLS)
    for count in (10**11, 2 * 10**7):
        path = tmp_path / f"{count}.mctm"
        mctm("y ~ x", DATA).save(path)
        with_first_array(path, claim(count))
        calls.append(f"load({str(path)!r})")
    messages = run(CAPPED, *calls).stdout.splitlines()
    assert len(messages) == len(calls)
    words = ("limit", "may have", "too large", "claims", "must be from", "at most")
    assert [message for message in messages if not any(word in message for word in words)] == []


def test_what_would_inflate_too_far_is_saved_without_compression(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "HARMLESS_BYTES", 10**5)
    monkeypatch.setattr(archive, "MOST_INFLATION", 2)
    data = pd.concat([DATA, pd.DataFrame(np.zeros((len(DATA), 100)))], axis=1)
    build_coreset("y ~ x", data, k=500, seed=1).save(tmp_path / "coreset.mctm", keep=data.columns)
    assert load(tmp_path / "coreset.mctm").data.shape[1] == data.shape[1]


def test_columns_that_are_numbered_load_again(tmp_path):
    data = pd.DataFrame(DATA[["y", "z", "x"]].to_numpy())
    fit = mctm("Q(0) ~ Q(2)", data)
    fit.save(tmp_path / "fit.mctm")
    assert_allclose(load(tmp_path / "fit.mctm").logpdf(data), fit.logpdf(data))


def test_a_local_function_gets_advice_that_works(tmp_path):
    def bent(x):
        return x**3

    with pytest.raises(MctmError, match=r"to the data as a column and fit again\.$"):
        mctm("y ~ bent(x)", DATA).save(tmp_path / "fit.mctm")
    mctm("y ~ made", DATA.assign(made=bent(DATA["x"]))).save(tmp_path / "fit.mctm")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")
def test_a_named_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(MctmError, match="ordinary file"):
        mctm("y ~ x", DATA).save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("disabled", ["1", ""])
def test_a_fit_leaves_multiprocessing_alone_and_honours_tqdms_switch(disabled):
    script = """
import multiprocessing
from mctmstat import datasets, mctm
mctm("y1 ~ 1", datasets.simulate("spiral", 300, seed=1)).bootstrap(3, progress=True)
multiprocessing.set_start_method("spawn")
"""
    assert ("Bootstrap" in run(script, TQDM_DISABLE=disabled).stderr) == (not disabled)
