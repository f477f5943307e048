"""The potentials that confine phi to [-1, 1], each split as F = B - concavity phi^2 / 2 + constant.

The barrier B is convex. Its slope w is infinite at -1 and 1, or for the obstacle may take any size
there, so near the bounds phi says little or nothing about w. But for any c > 0, the sum
v = phi + c w determines both. A solver whose unknown is v can never put phi out of bounds.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from nchlib.geometry.geometry import Geometry
from nchlib.geometry.region import Region
from nchlib.grid import Array

ROUNDING = float(np.finfo(float).eps)
MOST_ITERATIONS = 60  # in `Logarithm.split` and in `confined`, which both take far fewer


@dataclass(frozen=True)
class Barrier(ABC):
    """The convex part B of a potential, and the `concavity` of the rest."""

    concavity: float
    margin: float  # within this distance of a bound, a step must be solved for v

    def is_near(self, low: float, high: float) -> bool:
        """Whether a field with these extremes comes within `margin` of a bound."""
        return max(-low, high) > 1 - self.margin

    @abstractmethod
    def limit(self, precision: str) -> float:
        """The largest |phi| that a field of this precision may hold."""

    @abstractmethod
    def slope(self, phi: Array) -> Array:
        """w, as far as phi shows it."""

    @abstractmethod
    def split(self, v: Array, c: float, geometry: Geometry) -> tuple[Array, Array]:
        """The phi and w for which phi + c w = v."""

    @abstractmethod
    def freedom(self, phi: Array, c: float) -> Array:
        """d phi / dv = 1 / (1 + c B''), which falls to 0 at the bounds."""


class Obstacle(Barrier):
    """B is 0 within the bounds and infinite beyond, so w is their Lagrange multiplier."""

    def limit(self, precision: str) -> float:
        """The bounds themselves are reached."""
        return 1.0

    def slope(self, phi: Array) -> Array:
        """0, which is the multiplier everywhere but at the bounds."""
        return 0.0 * phi

    def split(self, v: Array, c: float, geometry: Geometry) -> tuple[Array, Array]:
        """phi is v cut off at the bounds, and c w is what was cut off."""
        phi = np.clip(v, -1, 1)
        return phi, (v - phi) / c

    def freedom(self, phi: Array, c: float) -> Array:
        """0 on the active set, where phi is at a bound, and 1 elsewhere."""
        return (abs(phi) < 1).astype(float)


@dataclass(frozen=True)
class Logarithm(Barrier):
    """The entropy of `flory_huggins`, whose slope is w = theta artanh(phi)."""

    theta: float

    def limit(self, precision: str) -> float:
        """The last number below 1."""
        return 1 - float(np.finfo(precision).epsneg)

    def slope(self, phi: Array) -> Array:
        """theta artanh(phi), which is kept finite at the bounds."""
        return self.theta * np.arctanh(np.clip(phi, ROUNDING - 1, 1 - ROUNDING))

    def split(self, v: Array, c: float, geometry: Geometry) -> tuple[Array, Array]:
        """Solve tanh(u) + c theta u = |v| for u = |w| / theta, by Newton's method.

        The left side is concave and u starts below the root, so it rises steadily towards it.
        """
        size, weight = abs(v), c * self.theta
        u = np.maximum(size / (1 + weight), (size - 1) / weight)
        for _ in range(MOST_ITERATIONS):
            phi = np.tanh(u)
            lack = size - phi - weight * u
            u += lack / (1 - phi * phi + weight)
            if not geometry.extremes(lack - 1e-13 * size)[1] > 0:
                break
        u = np.copysign(u, v)
        return np.tanh(u), self.theta * u

    def freedom(self, phi: Array, c: float) -> Array:
        """1 / (1 + c B''), with B'' = theta / (1 - phi^2)."""
        room = 1 - phi * phi
        return room / (room + c * self.theta)


def confined(field: Array, geometry: Geometry, limit: float, mean: float | None) -> Array:
    """The field cut off at -`limit` and `limit`, and then given this mean, if there is one.

    The mean is restored by adding a multiple of 1 - phi^2. That leaves the values at the bounds
    where they are, and takes no other value past them while the factor is at most 1/2.
    """
    field = np.clip(np.asarray(field, float), -limit, limit)
    for _ in range(0 if mean is None else MOST_ITERATIONS):
        assert mean is not None
        room, lack = 1 - field * field, mean - geometry.mean(field)
        if not (abs(lack) > ROUNDING * abs(mean) and (total := geometry.mean(room)) > 0):
            break
        field = np.clip(field + np.clip(lack / total, -0.5, 0.5) * room, -limit, limit)
        if abs(lack) <= total / 2:
            break
    return field


def confined_in_parts(field: Array, region: Geometry, limit: float, like: Array) -> Array:
    """A `confined` field, with each part of a region given the mean of `like` in the same way."""
    assert isinstance(region, Region)
    for _ in range(MOST_ITERATIONS):
        room = 1 - field * field
        lack, total = region.means_of_parts(like - field), region.means_of_parts(room)
        factor = np.divide(lack, total, out=np.zeros_like(lack), where=total > 0)
        field = np.clip(field + np.clip(factor, -0.5, 0.5) * room, -limit, limit)
        if not abs(factor).max() > 0.5:
            break
    return field
