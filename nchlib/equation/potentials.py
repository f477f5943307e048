"""The bulk potentials F(phi).

Each is one function (phi, parameters) -> (F, F'), since the two share most of their arithmetic. The
same function takes arrays from NumPy, and single numbers in the compiled loops.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy import log, maximum

from nchlib import registry
from nchlib.case.case import Case
from nchlib.case.key_types import POTENTIAL_VARIABLES
from nchlib.case.linear_part import linear_part
from nchlib.case.phases import (
    UNIT_SCALE,
    Scale,
    Wells,
    has_true_logarithm,
    is_obstacle,
    wells_of,
    with_quadratic,
)
from nchlib.case.tangent import SAMPLES, envelope, near_zero, tangent_point
from nchlib.equation.barriers import Barrier, Logarithm, Obstacle
from nchlib.errors import InputError
from nchlib.formulas.derivative import with_derivative
from nchlib.formulas.formula import bound
from nchlib.grid import Array

Parameters = tuple[Any, ...]  # numbers, or for a potential that varies in space, fields
# F'' is taken by differences of F', since a potential from Python has no formula to differentiate.
# The steps are in units of the potential's scale.
CENTRAL_STEP = 1e-6
FORWARD_STEP = 2.0**-26  # the square root of the rounding error
# Far from 0, rounding would swallow those steps, so they are at least these fractions of |phi|.
LEAST_CENTRAL_STEP, LEAST_FORWARD_STEP = 2.0**-32, 2.0**-38
NO_CUTOFF = 2.0**-53  # the least distance from 1, so it only keeps the logarithm finite at 1 itself
LEAST_MARGIN = 1e-6  # closer than this to a pole, FORWARD_STEP is too long to give F''
DEEPEST_QUENCH = 20  # beyond this theta_c / theta, the phases lie within rounding of the poles
KINK_DISTANCE = 1e-4  # phases this close to the bounds are reached too abruptly for usual grids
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


def obstacle(phi: Any, parameters: Parameters) -> tuple[Any, Any]:
    """F = (1 - phi^2) / 2 within [-1, 1] and infinite beyond, and its derivative within."""
    return np.where(abs(phi) > 1, np.inf, 0.5 * (1.0 - phi * phi)), -phi


@dataclass(frozen=True)
class Potential:
    """A bulk potential F with its parameters, and what solvers and checks need to know of it."""

    function: Callable[[Any, Parameters], tuple[Any, Any]]
    wells: Wells
    parameters: Parameters = ()
    compilable: bool = True  # whether numba can compile `function`
    regularised_beyond: float = np.inf  # the |phi| above which F is not the true potential
    by_node: tuple[bool, ...] = ()  # for each parameter, whether the loops get a field for it
    barrier: Barrier | None = None  # the part of F that confines phi to [-1, 1], if it is confined
    # The parameters with which Newton's method linearises F, if they must cut off its poles.
    softened: Parameters = ()

    def __call__(self, phi: Array) -> tuple[Array, Array]:
        """F and F' at these values of phi."""
        with np.errstate(all="ignore"):
            return self.function(phi, self.parameters)

    def with_parameters(self, parameters: Parameters) -> "Potential":
        """The same function with other parameters, such as its coefficients on the nodes."""
        if parameters is self.parameters:
            return self
        return Potential(self.function, self.wells, parameters)

    @property
    def members(self) -> tuple["Potential", ...]:
        """The functions of phi alone that it stands for. Only a `VaryingPotential` has several."""
        return (self,)

    def push(self, phi: float) -> float:
        """Roughly how far the changes of F in space and time can move a field that equals phi."""
        return 0.0

    @property
    def scale(self) -> Scale:
        """The origin and the unit of phi that the numerical method works with."""
        return self.wells.scale

    def plus_quadratic(self, stiffness: float, wells: Wells) -> "Potential":
        """The potential F + stiffness phi^2 / 2, which has these wells."""

        def total(phi: Any, parameters: Parameters) -> tuple[Any, Any]:
            return with_quadratic(lambda phi: self.function(phi, parameters), stiffness)(phi)

        return replace(self, function=total, wells=wells, compilable=False)

    def curvature(self, phi: Array, step: float = CENTRAL_STEP) -> Array:
        """F'', by a central difference. The step is in units of the `scale`."""
        h = maximum(step * self.scale.unit, LEAST_CENTRAL_STEP * abs(phi))
        return (self(phi + h)[1] - self(phi - h)[1]) / (2 * h)

    @cached_property
    def forward_step(self) -> float:
        """The step of `linearised`. It is a power of 2, so that adding it to phi is exact."""
        return FORWARD_STEP * 2.0 ** round(math.log2(self.scale.unit))

    def linearised(self, phi: Array) -> tuple[Array, Array]:
        """F' and F'' for Newton's method, for which a forward difference is good enough."""
        F = replace(self, parameters=self.softened) if self.softened else self
        slope, h = F(phi)[1], maximum(self.forward_step, LEAST_FORWARD_STEP * abs(phi))
        return slope, (F(phi + h)[1] - slope) / h

    def curvature_range(self, low: float, high: float) -> tuple[float, float]:
        """The least and the greatest F'' between two values of phi."""
        with np.errstate(all="ignore"):
            curvature = self.curvature(low + (high - low) * _SAMPLE_POINTS)
        finite = curvature[np.isfinite(curvature)].tolist() or [0.0]
        return min(finite), max(finite)

    def least_curvature(self, reach: float) -> float:
        """The least F'' within `reach` of the centre, from `curvature_range` on short pieces."""
        ends = self.scale.centre + np.linspace(-reach, reach, 65)
        return min(self.curvature_range(low, high)[0] for low, high in itertools.pairwise(ends))

    def depth(self, low: float, high: float) -> float:
        """The greatest minus the least F, from `low` to `high` and within a unit of the centre."""
        energy = self(np.r_[self.scale.at(np.linspace(-1, 1, 41)), np.linspace(low, high, 41)])[0]
        return float(np.ptp(energy[np.isfinite(energy)]))

    @cached_property
    def rounding_size(self) -> float:
        """The rounding error of F between the phases, divided by the machine epsilon.

        This can be far above F itself, for two reasons. The rounding of phi is magnified if the
        wells are narrow for their distance from 0. And the terms of F may nearly cancel, which is
        measured by third differences over steps so tiny that nothing else is left in them.
        """
        span = self.wells.span
        phi = span.at(np.linspace(-0.97, 0.97, 40) + CENTRAL_STEP * np.arange(4)[:, None]).ravel()
        energy, slope = ((each + np.zeros(phi.size)).reshape(4, -1) for each in self(phi))
        with np.errstate(all="ignore"):
            cancelled = abs(np.diff(energy, 3, axis=0)[0]) / np.finfo(float).eps
            sizes = np.maximum(cancelled, span.size * abs(slope[0]))
        # The largest few are passed over, in case a difference straddles a kink in F.
        return float(np.quantile(np.where(np.isfinite(sizes), sizes, 0), 0.9))

    @cached_property
    def bottom(self) -> float | None:
        """The phi at which F is least, or None if F falls without end or has poles or bounds."""
        if self.regularised_beyond < np.inf or self.barrier:
            return None
        centre, reach = self.wells.span.centre, 2 * self.wells.span.unit
        while reach < 1e16:
            phi = centre + np.linspace(-reach, reach, SAMPLES)
            energy = np.nan_to_num(self(phi)[0] + np.zeros(SAMPLES), nan=np.inf)
            if 0 < (least := int(energy.argmin())) < SAMPLES - 1:
                refined = tangent_point(self, 0.0, phi[least], phi[1] - phi[0])
                return float(
                    refined if self(np.array([refined]))[0] < energy[least] else phi[least]
                )
            reach *= 8
        return None

    @property
    def has_kinks(self) -> bool:
        """Whether the phases lie at the bounds, or all but, so that interfaces end in kinks."""
        phases = self.wells.phases
        return bool(self.barrier and phases and phases[1] > 1 - KINK_DISTANCE)

    @property
    def resting_values(self) -> tuple[float, ...]:
        """The values at which phi comes to rest: the two phases, or else the `bottom` of F."""
        return self.wells.phases or (() if self.bottom is None else (self.bottom,))

    def convex_envelope(self, mean: float | None) -> float:
        """The least mean of F that a field with this mean can have: that of separated phases.

        It is the value of F's lower convex hull at `mean`. If `mean` is None, as when mass is not
        conserved, it is the minimum of F.
        """
        holds_phases = self.scale.reach(*self.wells.phases or [0.0]) < 2 * self.scale.unit
        window = self.scale if holds_phases else self.wells.span
        if mean is None:
            if self.bottom is not None and window.reach(self.bottom) > 2 * window.unit:
                return float(self(np.array([self.bottom]))[0][0])
            return float(envelope(self, window.centre, 2 * window.unit)[1].min())
        corners = envelope(self, window.centre, 2 * window.reach(mean))
        uniform = float(self(np.array([mean]))[0][0])
        return min(uniform, float(np.interp(mean, *corners))) if len(corners[0]) else uniform


