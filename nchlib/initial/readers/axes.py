"""Which axes of a stored array are x, y and z, and which entry to take along the others."""

import numpy as np

from nchlib.grid import Array
from nchlib.initial.readers.source import (
    Request,
    Shape,
    UnusableError,
    format_list,
    format_shape,
    is_in_proportion,
    squeezed,
)

Selection = tuple[int | slice, ...]

TIME_TOLERANCE = 1e-6  # relative, so that times in single precision or from a message match


def select_by_shape(shape: Shape, request: Request, *, stacked: bool = False) -> Selection:
    """The index that leaves only the grid's axes of an array whose axes have no names.

    Spare axes of length one are dropped. `initial_index` picks along one extra axis, which is the
    first or the last. With `stacked`, as for a stack of images, it is always the last.
    """
    grid, index = request.grid, request.index
    if 0 in shape:
        raise UnusableError("the array is empty; save the field again")
    long = [axis for axis, size in enumerate(shape) if size > 1]
    taken: list[int | slice] = [slice(None) if size > 1 else 0 for size in shape]
    if len(long) == grid.ndim + 1:
        axis = long[-1 if stacked else _extra_end(squeezed(shape), request)]
        if index is None:
            raise UnusableError(
                f"holds {format_shape(shape)} values, but the grid is {grid.ndim}D with "
                f"{format_shape(grid.shape)} nodes; if these are {shape[axis]} times, frames or "
                "slices, take one with initial_index (0 is the first, -1 the last)"
            )
        taken[axis] = checked_index(index, shape[axis])
    elif grid.ndim not in (len(shape), len(long)):
        cure = "give a field with as many axes as the domain"
        if len(long) == 1:
            cure = "the order of a flat list is unknown, so save it with its axes, as [x, y, z]"
        raise UnusableError(
            f"holds {format_shape(shape)} values, but the grid is {grid.ndim}D with "
            f"{format_shape(grid.shape)} nodes; {cure}"
        )
    elif index is not None and (len(shape) == grid.ndim or index not in (0, -1)):
        raise UnusableError(
            f"holds {format_shape(shape)} values, with no axis beyond the {grid.ndim}D grid's; "
            "remove initial_index"
        )
    return (slice(None),) * len(shape) if len(shape) == grid.ndim else tuple(taken)


def selected_shape(shape: Shape, taken: Selection) -> Shape:
    """The shape that an array of `shape` has after it is indexed by `taken`."""
    return tuple(size for size, part in zip(shape, taken, strict=True) if isinstance(part, slice))


def checked_index(index: int, count: int) -> int:
    """`initial_index` as a place among `count` entries. A negative one counts from the end."""
    if not -count <= index < count:
        raise UnusableError(
            f"has {count} entries, so none at initial_index {index}; "
            f"choose from 0 to {count - 1}, or -1 for the last"
        )
    return index % count


def _extra_end(shape: Shape, request: Request) -> int:
    """Whether the extra axis is the first (0) or the last (-1).

    It is the one without which the array has the grid's shape or, failing that, its proportions.
    """
    grid, rests = request.grid, {0: shape[1:], -1: shape[:-1]}
    ends = [end for end, rest in rests.items() if rest == grid.shape]
    ends = ends or [end for end, rest in rests.items() if is_in_proportion(rest, grid)]
    if len(ends) != 1:
        raise UnusableError(
            f"holds {format_shape(shape)} values, but the grid is {grid.ndim}D with "
            f"{format_shape(grid.shape)} nodes, and initial_index cannot tell whether the first "
            "axis or the last is the extra one; save the field that you want on its own"
        )
    return ends[0]


def index_of_time(times: Array, wanted: float) -> int:
    """The index of the stored time that matches `initial_time`."""
    matches = np.flatnonzero(np.isclose(times, wanted, rtol=TIME_TOLERANCE, atol=0))
    if matches.size == 0:
        raise UnusableError(
            f"has no snapshot at initial_time {wanted:.8g}; "
            f"choose from {format_list(f'{time:.8g}' for time in times)}"
        )
    return int(matches[np.abs(times[matches] - wanted).argmin()])
