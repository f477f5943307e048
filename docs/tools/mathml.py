"""A Markdown extension that typesets formulas as MathML, which browsers show without a script.

It converts the LaTeX that `pymdownx.arithmatex` has found between `$...$` and `$$...$$`.
"""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

# Arithmatex writes \(...\) in a span for an inline formula, and \[...\] in a div for a display.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def typeset(formula: re.Match[str]) -> str:
    """Return one formula as MathML, and refuse a LaTeX command that the converter does not know."""
    tag, latex = formula[1], html.unescape(formula[2]).strip()
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise ValueError(f"{unknown[0]}: latex2mathml does not know this command, in {latex}")
    return f'<{tag} class="formula">{mathml}</{tag}>'


class Typesetter(Postprocessor):
    """The pass over a page's finished HTML."""

    def run(self, text: str) -> str:
        """Return the page with every formula typeset."""
        return FORMULA.sub(typeset, text)


class MathML(Extension):
    """The extension that mkdocs.yml names as `mathml`."""

    def extendMarkdown(self, md: Markdown) -> None:
        """Register the typesetter with the lowest priority, so that it runs last."""
        md.postprocessors.register(Typesetter(md), "mathml", 0)


makeExtension = MathML  # Python-Markdown calls this name to load an extension from a module
