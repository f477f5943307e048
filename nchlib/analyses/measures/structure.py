"""The radial structure factor of a field, and the size of its domains."""

import math
from typing import NamedTuple

import numpy as np

from nchlib.analyses.lazy_imports import scipy
from nchlib.geometry.geometry import Geometry
from nchlib.grid import Array
from nchlib.kernels.symbols import laplacian_symbol
from nchlib.transforms.modes import WholeTransform, mode_type, multiplicity

# The autocorrelation uses bins of wavenumbers that are this many times finer than a shell.
BINS_PER_SHELL = 32


class Structure(NamedTuple):
    """The radial structure factor S(k) of a field, and two measures of its domain size."""

    k: Array  # the wavenumber at the centre of each shell
    # S(k): the mean of |phi_k|^2 over each shell, for orthonormal modes of phi minus its mean.
    factor: Array
    # 2 pi over the first moment of S(k), summed over the modes without binning.
    length: float
    correlation_length: float  # four times the first zero of the autocorrelation


def _power(field: Array, grid: Geometry) -> tuple[Array, Array, Array]:
    """Return |k|, |phi_k|^2 and the multiplicity of every stored mode except k = 0."""
    deviation = grid.restricted(field - grid.integrate(field) / grid.volume, 0.0)
    # A region has power only in its own share of the box, so that is scaled up to the whole.
    deviation *= np.sqrt(grid.weights * (grid.box.volume / grid.volume))
    WholeTransform(grid).forward(deviation, modes := np.empty(grid.mode_shape, mode_type(grid)))
    k = np.sqrt(laplacian_symbol(grid))
    return (
        k.ravel()[1:],
        np.abs(modes).ravel()[1:] ** 2,
        multiplicity(grid).ravel()[1:].astype(float),
    )


def _first_zero(k: Array, power: Array, grid: Geometry) -> float:
    """The distance at which the direction-averaged autocorrelation first vanishes, or NaN."""
    bins = (k * max(grid.lengths) * BINS_PER_SHELL / (2 * math.pi)).astype(int)
    weights = np.bincount(bins, power)
    k, weights = np.bincount(bins, k * power)[weights > 0], weights[weights > 0]
    k = k / weights
    # The average of a plane wave over all directions, as a function of k r.
    wave = {1: np.cos, 2: scipy.special.j0, 3: lambda z: np.sinc(z / np.pi)}[grid.ndim]

    def correlation(r: float) -> float:
        return float(weights @ wave(k * r))

    near, far = 0.0, min(grid.spacings) / 2
    while far < max(grid.lengths):
        if correlation(far) < 0:
            return scipy.optimize.brentq(correlation, near, far, xtol=1e-10 * far)
        near, far = far, 1.1 * far
    return math.nan


def structure(field: Array, grid: Geometry) -> Structure:
    """Measure a field's structure factor, in shells of width 2 pi / (the box's longest side)."""
    k, power, counted = _power(field, grid)
    along_radius = counted * power / k ** (grid.ndim - 1)
    moment = float((k * along_radius).sum())
    length = 2 * math.pi * float(along_radius.sum()) / moment if moment > 0 else math.nan

    width = 2 * math.pi / max(grid.lengths)
    # The 1e-9 puts a mode on the border of two shells in the outer one, whatever the rounding.
    shell = np.floor(k / width + 0.5 + 1e-9).astype(int)
    counts = np.bincount(shell, counted)
    centres = width * np.arange(len(counts))
    whole = (counts > 0) & (centres > 0) & (centres <= math.pi / max(grid.spacings))
    factor = np.bincount(shell, counted * power)[whole] / counts[whole]
    return Structure(centres[whole], factor, length, 4 * _first_zero(k, counted * power, grid))
