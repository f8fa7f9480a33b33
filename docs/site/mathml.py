"""A Sphinx extension that turns equations into MathML, which browsers show without any script."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

BAR = re.compile(r"<mo[^>]*>(&#x0007C;|&#x02016;)</mo>")
"""The bars of absolute values and norms, which a browser would space as it does "x divides y"."""


def render(writer: HTML5Translator, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    if "\\" in markup:  # the converter passes on what it does not know
        logging.getLogger(__name__).warning("unknown LaTeX command in: %s", node.astext(), location=node)
    markup = BAR.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', markup)
    writer.body.append(f'<div class="equation">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (render, None), (render, None))
