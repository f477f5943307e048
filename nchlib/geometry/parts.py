"""The connected parts of a set of nodes. Neighbours along an axis are joined, and diagonals not."""

from collections import defaultdict
from typing import Any

import numpy as np

from nchlib.clock import late_import
from nchlib.grid import Array, Grid


def connected_parts(is_member: Array, grid: Grid) -> tuple[Array, Array]:
    """Number the parts of the marked nodes from 1, joining them across periodic walls.

    Returns each node's number, which is 0 if it is not marked; and for each number, whether that
    part winds round the box.
    """
    pieces, count = late_import("scipy.ndimage").label(is_member)
    firsts, winding = _join(pieces, count, grid)
    kept, renumbered = np.unique(firsts, return_inverse=True)
    return renumbered.astype(pieces.dtype)[pieces], winding[kept]


def euler_number(is_member: Array, grid: Grid) -> int:
    """Vertices - edges + faces - cubes, of those that have only marked nodes.

    scikit-image's `euler_number` would not do, as it knows no periodic walls.
    """
    elements = [(1, is_member)]
    for axis, layout in enumerate(grid.layouts):
        for sign, is_whole in list(elements):
            joined = is_whole & np.roll(is_whole, -1, axis)
            if not layout.is_periodic:
                np.moveaxis(joined, axis, 0)[-1] = False
            elements.append((-sign, joined))
    return sum(sign * int(np.count_nonzero(is_whole)) for sign, is_whole in elements)


def _join(pieces: Any, count: int, grid: Grid) -> tuple[Any, Any]:
    """Join labelled pieces across periodic walls.

    Returns, for each label, the first piece of its part, and whether the part of which it is
    the first piece winds round the box. It does if two paths to one piece end in different copies
    of the box.
    """
    links = defaultdict(list)
    for axis, step in enumerate(np.eye(grid.ndim, dtype=int)):
        if grid.layouts[axis].is_periodic:
            facing = np.reshape([pieces.take(-1, axis), pieces.take(0, axis)], (2, -1))
            for last, first in np.unique(facing[:, facing.all(axis=0)], axis=1).T.tolist():
                links[last].append((first, step))
                links[first].append((last, -step))
    firsts, winding = np.arange(count + 1), np.zeros(count + 1, bool)
    copies: dict[int, Any] = {}  # the copy of the box in which each piece was reached
    for start in sorted(links):
        if start in copies:
            continue
        copies[start], reached = np.zeros(grid.ndim, int), [start]
        for piece in reached:
            for neighbour, step in links[piece]:
                if neighbour not in copies:
                    copies[neighbour] = copies[piece] + step
                    reached.append(neighbour)
                winding[start] |= (copies[neighbour] != copies[piece] + step).any()
        firsts[reached] = start
    return firsts, winding
