"""Steps that keep phi within [-1, 1], in any space whose potential has a `Barrier`."""

import math
from functools import cached_property

import numpy as np

from nchlib.equation.barriers import ROUNDING, Barrier, confined, confined_in_parts
from nchlib.grid import Array
from nchlib.loops.step import Weights
from nchlib.solvers import krylov
from nchlib.solvers.bounded_newton import BoundedSystem
from nchlib.solvers.stencil import Stencil
from nchlib.spaces.space import Forcing, Measures, Prediction, Space
from nchlib.transforms.multipliers import Operator

# Without a goal, a solve aims at a residual of this fraction of the step's change. Where a mobility
# vanishes it may stall before that, and then still counts as converged within the second fraction.
SHARE_OF_CHANGE, STALLED_SHARE = 1e-5, 1e-3
NOISE = 10 * ROUNDING  # of a residual, relative to the largest eigenvalue of its system
MEAN_SLACK = 1e-12  # by which rounding may put the mean of a pure phase beyond its bound
MOST_STALLS = 10  # updates in a row without progress, if the mobility varies
MOBILITY_RUNG = 16.0  # the ratio between the mobilities for which the preconditioner is made
GROWTH_MARGIN = 1e-7  # the curvature of the energy that counts as 0, relative to the largest


class BoundedSteps:
    """Solves the steps of a space by `solvers/bounded_newton.py`.

    `slope` is the barrier's slope w at the latest level, or None if no bounded step has made that.
    It only starts the next solve, but a checkpoint must hold it for a run to resume bit for bit.
    """

    def __init__(self, space: Space, barrier: Barrier) -> None:
        self._space, self._geometry, self._barrier = space, space.geometry, barrier
        self._limit = barrier.limit(space.equation.case.precision)
        self.slope: Array | None = None
        self._system: BoundedSystem | None = None  # that of the latest trial
        self._is_arriving = False  # whether the step under way was found to end near a bound

    def is_needed(self) -> bool:
        """Whether the step under way must be a bounded one, as it begins or ends near a bound."""
        return self._is_arriving or self._is_near(0)

    def takes_over(self, new: Measures) -> bool:
        """Whether a step by another method has ended near a bound, so that this one is needed."""
        if self.is_needed() or not self._barrier.is_near(new.low, new.high):
            return False
        self._is_arriving = True
        return True

    def _is_near(self, level: int) -> bool:
        return self._barrier.is_near(*self._space.extremes(self._space.field(level)))

    def cut_off(self, weights: Weights) -> Array:
        """This combination of the levels, cut off at the bounds."""
        return np.clip(self._space.combine_levels(weights), -self._limit, self._limit)

    def step(
        self, stencil: Stencil, tau: float, forcing: Forcing, guess: Array, goal: float, most: int
    ) -> tuple[Prediction, Measures]:
        """Write the new field over the last level, solved to a root mean square residual of `goal`.

        The mobility is that of `guess`, about which any terms are linearised too. Newton's method
        makes `most` updates at most.
        """
        space, geometry, barrier = self._space, self._geometry, self._barrier
        source, mean, derivative = forcing.source, forcing.mean, forcing.derivative
        self._system = None
        latest, flux = np.asarray(space.field(), float), space.flux_at(guess)
        fixed = self._fixed_mu(stencil, latest)
        known = space.combine_levels(tuple(np.add(stencil.extrapolation, stencil.lag)))
        if source is not None:
            known += tau * source
        if derivative:
            known -= tau * derivative(guess)
        if fixed is not None:
            known -= tau * flux(fixed)

        def varying_mu(phi: Array, w: Array) -> Array:
            return space.interaction(phi) + (stencil.convexity - barrier.concavity) * phi + w

        def left_side(phi: Array, w: Array) -> Array:
            result = phi + tau * flux(varying_mu(phi, w))
            return result - tau * derivative(phi) if derivative else result

        def enough(phi: Array) -> float:
            return goal or SHARE_OF_CHANGE * geometry.spread(phi, latest)

        c, stiffest = self._balance(rate := tau * space.mobility)
        precondition = self._preconditioner(rate, c, guess, stiffest)
        # In a long step, the residual may stand still for long while an interface moves. But with
        # a mobility that vanishes, the system can be so nearly singular that it never falls.
        patience = MOST_STALLS if space.equation.flux.mobility_varies else most
        system = BoundedSystem(geometry, barrier, c, left_side, known, precondition, patience)
        self._system = system
        w = barrier.slope(latest) if self.slope is None else self.slope
        # No field within the bounds has a mean beyond them. `Scheme.fault` reports such a step.
        most = 0 if is_overfull(mean) else most
        found = system.solve(guess + c * w, enough, NOISE * stiffest, most)
        if not (found.converged or goal):
            tolerated = STALLED_SHARE * geometry.spread(found.values, latest)
            found = found._replace(converged=system.solution.size <= tolerated)
        new = confined(found.values, geometry, self._limit, mean)
        if space.equation.flux.has_closed_parts:
            wanted = known + tau * derivative(new) if derivative else known
            new = confined_in_parts(new, geometry, self._limit, space.with_mean(wanted, mean))
        measures = space.load(new)
        measures = measures._replace(iterations=found.iterations, converged=found.converged)
        power = 0.0
        if source is not None:
            mu = varying_mu(found.values, system.solution.w)
            power = space.integral(source * (mu if fixed is None else mu + fixed))
        return Prediction(measures.energy, 0.0, power, 0.0), measures

    def _fixed_mu(self, stencil: Stencil, latest: Array) -> Array | None:
        """The part of mu that does not depend on the new field, if there is one."""
        fixed, wall = -stencil.convexity * latest, self._space.equation.wall
        if wall:
            return fixed - wall.pull
        return fixed if stencil.convexity else None

    def lasting_share(self, defect: Weights) -> float:
        """The share of a defect in the trial's formula that becomes an error of its field.

        The defect is a combination of the levels. Where a node has reached a bound, it is large,
        as phi has a kink in time there. But the multiplier takes up that part, and phi stays exact.
        """
        assert self._system is not None
        return self._system.response(self._space.combine_levels(defect))

    def accept(self) -> None:
        """Keep the slope of the trial that is being accepted, if the next step will want it."""
        self.slope = self._system.solution.w if self._system and self._is_near(-1) else None
        self._system, self._is_arriving = None, False

    @cached_property
    def _largest_eigenvalues(self) -> tuple[float, float]:
        """Those of epsilon^2 L with the concavity, by their size, and of G."""
        equation = self._space.equation
        interaction, flux = equation.spectrum
        stiffness = float(abs(interaction).max()) + self._barrier.concavity
        return stiffness, float(flux.max()) / equation.flux.typical_mobility

    def _balance(self, rate: float) -> tuple[float, float]:
        """The c of v = phi + c w, and the system's largest eigenvalue. `rate` is tau M.

        A change in v should have a like effect on free and on held nodes. So 1/c lies amid the
        eigenvalues of epsilon^2 L + (rate G)^-1, which is the stiffness that a free node meets.
        """
        stiffness, flux = self._largest_eigenvalues
        inverse = 2 * (math.sqrt(stiffness * self._barrier.concavity) + 1 / (rate * flux))
        return 1 / inverse, 1 + rate * flux * (stiffness + inverse)

    @cached_property
    def _symbols(self) -> tuple[Array, Array]:
        L, G = self._space.equation.symbols()
        return np.maximum(self._space.epsilon2 * L, 0), G

    def _preconditioner(self, rate: float, c: float, phi: Array, stiffest: float) -> Operator:
        """An approximate inverse of the system, whose largest eigenvalue is `stiffest`.

        A mobility may vanish at the bounds, so no one value stands for it. Each node is then shared
        between the nearest two of a ladder of values, down to one at which the flux is negligible.
        """
        space = self._space
        if not space.equation.flux.mobility_varies:
            return self._inverse_on_box(rate, c)
        lowest = MOBILITY_RUNG ** -math.ceil(math.log(stiffest, MOBILITY_RUNG))
        share = np.clip(space.equation.mobility_at(phi, space.t) / space.mobility, lowest, 1)
        rung = np.nan_to_num(-np.log(share) / math.log(MOBILITY_RUNG))
        parts = [
            (
                np.maximum(1 - abs(rung - j), 0) ** 0.5,
                self._inverse_on_box(rate / MOBILITY_RUNG**j, c),
            )
            for j in range(math.ceil(self._geometry.extremes(rung)[1] - 1e-9) + 1)
        ]
        return lambda field: np.asarray(sum(x * inverse(x * field) for x, inverse in parts))

    def _inverse_on_box(self, rate: float, c: float) -> Operator:
        """The inverse of (1 + rate G (epsilon^2 L + 1/c)) / 2 on the box."""
        interaction, G = self._symbols
        inverse = self._geometry.symbol_operator(2 / (1 + rate * G * (interaction + 1 / c)))

        def apply(field: Array) -> Array:
            self._space.pairs += 1
            return inverse(field)

        return apply

    def can_grow(self, time: float) -> bool:
        """Whether some small disturbance that the bounds allow grows e-fold within this time.

        It does if epsilon^2 L + F'' + (time M G)^-1 is not positive definite. The disturbance is
        scaled by the root of each node's freedom, which removes the poles of F''.
        """
        space, geometry, concavity = self._space, self._geometry, self._barrier.concavity
        equation, stiffness = space.equation, self._largest_eigenvalues[0]
        free = self._barrier.freedom(np.asarray(space.field(), float), 1 / stiffness)
        root, total = np.sqrt(free), geometry.integrate(free)
        diagonal = (1 - free + GROWTH_MARGIN) * stiffness - free * concavity
        rate = time * equation.flux.typical_mobility
        if not total > 0:
            return False

        def keeping_mass(u: Array) -> Array:
            excess = geometry.integrate(root * u) / total
            return u - root * excess if equation.flux.conserves_mass else u

        def apply(u: Array) -> Array:
            space.pairs += 1
            mu = space.interaction(root * u) + equation.inverse_flux(root * u) / rate
            return keeping_mass(root * mu + diagonal * u)

        noise = keeping_mass(geometry.uniform_noise(0, -1, 1))
        system = krylov.ArraySystem(
            apply, keeping_mass, lambda a, b: geometry.integrate(a * b), noise
        )
        return not krylov.definiteness_test(system, system.measure()).definite


def is_overfull(mean: float | None) -> bool:
    """Whether terms ask for a mean of phi that lies beyond the bounds."""
    return mean is not None and abs(mean) > 1 + MEAN_SLACK
