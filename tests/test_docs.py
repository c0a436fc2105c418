"""The manual's own code runs. The README and the docstrings are doctests, and Sphinx runs the vignettes."""

import re
from pathlib import Path

import pytest

import mctmstat

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize("page", ["index.md", "large-data.md", "intervals.md", "copulas.md"])
def test_code_in_the_manual(page):
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), flags=re.DOTALL):
        exec(block, namespace)
    assert namespace["fit"].converged


def test_every_public_name_is_in_the_reference():
    documented = set(
        re.findall(r"^\.\. auto\w+:: (?:mctmstat\.)?(\w+)", (DOCS / "api.md").read_text(), flags=re.MULTILINE)
    )
    assert documented == set(mctmstat.__all__)
