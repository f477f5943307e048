"""Convert text and numbers to LaTeX that pdflatex can typeset without further packages."""

import re
import unicodedata

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    '"': r'\texttt{"}',
    "\N{SQUARE ROOT}": r"$\surd$",
}
# The math-mode command for each symbol, by the symbol's Unicode name.
_SYMBOLS = {
    "MINUS SIGN": "-",
    "FRACTION SLASH": "/",
    "MULTIPLICATION SIGN": r"\times",
    "MIDDLE DOT": r"\cdot",
    "DOT OPERATOR": r"\cdot",
    "DIVISION SIGN": r"\div",
    "PLUS-MINUS SIGN": r"\pm",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "INFINITY": r"\infty",
    "NABLA": r"\nabla",
    "PARTIAL DIFFERENTIAL": r"\partial",
    "RIGHTWARDS ARROW": r"\to",
    "DEGREE SIGN": r"^\circ",
    "GREEK SMALL LETTER EPSILON": r"\varepsilon",
    "GREEK SMALL LETTER LAMDA": r"\lambda",
    "GREEK CAPITAL LETTER LAMDA": r"\Lambda",
    "GREEK SMALL LETTER OMICRON": "o",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma",
}
_GREEK = """
    alpha beta gamma delta zeta eta theta iota kappa mu nu xi pi rho sigma tau upsilon phi chi psi
    omega
"""
_CAPITALS = "Gamma Delta Theta Xi Pi Sigma Upsilon Phi Psi Omega"  # the rest have no command
_SYMBOLS |= {f"GREEK SMALL LETTER {name.upper()}": "\\" + name for name in _GREEK.split()}
_SYMBOLS |= {f"GREEK CAPITAL LETTER {name.upper()}": "\\" + name for name in _CAPITALS.split()}
# LaTeX's accent command for each combining character.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_LETTERS = {"ß": "ss", "ø": "o", "Ø": "O", "æ": "ae", "Æ": "AE", "œ": "oe", "ł": "l", "Ł": "L"}


def latex_text(text: str) -> str:
    """Escape any text. A character that LaTeX's fonts lack appears as its code: [U+6C34]."""
    written = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"-(?=-)", "-{}", written)  # two hyphens would become a dash


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isascii() and character.isprintable():
        return character
    if symbol := _SYMBOLS.get(unicodedata.name(character, "")):
        return f"${symbol}$"
    if character in _LETTERS:
        return f"\\{_LETTERS[character]}{{}}"
    base, *accents = list(unicodedata.normalize("NFD", character))
    if base.isascii() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
    # Superscripts, subscripts and other variant forms are built from their plain characters.
    if (plain := unicodedata.normalize("NFKC", character)) != character:
        kind = unicodedata.decomposition(character).partition(" ")[0]
        place = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(kind, "")
        return f"{place}{{{latex_text(plain)}}}"
    return f"{{[}}U+{ord(character):04X}]"


def latex_number(text: str) -> str:
    """Typeset a number such as "1.5e-03" in math mode, with a power of ten."""
    powered = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return "$" + powered.replace("inf", r"\infty") + "$"
