"""The bulk potentials F(phi).

Each is one function (phi, parameters) -> (F, F'), since the two share most of their arithmetic. The
same function takes arrays from NumPy, and single numbers in the compiled loops.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import log, maximum

from nchlib import registry
from nchlib.case.case import Case
from nchlib.case.key_types import POTENTIAL_VARIABLES
from nchlib.case.phases import envelope
from nchlib.errors import InputError
from nchlib.formulas.derivative import with_derivative
from nchlib.formulas.formula import bound
from nchlib.grid import Array

Parameters = tuple[float, ...]
# F'' is taken by differences of F', since a potential from Python has no formula to differentiate.
CENTRAL_STEP = 1e-6
FORWARD_STEP = 2.0**-26  # the square root of the rounding error
_SAMPLE_POINTS = np.linspace(0, 1, 33)  # where F'' is sampled, as fractions of an interval


def double_well(phi: Any, parameters: Parameters) -> tuple[Any, Any]:
    """F = (phi^2 - 1)^2 / 4 and its derivative. It has no parameters."""
    excess = phi * phi - 1.0
    return 0.25 * excess * excess, phi * excess


def flory_huggins(phi: Any, parameters: Parameters) -> tuple[Any, Any]:
    """The logarithmic potential and its derivative, for the parameters (theta, theta_c, cutoff):

        F = (theta / 2) ((1 + phi) ln(1 + phi) + (1 - phi) ln(1 - phi)) - (theta_c / 2) phi^2

    Where u = 1 + phi or 1 - phi is below the cutoff, u ln u is replaced by its second-order Taylor
    polynomial about the cutoff. So F has two continuous derivatives for every phi.
    """
    theta, theta_c, cutoff = parameters
    plus, minus = 1.0 + phi, 1.0 - phi
    safe_plus, safe_minus = maximum(plus, cutoff), maximum(minus, cutoff)
    past_plus, past_minus = plus - safe_plus, minus - safe_minus
    log_plus, log_minus = log(safe_plus), log(safe_minus)
    bend = 1.0 / cutoff  # the second derivative of u ln u at the cutoff
    entropy = plus * log_plus + past_plus * (1.0 + 0.5 * bend * past_plus)
    entropy += minus * log_minus + past_minus * (1.0 + 0.5 * bend * past_minus)
    slope = log_plus - log_minus + bend * (past_plus - past_minus)
    return 0.5 * (theta * entropy - theta_c * phi * phi), 0.5 * theta * slope - theta_c * phi


@dataclass(frozen=True)
class Potential:
    """A bulk potential F with its parameters, and what solvers and checks need to know of it."""

    function: Callable[[Any, Parameters], tuple[Any, Any]]
    parameters: Parameters = ()
    compilable: bool = True  # whether numba can compile `function`
    regularised_beyond: float = np.inf  # the |phi| above which F is not the true potential

    def __call__(self, phi: Array) -> tuple[Array, Array]:
        """F and F' at these values of phi."""
        with np.errstate(all="ignore"):
            return self.function(phi, self.parameters)

    def curvature(self, phi: Array, step: float = CENTRAL_STEP) -> Array:
        """F'', by a central difference."""
        return (self(phi + step)[1] - self(phi - step)[1]) / (2 * step)

    def linearised(self, phi: Array) -> tuple[Array, Array]:
        """F' and F'' for Newton's method, for which a forward difference is good enough."""
        slope = self(phi)[1]
        return slope, (self(phi + FORWARD_STEP)[1] - slope) / FORWARD_STEP

    def curvature_range(self, low: float, high: float) -> tuple[float, float]:
        """The least and the greatest F'' between two values of phi."""
        with np.errstate(all="ignore"):
            curvature = self.curvature(low + (high - low) * _SAMPLE_POINTS)
        finite = curvature[np.isfinite(curvature)].tolist() or [0.0]
        return min(finite), max(finite)

    def least_curvature(self, reach: float) -> float:
        """The least F'' between -reach and reach, sampled more finely than by `curvature_range`."""
        ends = np.linspace(-reach, reach, 65)
        return min(self.curvature_range(low, high)[0] for low, high in itertools.pairwise(ends))

    def depth(self, low: float, high: float) -> float:
        """The greatest minus the least F, for phi between `low` and `high` or between -1 and 1."""
        energy = self(np.r_[np.linspace(-1, 1, 41), np.linspace(low, high, 41)])[0]
        return float(np.ptp(energy[np.isfinite(energy)]))

    def convex_envelope(self, mean: float | None) -> float:
        """The least mean of F that a field with this mean can have: that of separated phases.

        It is the value of F's lower convex hull at `mean`. If `mean` is None, as when mass is not
        conserved, it is the minimum of F.
        """
        if mean is None:
            return float(envelope(self, 2.0)[1].min())
        corners = envelope(self, max(2.0, 2 * abs(mean)))
        uniform = float(self(np.array([mean]))[0][0])
        return min(uniform, float(np.interp(mean, *corners))) if len(corners[0]) else uniform


def make_potential(case: Case) -> Potential:
    """The potential that a case names: built in, registered from Python, or a formula."""
    if case.potential == "double_well":
        return Potential(double_well)
    if case.potential == "flory_huggins":
        assert case.theta is not None and case.theta_c is not None
        parameters = (case.theta, case.theta_c, case.log_cutoff)
        return Potential(flory_huggins, parameters, regularised_beyond=1 - case.log_cutoff)
    if case.potential in registry.user_potentials:
        return _registered(case.potential)
    formula = bound(case.potential, POTENTIAL_VARIABLES, case.parameters)
    return Potential(with_derivative(formula, dict(case)))


def _registered(name: str) -> Potential:
    """A potential that was registered from Python, after checking that its F' fits its F."""
    energy, derivative = registry.user_potentials[name]
    potential = Potential(lambda phi, _: (energy(phi), derivative(phi)), compilable=False)
    phi = np.linspace(-0.93, 0.89, 15)
    rise = potential(phi + CENTRAL_STEP)[0] - potential(phi - CENTRAL_STEP)[0]
    slope = potential(phi)[1]
    mismatch = np.nan_to_num(np.abs(rise / (2 * CENTRAL_STEP) - slope))
    if mismatch.max() > 1e-5 * np.nanmax(np.abs(slope)) + 1e-9:
        raise InputError(
            f"potential: the derivative registered for '{name}' is not the slope of its energy "
            f"(at phi = {phi[mismatch.argmax()]:.2f}); correct one of them"
        )
    return potential
