"""A Markdown extension that typesets formulas as MathML, which browsers show without a script.

It converts the LaTeX that `pymdownx.arithmatex` has found between `$...$` and `$$...$$`.
"""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

# Arithmatex writes \(...\) in a span for an inline formula, and \[...\] in a div for a display.
# The third group is any punctuation that follows.
FORMULA = re.compile(
    r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>([.,;:)]*)', re.DOTALL
)
THIN_SPACE = '<mspace width="0.17em"/>'
# Patterns in the converter's output that browsers set differently from TeX, with their repairs.
REPAIRS = {
    # A prime is already raised in the font, so it must not be a superscript as well.
    r"<msup>(<mi>\w</mi>)<mi>(&#x0203[23];)</mi></msup>": r"\1<mi>\2</mi>",
    # A minus after an equals sign or an opening bracket is a sign, and has no space around it.
    r"(&#x000(?:3D|28);</mo>)<mo>(?=&#x02212;)": r'\1<mo form="prefix">',
    r"<mo>(?=&#x0002F;)": '<mo lspace="0" rspace="0">',  # nor has a slash
    r"<mo>&#x0002A;</mo>": "<mo>&#x02217;</mo>",  # the star of a convolution is centred
    r"<mi>&#x000B1;</mi>": "<mo>&#x000B1;</mo>",  # plus-minus is an operator
    r"<mi>(?=&#x00394;)": '<mi mathvariant="normal">',  # a capital delta is upright
    r"<mi>ln</mi>": rf"{THIN_SPACE}\g<0>",  # a logarithm stands apart from its factor
    r"<mi>ln</mi>(?=<mi>)": rf"\g<0>{THIN_SPACE}",  # and from an argument without brackets
}


def typeset(formula: re.Match[str]) -> str:
    """Return one formula as MathML, and refuse a LaTeX command that the converter does not know."""
    tag, latex = formula[1], html.unescape(formula[2]).strip()
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise ValueError(f"{unknown[0]}: latex2mathml does not know this command, in {latex}")
    for pattern, repair in REPAIRS.items():
        mathml = re.sub(pattern, repair, mathml)
    return f'<{tag} class="formula">{mathml}{formula[3]}</{tag}>'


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
