"""Detecting necks of a region, and gaps in it, that the grid does not resolve.

A passage that is a node or two wide may be half or twice as wide in truth, and yet be the same on
the grid that checks the run. So it is looked for in the region itself: it is there if removing all
that is so narrow changes how the region is connected, or if a far finer grid connects it otherwise.
"""

import numpy as np

from nchlib.clock import late_import
from nchlib.geometry.geometry import Geometry
from nchlib.geometry.parts import connected_parts, euler_number
from nchlib.grid import Array

FEWEST_NODES = 3  # across a neck or a gap that counts as resolved


def narrow_passage(grid: Geometry, finest: Geometry) -> str:
    """Say what `grid` does not resolve of its region, or return "". `finest` is far finer."""
    if grid.inside is None or finest.inside is None:
        return ""
    ndimage, speck = late_import("scipy.ndimage"), FEWEST_NODES**grid.ndim * grid.cell_volume
    own = _connections(grid.inside, grid, speck)
    modes = ["wrap" if layout.is_periodic else "constant" for layout in grid.layouts]
    cores = ndimage.minimum_filter(grid.inside, FEWEST_NODES, mode=modes)
    if _connections(ndimage.maximum_filter(cores, FEWEST_NODES, mode=modes), grid, speck) != own:
        return "the region has a neck that is only a node or two wide"
    # The margin between the region and the walls of the box is no gap, however thin it is.
    padded = np.pad(grid.inside, FEWEST_NODES, mode="edge")
    closed = ndimage.minimum_filter(ndimage.maximum_filter(padded, FEWEST_NODES), FEWEST_NODES)
    if _connections(closed[(slice(FEWEST_NODES, -FEWEST_NODES),) * grid.ndim], grid, speck) != own:
        return "the region has a gap that is only a node or two wide"
    if _connections(finest.inside, finest, speck) != own:
        return "the region has a neck or a gap that falls between the nodes"
    return ""


def _connections(inside: Array, grid: Geometry, speck: float) -> tuple[int, int]:
    """The number of parts and the Euler number, without parts of less volume than `speck`.

    Any grid breaks such specks off the tip of a sharp corner.
    """
    numbers = connected_parts(inside, grid)[0]
    is_kept = np.bincount(numbers.ravel()) * grid.cell_volume >= speck * (1 - 1e-9)
    is_kept[0] = False
    return int(is_kept.sum()), euler_number(is_kept[numbers], grid)
