"""The phases that a potential separates into, and the stabilisation that they call for."""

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

Pointwise = Callable[[Any], tuple[Any, Any]]  # from phi to F and F'

REACHES = (2, 16, 128, 1024)  # how far from 0 to look for phases
SAMPLES = 1601
FLORY_HUGGINS = "theta/2*((1 + phi)*log(1 + phi) + (1 - phi)*log(1 - phi)) - theta_c/2*phi^2"


def default_beta(case: Keys) -> float:
    """The largest F'' in the phases, or for a potential without any, from -0.9 to 0.9."""
    if case.potential == "double_well":
        return 2.0
    constants = tuple((name, getattr(case, name)) for name in POTENTIAL_VARIABLES[1:])
    if case.potential != "flory_huggins":
        potential = registry.user_potentials.get(case.potential, case.potential)
        return _hardness(potential, constants, case.parameters)
    assert case.theta is not None and case.theta_c is not None
    at_cutoff = case.theta / (case.log_cutoff * (2 - case.log_cutoff)) - case.theta_c
    if case.theta_c > case.theta * np.log(2 / case.log_cutoff) / (2 - 2 * case.log_cutoff):
        return tidy(max(at_cutoff, 0.0), 10)  # the phases lie where the logarithm is regularised
    return _hardness(FLORY_HUGGINS, constants[2:])


@lru_cache(maxsize=1024)
def _hardness(potential: Any, constants: tuple[tuple[str, Any], ...], own: Any = None) -> float:
    if isinstance(potential, str):
        formula = with_derivative(bound(potential, POTENTIAL_VARIABLES, own), dict(constants))

    def function(phi: Any) -> tuple[Any, Any]:
        if isinstance(potential, str):
            return formula(phi, ())
        return potential[0](phi), potential[1](phi)

    with np.errstate(all="ignore"):
        places = np.array(phases(function) or np.linspace(-0.9, 0.9, 19))
        return tidy(max(0.0, *(_curvature(function, place) for place in places)), 10)


def _curvature(function: Pointwise, phi: float) -> float:
    """By the widest differences that are not spoilt by a singularity nearby."""
    for h in 2.0 ** -np.arange(12, 44, 4):
        slopes = function(phi + h * np.array([-2, -1, 1, 2]))[1] + np.zeros(4)
        near, far = (slopes[2] - slopes[1]) / (2 * h), (slopes[3] - slopes[0]) / (4 * h)
        if abs(near - far) <= 1e-4 * abs(near):
            return float(4 * near - far) / 3
    return 0.0


def envelope(function: Pointwise, reach: float) -> tuple[Any, Any]:
    """The corners of F's convex envelope between -reach and reach, as phi and F."""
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
    """The two values of phi that share a tangent of F, nearest to 0; None if F is convex."""
    for reach in REACHES:
        spacing, corners = 2 * reach / (SAMPLES - 1), envelope(function, reach)[0]
        gaps = [corners[i : i + 2] for i in np.flatnonzero(np.diff(corners) > 2.5 * spacing)]
        if not gaps:
            return None
        ends = min(gaps, key=lambda ends: abs(ends.sum()))
        if np.abs(ends).max() < reach:
            for _ in range(4):
                chord = float(np.diff(function(ends)[0])[0] / np.diff(ends)[0])
                ends = np.array([_touch(function, chord, end, 2 * spacing) for end in ends])
            return float(ends[0]), float(ends[1])
    return None


def _touch(function: Pointwise, slope: float, near: float, within: float) -> float:
    """Where F' rises through `slope`, or else the nearest that it comes."""
    for _ in range(10):
        phi = near + within * np.linspace(-1, 1, 65)
        excess = function(phi)[1] - slope + np.zeros(65)
        if not np.isfinite(excess).any():
            break
        near, within = phi[np.argmin(np.nan_to_num(abs(excess), nan=np.inf))], within / 32
    return near