def make_potential(case: Case) -> Potential:
    """The potential that a case names: built in, registered from Python, or a formula."""
    wells = wells_of(vars(case))
    if case.potential == "double_well":
        return Potential(double_well, wells)
    if is_obstacle(vars(case)):
        return Potential(obstacle, wells, compilable=False, barrier=Obstacle(1.0, math.inf))
    if case.potential == "flory_huggins":
        assert case.theta is not None and case.theta_c is not None
        parameters = (case.theta, case.theta_c, case.log_cutoff)
        if has_true_logarithm(vars(case)):
            barrier = Logarithm(case.theta_c, max(case.log_cutoff, LEAST_MARGIN), case.theta)
            if case.theta_c > DEEPEST_QUENCH * case.theta:
                wells = Wells((NO_CUTOFF - 1, 1 - NO_CUTOFF))
            true = (case.theta, case.theta_c, NO_CUTOFF)
            return Potential(flory_huggins, wells, true, barrier=barrier, softened=parameters)
        if wells.phases and wells.phases[1] > 1 - case.log_cutoff:
            theta_c = case.theta_c - linear_part(vars(case)).uniform
            wells = _regularised_wells((case.theta, theta_c, case.log_cutoff))
        return Potential(flory_huggins, wells, parameters, regularised_beyond=1 - case.log_cutoff)
    if case.potential in registry.user_potentials:
        return _registered(case.potential, wells)
    formula = bound(case.potential, POTENTIAL_VARIABLES, case.parameters)
    return Potential(with_derivative(formula, dict(case)), wells)


