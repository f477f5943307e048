"""Moving a field to the case's grid, from another regular grid or from scattered points.

`Resampling` is for regular grids. Along each axis, it joins the old values by straight lines, and
gives each new node the mean of that curve over its own cell. The curve's integral is the old
quadrature sum, and the cells' sizes are the new weights, so the mass is kept. Every new value is a
convex combination of old ones, so nothing overshoots. The error is of second order in the spacings.

`interpolate_points` is for all other points. It keeps the range of the values, but not the mass.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nchlib.grid import LAYOUTS, Array, Grid
from nchlib.initial.readers.source import Source, UnusableError

MAX_SCATTERED_POINTS = {2: 2**20, 3: 2**18}  # beyond these, triangulation takes minutes
# A place in the box is uncovered if it is further from the nearest point than that point is from
# its NEIGHBOURS nearest ones. This is tested at PROBES places, and MAX_UNCOVERED of them may fail.
NEIGHBOURS, PROBES = 8, 2**12
MAX_UNCOVERED = 0.05


class Resampling:
    """The linear map from values of `shape` to this rank's rows of `grid`, over the same box.

    `boundaries` says on which nodes the values lie. If it is None, values of the grid's shape lie
    on the grid's nodes. Others lie on periodic nodes along a periodic axis, and otherwise at the
    centres of equal cells. `pixels` marks an image, whose values lie at such centres on every axis.

    The attribute `rows` lists the rows of the values that this rank needs.
    """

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
                self._matrices[int(axis)] = _averaging_matrix(*old, *new)
        self.rows = np.arange(grid.shape[0])[grid.local.rows]
        if 0 in self._matrices and grid.ranks.size > 1:
            own = self._matrices[0][grid.local.rows]
            self.rows = np.unique(own.indices)
            parts = own.data, np.searchsorted(self.rows, own.indices), own.indptr
            self._matrices[0] = type(own)(parts, shape=(own.shape[0], len(self.rows)))
        elif 0 in self._matrices:
            self.rows = np.arange(shape[0])

    def __call__(self, rows: Array) -> Array:
        """Resample the values, of which only those in `self.rows` are passed."""
        if not self._matrices:
            return rows
        low, high = self._grid.extremes(rows)
        for axis, matrix in self._matrices.items():
            lines = np.moveaxis(rows, axis, 0)
            along = (matrix @ lines.reshape(len(lines), -1)).reshape(-1, *lines.shape[1:])
            rows = np.moveaxis(along, 0, axis)
        return np.clip(rows, low, high)  # rounding alone can exceed the old range


def layout_of(shape: tuple[int, ...], grid: Grid, source: Source) -> tuple[str, ...]:
    """The boundaries on whose nodes a source's values lie, by the rules of `Resampling`."""
    if source.boundaries or shape == grid.shape:
        return source.boundaries or grid.boundaries
    wraps = (layout.is_periodic and not source.pixels for layout in grid.layouts)
    return tuple("periodic" if each else "no_flux" for each in wraps)


def _averaging_matrix(length: int, source: str, size: int, target: str) -> Any:
    """The sparse matrix that takes `length` values along one axis to the means over `size` cells.

    `source` and `target` are the boundary conditions that place the old and the new nodes.
    """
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
    """The positions of `size` nodes on [0, 1], under this boundary condition."""
    if LAYOUTS[boundary].has_wall_nodes:
        return np.linspace(0, 1, size)
    return Grid(((0.0, 1.0),), (size,), boundary).nodes[0]


def interpolate_points(values: Array, points: Sequence[Array], grid: Grid) -> Array:
    """The field on the whole grid: linear between the points, and the nearest value beyond them.

    For scattered points, `values` is flat and `points` has their coordinates, one array for each
    axis. For an unevenly spaced lattice, `values` has the grid's axes and `points` has the
    coordinates along each.
    """
    from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
    from scipy.spatial import KDTree, QhullError

    if values.ndim == grid.ndim:
        inside = map(np.clip, grid.nodes, map(np.min, points), map(np.max, points))
        field = RegularGridInterpolator(tuple(points), values)(np.ix_(*inside))
        return np.clip(field, values.min(), values.max())
    if len(values) > MAX_SCATTERED_POINTS[grid.ndim]:
        raise UnusableError(
            f"lists {len(values):,} scattered points, over the limit of "
            f"{MAX_SCATTERED_POINTS[grid.ndim]:,}; sample the field on a regular grid"
        )
    corner, scale = np.min(grid.domain, axis=1), max(grid.lengths)
    places = (np.column_stack(points) - corner) / scale
    tree = KDTree(places)
    probes = Grid(grid.domain, (round(PROBES ** (1 / grid.ndim)),) * grid.ndim, "no_flux")
    gaps, nearest = tree.query((_listed_nodes(probes) - corner) / scale)
    # Meshes are graded, so a gap is judged by the spacing of the points beside it.
    reach = tree.query(places[nearest], [min(NEIGHBOURS + 1, len(places))])[0][:, 0]
    if (uncovered := np.mean(gaps > reach)) > MAX_UNCOVERED:
        raise UnusableError(
            f"its points leave at least {uncovered:.0%} of the box uncovered; "
            "give points all over a rectangular box"
        )
    nodes = (_listed_nodes(grid) - corner) / scale
    try:
        field = LinearNDInterpolator(places, values)(nodes)
    except QhullError:
        raise UnusableError(
            "its points lie in one line or plane; give points all over the box"
        ) from None
    beyond = np.isnan(field)
    field[beyond] = values[tree.query(nodes[beyond])[1]]
    return np.clip(field, values.min(), values.max()).reshape(grid.shape)


def _listed_nodes(grid: Grid) -> Array:
    """The coordinates of all nodes, with one row for each node."""
    return np.stack(np.meshgrid(*grid.nodes, indexing="ij"), axis=-1).reshape(-1, grid.ndim)
