"""Find the domains in which a field lies above a level, and measure their shapes.

Two nodes above the level belong to one domain if they are neighbours along an axis; a diagonal does
not join them. Counts and the Euler number follow from that rule alone. Sizes and the interface come
from the field interpolated linearly between the nodes, so their errors are of second order in h.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from nchlib.analyses.lazy_imports import measure, scipy
from nchlib.geometry.parts import connected_parts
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

    def __init__(self, field: Array, grid: Grid, level: float, tolerance: float) -> None:
        self.grid = grid
        reach = MOST_HEIGHT * tolerance
        self._heights = np.clip(np.asarray(field, float) - level, -reach, reach) / tolerance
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
        sizes, ndim = np.zeros(self.count + 1), self.grid.ndim
        for nodes, places in self._slabs():
            heights, numbers = _corners(self._heights[nodes]), _corners(self.labels.numbers[nodes])
            volumes = reduce(np.multiply.outer, map(np.diff, places)).ravel()
            upper_corners = np.count_nonzero(numbers, axis=0)
            is_cut = (upper_corners > 0) & (upper_corners < 2**ndim)
            volumes[is_cut] *= _share_of_cells(heights[:, is_cut], ndim)
            # Each upper corner takes an equal part, since two domains may reach into one cell.
            parts = volumes / np.maximum(upper_corners, 1)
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
        """The share of the box that the domains fill."""
        return min(float(self.sizes.sum()) / math.prod(self.grid.lengths), 1.0)

    @cached_property
    def interface(self) -> float:
        """The number of points, the length or the area of the level set. Walls do not count."""
        return sum(_level_set(self._heights[nodes], places) for nodes, places in self._slabs())

    @cached_property
    def euler(self) -> int:
        """The Euler number: vertices - edges + faces - cubes, of those with only upper nodes.

        scikit-image's `euler_number` would not do, as it knows no periodic walls.
        """
        elements = [(1, self._is_upper)]
        for axis, layout in enumerate(self.grid.layouts):
            for sign, is_upper in list(elements):
                joined = is_upper & np.roll(is_upper, -1, axis)
                if not layout.is_periodic:
                    np.moveaxis(joined, axis, 0)[-1] = False
                elements.append((-sign, joined))
        return sum(sign * int(np.count_nonzero(is_upper)) for sign, is_upper in elements)

    @property
    def flat_share(self) -> float:
        """The share of the nodes that lie at the level, as do all the nodes around them."""
        return float(scipy.ndimage.minimum_filter(self._heights == AT_LEVEL, size=3).mean())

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


def _level_set(heights: Array, places: list[Array]) -> float:
    """The size of the set where `heights` vanishes, for nodes at these places along each axis."""

    def located(points: Array) -> Array:
        along = zip(points.T, places, strict=True)
        return np.transpose([np.interp(i, np.arange(len(x)), x) for i, x in along])

    if not heights.min() < 0 < heights.max():
        return 0.0
    if heights.ndim == 1:
        return float(np.count_nonzero(np.diff(heights > 0)))
    if heights.ndim == 2:
        # Where a saddle is ambiguous, the lower phase is joined, as it is in the counts.
        contours = measure.find_contours(heights, 0, fully_connected="low")
        starts = np.concatenate([contour[:-1] for contour in contours])
        ends = np.concatenate([contour[1:] for contour in contours])
        return float(np.linalg.norm(located(ends) - located(starts), axis=1).sum())
    vertices, faces, *_ = measure.marching_cubes(heights, 0)
    return float(measure.mesh_surface_area(located(vertices), faces))
