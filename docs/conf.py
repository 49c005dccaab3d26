"""The documentation site. `make docs` builds it."""

import re

import jaxkde

project = "jaxkde"
author = copyright = "The jaxkde developers"
release = jaxkde.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks keep their output, and `make slow` runs them

default_role = "code"  # docstrings mark code as Markdown does
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "sphinx_book_theme"
html_title = "jaxkde"
html_theme_options = {"use_download_button": False}


def without_private_fields(app, what, name, obj, options, signature, returns):
    """Results are made by the estimators, so their constructors are no part of the manual."""
    if what == "class" and re.search(r"\b_\w", signature or ""):
        return "", returns


def with_citations_apart(app, what, name, obj, options, lines):
    """Give each citation under "References:" a paragraph of its own."""
    spaced, in_references = [], False
    for line in lines:
        if line and not line.startswith(" "):
            in_references = line == "References:"
        elif in_references and spaced[-1].endswith(".") and re.search(r"\(\d{4}\)", line):
            spaced.append("")
        spaced.append(line)
    lines[:] = spaced


def with_heading_for_examples(app, what, name, obj, options, lines):
    """Head a docstring's closing example, which would seem to belong to the section before it."""
    first = next((index for index, line in enumerate(lines) if line.startswith(">>>")), None)
    if first is not None:
        lines[first:first] = [".. rubric:: Examples", ""]


def setup(app):
    app.connect("autodoc-process-signature", without_private_fields)
    for hook in (with_citations_apart, with_heading_for_examples):
        app.connect("autodoc-process-docstring", hook, priority=400)  # before napoleon's, at 500
