"""Each extension in docs/architecture.md is one class, one registration, and a record if it is saved."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit
from numpy.testing import assert_allclose
from scipy import special

from mctmstat import MctmError, MctmWarning, anova, build_coreset, load, mctm
from mctmstat.coresets.methods import METHODS
from mctmstat.coresets.methods.sampled import Sampled
from mctmstat.estimation.likelihood import is_fast_case
from mctmstat.inputs.responses import KINDS
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.exact import Exact
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.sources import readers
from mctmstat.inputs.sources.parts import LocalSource
from mctmstat.inputs.tables.table import Table
from mctmstat.model.copulas import FAMILIES
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.margins.bases import BASES
from mctmstat.model.margins.bases.basis import SmoothBasis
from mctmstat.model.margins.bases.bernstein import Bernstein
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.model.margins.links import LINKS
from mctmstat.model.margins.links.link import Link
from mctmstat.results.storage.records import RECORDS, Record

FORMULA = "y1 + y2 ~ x"


@pytest.fixture
def reloaded(tmp_path):
    """A function that saves a fit or a coreset, and loads it again."""

    def save_and_load(result):
        result.save(tmp_path / "saved.mctm")
        return load(tmp_path / "saved.mctm")

    return save_and_load


def assert_same_answers(fit, known, table, known_rows=None):
    """The two are one distribution with the same uncertainty, whatever their parameters."""
    rows = table[:5]
    known_rows = rows if known_rows is None else known_rows[:5]
    assert_allclose(fit.llf, known.llf, rtol=1e-9)
    assert_allclose(np.log(fit.pdf(rows)), np.log(known.pdf(known_rows)), atol=1e-5)
    assert_allclose(fit.cdf(rows), known.cdf(known_rows), atol=1e-5)
    assert_allclose(fit.conf_int("correlation"), known.conf_int("correlation"), atol=1e-5)
    replicates = fit.bootstrap(40, data=table, seed=1)
    known_replicates = known.bootstrap(40, seed=1)
    assert_allclose(replicates.conf_int("correlation"), known_replicates.conf_int("correlation"), atol=1e-4)


# A link


class WideProbit(Link):
    """F is normal with a standard deviation of 2."""

    def score(self, h):
        return h / 2, np.full_like(h, -np.log(2))

    def inverse(self, z):
        return 2 * z

    def log_density_derivatives(self, h):
        return -h / 4, np.full_like(h, -1 / 4)


def test_a_link(table, monkeypatch, reloaded):
    monkeypatch.setitem(LINKS, "wide", WideProbit())
    fit = mctm(FORMULA, table, link="wide")
    probit = mctm(FORMULA, table)
    assert_allclose(fit.params["beta[y1,x]"], 2 * probit.params["beta[y1,x]"], rtol=1e-5)
    assert "wide" in str(fit.summary())
    assert_same_answers(reloaded(fit), probit, table)


def test_a_release_without_the_link_refuses_its_file(table, monkeypatch, tmp_path):
    with monkeypatch.context() as later_release:
        later_release.setitem(LINKS, "wide", WideProbit())
        mctm(FORMULA, table, link="wide").save(tmp_path / "fit.mctm")
    with pytest.raises(MctmError, match=r"'wide'.*Upgrade"):
        load(tmp_path / "fit.mctm")


# A basis


@dataclass(frozen=True)
class BetaCdfs(SmoothBasis):
    """Function k is the CDF of Beta(k, order + 1 - k), which is another way to write Bernstein's."""

    name = "beta CDFs"

    @property
    def abscissae(self):
        return np.linspace(0, 1, self.order + 1)

    def inside(self, t):
        a = np.arange(1, self.order + 1)[:, None]
        b = self.order + 1 - a
        cdfs = special.betainc(a, b, t)
        densities = t ** (a - 1) * (1 - t) ** (b - 1) / special.beta(a, b)
        return np.vstack([np.ones_like(t), cdfs]), np.vstack([np.zeros_like(t), densities])


def test_a_basis(table, monkeypatch, reloaded):
    monkeypatch.setitem(BASES, "beta", BetaCdfs)
    monkeypatch.setitem(RECORDS, "beta basis", Record(BetaCdfs, "order"))
    fit = mctm(FORMULA, table, basis="beta", order=4)
    bernstein = mctm(FORMULA, table, order=4)
    assert_same_fit(fit, bernstein)
    assert "beta CDFs 4" in str(fit.summary())
    assert_same_answers(reloaded(fit), bernstein, table)


def test_a_basis_does_not_inherit_what_it_is_nested_in(table, monkeypatch):
    monkeypatch.setitem(BASES, "derived", type("Derived", (Bernstein,), {}))
    small = mctm(FORMULA, table, basis="derived", order=3)
    with pytest.warns(MctmWarning, match="special case"):
        anova(small, mctm(FORMULA, table))


# A kind of response


@dataclass(frozen=True, eq=False)
class Rounded(Response):
    """`Rounded(y)`: known to the nearest whole number."""

    function = "Rounded"

    @property
    def censoring(self):
        return "interval"

    def bounds(self, columns, length):
        present = self.present(columns, length)
        values = self._numbers(self.value, columns, present)
        return Bounds.open_at_nan(values - 0.5, values + 0.5)


def test_a_kind_of_response(table, monkeypatch, reloaded):
    monkeypatch.setitem(KINDS, "rounded", Rounded)
    monkeypatch.setitem(RECORDS, "rounded response", Record(Rounded, "value"))
    whole = (3 * table["y2"]).round()
    table = table.assign(whole=whole, low=whole - 0.5, high=whole + 0.5)
    fit = mctm("y1 + Rounded(whole) ~ x", table)
    interval = mctm("y1 + Interval(low, high) ~ x", table)
    assert_same_fit(fit, interval)
    assert fit.summary().tables["margins"].loc["whole", "response"] == "interval-censored"
    assert_same_answers(reloaded(fit), interval, table, known_rows=table.assign(low=whole))


