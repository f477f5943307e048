"""A field on another grid of the same box, as accurately as its own grid allows."""

import numpy as np

from nchlib.clock import late_import
from nchlib.model.grid import Array, Grid


def interpolate(field: Array, source: Grid, target: Grid) -> Array:
    """By the grid's own Fourier or cosine series; on `truncated`, by quintic splines."""
    fft = late_import("scipy.fft")
    for axis, (nodes, wanted) in enumerate(zip(source.nodes, target.nodes, strict=True)):
        n = len(nodes)
        angle = np.pi * (wanted[:, None] - source.domain[axis][0]) / source.lengths[axis]
        lines = np.moveaxis(field, axis, 0)
        if source.boundary == "periodic":
            waves = np.exp(2j * angle * fft.fftfreq(n, 1 / n))
            lines = np.tensordot(waves, fft.fft(lines, axis=0) / n, 1).real
        elif source.boundary == "no_flux":
            waves = np.cos(angle * np.arange(n)) * np.where(np.arange(n), 1, 0.5)
            lines = np.tensordot(waves, fft.dct(lines, axis=0) / n, 1)
        else:
            spline = late_import("scipy.interpolate").make_interp_spline
            lines = spline(nodes, lines, k=min(5, n - 1))(wanted)
        field = np.moveaxis(lines, 0, axis)
    return field
