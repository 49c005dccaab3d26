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


def setup(app):
    app.connect("autodoc-process-signature", without_private_fields)
