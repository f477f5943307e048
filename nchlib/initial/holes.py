"""A start in a region, which needs no values beyond that region.

Its holes there are filled from the nearest value, so that they spoil neither resampling nor the
warnings about its values.
"""

import numpy as np

from nchlib.case.masks import nearest_cells
from nchlib.grid import LAYOUTS, Array, Grid
from nchlib.initial.readers.source import UnusableError

# The wall of a region is a staircase, which differs from grid to grid. So a node inside may take a
# value from this many cells away, if the values lie on another grid.
REACH = 2


def filled(values: Array, boundaries: tuple[str, ...], grid: Grid, inside: Array) -> Array:
    """The values, which lie on the nodes of `boundaries`, with their holes filled.

    If those are the grid's own nodes, all beyond the region count as holes. Raises `UnusableError`
    if a node `inside` has no value.
    """
    is_on_grid = (values.shape, boundaries) == (grid.shape, grid.boundaries)
    known = np.isfinite(values) & (inside if is_on_grid else True)
    if known.all():
        return values
    gaps = np.full(values.shape, np.inf)
    if known.any():
        values, gaps = _nearest_known(values, known, boundaries)
    is_far = gaps > (0 if is_on_grid else REACH)
    missing = inside & nearest_cells(is_far, boundaries, grid.shape, grid.boundaries)
    if missing.any():
        first = zip(grid.axes, grid.nodes, np.argwhere(missing)[0], strict=True)
        place = ", ".join(f"{axis} = {nodes[index]:.4g}" for axis, nodes, index in first)
        raise UnusableError(
            f"has a hole (a missing, NaN or infinite value) inside the region at {place}, "
            f"{missing.sum()} in all; give a value everywhere in the region, or shrink `region`"
        )
    return values


def _nearest_known(values: Array, known: Array, boundaries: tuple[str, ...]) -> tuple[Array, Array]:
    """The nearest known value to each entry, and its distance in cells."""
    from scipy.ndimage import distance_transform_edt

    margins = [REACH * LAYOUTS[boundary].is_periodic for boundary in boundaries]
    values, known = (np.pad(each, [(m, m) for m in margins], "wrap") for each in (values, known))
    gaps, nearest = distance_transform_edt(~known, return_indices=True)
    own = tuple(slice(margin, -margin or None) for margin in margins)
    return values[tuple(nearest)][own], gaps[own]
