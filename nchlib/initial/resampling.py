"""Move a field to another grid of the same box, keeping its mass and its range.

Along each axis the source's values are joined by straight lines, and each new node takes the mean
of that curve over its own cell. The curve's integral is the source's quadrature sum and the cells
are the target's weights, so the mass is kept. Every new value is a convex combination of old ones,
so nothing overshoots. The error is of second order in the spacings.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nchlib.grid import LAYOUTS, Array, Grid


class Resampling:
    """From values of this shape, on the nodes of these boundaries or else in equal cells."""

    def __init__(
        self, shape: tuple[int, ...], grid: Grid, boundaries: Sequence[str] | None, pixels: bool
    ) -> None:
        self._grid, targets = grid, grid.boundaries
        self._matrices: dict[int, Any] = {}
        if boundaries is None and shape == grid.shape:
            boundaries = targets
        elif boundaries is None:
            if pixels:  # a picture's opposite edges should not bleed into each other
                targets = tuple("no_flux" if each == "periodic" else each for each in targets)
            boundaries = ["periodic" if each == "periodic" else "no_flux" for each in targets]
        # Shrinking axes go first, so that no intermediate is larger than both ends.
        for axis in np.argsort(np.divide(grid.shape, shape)):
            old, new = (shape[axis], boundaries[axis]), (grid.shape[axis], targets[axis])
            if old != new:
                self._matrices[int(axis)] = _matrix(*old, *new)
        self.rows = np.arange(grid.shape[0])[grid.local.rows]  # that this rank needs
        if 0 in self._matrices and grid.ranks.size > 1:
            own = self._matrices[0][grid.local.rows]
            self.rows = np.unique(own.indices)
            parts = own.data, np.searchsorted(self.rows, own.indices), own.indptr
            self._matrices[0] = type(own)(parts, shape=(own.shape[0], len(self.rows)))
        elif 0 in self._matrices:
            self.rows = np.arange(shape[0])

    def __call__(self, rows: Array) -> Array:
        if not self._matrices:
            return rows
        low, high = self._grid.extremes(rows)
        for axis, matrix in self._matrices.items():
            lines = np.moveaxis(rows, axis, 0)
            along = (matrix @ lines.reshape(len(lines), -1)).reshape(-1, *lines.shape[1:])
            rows = np.moveaxis(along, 0, axis)
        return np.clip(rows, low, high)  # only rounding can lie outside


def _matrix(length: int, source: str, size: int, target: str) -> Any:
    from scipy.sparse import csr_array

    knots, knot_nodes = _knots(length, source)
    nodes = _unit_nodes(size, target)
    walls = (nodes[:-1] + nodes[1:]) / 2
    if target == "periodic":
        walls = np.append(walls, (nodes[-1] + 1) / 2)  # beyond it lies the rest of cell 0

    # Between two breaks the curve is straight and in one cell, so the midpoint rule is exact.
    breaks = np.unique(np.clip(np.concatenate([knots, walls]), 0, 1))
    lengths, middles = np.diff(breaks), (breaks[:-1] + breaks[1:]) / 2
    cells = np.searchsorted(walls, middles) % size
    left = np.searchsorted(knots, middles) - 1
    share = (middles - knots[left]) / (knots[left + 1] - knots[left])
    weights = lengths / np.bincount(cells, lengths)[cells]

    entries = np.concatenate([weights * (1 - share), weights * share])
    columns = knot_nodes[np.concatenate([left, left + 1])]
    return csr_array((entries, (np.tile(cells, 2), columns)), shape=(size, length))


def _knots(size: int, boundary: str) -> tuple[Array, Array]:
    """The corners of the curve over all of [0, 1], and the node that gives each its value."""
    nodes, indices = _unit_nodes(size, boundary), np.arange(size)
    if boundary == "periodic":
        return np.r_[nodes, 1.0], np.r_[indices, 0]
    if boundary == "no_flux" or size == 1:
        return np.r_[0.0, nodes, 1.0], np.r_[0, indices, size - 1]
    return nodes, indices


def _unit_nodes(size: int, boundary: str) -> Array:
    if LAYOUTS[boundary].has_wall_nodes:
        return np.linspace(0, 1, size)
    return Grid(((0.0, 1.0),), (size,), boundary).nodes[0]
