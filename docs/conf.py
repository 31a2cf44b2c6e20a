"""Sphinx's settings. `make docs` builds the site in build/site."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = "pymc-blocknngp"
author = copyright = "The pymc-blocknngp developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_title, html_show_copyright = "furo", project, False
html_static_path, html_css_files = ["static"], ["site.css"]
default_role = "code"
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", False
napoleon_use_rtype, napoleon_use_ivar, add_module_names = False, True, False
html_math_renderer = "mathml"


def _mathml(writer, node):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere, and works offline."""
    mathml = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    writer.body.append(mathml.replace('display="block"', 'display="block" style="padding: 0.6em"'))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
