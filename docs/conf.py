"""Builds the manual, running every vignette: sphinx-build --fail-on-warning docs build/manual"""

import os
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

import mctmstat

HERE = Path(__file__).parent
shutil.rmtree(HERE / "vignettes", ignore_errors=True)
shutil.copytree(HERE.parent / "vignettes", HERE / "vignettes", ignore=shutil.ignore_patterns("__*", "*.md"))

os.environ.pop("MPLBACKEND", None)  # the notebooks need their own, to show plots

project, version = "mctmstat", mctmstat.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["conf.py", "figures/*.py"]
default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_rtype, napoleon_use_ivar = False, True
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 2
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_raise_on_error, nb_execution_timeout = "force", True, 180
nb_execution_in_temp, nb_merge_streams, nb_output_stderr = True, True, "show"

html_theme, html_title, html_show_copyright = "furo", "mctmstat", False
html_static_path, html_css_files = ["style"], ["manual.css"]
html_math_renderer = "mathml"  # browsers draw it themselves, so the manual needs no network

PLOT_REPR = re.compile(r"(array\(\[+)?<(Axes|matplotlib)|\[?Text\(")


def mathml(display):
    def visit(translator, node):
        formula = convert(node.astext(), display=display)
        translator.body.append(f'<div class="formula">{formula}</div>' if display == "block" else formula)
        raise nodes.SkipNode

    return visit, None


def tidy_outputs(app, doctree, name):
    """Drop progress bars and the `<Axes>` of a cell that ends with a plot.

    A vignette's warning is the build's.
    """
    for block in list(doctree.findall(nodes.literal_block)):
        if "stderr" in block["classes"] and "Warning:" in block.astext():
            logging.getLogger(__name__).warning(block.astext(), location=name)
        if "stderr" in block["classes"] or ("output" in block["classes"] and PLOT_REPR.match(block.astext())):
            block.parent.remove(block)


def setup(app):
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
    app.connect("doctree-resolved", tidy_outputs)