# A family


@dataclass(frozen=True, eq=False)
class Twin(Gaussian):
    """The Gaussian family under another name."""

    name = "twin"
    title = "Twin copula"


def test_a_family(table, monkeypatch, reloaded):
    monkeypatch.setitem(FAMILIES, "twin", Twin)
    monkeypatch.setitem(RECORDS, "twin family", Record(Twin, "size covariates conditional independent"))
    fit = mctm(FORMULA, table, copula="twin")
    gaussian = mctm(FORMULA, table)
    assert_same_fit(fit, gaussian)
    assert "Twin copula" in str(fit.summary())
    assert_same_answers(reloaded(fit), gaussian, table)


# A coreset


@dataclass(frozen=True)
class FarOut(Sampled):
    """It prefers rows whose first response is far from its median."""

    def importance(self, full, rows):
        y = rows.responses[0]
        return 1 + np.abs(y - np.median(y)) / y.std()


def test_a_coreset(table, monkeypatch, reloaded):
    monkeypatch.setitem(METHODS, "far", FarOut())
    coreset = build_coreset(FORMULA, table, "far", 300, seed=1)
    fit = mctm(FORMULA, coreset=reloaded(coreset))
    full = mctm(FORMULA, table)
    assert coreset.data["y1"].std() > 1.1 * table["y1"].std()
    assert_allclose(coreset.weights.sum(), len(table), rtol=0.05)
    z_values = (fit.params - full.params) / fit.bse
    assert (z_values.filter(regex="beta|lambda").abs() < 3).all()
    assert "far, " in str(fit.summary())
    assert fit.bootstrap(5, seed=1).n_failed == 0


# A source


class CsvFiles(LocalSource):
    """A list of CSV files."""

    @staticmethod
    def accepts(data):
        return isinstance(data, list) and all(str(path).endswith(".csv") for path in data)

    def __init__(self, data, progress):
        super().__init__(data, progress)
        self._paths = list(data)

    @property
    def names(self):
        return list(pd.read_csv(self._paths[0], nrows=0))

    def _tables(self, columns):
        for path in self._paths:
            part = pd.read_csv(path, usecols=columns)
            yield path.name, Table(part)


def test_a_source(table, monkeypatch, reloaded, tmp_path):
    monkeypatch.setattr(readers, "READERS", [CsvFiles, *readers.READERS])
    table = table.round(6)  # which text holds exactly
    paths = [tmp_path / "first.csv", tmp_path / "second.csv"]
    table[:250].to_csv(paths[0])
    table[250:].to_csv(paths[1])
    fit = mctm(FORMULA, paths)
    in_memory = mctm(FORMULA, table)
    assert_same_fit(fit, in_memory)
    assert "600 used" in str(fit.summary())
    assert_same_answers(reloaded(fit), in_memory, table)


# Shortcuts are opt-in


@dataclass(frozen=True, eq=False)
class Unnamed(Gaussian):
    """A family whose author forgot to name it."""


@dataclass(frozen=True, eq=False)
class WithOptionalField(Gaussian):
    """The Gaussian family itself, after it has gained a field."""

    degrees: float = np.inf

    name = "gaussian"

    @classmethod
    def for_design(cls, size, covariates, options):
        return replace(super().for_design(size, covariates, options), degrees=4.0)


@dataclass(frozen=True, eq=False)
class WithRequiredField(Gaussian):
    """Likewise, with a field that has no default."""

    degrees: float = field(kw_only=True)

    name = "gaussian"

    @classmethod
    def for_design(cls, size, covariates, options):
        return cls(size, covariates, degrees=4.0)


@dataclass(frozen=True, eq=False)
class OtherMargin(ContinuousMargin):
    """A margin whose author forgot to give it a kind."""


@dataclass(frozen=True, eq=False)
class WithOtherMargin(Exact):
    function = "Other"
    margin_class = OtherMargin


def assert_gets_no_shortcut(responses, table, trait, **options):
    formula = f"{responses} ~ x"
    fit = mctm(formula, table, **options)
    assert not is_fast_case(fit._record.model)
    with pytest.raises(MctmError, match=f"does not cover '{trait}'"):
        mctm(formula, table, solver="cvxpy", **options)
    with pytest.raises(MctmError, match=f"does not go with .*{trait}"):
        mctm(formula, table, parametrization="conditional", **options)
    smaller = mctm(f"{responses} ~ 1", table, **options)
    with pytest.warns(MctmWarning, match=f"not known to be chi-squared with '{trait}'"):
        tests = anova(smaller, fit)
    assert tests["p_value"].isna().all()


@pytest.mark.parametrize(
    ("copula", "family", "trait"),
    [
        ("twin", Twin, "twin"),
        ("gaussian", Unnamed, "Unnamed"),
        ("gaussian", WithOptionalField, "degrees"),
        ("gaussian", WithRequiredField, "degrees"),
    ],
)
def test_a_new_family_or_field_gets_no_shortcut(table, monkeypatch, copula, family, trait):
    assert is_fast_case(mctm(FORMULA, table)._record.model)
    monkeypatch.setitem(FAMILIES, copula, family)
    assert_gets_no_shortcut("y1 + y2", table, trait, copula=copula)


def test_a_new_margin_gets_no_shortcut(table, monkeypatch):
    monkeypatch.setitem(KINDS, "other", WithOtherMargin)
    assert_gets_no_shortcut("Other(y1) + y2", table, "OtherMargin")
