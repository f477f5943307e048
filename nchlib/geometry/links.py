"""Finite differences over the links that join each node to its neighbours along the axes.

The link of a node along an axis leads to the next node. The last one leads back to the first if
the axis is periodic. Otherwise it is closed, as is any link that leaves the mixture. With a
mobility M,

    -div(M grad u) at x  =  the sum over the open links of (M(x) + M(y))/2 (u(x) - u(y)) / h^2

where y is the link's other end. For M = 1, that is the 3, 5 or 7-point stencil of -Laplacian.
"""

from collections.abc import Callable, Sequence

import numpy as np

from nchlib.clock import late_import
from nchlib.grid import Array, Grid


def shifted(grid: Grid, field: Array, axis: int, step: int) -> Array:
    """The value at the next node along an axis (`step` = 1), or at the one before (-1).

    The axis is taken to be periodic. Along x, that node may belong to a neighbouring rank.
    """
    result, ranks = np.roll(field, -step, axis), grid.ranks
    if axis == 0 and ranks.size > 1:
        edge = slice(-1, None) if step > 0 else slice(1)
        before, after = ((ranks.rank + way) % ranks.size for way in (-step, step))
        ranks.exchange({before: result[edge].copy()}, {after: result[edge]})
    return result


def open_links(grid: Grid, axis: int, inside: Array | None = None) -> Array:
    """Whether each node's link along this axis is open. `inside` marks the mixture's nodes."""
    is_open = np.ones(grid.shape[axis], bool)
    is_open[-1] = grid.layouts[axis].is_periodic
    is_open = _along(grid, axis, is_open)
    return is_open if inside is None else is_open & inside & shifted(grid, inside, axis, 1)


def gradient(grid: Grid, field: Array, inside: Array) -> list[Array]:
    """Along each axis, the mean of the slopes on a node's two links, with 0 on a closed link.

    This is minus the adjoint of `divergence`.
    """
    slopes = []
    for axis in range(grid.ndim):
        rise = open_links(grid, axis, inside) * (shifted(grid, field, axis, 1) - field)
        slopes.append((rise + shifted(grid, rise, axis, -1)) / 2 / _widths(grid, axis))
    return slopes


def divergence(grid: Grid, vectors: Sequence[Array], inside: Array) -> Array:
    """What leaves each node, if each open link carries the mean of the flows at its two ends."""
    total = np.zeros(grid.local.shape)
    for axis, along in enumerate(vectors):
        flow = open_links(grid, axis, inside) * (along + shifted(grid, along, axis, 1)) / 2
        total += (flow - shifted(grid, flow, axis, -1)) / _widths(grid, axis)
    return total


def _widths(grid: Grid, axis: int) -> Array:
    return _along(grid, axis, grid.cell_widths[axis])


def _along(grid: Grid, axis: int, values: Array) -> Array:
    """One value for each node of an axis, shaped to broadcast against this rank's fields."""
    own = values if axis else values[grid.local.rows]
    return own.reshape(-1, *[1] * (grid.ndim - 1 - axis))


class LinkLaplacian:
    """The operator -div(M grad u) by finite differences. It takes no transform.

    If only the nodes `inside` hold the mixture, u and M may be anything at the others, where the
    result is 0.
    """

    def __init__(
        self, grid: Grid, inside: Array | None = None, mobility: Array | None = None
    ) -> None:
        self._grid, self._inside = grid, inside
        self._conductances = []  # for each axis, M / h^2 on its open links and 0 on the others
        for axis, h in enumerate(grid.spacings):
            mean = 1.0 if mobility is None else (mobility + shifted(grid, mobility, axis, 1)) / 2
            self._conductances.append(np.where(open_links(grid, axis, inside), mean / h**2, 0.0))

    def __call__(self, field: Array) -> Array:
        """The operator applied to a field, as a new array."""
        grid, total = self._grid, np.zeros(field.shape)
        field = field if self._inside is None else np.where(self._inside, field, 0.0)
        for axis, conductance in enumerate(self._conductances):
            inflow = shifted(grid, field, axis, 1)
            inflow -= field
            inflow *= conductance
            outflow = shifted(grid, inflow, axis, -1)
            outflow -= inflow
            if grid.has_wall_nodes:  # their cells are half as wide
                outflow *= grid.spacings[axis] / _widths(grid, axis)
            total += outflow
        return total


def sparse_laplacian(grid: Grid, inside: Array) -> Callable[[Array], Array]:
    """`LinkLaplacian` for M = 1 on one rank, as a matrix that is slow to make but fast to apply."""
    sparse, numbers = late_import("scipy.sparse"), np.arange(grid.size).reshape(grid.shape)
    matrix = sparse.csr_array((grid.size, grid.size))
    for axis, h in enumerate(grid.spacings):
        is_open = open_links(grid, axis, inside)
        starts, ends = numbers[is_open], shifted(grid, numbers, axis, 1)[is_open]
        weights = np.broadcast_to(1 / (h * _widths(grid, axis)), grid.shape).ravel()
        for own, other in ((starts, ends), (ends, starts)):
            entries = np.r_[weights[own], -weights[own]], (np.r_[own, own], np.r_[own, other])
            matrix = matrix + sparse.csr_array(entries, shape=matrix.shape)
    return lambda field: (matrix @ field.ravel()).reshape(grid.shape)
