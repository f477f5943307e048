"""Comparing the evenly spaced coordinates in a file with the nodes of the grid."""

import itertools
from collections.abc import Sequence

import numpy as np

from nchlib.grid import LAYOUTS, WALL_TO_WALL, Array, Grid
from nchlib.initial.readers.source import Source, UnusableError

BOUNDARIES = tuple(LAYOUTS)
NODE_TOLERANCE = 0.02  # in spacings: room for rounded coordinates, far under half a cell


def with_coordinates(
    values: Array,
    coordinates: Sequence[Array | None],
    boundary: str,
    grid: Grid,
    *,
    ends: bool = False,
) -> Source:
    """A `Source` of the values, which records how their coordinates relate to the grid's nodes.

    `coordinates` has an array for each axis, or None where the file gives none. Descending axes are
    flipped. `boundary` is the attribute of that name in a run file, or "". With `ends`, coordinates
    that run from wall to wall of the box count as the nodes of `boundary: truncated`.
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
    stated = _stated_boundaries(boundary, grid.ndim)
    layout, node_mismatch = (
        stated or _equal_cell_layout(known, values, grid),
        _node_mismatch(known, grid),
    )
    if ends and layout is None and len(known) == grid.ndim and min(values.shape) > 1:
        walls = Grid(grid.domain, tuple(size - 1 for size in values.shape), WALL_TO_WALL)
        layout = None if _node_mismatch(known, walls) else walls.boundaries
    if stated and stated != grid.boundaries:
        clash = f"was written with boundary: {boundary}, whose nodes are not those of "
        ours = " ".join(grid.boundaries if len({*grid.boundaries}) > 1 else grid.boundaries[:1])
        node_mismatch = f"{clash}{ours}" + (f" ({node_mismatch})" if node_mismatch else "")
    return Source(values, layout, node_mismatch, named=True)


def ascends_evenly(along: Array) -> bool:
    """Whether the numbers are finite and rise in equal steps, within `NODE_TOLERANCE`."""
    if len(along) < 2 or not np.isfinite(along).all():
        return bool(np.isfinite(along).all())
    spacing = (along[-1] - along[0]) / (len(along) - 1)
    return spacing > 0 and coincide(along, np.linspace(along[0], along[-1], len(along)), spacing)


def coincide(along: Array, nodes: Array, spacing: float) -> bool:
    """Whether the coordinates are those of the nodes, within `NODE_TOLERANCE` of a spacing."""
    if along.shape != nodes.shape:
        return False
    return bool(np.abs(along - nodes).max() <= NODE_TOLERANCE * spacing)


def _node_mismatch(known: dict[int, Array], grid: Grid) -> str | None:
    """Describe the first axis whose coordinates are not the grid's nodes, if there is one."""
    for axis, along in known.items():
        nodes = grid.nodes[axis]
        if not coincide(along, nodes, grid.spacings[axis]):
            return (
                f"its {grid.axes[axis]} runs from {along[0]:g} to {along[-1]:g}, "
                f"the grid's from {nodes[0]:g} to {nodes[-1]:g}"
            )
    return None


def _stated_boundaries(attribute: str, ndim: int) -> tuple[str, ...] | None:
    """The boundary of each axis from a file's attribute, or None if that is not one of nchlib's."""
    words = tuple(attribute.split())
    words *= ndim if len(words) == 1 else 1
    return words if len(words) == ndim and {*words} <= {*BOUNDARIES} else None


def _equal_cell_layout(
    known: dict[int, Array], values: Array, grid: Grid
) -> tuple[str, ...] | None:
    """The boundaries whose nodes, in the grid's box, have these coordinates; or None.

    An axis is `periodic` if they are the starts of equal cells, and `no_flux` if the centres.
    """
    layouts = itertools.product(BOUNDARIES[:2], repeat=grid.ndim) if known and values.size else []
    for layout in sorted(layouts, key=lambda layout: len({*layout})):
        if not _node_mismatch(known, Grid(grid.domain, values.shape, layout)):
            return layout
    return None
