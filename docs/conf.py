"""Settings of the site. `make docs` builds it."""

from __future__ import annotations

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import gpunep

project = "gpunep"
release = gpunep.__version__
html_title = "gpunep"
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
templates_path = ["_templates"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# The docstrings give the types in words, and an editor shows the annotations.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
# Some file systems would take this page for that of the function `sweep`.
autosummary_filename_map = {"gpunep.Sweep": "gpunep.Sweep-class"}
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = True


def _write_mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers set MathML themselves, so the site needs no network."""
    translator.body.append(convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
