"""Tables of points: tell one from a matrix, and find its coordinates, times and values."""

from dataclasses import replace

import numpy as np

from nchlib.errors import excerpt
from nchlib.grid import AXES, Array
from nchlib.initial.readers.coordinates import ascends_evenly
from nchlib.initial.readers.lattice import lattice_of, starts_with_lattice
from nchlib.initial.readers.points import from_points
from nchlib.initial.readers.source import OPEN_ENDED, Request, Source, UnusableError, listed
from nchlib.initial.readers.table_names import (
    axis_of,
    bare,
    header_of,
    is_counter,
    mentions_axes_out_of_order,
)
from nchlib.initial.readers.table_numbers import Layout, ends_abruptly, layout_of, table_rows
from nchlib.initial.readers.text_cells import number
from nchlib.initial.readers.times import place_of_time

Column = tuple[str, Array]
TIMES = ("time", "t", "timestep", "step")  # the first that a table has counts


def read_table(text: str, request: Request) -> Source | None:
    """None if the text is no table of points."""
    if (layout := layout_of(text)) is None:
        return None
    side = np.array([number(cells[0]) for cells in layout.sample], dtype=np.float64)
    names = header_of(layout.above, layout.width, layout.separator, _counts(side))
    axes = {*map(axis_of, names or [])} - {None}
    if names and request.grid.ndim == 1 and _is_plot(names, side, layout):
        axes = set()
    if names and len(axes) >= request.grid.ndim:
        source = _named(list(zip(names, table_rows(text, layout).T, strict=True)), request)
    else:
        source = None if axes else _unnamed(text, layout, names, request)
    if source and ends_abruptly(text, layout):
        return replace(source, doubts=(*source.doubts, OPEN_ENDED))
    return source


def _is_plot(names: list[str], side: Array, layout: Layout) -> bool:
    """Whether the second of two columns is values, though named like an axis, as in r,y."""
    if len(names) != 2 or axis_of(names[0]):
        return False
    second = np.array([number(cells[-1]) for cells in layout.sample], dtype=np.float64)
    return ascends_evenly(side) and not ascends_evenly(np.sort(second))


def _counts(column: Array) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _named(columns: list[Column], request: Request) -> Source | None:
    ndim = request.grid.ndim
    chosen = _asked_for(columns, request.variable)
    others = [column for column in columns if column is not chosen]
    spatial = sorted(
        (each for each in others if axis_of(each[0])), key=lambda c: axis_of(c[0]) or ""
    )
    if len({axis_of(name) for name, _ in spatial}) < len(spatial):
        raise UnusableError(
            f"has several columns for one axis ({listed(name for name, _ in spatial)}); keep one"
        )
    rest = [(name, cells) for name, cells in others if not (axis_of(name) or is_counter(name))]
    rest = [column for column in rest if not np.isnan(column[1]).all()]
    clocks = [column for word in TIMES for column in rest if bare(column[0]) == word]
    if not chosen and len(clocks) == len(rest):
        clocks = [column for column in clocks if bare(column[0]) != "t"]  # T, a temperature
    clocks = [each for each in clocks if bare(each[0]) != "t" or _is_time(each[1], spatial)]
    values = [chosen] if chosen else [c for c in rest if not any(c is clock for clock in clocks)]
    if not values and len(spatial) == ndim + 1 and bare(spatial[-1][0]) == AXES[ndim]:
        places = np.column_stack([cells for _, cells in spatial])
        if np.ptp(places[:, -1]) == 0 or not (ndim == 1 or starts_with_lattice(places, ndim)):
            raise UnusableError(
                f"has coordinates but no values; add them, or set initial_variable: "
                f"{spatial[-1][0]} if that column is the field"
            )
        values = [spatial.pop()]  # as in a plot of z over x and y
    if not values or len(spatial) < ndim:
        if ndim == 1:  # R heads a vector x
            return None
        raise UnusableError(
            f"needs {ndim} columns of coordinates and one of values; add what lacks"
        )
    field = _the_one(values)
    kept = _rows_at_time(clocks, request)
    for name, cells in columns:
        if name.lower() == "vtkvalidpointmask":  # ParaView writes zeros where it has no value
            field = np.where(cells == 0, np.nan, field)
    coordinates = [(name, cells[kept]) for name, cells in spatial]
    is_vector = ndim == 1 and columns[0][0].lower() == "x" and len(columns) == 2
    source = from_points(_varying(coordinates, ndim), field[kept], request)
    return _as_vector(source, request) if is_vector and ascends_evenly(columns[0][1]) else source


