"""The manual's own code runs. The README and the docstrings are doctests, and Sphinx runs the vignettes."""

import re
import textwrap
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mctmstat

DOCS = Path(__file__).parents[1] / "docs"
PYTHON_BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", flags=re.DOTALL | re.MULTILINE)

# What a page says of its examples' results, as a function of the names that they leave behind.
CLAIMS = {
    "checks.md": lambda page: "POOR" in verdicts(page.fit) and verdicts(page.mended) == {"ok"},
    "copulas.md": lambda page: (
        page.fit.copula == "flexible" and has_poor_tails(page.gaussian) and not has_poor_tails(page.fit)
    ),
    "coresets.md": lambda page: np.allclose(
        page.fit.conf_int("correlation"),
        mctmstat.mctm(page.formula, page.flights, block="auto").conf_int("correlation"),
        atol=1e-5,
    ),
    "formulas.md": lambda page: page.fit.params["beta[body_mass_g,sex[T.male]]"] > 0,
    "regions.md": lambda page: "POOR" not in verdicts(page.fit) and 0.04 < (page.levels > 0.95).mean() < 0.06,
    "intervals.md": lambda page: (
        page.by_carrier.cov_type == "jackknife"
        and (page.by_carrier.summary().tables["units"]["effective"].round() == 8).all()
    ),
}


def verdicts(fit):
    return set(fit.summary().tables["checks"]["verdict"])


def has_poor_tails(fit):
    return fit.summary().tables["tails"]["poor"].any()


def examples(page):
    """A page's Python blocks, each padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        for block in PYTHON_BLOCK.finditer(text)
    ]


@pytest.mark.parametrize("page", sorted(filter(examples, DOCS.glob("*.md"))), ids=lambda page: page.name)
def test_code_in_the_manual(page, tmp_path, monkeypatch):
    """The blocks run in order, as a reader would run them, and every fit that they make converges."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    fits = []
    construct = mctmstat.Fit.__init__

    def recording(fit, *args, **kwargs):
        construct(fit, *args, **kwargs)
        fits.append(fit)

    monkeypatch.setattr(mctmstat.Fit, "__init__", recording)
    namespace = {"__name__": "__main__"}
    try:
        for code in examples(page):
            exec(compile(code, str(page), "exec"), namespace)
    finally:
        plt.close("all")
    assert fits
    assert all(fit.converged for fit in fits)
    if page.name in CLAIMS:
        assert CLAIMS[page.name](SimpleNamespace(**namespace))


def test_every_public_name_is_in_the_reference():
    documented = set(
        re.findall(r"^\.\. auto\w+:: (?:mctmstat\.)?(\w+)", (DOCS / "api.md").read_text(), flags=re.MULTILINE)
    )
    assert documented == {*mctmstat.__all__, "sklearn"}  # which is not imported with the package
