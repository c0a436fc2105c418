"""The course holds together. Sphinx runs the vignettes and their solutions."""

import ast
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
VIGNETTES = sorted((ROOT / "vignettes").glob("*.py"))
SCRIPTS = [*VIGNETTES, *sorted((ROOT / "vignettes" / "solutions").glob("*.py"))]


def name(path):
    return f"{path.parent.name}/{path.stem}"


def words(comment):
    return " ".join(word for word in comment.split() if word != "#")


def code_cells(path):
    return re.findall(r"^# %%\n(.*?)(?=^# %%|\Z)", path.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("vignette", VIGNETTES, ids=name)
def test_every_exercise_has_its_solution(vignette):
    exercises = vignette.read_text().partition("# ## Exercises\n")[2]
    solutions = (vignette.parent / "solutions" / vignette.name).read_text()
    asked = re.findall(r"^# (\d+)\. (.*\n(?:#    .*\n)*)", exercises, flags=re.MULTILINE)
    answered = re.findall(r"^# ## Exercise (\d+)\n((?:#.*\n)+)\n+# %%\n", solutions, flags=re.MULTILINE)
    assert asked
    assert [(number, words(text)) for number, text in answered] == [(n, words(text)) for n, text in asked]
    assert f"(solutions/{vignette.name})" in exercises


@pytest.mark.parametrize("script", SCRIPTS, ids=name)
def test_a_script_shows_what_its_notebook_shows(script):
    """Only a notebook shows a cell's last value, and its figures without being asked."""
    for cell in code_cells(script):
        last = ast.parse(cell).body[-1]
        if re.search(r"\bplots\.\w+\(|\bplt\.subplots\(|\.plot\(", cell):
            assert ast.unparse(last) == "plt.show()"
        elif isinstance(last, ast.Expr):
            assert ast.unparse(last).startswith(("print(", "folder.cleanup("))


def test_every_page_offers_its_notebook(tmp_path, monkeypatch):
    for module in ["jupytext", "latex2mathml", "sphinx"]:
        pytest.importorskip(module)
    nbformat = pytest.importorskip("nbformat")
    monkeypatch.setenv("MPLBACKEND", "agg")  # so that it is put back after conf.py removes it
    runpy.run_path(str(ROOT / "docs" / "conf.py"))["copy_vignettes"](ROOT / "vignettes", tmp_path)
    for script in SCRIPTS:
        page = tmp_path / script.relative_to(ROOT / "vignettes")
        assert f"<{script.stem}.ipynb>" in page.read_text()
        book = nbformat.read(page.with_suffix(".ipynb"), as_version=4)
        nbformat.validate(book)
        assert book.metadata.kernelspec.name == "python3"
        code = [cell.source for cell in book.cells if cell.cell_type == "code"]
        assert code == [cell.strip() for cell in code_cells(script)]
        assert not any(".py)" in cell.source for cell in book.cells)
