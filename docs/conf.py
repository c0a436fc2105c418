"""Builds the manual, running every vignette and solution.

sphinx-build --fail-on-warning docs build/manual
"""

import os
import re
import shutil
from pathlib import Path

import jupytext
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

import mctmstat

HERE = Path(__file__).parent
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}

os.environ.pop("MPLBACKEND", None)  # the notebooks need their own, to show plots

project, version = "mctmstat", mctmstat.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["conf.py", "figures/*.py", "**.ipynb"]
default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_rtype, napoleon_use_ivar = False, True
strip_signature_backslash = True  # or an attribute such as `fit_` loses its underscore
smartquotes_action = "D"  # dashes only, because a quoted value must paste into Python
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_raise_on_error, nb_execution_timeout = "force", True, 180
nb_execution_in_temp, nb_merge_streams, nb_output_stderr = True, True, "show"

html_theme, html_title, html_show_copyright = "furo", "mctmstat", False
html_static_path, html_css_files = ["style"], ["manual.css"]
html_math_renderer = "mathml"  # browsers draw it themselves, so the manual needs no network

TITLE = re.compile(r"^# # .*\n", re.MULTILINE)
SCRIPT_LINK = re.compile(r"\[([^]]+)\]\(([\w./]+)\.py\)")


def notebook(script):
    """The script as a notebook that stands alone, so without its links to other scripts."""
    book = jupytext.reads(SCRIPT_LINK.sub(r"\1", script), fmt="py:percent")
    book.metadata = {"kernelspec": KERNEL}
    return book


def copy_vignettes(source, target):
    """Copy each script among the manual's pages, with its notebook, and a link to that under its title."""
    shutil.rmtree(target, ignore_errors=True)
    for path in source.rglob("[0-9][0-9]_*.py"):
        script, page = path.read_text(encoding="utf-8"), target / path.relative_to(source)
        page.parent.mkdir(parents=True, exist_ok=True)
        jupytext.write(notebook(script), page.with_suffix(".ipynb"))
        link = f"#\n# {{download}}`Download as a Jupyter notebook <{path.stem}.ipynb>`\n"
        page.write_text(TITLE.sub(rf"\g<0>{link}", script, count=1), encoding="utf-8")


def mathml(display):
    def visit(translator, node):
        formula = convert(node.astext(), display=display)
        translator.body.append(f'<div class="formula">{formula}</div>' if display == "block" else formula)
        raise nodes.SkipNode

    return visit, None


def tidy_outputs(app, doctree, name):
    """Drop progress bars. A vignette's warning is the build's."""
    for block in list(doctree.findall(nodes.literal_block)):
        if "stderr" in block["classes"] and "Warning:" in block.astext():
            logging.getLogger(__name__).warning(block.astext(), location=name)
        if "stderr" in block["classes"]:
            block.parent.remove(block)


def setup(app):
    copy_vignettes(HERE.parent / "vignettes", HERE / "vignettes")
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
    app.connect("doctree-resolved", tidy_outputs)
