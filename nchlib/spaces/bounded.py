"""Steps that keep phi within [-1, 1], for any space whose potential has a `Barrier`."""

import math
from functools import cached_property

import numpy as np

from nchlib.equation.barriers import ROUNDING, Barrier, confined
from nchlib.grid import Array
from nchlib.loops.step import Weights
from nchlib.solvers import krylov
from nchlib.solvers.bounded_newton import BoundedSystem, Iterate, E
from nchlib.solvers.stencil import Stencil
from nchlib.spaces.space import Forcing, Measures, Prediction, Space
from nchlib.transforms.multipliers import Operator, multiplier

SHARE_OF_CHANGE = 1e-5  # a residual of this fraction of the step's change is always small enough
GROWTH_MARGIN = 1e-7  # a curvature of the energy counts as negative below this times the concavity


class BoundedSteps:
    """Solves the steps of a space by `solvers/bounded_newton.py`.

    `slope` is the barrier's slope w at the latest level, or None if that came from elsewhere. It
    only starts the next solve, but a checkpoint must hold it for a run to resume bit for bit.
    """

    def __init__(self, space: Space, barrier: Barrier) -> None:
        self._space, self._geometry, self._barrier = space, space.geometry, barrier
        self._limit = barrier.limit(space.equation.case.precision)
        self.slope: Array | None = None
        self._is_arriving = False

    def is_needed(self) -> bool:
        """Whether the next step must be a bounded one, because phi is or will be near a bound."""
        return self._is_arriving or self._is_near(0)

    def _is_near(self, level: int) -> bool:
        return self._barrier.is_near(*self._space.extremes(self._space.field(level)))

    def takes_over(self, new: Measures) -> bool:
        """Whether a step by another method has come too near. If so, this one becomes needed."""
        if self.is_needed() or not self._barrier.is_near(new.low, new.high):
            return False
        self._is_arriving = True
        return True

    def lasting_share(self, weights: Weights) -> float:
        return self._system.response(self._found, self._space.combine_levels(weights))

    def cut_off(self, weights: Weights) -> Array:
        """This combination of the levels, cut off at the bounds."""
        return np.clip(self._space.combine_levels(weights), -self._limit, self._limit)

    def step(
        self, stencil: Stencil, tau: float, forcing: Forcing, guess: Array, goal: float, most: int
    ) -> tuple[Prediction, Measures]:
        """Write the new field over the last level, with a residual of about `goal` at most.

        The mobility is that of `guess`, about which the terms are linearised too. Newton's method
        takes at most `most` iterations.
        """
        space, geometry, barrier = self._space, self._geometry, self._barrier
        source, mean, derivative = forcing.source, forcing.mean, forcing.derivative
        latest, flux = space.field(), space.flux_at(guess)
        known = space.combine_levels(tuple(np.add(stencil.extrapolation, stencil.lag)))
        if source is not None:
            known += tau * source

        def linear_mu(phi: Array, w: Array) -> Array:
            return space.interaction(phi) + (stencil.convexity - barrier.concavity) * phi + w

        def left_side(phi: Array, w: Array) -> Array:
            result = phi + tau * flux(linear_mu(phi, w))
            return result - tau * derivative(phi) if derivative else result

        def enough(now: Iterate) -> float:
            return goal or SHARE_OF_CHANGE * geometry.spread(now.phi, latest)

        fixed = self._fixed_mu(stencil)
        if fixed is not None:
            known -= tau * flux(fixed)
        if derivative:
            known -= tau * derivative(guess)
        rate = tau * space.mobility
        c, stiffest = self._balance(rate)
        system = BoundedSystem(
            geometry, barrier, c, left_side, known, self._preconditioner(rate, c)
        )
        w = barrier.slope(np.asarray(latest, float)) if self.slope is None else self.slope
        found, converged = system.solve(guess, w, enough, 10 * ROUNDING * stiffest, most)
        self._system, self._found = system, found
        measures = space.load(confined(found.phi, geometry, self._limit, mean))
        power = 0.0
        if source is not None:
            mu = linear_mu(found.phi, found.w)
            power = space.integral(source * (mu if fixed is None else mu + fixed))
        measures = measures._replace(iterations=system.iterations, converged=converged)
        return Prediction(measures.energy, 0.0, power, 0.0), measures

    def _fixed_mu(self, stencil: Stencil) -> Array | None:
        """The part of mu that does not depend on the new field, if there is one."""
        return -stencil.convexity * self._space.combine_levels(stencil.extrapolation) if stencil.convexity else None

    def accept(self) -> None:
        """Keep the slope of the trial that is being accepted, if the next step will want it."""
        self.slope = self._found.w if self._is_near(-1) else None
        self._is_arriving = False

    def _balance(self, rate: float) -> tuple[float, float]:
        interaction, flux = self._space.equation.spectrum
        flux = flux / self._space.equation.flux.typical_mobility
        a, g = float(abs(interaction).max()), float(flux.max())
        k = self._barrier.concavity
        inverse = E("CA", 1) * math.sqrt((a + k) * k) + E("CG", 3) / (rate * g)
        return 1 / inverse, 1 + rate * g * (a + k + inverse)

    @cached_property
    def _symbols(self) -> tuple[Array, Array]:
        L, G = self._space.equation.symbols()
        return np.maximum(self._space.epsilon2 * L, 0), G

    def _preconditioner(self, rate: float, c: float) -> Operator:
        """The inverse of (1 + rate G (epsilon^2 L + 1/c)) / 2 on the box. `rate` is tau M."""
        interaction, G = self._symbols
        inverse = multiplier(self._geometry, 2 / (1 + rate * G * (interaction + 1 / c)))

        def apply(field: Array) -> Array:
            self._space.pairs += 1
            return inverse(field)

        return apply
