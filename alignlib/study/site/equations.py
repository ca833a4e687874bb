"""A Sphinx extension that writes equations as MathML, which a browser typesets with no script."""

import warnings

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from alignlib.report.messages import sentence
from alignlib.verdict import Finding


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))


def _write(page: HTML5Translator, equation: nodes.Element) -> None:
    latex, is_block = equation.astext(), isinstance(equation, nodes.math_block)
    converter = LatexToMathML(allow_unreliable_rendering=True, fancy_error=False)
    try:
        html = converter.convert_with_local_state(latex, displaystyle=is_block)
    except LatexError as error:
        warnings.warn(sentence(Finding("equation is left", latex=latex, reason=str(error))), stacklevel=1)
        html = f"<code>{page.encode(latex)}</code>"
    page.body.append(f'<div class="math">{html}</div>' if is_block else html)
    raise nodes.SkipNode
