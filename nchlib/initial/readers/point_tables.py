"""Text tables in which each line holds the coordinates and the values of one point.

This module tells such a table from a matrix, parses it, and finds its columns of coordinates, times
and values. `points.py` then arranges the points.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nchlib.errors import excerpt
from nchlib.grid import AXES, Array
from nchlib.initial.readers.axes import TIME_NAMES, index_of_time
from nchlib.initial.readers.coordinates import as_labels, ascends_evenly
from nchlib.initial.readers.points import from_points, lattice_of, starts_with_lattice
from nchlib.initial.readers.source import (
    NO_FINAL_NEWLINE,
    Request,
    Source,
    UnusableError,
    format_list,
)
from nchlib.initial.readers.text_cells import (
    SPACES,
    cells_of,
    check_one_decimal_mark,
    content_lines,
    count_titles,
    find_separator,
    is_word,
    parse_number,
    split_rows,
    usual_width,
)

Column = tuple[str, Array]
TIMES = (*TIME_NAMES, "timestep", "step")  # names of a column of times, in order of preference
_HEADER_PREFIX = re.compile(
    r"^[\s\"]*?[#%!/]*\s*(?:(?:variables|columns|fields)\s*[:=]\s*)?", re.IGNORECASE
)
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
_AXIS = re.compile(
    r"(?:(?:coord(?:inate)?s?|pos(?:ition)?|points?|\d+)[ _:.-]?)?([xyz])"
    r"(?:[ _.-]?(?:coord(?:inate)?|pos(?:ition)?))?"
    r"|(?:points|coordinates|coords)[:_ ]([012])"
)
_BOOKKEEPING = re.compile(
    r"|[ijk]|i[xyz]|index|unnamed: \d+|((point|cell|node)[ _]?)?id|node(number)?|vtk\w+"
    r"|structured coordinates[:_]\d|points_magnitude|cell type|block name"
)

MAX_POINTS, MAX_CELLS = 2**23, 2**26
# In characters: the start of the text from which the layout is judged, and a block to parse.
HEAD_LENGTH, BLOCK_LENGTH = 2**15, 2**18
MAX_COLUMNS = 512


class Layout(NamedTuple):
    """How a table is written, judging by the start of its text."""

    above: list[str]  # the lines before the numbers
    separator: str
    sample: list[list[str]]  # the cells of the first rows
    width: int
    start: int  # the offset in the text at which the numbers begin


def read_table(text: str, request: Request) -> Source | None:
    """The field in a table of points, or None if the text is not such a table."""
    if (layout := _layout_of(text)) is None:
        return None
    side = np.array([parse_number(cells[0]) for cells in layout.sample], dtype=np.float64)
    names = _column_names(layout.above, layout.width, layout.separator, _counts_up(side))
    axes = {*map(_axis_of, names or [])} - {None}
    if names and request.grid.ndim == 1 and _is_plot(names, side, layout):
        axes = set()
    if names and len(axes) >= request.grid.ndim:
        source = _from_named_columns(
            list(zip(names, _table_rows(text, layout).T, strict=True)), request
        )
    else:
        source = None if axes else _from_unnamed_columns(text, layout, names, request)
    if source and _ends_abruptly(text, layout):
        return replace(source, doubts=(*source.doubts, NO_FINAL_NEWLINE))
    return source


def _is_plot(names: list[str], side: Array, layout: Layout) -> bool:
    """Whether the second of two columns holds values, though named like an axis, as in r,y."""
    if len(names) != 2 or _axis_of(names[0]):
        return False
    second = np.array([parse_number(cells[-1]) for cells in layout.sample], dtype=np.float64)
    return ascends_evenly(side) and not ascends_evenly(np.sort(second))


def _counts_up(column: Array) -> bool:
    """Whether the column counts 0, 1, 2, ... or 1, 2, 3, ..."""
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _from_named_columns(columns: list[Column], request: Request) -> Source | None:
    """The field from columns whose names give the axes, or None if they are a 1D vector instead."""
    ndim = request.grid.ndim
    chosen = _requested_column(columns, request.variable)
    others = [column for column in columns if column is not chosen]
    spatial = sorted(
        (each for each in others if _axis_of(each[0])), key=lambda c: _axis_of(c[0]) or ""
    )
    if len({_axis_of(name) for name, _ in spatial}) < len(spatial):
        raise UnusableError(
            f"has several columns for one axis ({format_list(name for name, _ in spatial)}); "
            "keep one"
        )
    rest = [
        (name, cells) for name, cells in others if not (_axis_of(name) or _is_bookkeeping(name))
    ]
    rest = [column for column in rest if not np.isnan(column[1]).all()]
    time_columns = [column for word in TIMES for column in rest if _without_unit(column[0]) == word]
    if not chosen and len(time_columns) == len(rest):
        time_columns = [
            column for column in time_columns if _without_unit(column[0]) != "t"
        ]  # T, a temperature
    time_columns = [
        each for each in time_columns if _without_unit(each[0]) != "t" or _is_time(each[1], spatial)
    ]
    values = (
        [chosen] if chosen else [c for c in rest if not any(c is clock for clock in time_columns)]
    )
    if not values and len(spatial) == ndim + 1 and _without_unit(spatial[-1][0]) == AXES[ndim]:
        places = np.column_stack([cells for _, cells in spatial])
        if np.ptp(places[:, -1]) == 0 or not (ndim == 1 or starts_with_lattice(places, ndim)):
            raise UnusableError(
                f"has coordinates but no values; add them, or set initial_variable: "
                f"{spatial[-1][0]} if that column is the field"
            )
        values = [spatial.pop()]  # as in a plot of z over x and y
    if not values or len(spatial) < ndim:
        if ndim == 1:  # R writes the heading x above a plain vector
            return None
        raise UnusableError(
            f"needs {ndim} columns of coordinates and one of values; add the missing ones"
        )
    field = _only_column(values)
    kept = _rows_at_time(time_columns, request)
    for name, cells in columns:
        if name.lower() == "vtkvalidpointmask":  # ParaView writes zeros where it has no value
            field = np.where(cells == 0, np.nan, field)
    coordinates = [(name, cells[kept]) for name, cells in spatial]
    is_vector = ndim == 1 and columns[0][0].lower() == "x" and len(columns) == 2
    source = from_points(_varying_coordinates(coordinates, ndim), field[kept], request)
    return _as_vector(source, request) if is_vector and ascends_evenly(columns[0][1]) else source


def _as_vector(source: Source, request: Request) -> Source:
    """Treat an evenly rising x beside one column of values as an index, as in a matrix.

    If x then differs from the grid's nodes, that is a warning and not an error.
    """
    if source.domain and len(source.values) != request.grid.size:  # it has a repeated end
        return source
    vector = as_labels(source, request.resample)
    if request.resample or not source.node_mismatch:
        return vector
    cure = "match the case's domain and boundary to it, or set resample: true"
    cure = f"set `domain: {source.domain}`" if source.domain else cure
    return replace(vector, doubts=(f"is laid over the box, but {source.node_mismatch}; {cure}",))


def _is_time(cells: Array, spatial: list[Column]) -> bool:
    """Whether a column named t holds times: it does if it is constant, or if the points repeat.

    Otherwise it holds values, such as a temperature.
    """
    if np.ptp(cells) == 0:
        return True
    finite = [np.nan_to_num(along, posinf=0, neginf=0) for _, along in spatial]
    return lattice_of(finite).distinct < len(cells)


def _rows_at_time(time_columns: list[Column], request: Request) -> Array | slice:
    """An index of the rows at `initial_time`, or of all rows if the table has only one time."""
    if not time_columns:
        if request.time is not None:
            raise UnusableError("has no column of times, named t or time; remove initial_time")
        return slice(None)
    name, cells = time_columns[0]
    if not np.isfinite(times := np.unique(cells)).all():
        raise UnusableError(f"the column {excerpt(name)} has a hole; give every point its time")
    if request.time is not None:
        return cells == times[index_of_time(times, request.time)]
    if len(times) > 1:
        raise UnusableError(
            f"holds several times in its column {excerpt(name)}; "
            f"set initial_time to one of {format_list(f'{time:.8g}' for time in times)}"
        )
    return slice(None)


def _varying_coordinates(coordinates: list[Column], ndim: int) -> list[Array]:
    """The coordinates without surplus constant ones, which only name the plane of the points."""
    for place in reversed(range(len(coordinates))):
        largest = max(np.ptp(cells) for _, cells in coordinates)
        if len(coordinates) > ndim and np.ptp(coordinates[place][1]) <= 1e-9 * largest:
            del coordinates[place]
    if len(coordinates) > ndim:
        raise UnusableError(
            f"its points vary in {format_list(name for name, _ in coordinates)}, but the grid is "
            f"{ndim}D; give the domain as many axes, or save one slice"
        )
    return [cells for _, cells in coordinates]


def _requested_column(columns: list[Column], variable: str | None) -> Column | None:
    """The column that `initial_variable` names, ignoring case and units if need be."""
    if variable is None:
        return None
    for spelling in (str, str.lower, _without_unit):
        found = [column for column in columns if spelling(column[0]) == spelling(variable)]
        if len(found) == 1:
            return found[0]
    choices = format_list(excerpt(name) for name, _ in columns if name and not _axis_of(name))
    raise UnusableError(
        f"initial_variable {excerpt(variable)} names no single column; choose from {choices}"
    )


def _only_column(values: list[Column]) -> Array:
    if len(values) > 1:
        raise UnusableError(
            f"has several columns of values, {format_list(excerpt(name) for name, _ in values)}; "
            "name one with initial_variable"
        )
    return values[0][1]


def _from_unnamed_columns(
    text: str, layout: Layout, names: list[str] | None, request: Request
) -> Source | None:
    """The field from columns in the order x, y, z, values; or None if the text may be a matrix.

    With no names to go by, the text counts as a table only if its first columns form a lattice.
    """
    grid = request.grid
    if layout.width <= grid.ndim or layout.width > 16:
        return None
    try:
        rows = _table_rows(text, layout)
    except UnusableError:
        if grid.ndim == 3:
            raise
        return None  # it is then read as a matrix, which reports the fault
    if rows.shape == grid.shape or len(rows) < 3:
        return None
    if grid.ndim == 1 and names and names[0].lower() in ("", "index") and layout.width == 2:
        return None
    names = names or [f"column {place + 1}" for place in range(layout.width)]
    columns = [each for each in zip(names, rows.T, strict=True) if not np.isnan(each[1]).all()]
    if columns and _counts_up(columns[0][1]):
        if grid.ndim == 1:  # it could be an index or x, and the next column x or values
            return None
        del columns[0]
    # Without its index, the text may be a matrix of the grid's shape. That reading wins, since the
    # first columns of a small mask can form a lattice by chance.
    if len(columns) <= grid.ndim or (len(rows), len(columns)) == grid.shape:
        return None
    places = np.column_stack([cells for _, cells in columns[: grid.ndim]])
    if not starts_with_lattice(places, grid.ndim):
        return None
    if grid.ndim == 1 and not ascends_evenly(np.sort(places[:, 0])):
        return None
    if _mentions_axes_out_of_order(layout.above):
        raise UnusableError(
            "its title has x, y or z out of order, but does not name each column; "
            "head them as in y,x,phi"
        )
    values = columns[grid.ndim :]
    for _ in range(3 - grid.ndim):  # skip constant coordinates beyond the grid's axes
        values = values[1:] if len(values) > 1 and np.ptp(values[0][1]) == 0 else values
    _rows_at_time([], request)
    chosen = _requested_column(columns[grid.ndim :], request.variable)
    return from_points(list(places.T), chosen[1] if chosen else _only_column(values), request)


def _column_names(lines: list[str], width: int, separator: str, counted: bool) -> list[str] | None:
    """A name for each column, from the lines above the numbers, which may be comments.

    `counted` says that the first column is an index, to which R and pandas may give no name. Of
    several possible headers, the one that names the most axes is taken.
    """
    found = []
    for line in reversed(lines):
        text = _HEADER_PREFIX.sub("", line).strip(" ")
        ways = [cells_of(text, mark) for mark in (separator, ",", ";", "\t")]
        # COMSOL separates its names by several spaces, and a unit belongs to the name before it.
        ways += [re.split(r"\s{2,}", text), re.split(r"\s+(?![\s(\[@])(?<!@ )", text)]
        for names in ways:
            while len(names) > width and not names[-1]:
                names.pop()
            names = ["", *names] if counted and len(names) == width - 1 else names
            if len(names) == width and any(map(is_word, names)):
                found.append([name.strip("\"' ") for name in names])
    plain = [names for names in found if all(is_word(name) or not name for name in names)]
    return max(plain or found, key=lambda names: len({*map(_axis_of, names)}), default=None)


def _without_unit(name: str) -> str:
    """A column's name in lower case, without a unit in brackets."""
    return _UNIT.sub("", name).lower()


