"""The radial structure factor of a field, and the size of its domains."""

import math

import numpy as np

from nchlib.analyses.deferred import scipy
from nchlib.model.grid import Array, Grid
from nchlib.model.symbols import laplacian_symbol


def _power(field: Array, grid: Grid) -> tuple[Array, Array, Array]:
    """For each mode but the mean: |k|, |phi_k|^2, and how many modes it stands for."""
    deviation = field - grid.integrate(field) / grid.volume
    deviation *= np.sqrt(grid.weights)
    if grid.boundary == "periodic":
        modes = scipy.fft.rfftn(deviation, norm="ortho")
        copies = np.ones(modes.shape)
        copies[..., 1 : (grid.shape[-1] + 1) // 2] = 2
    else:
        modes = scipy.fft.dctn(deviation, 2 if grid.boundary == "no_flux" else 1, norm="ortho")
        copies = np.ones(modes.shape)
    k = np.sqrt(laplacian_symbol(grid))
    return k.ravel()[1:], np.abs(modes).ravel()[1:] ** 2, copies.ravel()[1:]


def structure(field: Array, grid: Grid) -> tuple[Array, Array, float]:
    """k, S(k) and the domain length.

    S is the mean of |phi_k|^2 over a shell, for orthonormal modes of phi less its mean. The length
    is 2 pi / k1, where k1 is the first moment of S(k), summed over the modes without binning:
    for stripes it is their period.
    """
    k, power, copies = _power(field, grid)
    along_radius = copies * power / k ** (grid.ndim - 1)
    moment = float((k * along_radius).sum())
    length = 2 * math.pi * float(along_radius.sum()) / moment if moment > 0 else math.nan

    width = 2 * math.pi / max(grid.lengths)
    shell = np.floor(k / width + 0.5 + 1e-9).astype(int)
    counts = np.bincount(shell, copies)
    centres = width * np.arange(len(counts))
    whole = (counts > 0) & (centres > 0) & (centres <= math.pi / max(grid.spacings))
    return centres[whole], np.bincount(shell, copies * power)[whole] / counts[whole], length
