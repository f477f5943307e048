"""The search for a common tangent of F, whose two points of contact are the phases.

`near_zero` looks on the scale of 1, where most potentials have their wells. `anywhere` first finds
where F is concave, at any scale and offset, and then looks around that place. In both, the lower
convex hull of samples of F gives the tangent roughly, and an iteration on F' refines it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

Pointwise = Callable[[Any], tuple[Any, Any]]  # phi -> (F, F')

SAMPLES = 1601  # the number of points at which F is sampled for a hull
RADII_ABOUT_ZERO = (2, 16, 128, 1024)  # `near_zero` looks within each of these distances in turn
RADII_ABOUT_SPINODAL = (2, 4, 8, 32, 256)  # those of `anywhere`, in widths of the concave range
MOST_SPINODALS = 3  # the number of concave ranges around which it looks
MOST_ZOOMS = 20  # each narrows the search for a concave range 20 times or more
SAME_SLOPE = 1e-10  # two values of F' that differ by less than this fraction may do so by rounding
LEAST_FALL = 1e-6  # of F' over a concave range, as a fraction of the greatest such fall

# F' is scanned at these distances from 0, and at these relative distances from each landmark.
_FROM_ZERO = np.geomspace(1e-12, 1e15, 27 * 16 + 1)
_FROM_LANDMARK = np.geomspace(1e-9, 1, 9 * 8 + 1)
_ACROSS = np.linspace(-1, 1, 65)


class Tangent(NamedTuple):
    """The values of phi at which a line touches F, and the spacing of the samples that found it."""

    low: float
    high: float
    spacing: float


def envelope(function: Pointwise, centre: float, reach: float) -> tuple[Any, Any]:
    """The vertices of F's lower convex hull within `reach` of `centre`, as arrays of phi and F."""
    phi = centre + np.linspace(-reach, reach, SAMPLES)
    energy = function(phi)[0] + np.zeros(SAMPLES)
    corners: list[tuple[float, float]] = []
    for x, y in zip(*(each[np.isfinite(energy)].tolist() for each in (phi, energy)), strict=True):
        while len(corners) > 1:
            (x0, y0), (x1, y1) = corners[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            corners.pop()
        corners.append((x, y))
    places, values = np.reshape(corners, (-1, 2)).T
    return places, values


def near_zero(function: Pointwise) -> Tangent | None:
    """The common tangent centred nearest to 0, unless F is convex between -2 and 2."""
    return _around(function, 0.0, RADII_ABOUT_ZERO)


def anywhere(function: Pointwise, landmarks: Iterable[float]) -> Tangent | None:
    """The common tangent around the concave range of F that is nearest to 0, or None.

    `landmarks` are values of phi near which to look closely, such as the numbers in a formula. They
    reveal wells that leave no trace far away, as when F is finite only between 999 and 1001.
    """
    for low, high in _spinodals(function, landmarks)[:MOST_SPINODALS]:
        radii = [(high - low) * each for each in RADII_ABOUT_SPINODAL]
        if (found := _around(function, (low + high) / 2, radii)) and is_sound(function, found):
            return found
    return None


def is_sound(function: Pointwise, tangent: Tangent) -> bool:
    """Whether the samples resolved this tangent, and F and F' agree on the barrier above it.

    A hull also skips samples where F is straight, or where rounding hides its curvature.
    """
    low, high, spacing = tangent
    phi = np.linspace(low, high, 513)
    energy, slope = (each + np.zeros(len(phi)) for each in function(phi))
    rise = energy[2::2] - energy[0]
    integral = np.cumsum(slope[1::2]) * (high - low) / len(rise)  # by the midpoint rule
    barrier = (rise - rise[-1] * (phi[2::2] - low) / (high - low)).max()
    is_concave = (_secants(function, phi)[1] < 0).any()
    return bool(
        high - low > 6 * spacing and is_concave and abs(rise - integral).max() < barrier / 4
    )


def _around(function: Pointwise, centre: float, radii: Iterable[float]) -> Tangent | None:
    """The common tangent nearest to `centre`, within the first of the `radii` that holds it."""
    for reach in radii:
        spacing, corners = 2 * reach / (SAMPLES - 1), envelope(function, centre, reach)[0]
        # Where the hull skips two samples or more, it follows a common tangent instead of F.
        gaps = [corners[i : i + 2] for i in np.flatnonzero(np.diff(corners) > 2.5 * spacing)]
        if not gaps:
            return None
        ends = min(gaps, key=lambda ends: abs(ends.sum() - 2 * centre))
        if np.abs(ends - centre).max() < reach - spacing / 2:
            for _ in range(4):  # this iteration converges quadratically
                chord = float(np.diff(function(ends)[0])[0] / np.diff(ends)[0])
                before = ends
                ends = np.array([tangent_point(function, chord, end, 2 * spacing) for end in ends])
                if (ends == before).all():
                    break
            return Tangent(float(ends[0]), float(ends[1]), spacing)
    return None


def tangent_point(function: Pointwise, slope: float, near: float, within: float) -> float:
    """The phi, about `within` from `near` at most, at which F' comes closest to `slope`.

    Each of ten passes samples 65 points, and narrows the interval 32 times around the best.
    """
    for _ in range(10):
        phi = near + within * _ACROSS
        excess = np.fmin(abs(function(phi)[1] - slope + np.zeros(len(phi))), np.inf)  # drops NaN
        if excess[best := excess.argmin()] == np.inf:
            break
        near, within = phi[best], within / 32
    return near


def _spinodals(function: Pointwise, landmarks: Iterable[float]) -> list[tuple[float, float]]:
    """Bounded ranges of phi over which F' falls, the nearest to 0 first.

    Narrow wells may lie between two points of the scan. They still show as a dip in the mean of F''
    between those points, so the scan is repeated within the deepest dip for as long as it deepens.
    """
    beside = [mark * (1 + side * _FROM_LANDMARK) for mark in landmarks for side in (-1, 1)]
    points = np.concatenate([_FROM_ZERO, *beside])
    phi, least = np.unique(np.r_[-points, points]), np.inf
    for _ in range(MOST_ZOOMS):
        phi, curvature = _secants(function, phi)
        if falls := dict(_falling_ranges(phi, curvature)):
            # Where F' is near 0, its rounding errors make ranges over which it hardly falls.
            real = [ends for ends in falls if falls[ends] > LEAST_FALL * max(falls.values())]
            return sorted(real, key=lambda ends: abs(sum(ends)))
        curvature[curvature < 0] = np.inf  # these belong to ranges that have no end
        if not curvature.min(initial=np.inf) < least / 2:
            break
        least, dip = curvature.min(), int(curvature.argmin())
        phi = np.linspace(phi[max(dip - 1, 0)], phi[min(dip + 2, len(phi) - 1)], 65)
    return []


def _secants(function: Pointwise, phi: Any) -> tuple[Any, Any]:
    """The points at which F and F' are finite and F' changes, and the mean of F'' between them."""
    energy, slope = (each + np.zeros(len(phi)) for each in function(phi))
    phi, slope = (each[np.isfinite(energy + slope)] for each in (phi, slope))
    changes = np.abs(np.diff(slope, prepend=np.inf)) > SAME_SLOPE * np.abs(slope)
    return phi[changes], np.diff(slope[changes]) / np.diff(phi[changes])


def _falling_ranges(phi: Any, curvature: Any) -> Iterator[tuple[tuple[float, float], float]]:
    """The ends of each run of negative `curvature` within the scan, and the fall of F' over it."""
    edges = np.flatnonzero(np.diff(np.r_[False, curvature < 0, False]))
    falls = -curvature * np.diff(phi)
    for first, last in edges.reshape(-1, 2).tolist():
        if max(-phi[first], phi[last]) < _FROM_ZERO[-1]:
            yield (float(phi[first]), float(phi[last])), float(falls[first:last].sum())