def _axis_of(name: str) -> str | None:
    """The axis that a column's name stands for, as "x [m]" and "Points:0" do for x; or None."""
    found = _AXIS.fullmatch(_without_unit(name))
    return (found[1] or AXES[int(found[2])]) if found else None


def _is_bookkeeping(name: str) -> bool:
    """Whether the name is that of an index, an ID or one of ParaView's own columns."""
    return bool(_BOOKKEEPING.fullmatch(name.lower()))


def _mentions_axes_out_of_order(lines: list[str]) -> bool:
    """Whether a line mentions the axes in another order than x, y, z."""
    orders = [list(dict.fromkeys(re.findall(r"\b[xyz]\b", line.lower()))) for line in lines]
    return any(order != sorted(order) for order in orders)


def _layout_of(text: str) -> Layout | None:
    """The layout of the text, or None if it has no numbers or cannot be a table by its width."""
    head = text if len(text) <= HEAD_LENGTH else text[: text.rfind("\n", 0, HEAD_LENGTH) + 1]
    if not (lines := content_lines(head)):
        return None
    rows = split_rows(lines, separator := find_separator(list(lines.values())))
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


def _table_rows(text: str, layout: Layout) -> Array:
    """All rows of the table as numbers. Missing values and columns of words become NaN."""
    words = [
        all(is_word(cells[column]) for cells in layout.sample if column < len(cells))
        for column in range(layout.width)
    ]
    if text.count("\n") > 2 * MAX_POINTS:  # gnuplot's blank lines are not points
        raise _too_long()
    has_points = text.find(".", layout.start) >= 0 and not any(words)
    blocks, count = [], 0
    for line, block in _blocks(text, layout):
        rows = _parse_with_numpy(block, layout, has_points)
        blocks.append(_parse_by_cell(block, line, layout, words) if rows is None else rows)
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
    """Yield the table in blocks of whole lines, each with the number of lines before it."""
    start, line = layout.start, len(layout.above)
    while start < len(text):
        end = text.find("\n", start + BLOCK_LENGTH) + 1 or len(text)
        yield line, text[start:end]
        start, line = end, line + text.count("\n", start, end)