def _as_vector(source: Source, request: Request) -> Source:
    """Beside one column of values, an evenly rising x is a label, as in any matrix."""
    if request.resample or not source.misplaced:
        return Source(source.values, doubts=source.doubts)
    cure = "match the case's domain and boundary to it, or set resample: true"
    return Source(source.values, doubts=(f"is laid over the box, but {source.misplaced}; {cure}",))


def _is_time(cells: Array, spatial: list[Column]) -> bool:
    """Whether it is constant, or the points repeat. Otherwise t is a value, such as temperature."""
    if np.ptp(cells) == 0:
        return True
    finite = [np.nan_to_num(along, posinf=0, neginf=0) for _, along in spatial]
    return lattice_of(finite).distinct < len(cells)


def _rows_at_time(clocks: list[Column], request: Request) -> Array | slice:
    if not clocks:
        if request.time is not None:
            raise UnusableError("has no column of times, named t or time; remove initial_time")
        return slice(None)
    name, cells = clocks[0]
    if not np.isfinite(times := np.unique(cells)).all():
        raise UnusableError(f"the column {excerpt(name)} has a hole; give every point its time")
    if request.time is not None:
        return cells == times[place_of_time(times, request.time)]
    if len(times) > 1:
        raise UnusableError(
            f"holds several times in its column {excerpt(name)}; "
            f"set initial_time to one of {listed(f'{time:.8g}' for time in times)}"
        )
    return slice(None)


def _varying(coordinates: list[Column], ndim: int) -> list[Array]:
    """Without the constant ones, which only say in which plane the points lie."""
    for place in reversed(range(len(coordinates))):
        largest = max(np.ptp(cells) for _, cells in coordinates)
        if len(coordinates) > ndim and np.ptp(coordinates[place][1]) <= 1e-9 * largest:
            del coordinates[place]
    if len(coordinates) > ndim:
        raise UnusableError(
            f"its points vary in {listed(name for name, _ in coordinates)}, but the grid is "
            f"{ndim}D; give the domain as many axes, or save one slice"
        )
    return [cells for _, cells in coordinates]


def _asked_for(columns: list[Column], variable: str | None) -> Column | None:
    if variable is None:
        return None
    for spelling in (str, str.lower, bare):
        found = [column for column in columns if spelling(column[0]) == spelling(variable)]
        if len(found) == 1:
            return found[0]
    raise UnusableError(
        f"initial_variable {excerpt(variable)} names no single column; "
        f"choose from {listed(excerpt(name) for name, _ in columns if name and not axis_of(name))}"
    )


def _the_one(values: list[Column]) -> Array:
    if len(values) > 1:
        raise UnusableError(
            f"has several columns of values, {listed(excerpt(name) for name, _ in values)}; "
            "name one with initial_variable"
        )
    return values[0][1]


def _unnamed(text: str, layout: Layout, names: list[str] | None, request: Request) -> Source | None:
    """Columns x, y, z and values, in this order. Only a lattice shows that they are."""
    grid = request.grid
    if layout.width <= grid.ndim or layout.width > 16:
        return None
    try:
        rows = table_rows(text, layout)
    except UnusableError:
        if grid.ndim == 3:
            raise
        return None  # the reader of matrices has its own account of the fault
    if rows.shape == grid.shape or len(rows) < 3:
        return None
    if grid.ndim == 1 and names and names[0].lower() in ("", "index") and layout.width == 2:
        return None
    names = names or [f"column {place + 1}" for place in range(layout.width)]
    columns = [each for each in zip(names, rows.T, strict=True) if not np.isnan(each[1]).all()]
    if columns and _counts(columns[0][1]):
        if grid.ndim == 1:  # it could be an index or x, and the next column x or values
            return None
        del columns[0]
    if len(columns) <= grid.ndim:
        return None
    places = np.column_stack([cells for _, cells in columns[: grid.ndim]])
    if not starts_with_lattice(places, grid.ndim):
        return None
    if grid.ndim == 1 and not ascends_evenly(np.sort(places[:, 0])):
        return None
    if mentions_axes_out_of_order(layout.above):
        raise UnusableError(
            "its title has x, y or z out of order, but does not name each column; "
            "head them as in y,x,phi"
        )
    values = columns[grid.ndim :]
    for _ in range(3 - grid.ndim):
        values = values[1:] if len(values) > 1 and np.ptp(values[0][1]) == 0 else values
    _rows_at_time([], request)
    chosen = _asked_for(columns[grid.ndim :], request.variable)
    return from_points(list(places.T), chosen[1] if chosen else _the_one(values), request)
