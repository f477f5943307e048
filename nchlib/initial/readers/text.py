"""Text files, which hold either a matrix or a table of points.

Each line of a matrix is one x. Titles, a header and an index, as pandas, R and spreadsheets write
them, are recognised and dropped. Tables of points are read in `point_tables.py`.
"""

import math
import re
from itertools import pairwise, product

import numpy as np

from nchlib.case.text import read_text
from nchlib.errors import excerpt
from nchlib.grid import Array, Grid
from nchlib.initial.readers.coordinates import as_labels, ascends_evenly, coincide, with_coordinates
from nchlib.initial.readers.point_tables import read_table
from nchlib.initial.readers.source import Request, Source, UnusableError, reader, squeezed
from nchlib.initial.readers.text_cells import (
    SPACES,
    Row,
    check_one_decimal_mark,
    content_lines,
    count_titles,
    find_separator,
    is_word,
    parse_number,
    split_rows,
    usual_width,
)

MAX_BYTES = 512 * 2**20
ADD_HEADER = "list its points, one to a line, under a header such as"

MAX_LENGTH = 128 * 2**20
_DECIMAL_COMMA = re.compile(r"\s*[-+\u2212]?\d+(,\d+)?([eE][-+]?\d+)?\s*")

INDEX_NAMES = ("", "x", "index")  # headings of a first column that holds no values
_INTEGER = re.compile(r"[-+]?\d+")
_NAMES_Y = re.compile(r"y(\s*[\\/].*)?", re.IGNORECASE)
MIN_SURE_LABELS = 3  # 0, 1 may be values of phi, but 0, 1, 2 among fractions are labels


@reader("a text file", ".csv .tsv .txt .dat", "initial_variable", "initial_time")
def read_text_file(request: Request) -> Source:
    """Read the file as a table of points if it is one, and otherwise as a matrix."""
    if request.path.stat().st_size > MAX_BYTES:
        raise UnusableError(
            f"is larger than the limit of {MAX_BYTES / 2**20:g} MiB; "
            "save the field as an array [x, y, z] in .npy"
        )
    text = read_text(request.path, MAX_BYTES, lenient=True)
    if source := read_table(text, request):
        return source
    header = ",".join([*request.grid.axes, "phi"])
    if request.grid.ndim == 3:
        raise UnusableError(
            f"names no columns x, y and z, and a matrix cannot fill a 3D grid; "
            f"{ADD_HEADER} {header}, or save the array as .npy"
        )
    for key, value in (("initial_variable", request.variable), ("initial_time", request.time)):
        if value is not None:
            raise UnusableError(
                f"{key} does not apply to a text matrix; remove that key, or {ADD_HEADER} {header}"
            )
    source = _read_matrix(text, request)
    if request.grid.ndim == 1 and min(source.values.shape) > 1:
        raise UnusableError(
            f"holds {len(source.values)} rows of {source.values.shape[1]} values, but the grid is "
            f"1D; keep one row or column, or {ADD_HEADER} {header}"
        )
    return source


def _read_matrix(text: str, request: Request) -> Source:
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
    whole = split_rows(lines, separator)
    rows, skipped = _without_labels(whole, request)
    values = _matrix(rows, skipped, request.allows_holes)
    check_one_decimal_mark(rows, skipped)
    if grid.ndim == 2 and values.shape != grid.shape:
        _check_is_one_matrix(values, rows, separator)
    if grid.ndim == 2 and skipped and len(whole) > len(rows):
        index, header = [row.cells[skipped - 1] for row in rows], whole[-len(rows) - 1].cells
        labels = [index, header[skipped : skipped + values.shape[1]]]
        if all(map(_are_coordinates, labels, values.shape)):
            placed = with_coordinates(values, [*map(_numbers, labels)], grid)
            return as_labels(placed, request.resample)
    return Source(values)


def _are_coordinates(labels: list[str], count: int) -> bool:
    """Whether there are `count` labels that rise evenly, and do not merely count the entries."""
    return len(labels) == count > 1 and ascends_evenly(_numbers(labels)) and not _counts_up(labels)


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


def _matrix(rows: list[Row], skipped: int, allows_holes: bool) -> Array:
    """The rows as numbers, without the first `skipped` cells of each. Refuses any bad cell."""
    width = usual_width(rows)
    parsed: list[Array] = []
    for line, cells, _ in rows:
        numbers = list(map(parse_number, cells[skipped:]))
        for column, value in enumerate(numbers, start=skipped):
            if (len(parsed), column, cells[column]) == (0, 0, "") and width > 1:
                raise UnusableError(
                    "a hole (an empty corner); if the first row and column are labels, make them "
                    "rise evenly or leave them out, and otherwise give every node a finite value",
                    line,
                    1,
                )
            # An empty cell is never taken for a hole, since it may as well be a 0 or a slip.
            if value is None or not (math.isfinite(value) or (allows_holes and cells[column])):
                raise UnusableError(_bad_cell_message(cells[column], value), line, column + 1)
        if len(cells) != width:
            raise UnusableError(
                f"has {len(cells)} cells where other lines have {width}; give every row the same "
                "length, or start the line with # if it is not part of the field",
                line,
                min(len(cells), width) + 1,
            )
        parsed.append(np.array(numbers))
    return np.array(parsed)