def _parse_with_numpy(block: str, layout: Layout, has_points: bool) -> Array | None:
    """Parse a block quickly, or return None if it holds anything but full rows of numbers.

    `has_points` says that the table uses decimal points, so that a comma is no decimal mark.
    """
    if layout.separator != "," and not has_points:
        block = block.replace(",", ".")
    delimiter = None if layout.separator == SPACES else layout.separator
    with suppress(ValueError):
        rows = np.loadtxt(block.split("\n"), delimiter=delimiter, comments=None, ndmin=2)
        if rows.shape[1] == layout.width:
            return rows
    return None


def _parse_by_cell(block: str, before: int, layout: Layout, words: list[bool]) -> Array:
    """Parse a block slowly, allowing comments and missing values, and naming any bad cell.

    `before` lines precede the block, and `words` says which columns hold words.
    """
    lines = {before + place: line for place, line in content_lines(block).items()}
    rows, parsed = split_rows(lines, layout.separator), []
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
            elif (value := parse_number(cell)) is None:
                raise UnusableError(
                    f"{excerpt(cell)} is not a number; correct it", line, column + 1
                )
            else:
                values[column] = value
        parsed.append(values)
    check_one_decimal_mark(rows, 0)
    return np.array(parsed).reshape(-1, layout.width)


def _ends_abruptly(text: str, layout: Layout) -> bool:
    """Whether the last number seems cut: it has no line end, and is shorter than those above it."""
    if not text[-1].strip():
        return False
    rows = split_rows(content_lines(text[-HEAD_LENGTH:]), layout.separator)[-40:]
    lengths = [len(row.cells[-1].lstrip("+-")) for row in rows[1:]]
    return len(lengths) > 8 and lengths[-1] < min(lengths[:-1])
