"""Text matrices, as people and their programs save them. Each line is one x."""

import math
import re
from itertools import pairwise

import numpy as np

from nchlib.errors import excerpt
from nchlib.grid import Array
from nchlib.initial.readers.source import Request, Source, UnusableError
from nchlib.initial.readers.text_cells import (
    SPACES,
    Row,
    check_one_decimal_mark,
    content_lines,
    find_separator,
    number,
    split,
)
from nchlib.initial.readers.text_labels import without_labels
from nchlib.initial.readers.text_titles import usual_width

MAX_LENGTH = 128 * 2**20
_DECIMAL_COMMA = re.compile(r"\s*[-+\u2212]?\d+(,\d+)?([eE][-+]?\d+)?\s*")


def read_matrix(text: str, request: Request) -> Source:
    grid = request.grid
    if len(text) > MAX_LENGTH:
        raise UnusableError(
            f"is larger than the limit of {MAX_LENGTH / 2**20:g} MiB for a matrix; save it as .npy"
        )
    lines = content_lines(text)
    if not lines:
        raise UnusableError("holds no numbers; write one row of the field to a line")
    separator = find_separator(list(lines.values()))
    if separator == "," and grid.ndim == 1 and _is_column_with_decimal_commas(lines):
        separator = SPACES
    rows, skipped = without_labels(split(lines, separator), request)
    values = _matrix(rows, skipped)
    check_one_decimal_mark(rows, skipped)
    if grid.ndim == 2 and values.shape != grid.shape:
        _check_is_one_matrix(values, rows, separator)
    return Source(values)


def _is_column_with_decimal_commas(lines: dict[int, str]) -> bool:
    """Whether lines such as 0,25 are one number each, and not an index and an integer."""
    numeric = [line for line in lines.values() if not re.search(r"[^\W\deE]", line)]
    if len(numeric) < 2 or not all(map(_DECIMAL_COMMA.fullmatch, numeric)):
        return False
    if len(numeric) > 2 and all(line.startswith(f"{i},") for i, line in enumerate(numeric)):
        raise UnusableError(
            "cannot tell decimal commas from an index column; use decimal points, or no index",
            next(iter(lines)),
        )
    return True


def _matrix(rows: list[Row], skipped: int) -> Array:
    width = usual_width(rows)
    parsed: list[Array] = []
    for line, cells, _ in rows:
        numbers = list(map(number, cells[skipped:]))
        for column, value in enumerate(numbers, start=skipped):
            if (len(parsed), column, cells[column]) == (0, 0, "") and width > 1:
                raise UnusableError(
                    "a hole (an empty corner); if the first row and column are labels, make them "
                    "rise evenly or leave them out, and otherwise give every node a finite value",
                    line,
                    1,
                )
            if value is None or not math.isfinite(value):
                raise UnusableError(_fault(cells[column], value), line, column + 1)
        if len(cells) != width:
            raise UnusableError(
                f"has {len(cells)} cells where other lines have {width}; give every row the same "
                "length, or start the line with # if it is not part of the field",
                line,
                min(len(cells), width) + 1,
            )
        parsed.append(np.array(numbers))
    return np.array(parsed)


def _fault(cell: str, value: float | None) -> str:
    if value is None:
        return (
            f"{excerpt(cell)} is not a number; correct it, "
            "or start the line with # if it is not part of the field"
        )
    return f"a hole ({excerpt(cell) if cell else 'an empty cell'}); give every node a finite value"


def _check_is_one_matrix(values: Array, rows: list[Row], separator: str) -> None:
    """Refuse tables of the wrong shape that resampling would turn into nonsense."""
    height, width = values.shape
    gaps = [i for i in range(1, height) if rows[i].line > rows[i - 1].line + 1]
    blocks = {end - start for start, end in pairwise([0, *gaps, height])}
    if gaps and len(blocks) == 1 and blocks != {1}:
        raise UnusableError(
            f"seems to hold {len(gaps) + 1} matrices, the second from here; "
            "keep one, or close the gaps if they are one; if it lists points, head its columns "
            "as in x,y,phi",
            rows[gaps[0]].line,
        )
    if separator == "," and width % 2 == 0 and (values == values.round()).all():
        units, fractions = values[:, ::2], values[:, 1::2]
        if np.abs(units).max() <= 1 and fractions.min() >= 0 and fractions.max() > 1:
            raise UnusableError(
                "commas seem to be both decimal marks and separators; separate with semicolons",
                rows[0].line,
            )