def _bad_cell_message(cell: str, value: float | None) -> str:
    if value is None:
        return (
            f"{excerpt(cell)} is not a number; correct it, "
            "or start the line with # if it is not part of the field"
        )
    return f"a hole ({excerpt(cell) if cell else 'an empty cell'}); give every node a finite value"


def _check_is_one_matrix(values: Array, rows: list[Row], separator: str) -> None:
    """Refuse several matrices in one file, or numbers that were split at their decimal commas.

    Both give a matrix of the wrong shape, which resampling would turn into nonsense.
    """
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


def _without_labels(rows: list[Row], request: Request) -> tuple[list[Row], int]:
    """The rows without titles and header, and how many cells at the start of each are no values."""
    grid = request.grid
    width = usual_width(rows[len(rows) // 2 :])
    start = count_titles(rows, width)
    title, rows = rows[start - 1].cells if start else [], rows[start:]
    margin = min(next((i for i, cell in enumerate(row.cells) if cell), 0) for row in rows)
    names, top, width = title[margin:], rows[0].cells[margin:], width - margin
    side = [row.cells[margin] for row in rows]

    # An empty column with a heading does no harm if the other columns are the whole field.
    is_whole = _fits(len(rows), width, grid) and not (names and names[0].lower() in INDEX_NAMES)
    if len(names) > width and all(row.padded for row in rows) and not is_whole:
        raise UnusableError(
            f"a hole: the column {excerpt(names[width])} is empty; fill it or remove it",
            rows[0].line,
            margin + width + 1,
        )
    # R writes the heading x above any vector, so such a column cannot be refused.
    if width == 1 and names == ["x"] and len(side) > 2 and ascends_evenly(_numbers(side)):
        request.doubts.append(
            "has only a column x that rises evenly, which is taken as phi; if these are "
            "coordinates, add a column of values, and otherwise head it phi"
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
    """Whether the first row (`top`) and column (`side`) are labels, with no value in the corner."""
    if len(top) == width - 1:  # with spaces as separators, an empty corner leaves no cell
        return _counts_up(top) and _counts_up(side[1:])
    if len(top) != width or not _is_index(top[1:]):
        return False
    corner, counted = top[0], _counts_up(top[1:])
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
    return counted or not _fits(len(side), width, grid)  # if it fits, the corner is a missing value


def _has_named_index(names: list[str], side: list[str], width: int, grid: Grid) -> bool:
    """Whether the first column is an index.

    It is if it holds words, if its heading in `names` says so, or if it lists a 1D grid's nodes.
    """
    if len(side) > 1 and all(map(is_word, side)):
        return True
    if len(names) == width and names[0].lower() in INDEX_NAMES and all(names[1:]):
        return _is_index(side)
    return (grid.ndim, width) == (1, 2) and coincide(
        _numbers(side), grid.nodes[0], grid.spacings[0]
    )


def _unmarked_labels(
    rows: list[Row], top: list[str], side: list[str], margin: int, request: Request
) -> tuple[int, int]:
    """The numbers of header rows and index columns, each 0 or 1, where no name marks them.

    A first row or column that counts 0, 1, 2, ... may be labels or values. The interpretation that
    gives the grid's shape is taken, and the file is refused if that does not decide.
    """
    header = _interpretations(top, [row.cells[margin:] for row in rows[1:]])
    index = _interpretations(side, [row.cells[margin + 1 :] for row in rows])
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


def _interpretations(edge: list[str], rest: list[list[str]]) -> tuple[int, ...]:
    """What the first row or column, `edge`, may be: 0 stands for values and 1 for labels."""
    if not (_counts_up(edge) and all(map(_INTEGER.fullmatch, edge)) and any(rest)):
        return (0,)
    whole = [bool(_INTEGER.fullmatch(cell)) for cells in rest for cell in cells]
    if len(edge) == 1:  # pandas writes no float as a bare integer
        return (0, 1) if edge == ["0"] and not any(whole) else (0,)
    return (1,) if len(edge) >= MIN_SURE_LABELS and not all(whole) else (0, 1)


def _fits(height: int, width: int, grid: Grid) -> bool:
    return grid.shape in ((height, width), squeezed((height, width)))


def _numbers(cells: list[str]) -> Array:
    return np.array([parse_number(cell) for cell in cells], dtype=np.float64)


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells count 0, 1, 2, ... or 1, 2, 3, ..."""
    first = parse_number(cells[0])
    return first in (0, 1) and all(parse_number(cell) == first + i for i, cell in enumerate(cells))


def _is_index(cells: list[str]) -> bool:
    """Whether the cells could be labels: all words, or numbers that rise in equal steps."""
    return all(map(is_word, cells)) or ascends_evenly(_numbers(cells))
