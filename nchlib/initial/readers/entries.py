"""`initial_index`: one entry of an array that has one axis more than the grid."""

from nchlib.initial.readers.source import (
    Request,
    Shape,
    UnusableError,
    is_in_proportion,
    spelled,
    squeezed,
)

Selection = tuple[int | slice, ...]


def selection(shape: Shape, request: Request, *, stacked: bool = False) -> Selection:
    """What to take of an array, to leave the grid's axes. `stacked`: an extra axis is the last."""
    grid, index = request.grid, request.index
    if 0 in shape:
        raise UnusableError("the array is empty; save the field again")
    long = [axis for axis, size in enumerate(shape) if size > 1]
    taken: list[int | slice] = [slice(None) if size > 1 else 0 for size in shape]
    if len(long) == grid.ndim + 1:
        axis = long[-1 if stacked else _extra_end(squeezed(shape), request)]
        if index is None:
            raise UnusableError(
                f"holds {spelled(shape)} values, but the grid is {grid.ndim}D with "
                f"{spelled(grid.shape)} nodes; if these are {shape[axis]} times, frames or slices, "
                "take one with initial_index (0 is the first, -1 the last)"
            )
        taken[axis] = entry(index, shape[axis])
    elif grid.ndim not in (len(shape), len(long)):
        cure = "give a field with as many axes as the domain"
        if len(long) == 1:
            cure = "the order of a flat list is unknown, so save it with its axes, as [x, y, z]"
        raise UnusableError(
            f"holds {spelled(shape)} values, but the grid is {grid.ndim}D with "
            f"{spelled(grid.shape)} nodes; {cure}"
        )
    elif index is not None and (len(shape) == grid.ndim or index not in (0, -1)):
        raise UnusableError(
            f"holds {spelled(shape)} values, with no axis beyond the {grid.ndim}D grid's; "
            "remove initial_index"
        )
    return (slice(None),) * len(shape) if len(shape) == grid.ndim else tuple(taken)


def selected_shape(shape: Shape, taken: Selection) -> Shape:
    return tuple(size for size, part in zip(shape, taken, strict=True) if isinstance(part, slice))


def entry(index: int, count: int) -> int:
    if not -count <= index < count:
        raise UnusableError(
            f"has {count} entries, so none at initial_index {index}; "
            f"choose from 0 to {count - 1}, or -1 for the last"
        )
    return index % count


def _extra_end(shape: Shape, request: Request) -> int:
    """0 or -1: the end without which the array has the grid's shape, or else its proportions."""
    grid, rests = request.grid, {0: shape[1:], -1: shape[:-1]}
    ends = [end for end, rest in rests.items() if rest == grid.shape]
    ends = ends or [end for end, rest in rests.items() if is_in_proportion(rest, grid)]
    if len(ends) != 1:
        raise UnusableError(
            f"holds {spelled(shape)} values, but the grid is {grid.ndim}D with "
            f"{spelled(grid.shape)} nodes, and initial_index cannot tell whether the first axis "
            "or the last is the extra one; save the field that you want on its own"
        )
    return ends[0]
