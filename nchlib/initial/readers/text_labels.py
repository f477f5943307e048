"""Tell a text matrix from the header and index around it."""

import re
from itertools import product

import numpy as np

from nchlib.errors import excerpt
from nchlib.grid import Array, Grid
from nchlib.initial.readers.coordinates import ascends_evenly, coincide
from nchlib.initial.readers.source import Request, UnusableError, squeezed
from nchlib.initial.readers.text_cells import Row, is_word, number
from nchlib.initial.readers.text_titles import count_titles, usual_width

_INTEGER = re.compile(r"[-+]?\d+")
_NAMES_Y = re.compile(r"y(\s*[\\/].*)?", re.IGNORECASE)
SURE_COUNT = 3  # 0, 1 may well be values of phi, but 0, 1, 2 among fractions are not


def without_labels(rows: list[Row], request: Request) -> tuple[list[Row], int]:
    """The rows of the matrix, and how many cells at the start of each are not part of it."""
    grid = request.grid
    width = usual_width(rows[len(rows) // 2 :])
    start = count_titles(rows, width)
    title, rows = rows[start - 1].cells if start else [], rows[start:]
    margin = min(next((i for i, cell in enumerate(row.cells) if cell), 0) for row in rows)
    names, top, width = title[margin:], rows[0].cells[margin:], width - margin
    side = [row.cells[margin] for row in rows]

    if len(names) > width and all(row.padded for row in rows) and not _fits(len(rows), width, grid):
        raise UnusableError(
            f"a hole: the column {excerpt(names[width])} is empty; fill it or remove it",
            rows[0].line,
            margin + width + 1,
        )
    if len(rows) > 1 and width > 1 and _has_header_and_index(top, side, width, rows[0].line, grid):
        return rows[1:], margin + 1
    if width > 1 and _has_named_index(names, side, width, grid):
        return rows, margin + 1
    header_rows, index_columns = _unmarked_labels(rows, top, side, margin, request)
    return rows[header_rows:], margin + index_columns


def _has_header_and_index(
    top: list[str], side: list[str], width: int, line: int, grid: Grid
) -> bool:
    """Whether the corner is no value, and the rest of the first row and column are labels."""
    if len(top) == width - 1:  # aligned in spaces, which hide an empty corner
        return _counts(top) and _counts(side[1:])
    if len(top) != width or not _is_index(top[1:]):
        return False
    corner, counted = top[0], _counts(top[1:])
    surely_header = counted and width > 2
    if corner and not (is_word(corner) and (surely_header or not is_word(side[1]))):
        return False
    if not _is_index(side[1:]):
        if surely_header:
            raise UnusableError(
                "the index under this header does not rise in equal steps; "
                "sort the rows, and leave none out",
                line,
                1,
            )
        return False
    if grid.ndim == 2 and _NAMES_Y.fullmatch(corner):
        raise UnusableError("the rows are labelled y, but rows are x; transpose the table", line)
    return counted or not _fits(len(side), width, grid)  # or else the corner is a hole


def _has_named_index(names: list[str], side: list[str], width: int, grid: Grid) -> bool:
    """Whether the first column is labels by its words, by its heading, or as the grid's nodes."""
    if len(side) > 1 and all(map(is_word, side)):
        return True
    if len(names) == width and names[0].lower() in ("", "x", "index") and all(names[1:]):
        return _is_index(side)
    return (grid.ndim, width) == (1, 2) and coincide(
        _numbers(side), grid.nodes[0], grid.spacings[0]
    )


def _unmarked_labels(
    rows: list[Row], top: list[str], side: list[str], margin: int, request: Request
) -> tuple[int, int]:
    """Whether a first row or column that counts 0, 1, 2, ... is a label or part of the field."""
    header = _readings(top, [row.cells[margin:] for row in rows[1:]])
    index = _readings(side, [row.cells[margin + 1 :] for row in rows])
    readings = list(product(header, index))
    fitting = [(h, i) for h, i in readings if _fits(len(side) - h, len(top) - i, request.grid)]
    if len(fitting) == 1:
        return fitting[0]
    whole_fits = _fits(len(side), len(top), request.grid)
    if not (whole_fits or fitting) and (len(readings) == 1 or not request.resample):
        return readings[0]
    part, label = ("row", "header") if 1 in header else ("column", "index")
    raise UnusableError(
        f"cannot tell whether the first {part} is values or the {label} that pandas writes; "
        "save with both header and index or neither, and write values with a decimal point",
        rows[0].line,
    )


def _readings(edge: list[str], rest: list[list[str]]) -> tuple[int, ...]:
    """What the first row or column may be: 0 for values, 1 for labels."""
    if not (_counts(edge) and all(map(_INTEGER.fullmatch, edge)) and any(rest)):
        return (0,)
    whole = [bool(_INTEGER.fullmatch(cell)) for cells in rest for cell in cells]
    if len(edge) == 1:  # pandas writes no float as a bare integer
        return (0, 1) if edge == ["0"] and not any(whole) else (0,)
    return (1,) if len(edge) >= SURE_COUNT and not all(whole) else (0, 1)


def _fits(height: int, width: int, grid: Grid) -> bool:
    return grid.shape in ((height, width), squeezed((height, width)))


def _numbers(cells: list[str]) -> Array:
    return np.array([number(cell) for cell in cells], dtype=np.float64)


def _counts(cells: list[str]) -> bool:
    first = number(cells[0])
    return first in (0, 1) and all(number(cell) == first + i for i, cell in enumerate(cells))


def _is_index(cells: list[str]) -> bool:
    return all(map(is_word, cells)) or ascends_evenly(_numbers(cells))
