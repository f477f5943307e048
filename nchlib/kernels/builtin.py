"""Radial kernels J(r), each scaled to second moment 2d so that L tends to -Laplacian."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from nchlib import registry
from nchlib.clock import late_import
from nchlib.grid import Array

SPHERE_AREA = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}
SPLINE_POINTS_PER_RADIAN = 4


class Kernel:
    """A subclass gives `shape` and `extent`, and closed forms where it has them."""

    extent: float  # J vanishes, to rounding, beyond extent * delta
    changes_sign = False

    def __init__(self, delta: float, ndim: int) -> None:
        self.delta = delta
        self.ndim = ndim

    def shape(self, s: Array) -> Array:
        """J up to a factor, at s = r / delta."""
        raise NotImplementedError

    def __call__(self, r: Array) -> Array:
        return self._amplitude * self.shape(r / self.delta)

    @property
    def reach(self) -> float:
        return self.extent * self.delta

    @cached_property
    def integral(self) -> float:
        """J*1 over all space."""
        d = self.ndim
        return 2 * d * self.moment(d - 1) / self._unit / self.delta**2

    @cached_property
    def _amplitude(self) -> float:
        d = self.ndim
        return 2 * d / (SPHERE_AREA[d] * self._unit * self.delta ** (d + 2))

    @cached_property
    def _unit(self) -> float:
        """The `moment` that is scaled to a second moment of 2d."""
        return self.moment(self.ndim + 1)

    @property
    def second_moment(self) -> float:
        return 2 * self.ndim * (self.moment(self.ndim + 1) / self._unit)

    def moment(self, power: int) -> float:
        """The integral of s^power shape(s) over s > 0."""
        return float(self._integrate(lambda s: s**power))

    def exact_symbol(self, k: Array, highest: float | None = None) -> Array:
        """The eigenvalue of L for wavenumber k: J*1 less the Fourier transform of J.

        Given the `highest` that may be asked for, no value depends on the others in `k`.
        """
        q = k * self.delta
        distinct, inverse = np.unique(q, return_inverse=True)
        top = distinct[-1] if highest is None else highest * self.delta
        table_size = int(SPLINE_POINTS_PER_RADIAN * self.extent * top) + 32
        if highest is None and distinct.size <= table_size:
            ratio = self._ratio_to_laplacian(distinct)
        else:
            table = np.linspace(0, top, table_size)
            spline = late_import("scipy.interpolate").make_interp_spline
            ratio = spline(table, self._ratio_to_laplacian(table), k=9)(distinct)
        return k**2 * ratio[inverse].reshape(k.shape)

    def _ratio_to_laplacian(self, q: Array) -> Array:
        d = self.ndim
        weighted = self._integrate(lambda s: s ** (d + 1) * _wave_deficit(q * s, d))
        return weighted / self._unit

    def _integrate(self, factor: Callable[[float], Any]) -> Any:
        def integrand(s: float) -> Any:
            return factor(s) * self.shape(np.array([s]))[0]

        breaks = self.extent * np.geomspace(1e-4, 1, 17)[:-1]
        integrate = late_import("scipy.integrate").quad_vec
        return integrate(integrand, 0, self.extent, epsrel=1e-13, norm="max", points=breaks)[0]


def _wave_deficit(z: Array, ndim: float) -> Array:
    """(1 - a plane wave's mean over the sphere of radius z) 2d / z^2, which is 1 at z = 0."""
    wave = late_import("scipy.special").hyp0f1
    far = np.maximum(z, 0.5)
    direct = (1 - wave(ndim / 2, -(far**2) / 4)) * 2 * ndim / far**2
    series = np.ones_like(z)  # near 0, the subtraction above would cancel
    for term in range(8, 1, -1):
        series = 1 - series * z**2 / (2 * term * (ndim + 2 * term - 2))
    return np.where(z < 0.5, series, direct)


@registry.kernels.add("gaussian")
class Gaussian(Kernel):
    extent = 6.3

    def shape(self, s: Array) -> Array:
        return np.exp(-(s**2))

    def moment(self, power: int) -> float:
        return math.gamma((power + 1) / 2) / 2

    def exact_symbol(self, k: Array, highest: float | None = None) -> Array:
        return -self.integral * np.expm1(-((k * self.delta) ** 2) / 4)


@registry.kernels.add("exponential")
class Exponential(Kernel):
    extent = 40.0

    def shape(self, s: Array) -> Array:
        return np.exp(-s)

    def moment(self, power: int) -> float:
        return math.factorial(power)

    def exact_symbol(self, k: Array, highest: float | None = None) -> Array:
        return -self.integral * np.expm1(-(self.ndim + 1) / 2 * np.log1p((k * self.delta) ** 2))


@registry.kernels.add("top_hat")
class TopHat(Kernel):
    extent = 1.0

    def shape(self, s: Array) -> Array:
        # A node on the rim counts half, so that rounding cannot move it in or out.
        return np.where(np.abs(s - 1) < 1e-10, 0.5, s < 1)

    def moment(self, power: int) -> float:
        return 1 / (power + 1)

    def exact_symbol(self, k: Array, highest: float | None = None) -> Array:
        # A wave's mean over a ball is its mean over a sphere in two more dimensions.
        return k**2 * _wave_deficit(k * self.delta, self.ndim + 2)


@registry.kernels.add("bump")
class Bump(Kernel):
    extent = 1.0

    def shape(self, s: Array) -> Array:
        return np.exp(-1 / np.maximum(1 - s**2, 1e-3))


# These two have no J: L is a power of -Laplacian.
registry.kernels.add("local")(lambda delta, ndim: None)
registry.kernels.add("fractional")(lambda delta, ndim: None)
