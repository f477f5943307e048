"""A field on another grid of the same box, as accurately as its own grid allows."""

from functools import partial

import numpy as np

from nchlib.clock import late_import
from nchlib.grid import Array, Grid

SPLINE_REACH = 45  # nodes, beyond which a spline feels none to rounding


def interpolate(field: Array, source: Grid, target: Grid) -> Array:
    along_x, *others = (partial(_along_axis, source, target, axis) for axis in range(source.ndim))

    def across(rows: Array) -> Array:
        for axis, along in enumerate(others, 1):
            rows = np.moveaxis(along(np.moveaxis(rows, axis, 0)), 0, axis)
        return rows

    return target.local.by_blocks(across, source.local.along_x(along_x, field, onto=target.local))


def _along_axis(source: Grid, target: Grid, axis: int, lines: Array) -> Array:
    """By the grid's Fourier or cosine series, or by quintic splines if it has wall nodes."""
    fft, n, period = late_import("scipy.fft"), source.shape[axis], target.counts[axis]
    if source.has_wall_nodes:
        spline = late_import("scipy.interpolate").make_interp_spline
        return spline(source.nodes[axis], lines, k=min(5, n - 1))(target.nodes[axis])
    if source.boundaries[axis] == "periodic":
        waves, heights = np.round(fft.fftfreq(n, 1 / n)).astype(int), fft.fft(lines, axis=0) / n
    else:
        waves, heights, period = np.arange(n), fft.dct(lines, axis=0) / n, 2 * period
        heights[0] /= 2
    if target.boundaries[axis] == "no_flux":  # its nodes lie half a cell on
        heights = (heights.T * np.exp(1j * np.pi * waves / period)).T
    # Waves that are a whole period apart agree at the target's nodes.
    folded = np.zeros((period, *lines.shape[1:]), complex)
    np.add.at(folded, waves % period, heights)
    return fft.ifft(folded, axis=0, norm="forward").real[np.arange(target.shape[axis]) % period]


def point_weights(grid: Grid, axis: int, place: float) -> Array:
    """The share of each node along an axis in the same interpolation, without its dense matrix."""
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
