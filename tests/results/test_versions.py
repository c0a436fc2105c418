"""Files of every format version open whole, and the format cannot change unnoticed."""

import json
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from saved.write import TABLE_FORMULA, answers_of, read_table

from mctmstat import MctmError, load, mctm
from mctmstat.inputs.responses import KINDS
from mctmstat.inputs.tables.fingerprints import Fingerprint, fingerprint_of
from mctmstat.model.copulas import FAMILIES
from mctmstat.model.margins.bases import BASES
from mctmstat.model.model import Model
from mctmstat.results.storage import files
from mctmstat.results.storage.migrations import MIGRATIONS, VERSION
from mctmstat.results.storage.migrations.earlier_readings import FirstHash
from mctmstat.results.storage.records import RECORDS, Record
from mctmstat.results.storage.states import STATES

SAVED = Path(__file__).parents[1] / "saved"
SAMPLES = sorted(SAVED.glob("*/*.mctm"))


def over(samples):
    return pytest.mark.parametrize("sample", samples, ids=lambda path: f"{path.parent.name}-{path.stem}")


def assert_answers_as_when_saved(item, sample):
    found = answers_of(item, sample.stem)
    for name, expected in json.loads(sample.with_suffix(".json").read_text()).items():
        assert_allclose(found[name], expected, rtol=1e-5, atol=1e-4 if name == "cdf" else 1e-7, err_msg=name)


@over(SAMPLES)
def test_files_of_every_format_version_open_whole(sample):
    assert_answers_as_when_saved(load(sample), sample)


def test_a_loaded_flexible_fit_has_the_replicates_that_it_had(tmp_path):
    """The samples hold none, since their last digits follow the solver."""
    table = read_table()
    fit = mctm(TABLE_FORMULA, table, order=3, copula="flexible", components=2, seed=1)
    fit.save(tmp_path / "fit.mctm")
    loaded = load(tmp_path / "fit.mctm").bootstrap(2, data=table, seed=1)
    assert_allclose(loaded.draws(), fit.bootstrap(2, seed=1).draws(), rtol=1e-5, atol=1e-7)


@over([sample for sample in SAMPLES if sample.parent.name != f"version{VERSION}"])
def test_an_old_file_can_be_saved_again(sample, tmp_path):
    load(sample).save(tmp_path / "again.mctm")
    assert_answers_as_when_saved(load(tmp_path / "again.mctm"), sample)


def test_every_format_version_has_samples():
    versions = {f"version{version}" for version in (*MIGRATIONS, VERSION)}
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
    for sample in SAVED.glob(f"version{VERSION}/*.mctm"):
        in_samples |= saved_fields(sample)
    declared = {name: sorted(record.sources) for name, record in RECORDS.items()}
    declared |= {name: sorted(keys) for name, keys in STATES.items()}
    del (
        declared["first dialect"],
        declared["seventh dialect"],
        declared["first hash"],
    )  # which only a converted file has
    assert in_samples == declared


def test_every_attribute_is_saved_or_known_to_be_left_out():
    unsaved = {}
    for name, record in RECORDS.items():
        saved = {field if callable(source) else source for field, source in record.sources.items()}
        left_out = {field.name for field in fields(record.kind)} - saved
        if left_out:
            unsaved[name] = left_out
    assert unsaved == {
        "fit": {"dataset", "known_llf", "asked_cov_type"},
        "solution": {"hessian"},
        "expression": {"code"},
        "levels": {"errors"},
    } | {f"{kind} margin": {"scale_offset"} for kind in ("continuous", "ordinal", "count", "massed")}


def test_every_registered_class_has_a_record():
    assert {*BASES.values(), *KINDS.values(), *FAMILIES.values()} <= {
        record.kind for record in RECORDS.values()
    }


@dataclass(frozen=True)
class RenamedCheck:
    """`Check` after a refactoring."""

    check: str
    subject: str
    seen: float
    fitted: float
    size: float
    is_beyond_chance: bool
    finding: str
    advice: str
    verdict = "ok"


def test_a_refactoring_needs_no_new_version(monkeypatch, tmp_path):
    sample = SAVED / f"version{VERSION}" / "general.mctm"
    observed = [check.observed for check in load(sample)._record.diagnostics.others]
    same = "check subject fitted size is_beyond_chance finding advice"
    monkeypatch.setitem(RECORDS, "check", Record(RenamedCheck, same, observed="seen"))
    fit = load(sample)
    assert [check.seen for check in fit._record.diagnostics.others] == observed != []
    fit.save(tmp_path / "again.mctm")
    assert saved_fields(tmp_path / "again.mctm") == saved_fields(sample)


@dataclass(frozen=True, eq=False)
class LaterModel(Model):
    """The model of some later release."""

    penalty: float = np.nan


@pytest.fixture
def new_field(monkeypatch):
    monkeypatch.setitem(RECORDS, "model", Record(LaterModel, "penalty", **RECORDS["model"].sources))


@pytest.fixture
def new_version(monkeypatch, new_field):
    def add_penalty(tree):
        for model in tree.fields_of("model"):
            model["penalty"] = 0.25

    monkeypatch.setitem(MIGRATIONS, VERSION, add_penalty)
    monkeypatch.setattr(files, "VERSION", VERSION + 1)


@pytest.mark.usefixtures("new_version")
@over(SAMPLES[::3])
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
    with pytest.raises(MctmError, match="a record has the fields"):
        load(SAMPLES[0])


def test_the_first_hash_never_changes():
    columns = {"y": np.array([0.5, -2.0, 3.0]), "g": pd.Categorical(["a", None, "b"])}
    found = fingerprint_of(columns, ["y"], np.array([1.0, 2.0, 1.0]), None, FirstHash())
    assert found == Fingerprint(10291040597444048650, 9245501119888562708)


def test_an_older_fit_keeps_its_own_reading_of_labels_and_functions(tmp_path):
    """Its levels include "a ", "a" and "", and its terms are those that are now read as R does."""
    rows = pd.read_csv(SAVED / "version7/reading/rows.csv", keep_default_na=False)
    load(SAVED / "version7/reading/fit.mctm").save(tmp_path / "again.mctm")
    fit = load(tmp_path / "again.mctm")
    assert_allclose(fit.logpdf(rows), rows["logpdf"], rtol=1e-9)
    assert fit.bootstrap(2, data=rows, seed=1).n_failed == 0
