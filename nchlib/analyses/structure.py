"""The radial structure factor of a field, and the size of its domains."""

import math
from typing import NamedTuple

import numpy as np

from nchlib.analyses.lazy_imports import scipy
from nchlib.geometry.geometry import Geometry
from nchlib.grid import Array
from nchlib.kernels.symbols import laplacian_symbol
from nchlib.transforms.modes import WholeTransform, mode_type, multiplicity

BINS_PER_SHELL = 32  # of wavenumbers, for the autocorrelation


class Structure(NamedTuple):
    k: Array
    factor: Array  # the mean of |phi_k|^2 over a shell, for orthonormal modes of phi less its mean
    length: float  # 2 pi over the first moment of that, summed over the modes without binning
    correlation_length: float  # four times the first zero of the autocorrelation


def _power(field: Array, grid: Geometry) -> tuple[Array, Array, Array]:
    """For each mode but the mean: |k|, |phi_k|^2, and how many modes it stands for."""
    deviation = field - grid.integrate(field) / grid.volume
    deviation *= np.sqrt(grid.weights)
    WholeTransform(grid).forward(deviation, modes := np.empty(grid.mode_shape, mode_type(grid)))
    k = np.sqrt(laplacian_symbol(grid))
    return (
        k.ravel()[1:],
        np.abs(modes).ravel()[1:] ** 2,
        multiplicity(grid).ravel()[1:].astype(float),
    )


def _first_zero(k: Array, power: Array, grid: Geometry) -> float:
    """Of the autocorrelation, averaged over all directions."""
    bins = (k * max(grid.lengths) * BINS_PER_SHELL / (2 * math.pi)).astype(int)
    weights = np.bincount(bins, power)
    k, weights = np.bincount(bins, k * power)[weights > 0], weights[weights > 0]
    k = k / weights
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
    k, power, counted = _power(field, grid)
    along_radius = counted * power / k ** (grid.ndim - 1)
    moment = float((k * along_radius).sum())
    length = 2 * math.pi * float(along_radius.sum()) / moment if moment > 0 else math.nan

    width = 2 * math.pi / max(grid.lengths)
    shell = np.floor(k / width + 0.5 + 1e-9).astype(int)
    counts = np.bincount(shell, counted)
    centres = width * np.arange(len(counts))
    whole = (counts > 0) & (centres > 0) & (centres <= math.pi / max(grid.spacings))
    factor = np.bincount(shell, counted * power)[whole] / counts[whole]
    return Structure(centres[whole], factor, length, 4 * _first_zero(k, counted * power, grid))
