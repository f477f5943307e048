"""Interpolation of a field to another grid of the same box, or to a point.

It uses the grid's own Fourier or cosine series, and so is as accurate as the field itself. On a
grid with nodes on the walls, where the field has no smooth continuation, it uses quintic splines.
In a region it uses only nearby nodes that are inside, as `local_interpolation.py` describes.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from nchlib.clock import late_import
from nchlib.geometry.geometry import Geometry
from nchlib.geometry.local_interpolation import (
    interpolate_in_region,
    nearest_inside,
    weights_in_region,
)
from nchlib.geometry.parts import connected_parts
from nchlib.grid import Array, Grid

SPLINE_REACH = 45  # nodes farther from a point than this change a spline there only by rounding


def interpolate(field: Array, source: Geometry, target: Geometry) -> Array:
    """A field on the grid `source`, at the nodes of `target`. Both fields are this rank's rows.

    `source` may also be a grid that is not shared, of which every rank holds the whole field.
    """
    if source.inside is not None:
        return interpolate_in_region(field, source, target)
    along_x, *others = (partial(_along_axis, source, target, axis) for axis in range(source.ndim))

    def across(rows: Array) -> Array:
        for axis, along in enumerate(others, 1):
            rows = np.moveaxis(along(np.moveaxis(rows, axis, 0)), 0, axis)
        return rows

    if source.ranks.size < target.ranks.size:
        return target.local.by_blocks(across, along_x(field)[target.local.rows])
    return target.local.by_blocks(across, source.local.along_x(along_x, field, onto=target.local))


def carried_start(field: Array, source: Geometry, target: Geometry) -> Array:
    """`interpolate` an initial field to a finer grid, keeping its mean in each part of a region.

    A series keeps the mean by itself. But a region has other nodes along its wall on each grid.
    """
    result = interpolate(field, source, target)
    if source.inside is None or target.inside is None:
        return result
    parts, nodes = connected_parts(source.inside, source)[0], np.nonzero(target.inside)
    points = [along[i] for along, i in zip(target.nodes, nodes, strict=True)]
    ours, theirs = parts[source.inside], parts[nearest_inside(source, points)]

    def means(values: Array, grid: Geometry, numbers: Array) -> Array:
        """For each of the target's nodes, the mean of the values over its part."""
        weights = grid.weights[grid.inside]
        totals = np.bincount(numbers, weights * values[grid.inside])
        return totals[theirs] / np.bincount(numbers, weights)[theirs]

    result[nodes] += means(field, source, ours) - means(result, target, theirs)
    return result


def value_at(grid: Geometry, point: Sequence[float]) -> Callable[[Array], float]:
    """A function that interpolates any field of this grid to the point."""
    if grid.inside is not None:
        nodes, shares = weights_in_region(grid, point)
        return lambda field: float((shares * field[nodes]).sum())
    weights = [point_weights(grid, *each) for each in enumerate(point)]

    def across(rows: Array) -> Array:
        for along in reversed(weights[1:]):
            rows = np.einsum("...i,i->...", rows, along)
        return rows

    def value(field: Array) -> float:
        line = grid.local.gathered([across(field[block]) for block in grid.local.blocks])
        return float(np.einsum("i,i->", np.concatenate(line), weights[0]))

    return value


def _along_axis(source: Grid, target: Grid, axis: int, lines: Array) -> Array:
    """Interpolate along one axis of the grids, which must be the first axis of `lines`."""
    # NumPy's transforms spare a short periodic run the time to import SciPy.
    fft, n, period = late_import("numpy.fft"), source.shape[axis], target.counts[axis]
    if source.has_wall_nodes:
        spline = late_import("scipy.interpolate").make_interp_spline
        return spline(source.nodes[axis], lines, k=min(5, n - 1))(target.nodes[axis])
    # `period` counts the target's cells in one period of the series: two boxes, for cosines.
    if source.boundaries[axis] == "periodic":
        numbers, amplitudes = (
            np.round(fft.fftfreq(n, 1 / n)).astype(int),
            fft.fft(lines, axis=0) / n,
        )
    else:
        dct = late_import("scipy.fft").dct
        numbers, amplitudes, period = np.arange(n), dct(lines, axis=0) / n, 2 * period
        amplitudes[0] /= 2
    if target.boundaries[axis] == "no_flux":  # its nodes are shifted by half a cell
        amplitudes = (amplitudes.T * np.exp(1j * np.pi * numbers / period)).T
    # Modes whose numbers differ by `period` are equal at the target's nodes (aliasing), so they are
    # added up. One inverse FFT then sums the series, on a finer or a coarser grid.
    folded = np.zeros((period, *lines.shape[1:]), complex)
    np.add.at(folded, numbers % period, amplitudes)
    return fft.ifft(folded, axis=0, norm="forward").real[np.arange(target.shape[axis]) % period]


def point_weights(grid: Grid, axis: int, place: float) -> Array:
    """The weight of each node along an axis in the interpolated value at the coordinate `place`.

    This is one row of the matrix that `interpolate` applies along that axis.
    """
    fft, n = late_import("scipy.fft"), grid.shape[axis]
    angle = np.pi * (place - grid.domain[axis][0]) / grid.lengths[axis]
    if grid.boundaries[axis] == "periodic":
        return fft.fft(np.exp(2j * angle * fft.fftfreq(n, 1 / n))).real / n
    if grid.boundaries[axis] == "no_flux":
        return fft.dct(np.cos(angle * np.arange(n)), 3) / n
    nearest = round((place - grid.domain[axis][0]) / grid.spacings[axis])
    near = np.arange(max(0, nearest - SPLINE_REACH), min(n, nearest + SPLINE_REACH + 1))
    spline, weights = late_import("scipy.interpolate").make_interp_spline, np.zeros(n)
    weights[near] = spline(grid.nodes[axis][near], np.eye(len(near)), k=min(5, n - 1))(place)
    return weights
