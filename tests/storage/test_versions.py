"""Files of every format version open whole, and the format cannot change unnoticed."""

import json
import zipfile
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from saved.write import answers_of

from mctmstat import MctmError, load
from mctmstat.model.model import Model
from mctmstat.storage import migrations, schema
from mctmstat.storage.migrations import current_version
from mctmstat.tables.fingerprints import Fingerprint, fingerprint_of

SAVED = Path(__file__).parents[1] / "saved"
SAMPLES = sorted(SAVED.glob("*/*.mctm"))
every_sample = pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")


def assert_answers_as_when_saved(item, sample):
    found = answers_of(item, sample.stem)
    for name, expected in json.loads(sample.with_suffix(".json").read_text()).items():
        assert_allclose(found[name], expected, rtol=1e-5, atol=1e-4 if name == "cdf" else 1e-7, err_msg=name)


@every_sample
def test_files_of_every_format_version_open_whole(sample):
    assert_answers_as_when_saved(load(sample), sample)


@every_sample
def test_an_old_file_can_be_saved_again(sample, tmp_path):
    load(sample).save(tmp_path / "again.mctm")
    assert_answers_as_when_saved(load(tmp_path / "again.mctm"), sample)


def test_every_format_version_has_samples():
    versions = {f"version{version}" for version in range(1, current_version() + 1)}
    assert {sample.parent.name for sample in SAMPLES} == versions


def saved_fields(path):
    """The names of the fields of each kind of record in a file."""
    found = {}

    def note(node):
        if "record" in node:
            found[node["record"]] = sorted(node["fields"])
        return node

    with zipfile.ZipFile(path) as archive:
        json.loads(archive.read("manifest.json"), object_hook=note)
    return found


def test_the_records_are_those_of_the_current_versions_samples():
    """A field that is added, renamed or dropped fails here, until there is a new version with samples."""
    in_samples = {}
    for sample in SAVED.glob(f"version{current_version()}/*.mctm"):
        in_samples |= saved_fields(sample)
    records = schema.records()
    assert set(in_samples) >= set(schema.RECORDS)
    assert in_samples == {name: sorted(records[name].names) for name in in_samples}


def test_every_field_is_saved_or_declared_transient():
    unsaved = {}
    for name, record in schema.records().items():
        left_out = {field.name for field in fields(record.kind)} - set(record.names)
        if left_out:
            unsaved[name] = left_out
    assert unsaved == {"fit": {"dataset", "known_llf"}, "solution": {"hessian"}, "expression": {"code"}}
    assert "llf" in schema.records()["fit"].names


@dataclass(frozen=True, eq=False)
class LaterModel(Model):
    """The model of some later release."""

    penalty: float = np.nan


@pytest.fixture
def new_field(monkeypatch):
    monkeypatch.setitem(schema.RECORDS, "model", replace(schema.RECORDS["model"], kind=LaterModel))


@pytest.fixture
def new_version(monkeypatch, new_field):
    def add_penalty(tree):
        for node in tree.named("model"):
            node["fields"]["penalty"] = 0.25

    monkeypatch.setattr(migrations, "MIGRATIONS", [*migrations.MIGRATIONS, add_penalty])


@pytest.mark.usefixtures("new_version")
@every_sample
def test_old_samples_load_through_the_migration_of_a_new_field(sample, tmp_path):
    item = load(sample)
    assert item._record.design.model.penalty == 0.25
    item.save(tmp_path / "later.mctm")
    assert "penalty" in saved_fields(tmp_path / "later.mctm")["model"]
    later = load(tmp_path / "later.mctm")
    assert later._record.design.model.penalty == 0.25
    if hasattr(later, "params"):
        assert_allclose(later.bse, json.loads(sample.with_suffix(".json").read_text())["bse"], 1e-5, 1e-7)


@pytest.mark.usefixtures("new_field")
def test_a_new_field_without_a_migration_does_not_get_its_default_in_silence():
    with pytest.raises(MctmError, match="a model has the fields"):
        load(SAMPLES[0])


def test_the_first_hash_never_changes():
    columns = {"y": np.array([0.5, -2.0, 3.0]), "g": pd.Categorical(["a", None, "b"])}
    found = fingerprint_of(columns, ["y"], np.array([1.0, 2.0, 1.0]), None, version=1)
    assert found == Fingerprint(10291040597444048650, 9245501119888562708)
