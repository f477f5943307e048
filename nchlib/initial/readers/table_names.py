"""What the names above a table's columns mean."""

import re

from nchlib.grid import AXES
from nchlib.initial.readers.text_cells import cells_of, is_word

_LEAD = re.compile(r"^[\s\"]*?[#%!/]*\s*(?:(?:variables|columns|fields)\s*[:=]\s*)?", re.IGNORECASE)
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
_AXIS = re.compile(
    r"(?:(?:coord(?:inate)?s?|pos(?:ition)?|points?|\d+)[ _:.-]?)?([xyz])"
    r"(?:[ _.-]?(?:coord(?:inate)?|pos(?:ition)?))?"
    r"|(?:points|coordinates|coords)[:_ ]([012])"
)
_COUNTER = re.compile(
    r"|[ijk]|i[xyz]|index|unnamed: \d+|((point|cell|node)[ _]?)?id|node(number)?|vtk\w+"
    r"|structured coordinates[:_]\d|points_magnitude|cell type|block name"
)


def header_of(lines: list[str], width: int, separator: str, counted: bool) -> list[str] | None:
    """A name for each column, from the lines above the numbers, which may be comments.

    `counted`: the first column is an index, to which R and pandas may give no name.
    """
    found = []
    for line in reversed(lines):
        text = _LEAD.sub("", line).strip(" ")
        ways = [cells_of(text, mark) for mark in (separator, ",", ";", "\t")]
        # COMSOL parts its names by several spaces, and a unit belongs to the name before it.
        ways += [re.split(r"\s{2,}", text), re.split(r"\s+(?![\s(\[@])(?<!@ )", text)]
        for names in ways:
            while len(names) > width and not names[-1]:
                names.pop()
            names = ["", *names] if counted and len(names) == width - 1 else names
            if len(names) == width and any(map(is_word, names)):
                found.append([name.strip("\"' ") for name in names])
    plain = [names for names in found if all(is_word(name) or not name for name in names)]
    return max(plain or found, key=lambda names: len({*map(axis_of, names)}), default=None)


def bare(name: str) -> str:
    """Without its unit, in lower case."""
    return _UNIT.sub("", name).lower()


def axis_of(name: str) -> str | None:
    found = _AXIS.fullmatch(bare(name))
    return (found[1] or AXES[int(found[2])]) if found else None


def is_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(name.lower()))


def mentions_axes_out_of_order(lines: list[str]) -> bool:
    orders = [list(dict.fromkeys(re.findall(r"\b[xyz]\b", line.lower()))) for line in lines]
    return any(order != sorted(order) for order in orders)
