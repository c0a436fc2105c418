"""The parts of the package import each other in one direction only."""

import ast
import graphlib
import re
from pathlib import Path

import mctmstat

PACKAGE = Path(mctmstat.__file__).parent
ARCHITECTURE = Path(__file__).parents[1] / "docs" / "architecture.md"
# The manual's table lists the parts from the lowest to the highest.
LAYERS = re.findall(r"`(\w+)/`", "\n".join(re.findall(r"^\| (`\w+/`.*?) \|", ARCHITECTURE.read_text(), re.M)))


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imported(source):
    """The package's modules that some code imports anywhere, even inside a function."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape this test"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {member if member in MODULES else node.module for member in members}
    return found & set(MODULES)


IMPORTS = {name: imported(path.read_text()) for name, path in MODULES.items()}


def height(module):
    part = [*module.split("."), None][1]
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)  # the top-level files are above all


def test_imports_inside_functions_are_found():
    source = "def late():\n    from mctmstat.results import fit\n    import mctmstat.results.api.anova"
    assert imported(source) == {"mctmstat.results.fit", "mctmstat.results.api.anova"}


def test_the_manual_lists_every_part():
    assert sorted(LAYERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def test_a_part_imports_only_from_lower_parts():
    pairs = [(name, other) for name, others in IMPORTS.items() for other in others]
    assert [(name, other) for name, other in pairs if height(other) > height(name)] == []


def test_no_modules_form_a_cycle():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())  # it raises for a cycle
    assert len(order) == len(MODULES)
