"""Arrange values that come with their coordinates: on a lattice if they fill one."""

from dataclasses import replace

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.initial.readers.coordinates import placed
from nchlib.initial.readers.lattice import Lattice, lattice_of
from nchlib.initial.readers.source import Request, Source, UnusableError, spelled

ROUNDING = 0.1  # in spacings: text often keeps only three or four digits of a coordinate
AGREEMENT = 1e-6  # of the largest value, between the lines that give one point
COARSEST = 0.1  # of the box: how far from the walls the cell centres of a graded mesh may stay
MAX_STRETCH = 1.2  # of one axis against another


def from_points(coordinates: list[Array], values: Array, request: Request) -> Source:
    grid = request.grid
    if not all(np.isfinite(along).all() for along in coordinates):
        raise UnusableError("a coordinate is missing or not finite; give every point its place")
    if not (finite := np.isfinite(values)).all():
        raise UnusableError(
            f"has a hole (a missing, NaN or infinite value) at "
            f"{_place(coordinates, int(finite.argmin()), grid)}; give every point a finite value"
        )
    lattice = lattice_of(coordinates)
    if min(lattice.shape) < 2:
        raise UnusableError(
            f"all its points have one {grid.axes[lattice.shape.index(1)]}, but the grid is "
            f"{grid.ndim}D; if the file is cut short, save or copy it again"
        )
    _, first, inverse = np.unique(lattice.places, return_index=True, return_inverse=True)
    clashes = np.abs(values - values[first][inverse]) > AGREEMENT * np.abs(values).max()
    if clashes.any():
        raise UnusableError(
            f"gives different values at {_place(coordinates, int(clashes.argmax()), grid)}; keep "
            "one line for each point, or add a column t if they are different times"
        )
    if not lattice.missing:
        return from_lattice(lattice.planes, values[first].reshape(lattice.shape), request)
    if lattice.is_mostly_filled:
        raise UnusableError(
            f"lacks {lattice.missing:,} of the {spelled(lattice.shape)} points of its lattice, "
            f"first {_first_gap(lattice, grid)}; if it is cut short, save or copy it again, and "
            "otherwise give every point a value"
        )
    gaps = [np.ptp(along) * max(len(first) ** (-1 / grid.ndim), COARSEST) for along in coordinates]
    return _irregular([along[first] for along in coordinates], values[first], gaps, request)


def from_lattice(planes: list[Array], values: Array, request: Request) -> Source:
    """`planes` rise along each axis of `values`."""
    grid = request.grid
    even = [np.linspace(along[0], along[-1], len(along)) for along in planes]
    if not all(map(_nearly, planes, even)):
        _check_no_plane_lacks(planes, grid)
        return _irregular(planes, values, [np.diff(along).max() for along in planes], request)
    even = [
        nodes if _nearly(along, nodes) else along
        for along, nodes in zip(even, grid.nodes, strict=True)
    ]
    doubts = _check_extent(even, [along[1] - along[0] for along in even], grid)
    source = placed(values, even, "", grid, ends=True)
    return replace(source, doubts=doubts)


def _nearly(along: Array, nodes: Array) -> bool:
    if along.shape != nodes.shape:
        return False
    return bool(np.abs(along - nodes).max() <= ROUNDING * (nodes[1] - nodes[0]))


def _check_no_plane_lacks(planes: list[Array], grid: Grid) -> None:
    for axis, along in zip(grid.axes, planes, strict=True):
        steps = np.diff(along) / np.diff(along).min()
        is_wide = steps > 1.5
        if np.abs(steps - steps.round()).max() < 2 * ROUNDING and 0 < is_wide.mean() <= 1 / 3:
            gap = is_wide.argmax()
            if is_wide.sum() == 1 or is_wide.mean() < 0.1:  # more are a graded mesh
                raise UnusableError(
                    f"lacks the points between {axis} = {along[gap]:g} and {along[gap + 1]:g}; "
                    "give every point of the lattice a value"
                )


def _irregular(points: list[Array], values: Array, gaps: list[float], request: Request) -> Source:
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
    return bool(np.abs(np.subtract((along.min(), along.max()), ends)).max() <= 1.1 * gap)


def _check_extent(points: list[Array], gaps: list[float], grid: Grid) -> tuple[str, ...]:
    """A file cut between two rows holds a smaller lattice, which must not be stretched."""
    spanned = list(map(_spans, points, gaps, grid.domain))
    for axis, (along, gap) in enumerate(zip(points, gaps, strict=True)):
        (low, high), nodes = grid.domain[axis], grid.nodes[axis]
        count = len(along)
        is_part = count < len(nodes) and any(
            _nearly(along, part) for part in (nodes[:count], nodes[-count:])
        )
        # An end point more or less is a matter of the boundary, where all axes share it.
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


def _place(coordinates: list[Array], row: int, grid: Grid) -> str:
    pairs = zip(grid.axes, coordinates, strict=True)
    return ", ".join(f"{axis} = {along[row]:g}" for axis, along in pairs)


def _first_gap(lattice: Lattice, grid: Grid) -> str:
    filled = np.zeros(lattice.shape, bool)
    filled.flat[lattice.places] = True
    index = np.unravel_index(filled.argmin(), lattice.shape)
    return _place([along[i:] for along, i in zip(lattice.planes, index, strict=True)], 0, grid)
