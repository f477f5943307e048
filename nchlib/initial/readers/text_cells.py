"""Splitting text into rows of cells, and telling numbers from titles, comments and missing values.

Matrices and tables of points both use this.
"""

import csv
import math
import re
from collections import Counter
from typing import NamedTuple

from nchlib.errors import excerpt
from nchlib.initial.readers.source import UnusableError

MAX_LINES = 2**20
MAX_CELLS = 2**23
SPACES = " "
SEPARATORS = (";", "\t", ",", "|")  # on a tie the earlier wins, and spaces come last
SAMPLE_LINES, SAMPLE_LENGTH = 20, 2000
MISSING = {"", "na", "n/a", "null", "none", "missing", "<na>", "?"}

# A spreadsheet's failed cells (#N/A, #DIV/0!) start like comments, but are missing values.
_FAILED_CELL = r"#(?:N/A|NV|[A-Z][A-Z/0]+[!?])"
_COMMENT = re.compile(rf"^\s*(?:%|!|//|```)|(?:^\"?|(?<=\s))(?!{_FAILED_CELL})#")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_SPELLINGS = str.maketrans(",\uff0e\u2212\u2013\uff0dDd", "..---ee")  # Fortran writes 1.0D-3
_STARTS_AS_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d")


class Row(NamedTuple):
    """The cells of one line of text, without any empty ones at its end."""

    line: int  # counted from 1
    cells: list[str]
    padded: bool  # whether empty cells followed


def parse_number(cell: str) -> float | None:
    """The cell's value; NaN if it marks a missing value; or None if it is not a number."""
    if "_" in cell or cell.endswith(","):  # Python would read 1_0 as ten
        return None
    try:
        return float(cell)
    except ValueError:
        pass
    try:
        return float(cell.translate(_SPELLINGS))
    except ValueError:
        return math.nan if cell.lower() in MISSING or re.fullmatch(_FAILED_CELL, cell) else None


def is_word(cell: str) -> bool:
    """Whether the cell is a name, as opposed to a number, a mistyped number or a missing value."""
    return parse_number(cell) is None and not _STARTS_AS_NUMBER.match(cell)


def content_lines(text: str) -> dict[int, str]:
    """The lines by their numbers, without comments. Lines of separators alone are left out."""
    if "\0" in text:
        raise UnusableError("is binary, not text; save it as text, or as .npy or .mat")
    if text.count("\n") > MAX_LINES:
        raise UnusableError(f"has more than the limit of {MAX_LINES:,} lines; save it as .npy")
    lines = {}
    for place, line in enumerate(_INVISIBLE.sub("", text).split("\n"), start=1):
        if any(mark in line for mark in "#%!/`") and (comment := _COMMENT.search(line)):
            line = line[: comment.start()]
        # A lone "" is how pandas writes a missing value in a single column.
        if re.search(r'[^\s,;|"]', line) or line == '""':
            lines[place] = line
    return lines


def find_separator(lines: list[str]) -> str:
    """The separator that splits a sample of the lines best.

    That is the one which leaves the most digits in cells that are valid numbers.
    """
    later = lines[len(lines) // 2 :]  # titles are at the top
    sample = [line[:SAMPLE_LENGTH] for line in later[:SAMPLE_LINES]]

    def digits_in_numbers(separator: str) -> int:
        cells = [cell for line in sample for cell in cells_of(line, separator)]
        return sum(sum(map(str.isdigit, cell)) for cell in cells if parse_number(cell) is not None)

    present = [mark for mark in SEPARATORS if any(mark in line for line in sample)]
    return max([*present, SPACES], key=digits_in_numbers)


def split_rows(lines: dict[int, str], separator: str) -> list[Row]:
    """Split each of the numbered lines into cells."""
    rows, room = [], MAX_CELLS
    for place, line in lines.items():
        # Counted first, since the cells of one endless line could fill the memory.
        room -= len(line.split(None if separator == SPACES else separator, room))
        if room < 0:
            raise UnusableError(f"has more than the limit of {MAX_CELLS:,} cells; save it as .npy")
        cells = cells_of(line, separator)
        padded = not cells[-1]
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
        rows.append(Row(place, cells, padded))
    return rows


def cells_of(line: str, separator: str) -> list[str]:
    """The cells of one line, without their quotes and the spaces around them."""
    if separator == SPACES:
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def check_one_decimal_mark(rows: list[Row], skipped: int) -> None:
    """Refuse commas in numbers if others have decimal points, ignoring the first `skipped` columns.

    Beside 0.5, the cell 1,234 could be over a thousand, a fraction, or two cells.
    """
    if not any("." in "".join(row.cells[skipped:]) for row in rows):
        return
    for line, cells, _ in rows:
        for column, cell in enumerate(cells[skipped:], start=skipped + 1):
            if "," in cell:
                raise UnusableError(
                    f"{excerpt(cell)} has a comma, but other cells have decimal points; "
                    "use one decimal mark and no thousands separator",
                    line,
                    column,
                )


def usual_width(rows: list[Row]) -> int:
    """The commonest number of cells in a row. On a tie, later rows win, as titles come first."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def count_titles(rows: list[Row], width: int) -> int:
    """How many rows of titles and headings precede the numbers, whose rows have `width` cells."""
    count = 0
    for place, row in enumerate(rows, start=1):
        if _is_title(row.cells, width):
            count = place
        elif any(row.cells):
            break
    if count == len(rows):
        raise UnusableError(
            f"found no rows of numbers, only text such as {excerpt(rows[-1].cells[0])}; "
            "write one row of plain numbers to a line",
            rows[-1].line,
        )
    return count


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a row is mostly words. Numbers with a typo are not, so that the typo is reported."""
    words = sum(map(is_word, cells))
    numbers = sum(parse_number(cell) is not None for cell in cells if cell)
    return words > 0 and (2 * numbers < width or (len(cells) != width and words >= numbers))
