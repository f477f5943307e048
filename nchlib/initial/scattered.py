"""Interpolate values that lie on no regular grid to the nodes."""

from collections.abc import Sequence

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.initial.readers.source import UnusableError

MAX_POINTS = {2: 2**20, 3: 2**18}  # beyond these, triangulation takes minutes
NEIGHBOURS, PROBES = 8, 2**12
MAX_UNCOVERED = 0.05


def interpolated(values: Array, points: Sequence[Array], grid: Grid) -> Array:
    """Linear between the points, and the nearest value beyond them.

    `points` has each point's coordinates, or those of the planes of an unevenly spaced lattice.
    """
    from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
    from scipy.spatial import KDTree, QhullError

    if values.ndim == grid.ndim:
        inside = map(np.clip, grid.nodes, map(np.min, points), map(np.max, points))
        field = RegularGridInterpolator(tuple(points), values)(np.ix_(*inside))
        return np.clip(field, values.min(), values.max())
    if len(values) > MAX_POINTS[grid.ndim]:
        raise UnusableError(
            f"lists {len(values):,} scattered points, over the limit of "
            f"{MAX_POINTS[grid.ndim]:,}; sample the field on a regular grid"
        )
    corner, scale = np.min(grid.domain, axis=1), max(grid.lengths)
    places = (np.column_stack(points) - corner) / scale
    tree = KDTree(places)
    probes = Grid(grid.domain, (round(PROBES ** (1 / grid.ndim)),) * grid.ndim, "no_flux")
    gaps, nearest = tree.query((_listed_nodes(probes) - corner) / scale)
    # Meshes are graded, so a gap is judged by the spacing of the points beside it.
    reach = tree.query(places[nearest], [min(NEIGHBOURS + 1, len(places))])[0][:, 0]
    if (uncovered := np.mean(gaps > reach)) > MAX_UNCOVERED:
        raise UnusableError(
            f"its points leave at least {uncovered:.0%} of the box uncovered; "
            "give points all over a rectangular box"
        )
    nodes = (_listed_nodes(grid) - corner) / scale
    try:
        field = LinearNDInterpolator(places, values)(nodes)
    except QhullError:
        raise UnusableError("its points span no box; give points all over one") from None
    beyond = np.isnan(field)
    field[beyond] = values[tree.query(nodes[beyond])[1]]
    return np.clip(field, values.min(), values.max()).reshape(grid.shape)


def _listed_nodes(grid: Grid) -> Array:
    return np.stack(np.meshgrid(*grid.nodes, indexing="ij"), axis=-1).reshape(-1, grid.ndim)
