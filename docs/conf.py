"""The manual as a site: `sphinx-build -W docs build/manual`. It loads nothing from another host."""

import inspect

from docutils import nodes
from latex2mathml.converter import convert
from pyomo.core import TransformationFactory
from sphinx.ext.napoleon import GoogleDocstring
from sphinx.util.docutils import SphinxDirective

import pyomo_nrb

project = "pyomo-nrb"
release = pyomo_nrb.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False  # so that prices in dollars stay text
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only
default_role = "code"
add_module_names = False
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"pyomo-nrb {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


class Transformation(SphinxDirective):
    """The docstring of a registered transformation. `:brief:` leaves out the keywords that it shares."""

    required_arguments = 1
    option_spec = {"brief": bool}  # noqa: RUF012

    def run(self):
        text = inspect.getdoc(TransformationFactory.get_class(self.arguments[0]))
        text = text.partition("Keyword Args:")[0] if "brief" in self.options else text
        return self.parse_text_to_nodes(str(GoogleDocstring(text, self.config)))


def write_mathml(writer, node):
    """Browsers draw MathML themselves."""
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    writer.body.append(f'<div class="formula">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_directive("transformation", Transformation)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
