"""Find the domains in which a field lies above a level, and measure their shapes.

Two nodes above the level belong to one domain if they are neighbours along an axis; a diagonal does
not join them. Counts and the Euler number follow from that rule alone. Sizes and the interface come
from the field interpolated linearly between the nodes, so their errors are of second order in h.

A region is the union of the cells around its nodes, and the field has no slope at its wall.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from nchlib.analyses.lazy_imports import measure, scipy
from nchlib.geometry.geometry import Geometry
from nchlib.geometry.parts import connected_parts, euler_number
from nchlib.grid import Array, Grid

CELLS_AT_ONCE = 2**17  # the cells that are measured together, which bounds the memory
UNIT_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}  # its length, area and volume
# The height, in tolerances, of a node at the level. It is just below, so that no contour hits it.
AT_LEVEL = -1e-6
MOST_HEIGHT = 1e30  # marching cubes work in float32, which a field that blew up would overflow


class Labels(NamedTuple):
    """Which domain each node belongs to, and which domains percolate."""

    numbers: Any  # for each node its domain, counted from 1, or 0 in the lower phase
    percolating: Any  # for each domain, whether it winds round the box or joins opposite walls


class Domains:
    """The domains of the upper phase in one field. Each measure is computed when it is first used.

    A node within `tolerance` of the level, which must be positive, is taken to lie at the level and
    belongs to no domain. Otherwise rounding would break a flat field into thousands of them.
    """

    def __init__(self, field: Array, grid: Geometry, level: float, tolerance: float) -> None:
        self.grid = grid
        reach = MOST_HEIGHT * tolerance
        field = grid.restricted(np.asarray(field, float), level)
        self._heights = np.clip(field - level, -reach, reach) / tolerance
        self._heights[np.abs(self._heights) <= 1] = AT_LEVEL
        self._is_upper = self._heights > 0

    @cached_property
    def labels(self) -> Labels:
        """The domain of each node, with domains joined across periodic walls."""
        numbers, percolating = connected_parts(self._is_upper, self.grid)
        for axis, layout in enumerate(self.grid.layouts):
            if not layout.is_periodic:
                percolating[np.intersect1d(numbers.take(0, axis), numbers.take(-1, axis))] = True
        return Labels(numbers, percolating[1:])

    @property
    def count(self) -> int:
        """The number of domains."""
        return len(self.labels.percolating)

    @property
    def percolates(self) -> bool:
        """Whether any domain winds round a periodic axis, or joins two opposite walls."""
        return bool(self.labels.percolating.any())

    @cached_property
    def sizes(self) -> Array:
        """The length, area or volume of each domain."""
        sizes = np.zeros(self.count + 1)
        for nodes, places in self._slabs():
            numbers = _corners(self.labels.numbers[nodes])
            volumes = self._cells(nodes, places).upper_volumes().ravel()
            # Each upper corner takes an equal part, since two domains may reach into one cell.
            parts = volumes / np.maximum(np.count_nonzero(numbers, axis=0), 1)
            sizes += sum(np.bincount(corner, parts, len(sizes)) for corner in numbers)
        return sizes[1:]

    @property
    def radii(self) -> Array:
        """For each domain, the radius of the interval, disc or ball of the same size."""
        return (self.sizes / UNIT_BALL[self.grid.ndim]) ** (1 / self.grid.ndim)

    @property
    def mean_radius(self) -> float:
        """The mean of the radii, or NaN if there is no domain."""
        return float(self.radii.mean()) if self.count else math.nan

    @property
    def fraction(self) -> float:
        """The share of the box, or of the region, that the domains fill."""
        return min(float(self.sizes.sum()) / self.grid.volume, 1.0)

    @cached_property
    def interface(self) -> float:
        """The number of points, the length or the area of the level set. Walls do not count."""
        return sum(self._cells(*slab).level_set() for slab in self._slabs())

    @cached_property
    def euler(self) -> int:
        """The Euler number: domains minus loops, plus cavities in 3D."""
        return euler_number(self._is_upper, self.grid)

    @property
    def flat_share(self) -> float:
        """The share of the nodes that lie at the level, as do all the nodes around them."""
        is_flat = scipy.ndimage.minimum_filter(self._heights == AT_LEVEL, size=3)
        return float(np.nanmean(self.grid.restricted(is_flat)))

    def _cells(self, nodes: Any, places: list[Array]) -> "_Cells":
        """The cells between the nodes of one slab."""
        if self.grid.inside is None:
            return _Cells(self._heights[nodes], places)
        return _CellsInRegion(self._heights[nodes], places, self.grid.inside[nodes])

    def _slabs(self) -> Iterator[tuple[Any, list[Array]]]:
        """Cut the box into slabs along x. Yield the index of each one's nodes, and their places."""
        (rows, x), *others = (_wall_to_wall(self.grid, axis) for axis in range(self.grid.ndim))
        step = max(1, CELLS_AT_ONCE * self.grid.shape[0] // self.grid.size)
        for start in range(0, len(rows) - 1, step):
            part = slice(start, start + step + 1)
            nodes, places = zip((rows[part], x[part]), *others, strict=True)
            yield np.ix_(*nodes), list(places)


def _wall_to_wall(grid: Grid, axis: int) -> tuple[Any, Array]:
    """Nodes whose cells fill the box along an axis, and their distances from the lower wall.

    A periodic axis ends with its first node again. At a mirror wall the nearest node is repeated,
    since the field has no slope there.
    """
    layout, size, cells = grid.layouts[axis], grid.shape[axis], grid.counts[axis]
    nodes = np.arange(-1 if layout.offset else 0, cells + 1)
    places = np.clip(nodes + layout.offset, 0, cells) * grid.spacings[axis]
    return nodes % size if layout.is_periodic else np.clip(nodes, 0, size - 1), places


def _corners(values: Any) -> Any:
    """The values by [corner, cell]. Each bit of a corner's number is its side along one axis."""
    sides = itertools.product((slice(-1), slice(1, None)), repeat=values.ndim)
    return np.array([values[side].ravel() for side in sides])


def _share_of_cells(corners: Array, ndim: int) -> Array:
    """The share of each cell in which the field is positive, given its values by [corner, cell].

    The paths along the edges from a corner to the opposite one cut a cell into equal simplices. The
    mean over all pairs of opposite corners favours no direction.
    """
    paths = [
        start ^ np.cumsum([0, *bits])
        for start in range(2 ** (ndim - 1))
        for bits in itertools.permutations(2 ** np.arange(ndim))
    ]
    return np.mean([_share_of_simplices(np.sort(corners[path], axis=0)) for path in paths], axis=0)


def _share_of_simplices(vertices: Array) -> Array:
    """The share of each simplex in which a linear function is positive.

    `vertices` has its values by [vertex, simplex], in rising order. The share is the integral of a
    B-spline with those knots, so it follows de Boor's recurrence, which is safe for equal values.
    """
    shares = (vertices > 0).astype(float)
    for span in range(1, len(vertices)):
        below, above = np.maximum(-vertices[:-span], 0), np.maximum(vertices[span:], 0)
        shares = (below * shares[:-1] + above * shares[1:]) / (below + above)
    return shares[0]


class _Cells:
    """The cells between nodes that have these `heights`, and these `places` along each axis."""

    def __init__(self, heights: Array, places: list[Array]) -> None:
        self._heights, self._places = heights, places

    def upper_volumes(self) -> Array:
        """The volume of the part of each cell in which the height is positive."""
        corners, ndim = _corners(self._heights), self._heights.ndim
        volumes = reduce(np.multiply.outer, map(np.diff, self._places))
        shares = (corners > 0).all(axis=0).astype(float)
        is_cut = (corners > 0).any(axis=0) & (shares == 0)
        shares[is_cut] = _share_of_cells(corners[:, is_cut], ndim)
        return volumes * shares.reshape(volumes.shape)

    def level_set(self) -> float:
        """The size of the set where the height vanishes."""
        heights = self._heights
        if not heights.min() < 0 < heights.max():
            return 0.0
        if heights.ndim == 1:
            return float(self._counts(np.argwhere(np.diff(heights > 0)) + 0.5).sum())
        if heights.ndim == 2:
            # Where a saddle is ambiguous, the lower phase is joined, as it is in the counts.
            contours = measure.find_contours(heights, 0, fully_connected="low")
            starts = np.concatenate([contour[:-1] for contour in contours])
            ends = np.concatenate([contour[1:] for contour in contours])
            lengths = np.linalg.norm(self._located(ends) - self._located(starts), axis=1)
            return float(lengths[self._counts((starts + ends) / 2)].sum())
        vertices, faces, *_ = measure.marching_cubes(heights, 0)
        faces = faces[self._counts(vertices[faces].mean(axis=1))]
        return float(measure.mesh_surface_area(self._located(vertices), faces))

    def _located(self, points: Array) -> Array:
        """The places of points that are given as rows of fractional indices."""
        along = zip(points.T, self._places, strict=True)
        return np.transpose([np.interp(i, np.arange(len(x)), x) for i, x in along])

    def _counts(self, points: Array) -> Array:
        """Whether each of such points lies in the mixture."""
        return np.ones(len(points), bool)


class _CellsInRegion(_Cells):
    """Cells of which only the parts that are nearest to a node `inside` hold the mixture.

    The wall runs midway between nodes, so each cell is halved along every axis. A new point takes
    the mean of the nodes next to it that are inside.
    """

    def __init__(self, heights: Array, places: list[Array], inside: Array) -> None:
        totals, weights = _halved(heights * inside), _halved(inside.astype(float))
        heights = np.divide(totals, weights, out=np.full(totals.shape, -1.0), where=weights > 0)
        heights[heights == 0] = AT_LEVEL
        super().__init__(heights, [_halved(along) for along in places])
        self._inside = inside

    def upper_volumes(self) -> Array:
        """The same, summed over the parts of each whole cell that hold the mixture."""
        volumes = super().upper_volumes()
        volumes *= self._inside[np.ix_(*((np.arange(n) + 1) // 2 for n in volumes.shape))]
        for axis, size in enumerate(volumes.shape):
            volumes = np.add.reduceat(volumes, np.arange(0, size, 2), axis)
        return volumes

    def _counts(self, points: Array) -> Array:
        return self._inside[tuple(np.rint(points / 2).astype(int).T)]


def _halved(values: Array) -> Array:
    """The values at the nodes, and by linear interpolation midway between them."""
    for axis, size in enumerate(values.shape):
        steps = np.arange(2 * size - 1)
        values = (values.take(steps // 2, axis) + values.take((steps + 1) // 2, axis)) / 2
    return values
