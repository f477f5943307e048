"""Arranging a list of points with their values as a lattice, or else as scattered points.

A lattice is every combination of some x, some y and some z, which need not be evenly spaced. Its
planes are those coordinates. A file that was cut short can look like a smaller lattice or like
scattered points, so most of the checks here tell those apart.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.initial.readers.coordinates import with_coordinates
from nchlib.initial.readers.source import Request, Source, UnusableError, format_shape

ROUNDING = 0.1  # in spacings: text often keeps only three or four digits of a coordinate
AGREEMENT = 1e-6  # how far the values of a repeated point may differ, relative to the largest
WALL_GAP = 0.1  # scattered points may always stay this share of their extent from a wall
MAX_STRETCH = 1.2  # stretching one axis this much more than another draws a warning

SAME_COORDINATE = 1e-6  # coordinates within this share of an axis's extent count as equal
MOSTLY_FILLED = 0.6  # above the half of their lattice that staggered and hexagonal meshes fill


class Lattice(NamedTuple):
    """The smallest lattice that contains a set of points."""

    planes: list[Array]  # the distinct coordinates on each axis
    places: Array  # each point's index in the flattened lattice
    distinct: int  # the number of different points

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of planes along each axis."""
        return tuple(map(len, self.planes))

    @property
    def missing(self) -> int:
        """How many points of the lattice are not in the set."""
        return math.prod(self.shape) - self.distinct

    @property
    def is_mostly_filled(self) -> bool:
        """Whether the set is this lattice, perhaps with gaps, and not another kind of mesh."""
        return self.distinct >= MOSTLY_FILLED * math.prod(self.shape)


def from_points(coordinates: list[Array], values: Array, request: Request) -> Source:
    """A `Source` from points in any order. `coordinates` has one flat array for each axis.

    A point may be listed more than once, if its values agree.
    """
    grid = request.grid
    for axis, along in zip(grid.axes, coordinates, strict=True):
        if not (finite := np.isfinite(along)).all():
            raise UnusableError(
                f"the {axis} coordinate of point {finite.argmin() + 1} is missing or not finite; "
                "give every point its coordinates"
            )
    if not (finite := np.isfinite(values)).all() and not (request.allows_holes and finite.any()):
        raise UnusableError(
            f"has a hole (a missing, NaN or infinite value) at "
            f"{_describe_point(coordinates, int(finite.argmin()), grid)}; "
            "give every point a finite value"
        )
    lattice = lattice_of(coordinates)
    if min(lattice.shape) < 2:
        raise UnusableError(
            f"all its points have one {grid.axes[lattice.shape.index(1)]}, but the grid is "
            f"{grid.ndim}D; if the file is cut short, save or copy it again"
        )
    _, first, inverse = np.unique(lattice.places, return_index=True, return_inverse=True)
    clashes = np.abs(values - values[first][inverse]) > AGREEMENT * np.abs(values[finite]).max()
    clashes |= finite != finite[first][inverse]
    if clashes.any():
        point = _describe_point(coordinates, int(clashes.argmax()), grid)
        raise UnusableError(
            f"gives different values at {point}; keep one line for each point, "
            "or add a column t if they are different times"
        )
    if not lattice.missing:
        return from_lattice(lattice.planes, values[first].reshape(lattice.shape), request)
    if lattice.is_mostly_filled:
        raise UnusableError(
            f"lacks {lattice.missing:,} of the {format_shape(lattice.shape)} points of its "
            f"lattice, first {_first_missing_point(lattice, grid)}; if it is cut short, save or "
            "copy it again, and otherwise give every point a value"
        )
    gaps = [np.ptp(along) * max(len(first) ** (-1 / grid.ndim), WALL_GAP) for along in coordinates]
    return _irregular([along[first] for along in coordinates], values[first], gaps, request)


def from_lattice(planes: list[Array], values: Array, request: Request) -> Source:
    """A `Source` from values on a full lattice. `planes` has each axis's ascending coordinates."""
    grid = request.grid
    even = [np.linspace(along[0], along[-1], len(along)) for along in planes]
    if not all(map(_agree_to_rounding, planes, even)):
        _refuse_missing_planes(planes, grid)
        return _irregular(planes, values, [np.diff(along).max() for along in planes], request)
    even = [
        nodes if _agree_to_rounding(along, nodes) else along
        for along, nodes in zip(even, grid.nodes, strict=True)
    ]
    doubts = _check_extent(even, [along[1] - along[0] for along in even], grid)
    source = with_coordinates(values, even, grid)
    return replace(source, doubts=doubts)


def _agree_to_rounding(along: Array, nodes: Array) -> bool:
    """Whether the coordinates are those of the evenly spaced `nodes`, within `ROUNDING`."""
    if along.shape != nodes.shape:
        return False
    return bool(np.abs(along - nodes).max() <= ROUNDING * (nodes[1] - nodes[0]))


