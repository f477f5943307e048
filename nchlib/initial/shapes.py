"""Hold an array's shape against the grid's, with advice that cannot lead to a misread."""

from dataclasses import replace

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.initial.readers.coordinates import ascends_evenly
from nchlib.initial.readers.entries import selection
from nchlib.initial.readers.lattice import starts_with_lattice
from nchlib.initial.readers.source import (
    Request,
    Shape,
    Source,
    UnusableError,
    is_in_proportion,
    spelled,
    squeezed,
)

# Up to this many columns, an array may be a table if it is this much more slender than the grid.
SLENDER = ((4, 2), (16, 8), (64, 32))
AS_TABLE = "save them as text, a point to a line, under a header such as x,y,phi"


def with_axes_of_grid(source: Source, request: Request) -> Array:
    request = replace(request, index=None) if source.indexed else request
    return source.values[selection(source.values.shape, request, stacked=source.stacked)]


def check_is_no_list(values: Array, grid: Grid) -> None:
    """Refuse the arrays that resampling would turn into nonsense: flat fields, and tables."""
    if grid.ndim == 1:
        return
    shape = values.shape
    held = f"holds {spelled(shape)} values, but the grid has {spelled(grid.shape)} nodes"
    is_profile = all(size in (1, wanted) for size, wanted in zip(shape, grid.shape, strict=True))
    if is_profile:
        return
    is_many_lists = grid.size in shape and grid.size > 4 * min(shape) > 64  # one to each time
    if len(squeezed(shape)) == 1 or is_many_lists:
        raise UnusableError(
            f"{held}; the order of a flat list is unknown, so save it with its axes, as [x, y, z], "
            "or give each value its coordinates"
        )
    if grid.ndim == 2 and (_may_be_table(values, grid, 0) or _may_be_table(values.T, grid, 1)):
        raise UnusableError(
            f"{held}, and it could be a table of points as well as a narrow matrix; if it lists "
            f"points, {AS_TABLE}, and otherwise save a matrix of the grid's shape"
        )


def margin_doubts(values: Array, grid: Grid) -> list[str]:
    """Of a first row or column that looks like coordinates, which resampling would blend in."""
    if grid.ndim != 2 or min(values.shape) < 4:
        return []
    found = {"row": _is_margin(values[:3, 1:]), "column": _is_margin(values[1:, :3].T)}
    if not (parts := " and ".join(part for part, is_margin in found.items() if is_margin)):
        return []
    cause = f"may have coordinates in its first {parts}; if so, save the values without them"
    if tuple(np.subtract(values.shape, [*found.values()])) == grid.shape:
        raise UnusableError(f"holds {spelled(values.shape)} values, and {cause}")
    return [cause]


def _is_margin(lines: Array) -> bool:
    """Whether the first rises or falls throughout, and is unlike the next two."""
    edge, second, third = np.asarray(lines, float)
    if not ((np.diff(edge) > 0).all() or (np.diff(edge) < 0).all()):
        return False
    is_even = [ascends_evenly(line) or ascends_evenly(line[::-1]) for line in (edge, second)]
    stands_out = np.abs(edge - second).mean() > 5 * np.abs(second - third).mean()
    return bool(stands_out or is_even == [True, False])


def _may_be_table(rows: Array, grid: Grid, axis: int) -> bool:
    height, width = rows.shape
    aspect = max(1, grid.shape[axis] / grid.shape[1 - axis])
    if any(width <= most and height > factor * aspect * width for most, factor in SLENDER):
        return True
    return width > 2 and starts_with_lattice(rows, 2)


def stretch_doubts(shape: Shape, grid: Grid) -> list[str]:
    if not _is_reversed(shape, grid):
        return []
    return [
        f"holds {spelled(shape)} values, stretched over {spelled(grid.shape)} nodes; "
        "if its first index is not x, transpose it to [x, y, z]"
    ]


def _is_reversed(shape: Shape, grid: Grid) -> bool:
    return is_in_proportion(shape[::-1], grid) and not is_in_proportion(shape, grid)


def wrong_shape(values: Array, source: Source, grid: Grid) -> str:
    shape = values.shape
    unit = "values" if not source.stacked else "pixels (width x height)"
    unit = unit.replace(")", " x slices)") if grid.ndim == 3 else unit
    message = f"holds {spelled(shape)} {unit}, but the grid has {spelled(grid.shape)} nodes"
    if shape[::-1] == grid.shape or _is_reversed(shape, grid):
        if not source.is_bare:  # it says which axis is which
            return f"{message}; list the case's domain and n in the file's order of axes"
        fits = "fit" if shape[::-1] == grid.shape else "have the grid's proportions"
        return (
            f"{message}; its transpose would {fits}: fields are indexed [x, y, z], so transpose it "
            "if its first index is not x, and otherwise change domain and n"
        )
    if grid.has_wall_nodes or shape == tuple(n + 1 for n in grid.counts):
        message += " (boundary: truncated has n + 1 nodes on each axis, the others n)"
    if grid.boundary == "periodic" and source.is_bare and _repeats_its_start(values):
        return f"{message}; the last entry of each axis repeats the first, so drop it"
    if source.misplaced:
        message += f", and {source.misplaced}"
    return f"{message}; change n, or set resample: true to stretch it over the case's box"


def _repeats_its_start(values: Array) -> bool:
    ends = (np.moveaxis(values, axis, 0)[[0, -1]] for axis in range(values.ndim))
    return all(np.ptp(first) > 1e-6 and np.allclose(first, last) for first, last in ends)
