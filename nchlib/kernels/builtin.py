"""The base class of kernels, and the built-in radial kernels J(r).

Each is scaled so that its second moment, the integral of r^2 J, is 2d in d dimensions. Then
L phi = (J*1) phi - J*phi tends to -Laplacian phi as the width delta shrinks.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from nchlib import registry
from nchlib.clock import late_import
from nchlib.grid import Array

SPHERE_AREA = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}  # of the unit sphere, by dimension
SPLINE_POINTS_PER_RADIAN = 4  # of k times the kernel's reach, in the table of `exact_symbol`


class Kernel:
    """A kernel of width `delta` in `ndim` dimensions.

    A subclass must define `shape` and `extent`. `moment` and `exact_symbol` are found by
    quadrature, unless it overrides them with closed forms.
    """

    extent: float  # J vanishes, to rounding, beyond extent * delta
    changes_sign = False  # whether J is negative anywhere
    sampling_order = 2.0  # the error of J's samples falls at least as this power of h
    # The lengths of a box, if J does not fade and is cut off beyond it. Its integrals, such as J*1
    # and `exact_symbol`, then run over the box as seen from its centre.
    box: tuple[float, ...] | None = None

    def __init__(self, delta: float, ndim: int) -> None:
        self.delta = delta
        self.ndim = ndim

    def shape(self, s: Array) -> Array:
        """J at s = r / delta, up to a constant factor."""
        raise NotImplementedError

    def __call__(self, r: Array) -> Array:
        """J at the distances r."""
        return self._amplitude * self.shape(r / self.delta)

    @property
    def reach(self) -> float:
        """The distance beyond which J is negligible."""
        return self.extent * self.delta

    @cached_property
    def integral(self) -> float:
        """J*1, the integral of J over all space. It is infinite if the pole of J is too steep."""
        d = self.ndim
        return 2 * d * self.moment(d - 1) / self._scaling_moment / self.delta**2

    @cached_property
    def _amplitude(self) -> float:
        """The factor that turns `shape` into J."""
        d = self.ndim
        return 2 * d / (SPHERE_AREA[d] * self._scaling_moment * self.delta ** (d + 2))

    @cached_property
    def _scaling_moment(self) -> float:
        """The moment of `shape` by which J is divided, so that its second moment becomes 2d."""
        return self.moment(self.ndim + 1)

    @property
    def second_moment(self) -> float:
        """The integral of r^2 J over all space. It is 2d, unless the kernel is used as written."""
        return 2 * self.ndim * (self.moment(self.ndim + 1) / self._scaling_moment)

    def moment(self, power: int) -> float:
        """The integral of s^power shape(s) over s > 0."""
        return float(self._integrate(lambda s: s**power))

    def exact_symbol(self, k: Array, highest: float | None = None) -> Array:
        """The eigenvalue of L at each wavenumber k: J*1 minus the Fourier transform of J.

        Many values are interpolated from a table. If `highest` is given, the table reaches up to
        that wavenumber whatever `k` holds, so ranks with different modes get consistent values.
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
        """The eigenvalue of L divided by k^2, at q = k delta. This form is accurate at small k."""
        d = self.ndim
        weighted = self._integrate(lambda s: s ** (d + 1) * _wave_deficit(q * s, d))
        return weighted / self._scaling_moment

    def _integrate(self, factor: Callable[[float], Any]) -> Any:
        """The integral of factor(s) shape(s) from 0 to `extent`. `factor` may return an array."""

        def integrand(s: float) -> Any:
            return factor(s) * self.shape(np.array([s]))[0]

        breaks = self.extent * np.geomspace(1e-4, 1, 17)[:-1]
        integrate = late_import("scipy.integrate").quad_vec
        return integrate(integrand, 0, self.extent, epsrel=1e-13, norm="max", points=breaks)[0]


def _wave_deficit(z: Array, ndim: float) -> Array:
    """(1 - w) 2d / z^2, where w is the mean of cos(x_1) over the sphere of radius z.

    In d = 1, 2 and 3 dimensions, w is cos(z), J0(z) and sin(z) / z. The result is 1 at z = 0.
    """
    wave = late_import("scipy.special").hyp0f1
    far = np.maximum(z, 0.5)
    direct = (1 - wave(ndim / 2, -(far**2) / 4)) * 2 * ndim / far**2
    series = np.ones_like(z)  # a Taylor series for small z, where 1 - w would lose digits
    for term in range(8, 1, -1):
        series = 1 - series * z**2 / (2 * term * (ndim + 2 * term - 2))
    return np.where(z < 0.5, series, direct)


@registry.kernels.add("gaussian")
class Gaussian(Kernel):
    """The Gaussian kernel, which is the default."""

    extent = 6.3

    def shape(self, s: Array) -> Array:
        """exp(-s^2)."""
        return np.exp(-(s**2))

    def moment(self, power: int) -> float:
        """Gamma((power + 1) / 2) / 2."""
        return math.gamma((power + 1) / 2) / 2

    def exact_symbol(self, k: Array, highest: float | None = None) -> Array:
        """(J*1) (1 - exp(-(k delta)^2 / 4))."""
        return -self.integral * np.expm1(-((k * self.delta) ** 2) / 4)


@registry.kernels.add("exponential")
class Exponential(Kernel):
    """The kernel that decays exponentially with distance."""

    extent = 40.0

    def shape(self, s: Array) -> Array:
        """exp(-s)."""
        return np.exp(-s)

    def moment(self, power: int) -> float:
        """The factorial of `power`."""
        return math.factorial(power)

    def exact_symbol(self, k: Array, highest: float | None = None) -> Array:
        """(J*1) (1 - (1 + (k delta)^2)^(-(d + 1) / 2))."""
        return -self.integral * np.expm1(-(self.ndim + 1) / 2 * np.log1p((k * self.delta) ** 2))


@registry.kernels.add("top_hat")
class TopHat(Kernel):
    """The kernel that is constant within the distance delta, and zero beyond it."""

    extent = 1.0

    def shape(self, s: Array) -> Array:
        """1 for s < 1, 1/2 at s = 1, and 0 beyond."""
        # A node on the rim counts half, so that rounding cannot move it in or out.
        return np.where(np.abs(s - 1) < 1e-10, 0.5, s < 1)

    def moment(self, power: int) -> float:
        """1 / (power + 1)."""
        return 1 / (power + 1)

    def exact_symbol(self, k: Array, highest: float | None = None) -> Array:
        """(J*1) (1 - the mean of cos(k.x) over the ball of radius delta)."""
        # A wave's mean over a ball is its mean over a sphere in two more dimensions.
        return k**2 * _wave_deficit(k * self.delta, self.ndim + 2)


@registry.kernels.add("bump")
class Bump(Kernel):
    """An infinitely smooth kernel that vanishes beyond the distance delta."""

    extent = 1.0

    def shape(self, s: Array) -> Array:
        """exp(-1 / (1 - s^2)) for s < 1. Beyond that, the exponential underflows to 0."""
        return np.exp(-1 / np.maximum(1 - s**2, 1e-3))


# These two have no J: L is a power of -Laplacian.
registry.kernels.add("local")(lambda delta, ndim: None)
registry.kernels.add("fractional")(lambda delta, ndim: None)