@lru_cache(maxsize=1024)
def _regularised_wells(parameters: Parameters) -> Wells:
    """The wells of `flory_huggins` where they lie beyond the cutoff, which then moves them."""
    found = near_zero(lambda phi: flory_huggins(phi, parameters))
    return Wells(found and (found.low, found.high))


def _registered(name: str, wells: Wells) -> Potential:
    """A potential that was registered from Python, after checking that its F' fits its F."""
    energy, derivative = registry.user_potentials[name]
    potential = Potential(lambda phi, _: (energy(phi), derivative(phi)), wells, compilable=False)
    phi, h = wells.span.at(np.linspace(-0.93, 0.89, 15)), CENTRAL_STEP * wells.span.unit
    rise = potential(phi + h)[0] - potential(phi - h)[0]
    slope = potential(phi)[1]
    mismatch = np.nan_to_num(np.abs(rise / (2 * h) - slope))
    rounding = np.finfo(float).eps * max(10 * potential.rounding_size, wells.scale == UNIT_SCALE)
    if mismatch.max() > 1e-5 * np.nanmax(np.abs(slope)) + 5 * rounding / h:
        raise InputError(
            f"potential: the derivative registered for '{name}' is not the slope of its energy "
            f"(at phi = {phi[mismatch.argmax()]:.6g}); correct one of them"
        )
    return potential
