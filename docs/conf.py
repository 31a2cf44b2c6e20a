"""Sphinx's settings. `make docs` builds the site in build/site."""

project = "pymc-blocknngp"
author = copyright = "The pymc-blocknngp developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_title, html_show_copyright = "furo", project, False
default_role = "code"
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", False
napoleon_use_rtype, napoleon_use_ivar, add_module_names = False, True, False
