"""Hold the coordinates that a file gives its values against the nodes of the grid."""

import itertools
from collections.abc import Sequence

import numpy as np

from nchlib.grid import LAYOUTS, WALL_TO_WALL, Array, Grid
from nchlib.initial.readers.source import Source, UnusableError

BOUNDARIES = tuple(LAYOUTS)
NODE_TOLERANCE = 0.02  # in spacings: room for rounded coordinates, far under half a cell


def placed(
    values: Array,
    coordinates: Sequence[Array | None],
    boundary: str,
    grid: Grid,
    *,
    ends: bool = False,
) -> Source:
    """`values` with every axis ascending, and what their coordinates and `boundary` say of them.

    With `ends`, coordinates from wall to wall of the box count as the nodes of `truncated`.
    """
    known: dict[int, Array] = {}
    for axis, along in enumerate(coordinates):
        if along is None or along.size == 0:
            continue
        if along[0] > along[-1]:
            along, values = along[::-1], np.flip(values, axis)
        if not ascends_evenly(along):
            raise UnusableError(
                f"the {grid.axes[axis]} coordinates are not evenly spaced and in order; "
                "interpolate the field to a uniform grid"
            )
        known[axis] = along
    stated = _stated(boundary, grid.ndim)
    layout, misplaced = stated or _equal_cell_layout(known, values, grid), _difference(known, grid)
    if ends and layout is None and len(known) == grid.ndim and min(values.shape) > 1:
        walls = Grid(grid.domain, tuple(size - 1 for size in values.shape), WALL_TO_WALL)
        layout = None if _difference(known, walls) else walls.boundaries
    if stated and stated != grid.boundaries:
        clash = f"was written with boundary: {boundary}, whose nodes are not those of "
        ours = " ".join(grid.boundaries if len({*grid.boundaries}) > 1 else grid.boundaries[:1])
        misplaced = f"{clash}{ours}" + (f" ({misplaced})" if misplaced else "")
    return Source(values, layout, misplaced, named=True)


def ascends_evenly(along: Array) -> bool:
    if len(along) < 2 or not np.isfinite(along).all():
        return bool(np.isfinite(along).all())
    spacing = (along[-1] - along[0]) / (len(along) - 1)
    return spacing > 0 and coincide(along, np.linspace(along[0], along[-1], len(along)), spacing)


def coincide(along: Array, nodes: Array, spacing: float) -> bool:
    if along.shape != nodes.shape:
        return False
    return bool(np.abs(along - nodes).max() <= NODE_TOLERANCE * spacing)


def _difference(known: dict[int, Array], grid: Grid) -> str | None:
    for axis, along in known.items():
        nodes = grid.nodes[axis]
        if not coincide(along, nodes, grid.spacings[axis]):
            return (
                f"its {grid.axes[axis]} runs from {along[0]:g} to {along[-1]:g}, "
                f"the grid's from {nodes[0]:g} to {nodes[-1]:g}"
            )
    return None


def _stated(attribute: str, ndim: int) -> tuple[str, ...] | None:
    words = tuple(attribute.split())
    words *= ndim if len(words) == 1 else 1
    return words if len(words) == ndim and {*words} <= {*BOUNDARIES} else None


def _equal_cell_layout(
    known: dict[int, Array], values: Array, grid: Grid
) -> tuple[str, ...] | None:
    """Whether the coordinates are the starts or the centres of equal cells of the grid's box."""
    layouts = itertools.product(BOUNDARIES[:2], repeat=grid.ndim) if known and values.size else []
    for layout in sorted(layouts, key=lambda layout: len({*layout})):
        if not _difference(known, Grid(grid.domain, values.shape, layout)):
            return layout
    return None
