"""Comparing the evenly spaced coordinates in a file with the box and the nodes of the grid.

Every format that has coordinates comes through `with_coordinates`, so that the same numbers give
the same field in all of them.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nchlib.grid import LAYOUTS, Array, Grid
from nchlib.initial.readers.source import Shape, Source, UnusableError, loaded

BOUNDARIES = tuple(LAYOUTS)
NODE_TOLERANCE = 0.02  # in spacings: room for rounded coordinates, far under half a cell
# The values on opposite walls count as the same if they differ by no more than a share of the
# field's range, which is estimated from a few planes, plus the rounding of single precision.
SAME_SHARE_OF_RANGE, PLANES_FOR_RANGE, SINGLE_PRECISION = 1e-3, 9, 1e-6


def with_coordinates(
    values: Array, coordinates: Sequence[Array | None], grid: Grid, boundary: str = ""
) -> Source:
    """A `Source` of the values, which records how their coordinates relate to the grid's nodes.

    `coordinates` has an array for each axis, or None where the file gives none. `boundary` is the
    attribute of that name in a run file. Descending axes are flipped, and a periodic axis that is
    the grid's but for a repeated end point loses that point.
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
    if stated and stated != grid.boundaries:
        ours = " ".join(grid.boundaries if len({*grid.boundaries}) > 1 else grid.boundaries[:1])
        clash = f"was written with boundary: {boundary}, whose nodes are not those of {ours}"
        mismatch = _node_mismatch(known, grid)
        return Source(values, stated, clash + (f" ({mismatch})" if mismatch else ""), named=True)

    layout, repeated, remark = stated or _layout_in_box(known, values.shape, grid), [], ""
    for axis, along in known.items():
        if not stated and _spans_one_period(along, axis, grid):
            if gap := gap_between_ends(values, axis):
                remark = f" (its first and last values along {grid.axes[axis]} differ by up to "
                remark += f"{gap:.2g}, so it is not periodic)"
            else:
                repeated.append(axis)
    once = {axis: along[:-1] if axis in repeated else along for axis, along in known.items()}
    if layout and repeated:  # in a box of another extent, all values are stretched over the grid
        values = values[tuple(slice(-1 if axis in repeated else None) for axis in range(grid.ndim))]
        known = once
        layout = tuple("periodic" if axis in repeated else each for axis, each in enumerate(layout))
    mismatch = _node_mismatch(known, grid)
    shape = tuple(len(once[axis]) if axis in once else n for axis, n in enumerate(values.shape))
    domain = _shifted_domain(once, grid) if mismatch and shape == grid.shape else None
    return Source(values, layout, mismatch and mismatch + remark, domain, named=True)


def as_labels(source: Source, resample: bool) -> Source:
    """The source, if its coordinates may as well be mere labels, such as an index.

    They then tell `resample` where in the box the values lie, but are no reason to refuse a file.
    """
    if resample:
        return Source(source.values, source.boundaries, None, source.domain, doubts=source.doubts)
    return Source(source.values, doubts=source.doubts)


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


def _layout_in_box(known: dict[int, Array], shape: Shape, grid: Grid) -> tuple[str, ...] | None:
    """The boundaries whose nodes, in the grid's box, have these coordinates.

    An axis is `periodic` if they are the starts of equal cells, `no_flux` if they are the centres,
    and `truncated` if they reach from wall to wall. An axis without coordinates is taken to be like
    the others. The result is None if some axis fits none of these, as in a box of another extent.
    """
    found = {}
    for axis, along in known.items():
        for boundary, layout in LAYOUTS.items():
            if cells := len(along) - layout.has_wall_nodes:
                line = Grid((grid.domain[axis],), (cells,), boundary)
                if coincide(along, line.nodes[0], line.spacings[0]):
                    found[axis] = boundary
    if not known or len(found) < len(known) or 0 in shape:
        return None
    usual = min(found.values(), key=BOUNDARIES.index)
    return tuple(found.get(axis, usual) for axis in range(grid.ndim))


def _spans_one_period(along: Array, axis: int, grid: Grid) -> bool:
    """Whether the coordinates have the spacing of this periodic axis, and both its end points."""
    h = grid.spacings[axis]
    both_ends = along[0] + h * np.arange(grid.counts[axis] + 1)
    return grid.layouts[axis].is_periodic and coincide(along, both_ends, h)


def gap_between_ends(values: Any, axis: int) -> float:
    """How much the first and the last values along an axis differ, or 0 if that is negligible.

    Only a few planes are read, and the same on every rank, so the ranks agree without messages.
    """
    if values.size == 0:
        return 0.0
    places = np.linspace(0, values.shape[axis] - 1, PLANES_FOR_RANGE).round().astype(int)
    planes = [loaded(values[(*[slice(None)] * axis, slice(i, i + 1))]) for i in places]
    if planes[0].dtype.kind not in "biuf":  # such values are refused later, with their cause
        return 0.0
    sample = np.ma.masked_invalid(np.ma.stack(planes).astype(np.float64))
    gap = np.abs(sample[-1] - sample[0]).filled(0).max()
    allowed = SAME_SHARE_OF_RANGE * sample.ptp() + SINGLE_PRECISION * np.abs(sample).max()
    return float(gap) if gap > allowed else 0.0


def _shifted_domain(known: dict[int, Array], grid: Grid) -> str | None:
    """The `domain` of the grid's size whose nodes have these coordinates, if there is one."""
    walls = []
    for axis, (ends, nodes, h) in enumerate(
        zip(grid.domain, grid.nodes, grid.spacings, strict=True)
    ):
        along = known.get(axis, nodes)
        shift = along[0] - nodes[0]
        half_cells = round(2 * shift / h) * h / 2  # this sheds the rounding of the coordinates
        fitting = [each for each in (half_cells, shift) if coincide(along, nodes + each, h)]
        if not fitting:
            return None
        moved = np.round(np.add(ends, fitting[0]), 8 - math.floor(math.log10(h))) + 0.0
        walls.append(f"[{moved[0]:.12g}, {moved[1]:.12g}]")
    return f"[{', '.join(walls)}]"
