"""Interpolation in a region, where a field has no series because it ends at the wall.

A place takes its value from the polynomial through the 6 nodes around it along each axis, or else
through 4, if all of those are inside. Next to the wall, it takes the mean of the inside corners of
its cell, with the weights of linear interpolation. If there are none, it takes the nearest value.
So nothing overshoots at the wall, and nothing is carried across it.
"""

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from nchlib.clock import late_import
from nchlib.geometry.geometry import Geometry
from nchlib.grid import Array

WIDTHS = (6, 4)  # the nodes along each axis of the polynomials that are tried, in this order
ROUNDING = 1e-9  # a weight, or a share of a cell, that is smaller than this counts as 0

Places = Sequence[Array]  # the coordinates along each axis of a lattice of places


def interpolate_in_region(field: Array, source: Geometry, target: Geometry) -> Array:
    """A field of the region `source` at the nodes of `target`, with NaN beyond the latter."""
    result, places = np.full(target.shape, np.nan), target.nodes
    if not np.isfinite(source.extremes(field)).all():  # a fault must not be patched like a wall
        return result
    for width in WIDTHS:  # a polynomial through a node that is outside gives NaN
        found = _by_polynomials(source.restricted(field), source, places, width)
        np.copyto(result, found, where=np.isnan(result))
    total, weight = (
        _by_polynomials(source.restricted(each, 0.0), source, places, 2)
        for each in (field, np.ones(source.shape))
    )
    np.divide(total, weight, out=result, where=np.isnan(result) & (weight > ROUNDING))
    left = np.nonzero(np.isnan(target.restricted(result, 0.0)))
    result[left] = field[nearest_inside(source, [x[i] for x, i in zip(places, left, strict=True)])]
    return target.restricted(result)


def weights_in_region(grid: Geometry, point: Sequence[float]) -> tuple[Any, Array]:
    """The index of the nodes from which a point is interpolated, and the weight of each."""
    for width in WIDTHS:
        nodes, weights, is_inside = _around(grid, point, width)
        if is_inside.all():
            return nodes, weights
    nodes, weights, is_inside = _around(grid, point, 2)
    if (total := weights[is_inside].sum()) > ROUNDING:
        return tuple(i[is_inside] for i in np.broadcast_arrays(*nodes)), weights[is_inside] / total
    return nearest_inside(grid, [np.array([place]) for place in point]), np.ones(1)


def reaches(grid: Geometry, point: Sequence[float]) -> bool:
    """Whether a point may lie in the region or on its wall, being within a cell of its nodes."""
    along = zip(point, grid.spacings, strict=True)
    sides = itertools.product(*((x - ROUNDING * h, x + ROUNDING * h) for x, h in along))
    return any(_around(grid, side, 2)[2].any() for side in sides)


def nearest_inside(grid: Geometry, points: Sequence[Array]) -> tuple[Any, ...]:
    """The index of the region's node that is nearest to each point. `points` is by axis."""
    assert grid.inside is not None
    nodes = np.array([_stencils(grid, axis, x, 1)[0][:, 0] for axis, x in enumerate(points)])
    if (is_beyond := ~grid.inside[tuple(nodes)]).any():
        wall = np.argwhere(grid.inside & ~late_import("scipy.ndimage").binary_erosion(grid.inside))
        # The tree's box is periodic, so it is made too long to matter along the other axes.
        periods = np.multiply(grid.lengths, [1 if a.is_periodic else 3 for a in grid.layouts])
        tree = late_import("scipy.spatial").KDTree(wall * grid.spacings, boxsize=periods)
        places = np.transpose(points)[is_beyond] - [along[0] for along in grid.nodes]
        nodes[:, is_beyond] = wall[tree.query(places)[1]].T
    return tuple(nodes)


def _around(grid: Geometry, point: Sequence[float], width: int) -> tuple[Any, Array, Array]:
    """The index of the block of nodes around a point, their weights, and which are inside."""
    assert grid.inside is not None
    along = [_stencils(grid, axis, np.array([x]), width) for axis, x in enumerate(point)]
    index = np.ix_(*(nodes[0] for nodes, _ in along))
    weights = reduce(np.multiply.outer, (weights[0] for _, weights in along))
    return index, weights, grid.inside[index]


def _by_polynomials(field: Array, grid: Geometry, places: Places, width: int) -> Array:
    """Interpolate along one axis after another, from `width` nodes for each place."""
    for axis, along in enumerate(places):
        nodes, weights = _stencils(grid, axis, along, width)
        lines = np.moveaxis(field, axis, -1)
        total = sum(lines[..., i] * weight for i, weight in zip(nodes.T, weights.T, strict=True))
        field = np.moveaxis(np.asarray(total), -1, axis)
    return field


def _stencils(grid: Geometry, axis: int, places: Array, width: int) -> tuple[Any, Array]:
    """The `width` nearest nodes of an axis and their Lagrange weights, both by [place, node]."""
    layout, size = grid.layouts[axis], grid.shape[axis]
    positions = (places - grid.nodes[axis][0]) / grid.spacings[axis]
    first = np.floor(positions + 1 - width / 2).astype(int)
    if not layout.has_images:
        width = min(width, size)
        first = first.clip(0, size - width)
    steps, weights = np.arange(width), np.empty((len(places), width))
    for own in steps:
        others = np.delete(steps, own)
        weights[:, own] = (((positions - first)[:, None] - others) / (own - others)).prod(axis=1)
    nodes = (first[:, None] + steps) % (size if layout.is_periodic else 2 * size)
    return np.minimum(nodes, 2 * size - 1 - nodes), weights  # beyond a wall lie mirror images
