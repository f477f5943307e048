"""Read the columns of a long table of numbers, quickly where its lines are plain."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nchlib.errors import excerpt
from nchlib.grid import Array
from nchlib.initial.readers.source import UnusableError
from nchlib.initial.readers.text_cells import (
    SPACES,
    check_one_decimal_mark,
    content_lines,
    find_separator,
    is_word,
    number,
    split,
)
from nchlib.initial.readers.text_titles import count_titles, usual_width

MAX_POINTS, MAX_CELLS = 2**23, 2**26
HEAD_LENGTH, BLOCK_LENGTH = 2**15, 2**18
MAX_COLUMNS = 512


class Layout(NamedTuple):
    above: list[str]  # the lines before the numbers
    separator: str
    sample: list[list[str]]  # the cells of the first rows
    width: int
    start: int  # of the numbers, in the text


def layout_of(text: str) -> Layout | None:
    head = text if len(text) <= HEAD_LENGTH else text[: text.rfind("\n", 0, HEAD_LENGTH) + 1]
    if not (lines := content_lines(head)):
        return None
    rows = split(lines, separator := find_separator(list(lines.values())))
    width = usual_width(rows[len(rows) // 2 :])
    try:
        rows = rows[count_titles(rows, width) :]
    except UnusableError:
        return None
    numbering = [str(place) for place in range(width)]
    if len(rows) > 1 and rows[0].cells in (["", *numbering[:-1]], numbering * (width > 2)):
        rows = rows[1:]  # how pandas heads columns that have no names
    above = head.split("\n")[: rows[0].line - 1]
    start = sum(map(len, above)) + len(above)
    sample = [row.cells for row in rows]
    return Layout(above, separator, sample, width, start) if 1 < width <= MAX_COLUMNS else None


def table_rows(text: str, layout: Layout) -> Array:
    """NaN stands for a hole, and fills any column of words."""
    words = [
        all(is_word(cells[column]) for cells in layout.sample if column < len(cells))
        for column in range(layout.width)
    ]
    if text.count("\n") > 2 * MAX_POINTS:  # gnuplot's blank lines are not points
        raise _too_long()
    has_points = text.find(".", layout.start) >= 0 and not any(words)
    blocks, count = [], 0
    for line, block in _blocks(text, layout):
        rows = _plain(block, layout, has_points)
        blocks.append(_careful(block, line, layout, words) if rows is None else rows)
        count += len(blocks[-1])
        if count > MAX_POINTS or count * layout.width > MAX_CELLS:
            raise _too_long()
    return np.concatenate(blocks)


def _too_long() -> UnusableError:
    return UnusableError(
        f"has more than the limit of {MAX_POINTS:,} points or {MAX_CELLS:,} cells; "
        "save the field as an array [x, y, z] in .npy"
    )


def _blocks(text: str, layout: Layout) -> Iterator[tuple[int, str]]:
    """Stretches of whole lines, and how many lines come before each."""
    start, line = layout.start, len(layout.above)
    while start < len(text):
        end = text.find("\n", start + BLOCK_LENGTH) + 1 or len(text)
        yield line, text[start:end]
        start, line = end, line + text.count("\n", start, end)


def _plain(block: str, layout: Layout, has_points: bool) -> Array | None:
    if layout.separator != "," and not has_points:
        block = block.replace(",", ".")
    delimiter = None if layout.separator == SPACES else layout.separator
    with suppress(ValueError):
        rows = np.loadtxt(block.split("\n"), delimiter=delimiter, comments=None, ndmin=2)
        if rows.shape[1] == layout.width:
            return rows
    return None


def _careful(block: str, before: int, layout: Layout, words: list[bool]) -> Array:
    lines = {before + place: line for place, line in content_lines(block).items()}
    rows, parsed = split(lines, layout.separator), []
    for line, cells, padded in rows:
        if len(cells) > layout.width or (len(cells) < layout.width and not padded):
            raise UnusableError(
                f"has {len(cells)} cells where other lines have {layout.width}; if the file is "
                "cut short, save or copy it again, and otherwise correct the line",
                line,
            )
        values = [math.nan] * layout.width
        for column, cell in enumerate(cells):
            if words[column]:
                cells[column] = ""
            elif (value := number(cell)) is None:
                raise UnusableError(
                    f"{excerpt(cell)} is not a number; correct it", line, column + 1
                )
            else:
                values[column] = value
        parsed.append(values)
    check_one_decimal_mark(rows, 0)
    return np.array(parsed).reshape(-1, layout.width)


def ends_abruptly(text: str, layout: Layout) -> bool:
    """Whether the last number has no line end, and is shorter than all of those above it."""
    if not text[-1].strip():
        return False
    rows = split(content_lines(text[-HEAD_LENGTH:]), layout.separator)[-40:]
    lengths = [len(row.cells[-1].lstrip("+-")) for row in rows[1:]]
    return len(lengths) > 8 and lengths[-1] < min(lengths[:-1])
