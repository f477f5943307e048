"""The phases into which a potential separates, and the default `beta` that follows from them."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from nchlib import registry
from nchlib.case.key_types import POTENTIAL_VARIABLES
from nchlib.case.keys import Keys
from nchlib.case.values import tidy
from nchlib.formulas.derivative import with_derivative
from nchlib.formulas.formula import bound

Pointwise = Callable[[Any], tuple[Any, Any]]  # phi -> (F, F')

SEARCH_RADII = (2, 16, 128, 1024)  # phases are sought within each of these distances of 0 in turn
SAMPLES = 1601  # the number of points at which F is sampled in each search
FLORY_HUGGINS = "theta/2*((1 + phi)*log(1 + phi) + (1 - phi)*log(1 - phi)) - theta_c/2*phi^2"


def default_beta(case: Keys) -> float:
    """The default of `beta`: the larger F'' of the two phases, and at least 0.

    For a potential that has no phases, it is the largest F'' between phi = -0.9 and 0.9.
    """
    if case.potential == "double_well":
        return 2.0
    constants = tuple((name, getattr(case, name)) for name in POTENTIAL_VARIABLES[1:])
    if case.potential != "flory_huggins":
        potential = registry.user_potentials.get(case.potential, case.potential)
        return _curvature_in_phases(potential, constants, case.parameters)
    assert case.theta is not None and case.theta_c is not None
    at_cutoff = case.theta / (case.log_cutoff * (2 - case.log_cutoff)) - case.theta_c
    if case.theta_c > case.theta * np.log(2 / case.log_cutoff) / (2 - 2 * case.log_cutoff):
        return tidy(max(at_cutoff, 0.0), 10)  # the phases lie where the logarithm is regularised
    return _curvature_in_phases(FLORY_HUGGINS, constants[2:])


@lru_cache(maxsize=1024)
def _curvature_in_phases(
    potential: Any, constants: tuple[tuple[str, Any], ...], parameters: Any = None
) -> float:
    """`default_beta` for a potential given as a formula or as the functions (F, F')."""
    if isinstance(potential, str):
        formula = with_derivative(
            bound(potential, POTENTIAL_VARIABLES, parameters), dict(constants)
        )

    def function(phi: Any) -> tuple[Any, Any]:
        if isinstance(potential, str):
            return formula(phi, ())
        return potential[0](phi), potential[1](phi)

    with np.errstate(all="ignore"):
        places = np.array(phases(function) or np.linspace(-0.9, 0.9, 19))
        return tidy(max(0.0, *(_curvature(function, place) for place in places)), 10)


def _curvature(function: Pointwise, phi: float) -> float:
    """F'' at phi, by Richardson extrapolation of central differences of F'.

    The step shrinks until the differences over h and 2h agree to 1e-4, which keeps the stencil
    clear of any singularity nearby. If they never agree, the result is 0.
    """
    for h in 2.0 ** -np.arange(12, 44, 4):
        slopes = function(phi + h * np.array([-2, -1, 1, 2]))[1] + np.zeros(4)
        near, far = (slopes[2] - slopes[1]) / (2 * h), (slopes[3] - slopes[0]) / (4 * h)
        if abs(near - far) <= 1e-4 * abs(near):
            return float(4 * near - far) / 3
    return 0.0


def envelope(function: Pointwise, reach: float) -> tuple[Any, Any]:
    """The vertices of the lower convex hull of F on [-reach, reach], as arrays of phi and F."""
    phi = np.linspace(-reach, reach, SAMPLES)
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


def phases(function: Pointwise) -> tuple[float, float] | None:
    """The two phases: the values of phi at which F has a common tangent.

    Of several such pairs, this is the one centred nearest to 0. It is None if F is convex, or if no
    pair lies within the search.
    """
    for reach in SEARCH_RADII:
        spacing, corners = 2 * reach / (SAMPLES - 1), envelope(function, reach)[0]
        # Where the hull skips two samples or more, it follows a common tangent instead of F.
        gaps = [corners[i : i + 2] for i in np.flatnonzero(np.diff(corners) > 2.5 * spacing)]
        if not gaps:
            return None
        ends = min(gaps, key=lambda ends: abs(ends.sum()))
        if np.abs(ends).max() < reach:
            for _ in range(4):  # this iteration converges quadratically
                chord = float(np.diff(function(ends)[0])[0] / np.diff(ends)[0])
                ends = np.array([_tangent_point(function, chord, end, 2 * spacing) for end in ends])
            return float(ends[0]), float(ends[1])
    return None


def _tangent_point(function: Pointwise, slope: float, near: float, within: float) -> float:
    """The phi, about `within` from `near` at most, at which F' comes closest to `slope`.

    Each of ten passes samples 65 points, and narrows the interval 32 times around the best.
    """
    for _ in range(10):
        phi = near + within * np.linspace(-1, 1, 65)
        excess = function(phi)[1] - slope + np.zeros(65)
        if not np.isfinite(excess).any():
            break
        near, within = phi[np.argmin(np.nan_to_num(abs(excess), nan=np.inf))], within / 32
    return near
