"""Settings of Sphinx. `make docs` reads the pages from their places in the repository."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = "rfjax"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # the notebooks are stored with their outputs

default_role = "literal"  # for the single backticks in docstrings
napoleon_use_ivar = True
napoleon_attr_annotations = False
autodoc_class_signature = "mixed"
autodoc_default_options = {
    "members": True,
    "inherited-members": "Module,tuple,BaseException",
    "special-members": "__call__",
}
autodoc_inherit_docstrings = True
autodoc_typehints = "none"  # the text gives the shapes

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_show_copyright = False

FORMULA = re.compile(r"^\$\$(.*)\$\$$")


def mark_formulas(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """A docstring has a formula between double dollar signs, as Markdown does."""
    lines[:] = [FORMULA.sub(r".. math:: \1", line) for line in lines]


def write_mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML by themselves, so the site needs no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", mark_formulas)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
