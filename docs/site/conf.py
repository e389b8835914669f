"""Sphinx's settings. Formulas become MathML, which a browser shows without any script."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "fiat-doubleforms"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False


def _inline(translator: Any, node: nodes.Element) -> None:
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block(translator: Any, node: nodes.Element) -> None:
    # Without room around it, the theme gives a formula scroll bars.
    formula = convert(node.astext(), display="block")
    translator.body.append(f'<div style="padding: 0.6em 0">{formula}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