def _refuse_missing_planes(planes: list[Array], grid: Grid) -> None:
    """Refuse a lattice that would be evenly spaced but for a few missing planes."""
    for axis, along in zip(grid.axes, planes, strict=True):
        steps = np.diff(along) / np.diff(along).min()
        is_wide = steps > 1.5
        if np.abs(steps - steps.round()).max() < 2 * ROUNDING and 0 < is_wide.mean() <= 1 / 3:
            gap = is_wide.argmax()
            if is_wide.sum() == 1 or is_wide.mean() < 0.1:  # many wide steps mean a graded mesh
                raise UnusableError(
                    f"lacks the points between {axis} = {along[gap]:g} and {along[gap + 1]:g}; "
                    "give every point of the lattice a value"
                )


def _irregular(points: list[Array], values: Array, gaps: list[float], request: Request) -> Source:
    """A `Source` to be interpolated. Points that do not span the box are stretched over it.

    `gaps` says, for each axis, how far from a wall the outermost points may lie.
    """
    grid = request.grid
    doubts = _check_extent(points, gaps, grid)
    if not request.resample:
        raise UnusableError(
            f"its {values.size:,} points lie on no regular grid; "
            "set resample: true to interpolate between them"
        )
    if not all(map(_spans, points, gaps, grid.domain)):
        points = [
            low + (along - along.min()) * ((high - low) / np.ptp(along))
            for along, (low, high) in zip(points, grid.domain, strict=True)
        ]
    return Source(values, named=True, points=tuple(points), doubts=doubts)


def _spans(along: Array, gap: float, ends: tuple[float, float]) -> bool:
    """Whether the coordinates reach both `ends` of an axis, to within about `gap`."""
    return bool(np.abs(np.subtract((along.min(), along.max()), ends)).max() <= 1.1 * gap)


def _check_extent(points: list[Array], gaps: list[float], grid: Grid) -> tuple[str, ...]:
    """Refuse points that cover only part of the box, and return warnings about stretching them.

    A file that was cut between two rows holds a smaller lattice, which must not be stretched over
    the box. Points that miss the box on every axis are probably just in other units.
    """
    spanned = list(map(_spans, points, gaps, grid.domain))
    for axis, (along, gap) in enumerate(zip(points, gaps, strict=True)):
        (low, high), nodes = grid.domain[axis], grid.nodes[axis]
        count = len(along)
        is_part = count < len(nodes) and any(
            _agree_to_rounding(along, part) for part in (nodes[:count], nodes[-count:])
        )
        # n points on every axis of a grid with n + 1 nodes are another boundary's, and not a cut.
        is_part &= tuple(map(len, points)) != grid.counts
        margins = along.min() - low, high - along.max()
        is_short = not spanned[axis] and -gap / 2 <= min(margins) <= 1.1 * gap
        is_short &= sum(spanned) == grid.ndim - 1
        fault = (
            f"from {along.min():g} to {along.max():g}, over only part of the box, from {low:g} to "
            f"{high:g}; if it is cut short, save or copy it again, and otherwise match the case's "
            "domain to it"
        )
        if is_part or (is_short and grid.ndim > 1):
            raise UnusableError(f"its {grid.axes[axis]} runs {fault}")
        if is_short and count != len(nodes):  # with no other axis, x may just be in other units
            return (f"is stretched, as its x runs {fault}",)
    extents = np.array([np.ptp(along) for along in points])
    least, most = np.divide([extents, extents + gaps], grid.lengths)
    if all(spanned) or least.max() <= MAX_STRETCH * most.min():
        return ()
    return (
        f"has a box of {' x '.join(f'{extent:.3g}' for extent in extents)}, stretched unevenly "
        "over the case's; if that is not meant, match the domain to it, and see that it is whole",
    )


def _describe_point(coordinates: list[Array], row: int, grid: Grid) -> str:
    pairs = zip(grid.axes, coordinates, strict=True)
    return ", ".join(f"{axis} = {along[row]:g}" for axis, along in pairs)


def _first_missing_point(lattice: Lattice, grid: Grid) -> str:
    filled = np.zeros(lattice.shape, bool)
    filled.flat[lattice.places] = True
    index = np.unravel_index(filled.argmin(), lattice.shape)
    return _describe_point(
        [along[i:] for along, i in zip(lattice.planes, index, strict=True)], 0, grid
    )


def lattice_of(coordinates: Iterable[Array]) -> Lattice:
    """The lattice of the points with these coordinates, given as one flat array for each axis."""
    planes, places = [], np.zeros(1, np.int64)
    for along in coordinates:
        values, inverse = np.unique(along, return_inverse=True)
        is_new = np.r_[True, np.diff(values) > SAME_COORDINATE * (values[-1] - values[0])]
        planes.append(values[is_new])
        places = places * len(planes[-1]) + (np.cumsum(is_new) - 1)[inverse]
    return Lattice(planes, places, len(np.unique(places)))


def starts_with_lattice(rows: Array, ndim: int) -> bool:
    """Whether the first `ndim` columns list the points of a lattice, each once.

    The columns of a matrix of field values would hardly do so, so this marks a table of points.
    """
    if len(rows) < rows.shape[1] or not np.isfinite(rows[:, :ndim]).all():
        return False
    lattice = lattice_of(rows.T[:ndim].astype(float))
    is_filled = lattice.is_mostly_filled and lattice.distinct == len(rows) >= 2**ndim
    return is_filled and min(lattice.shape) > 1
