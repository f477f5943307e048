"""An implicit step with a potential that confines phi, by Newton's method in v = phi + c w.

With w the slope of the potential's barrier, as `equation/barriers.py` describes it, the step is

    phi + tau G_M (epsilon^2 L phi - concavity phi + w) - tau D phi = what is known

D is the derivative of any terms that depend on phi. Both phi and w are pointwise functions of v,
whose slopes lie between 0 and 1, and between 0 and 1/c. So the system has no large coefficient,
however close phi is to a bound. For the obstacle, this is the primal-dual active-set method.

BiCGSTAB solves for each update. Its preconditioner is the system with both slopes at half their
largest value, which a transform diagonalises. The preconditioned residual is also the update of the
Douglas-Rachford iteration, which is slow but steady, and takes over where Newton's does not help.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from nchlib.equation.barriers import Barrier
from nchlib.geometry.geometry import Geometry
from nchlib.grid import Array
from nchlib.solvers import krylov
from nchlib.solvers.stencil import Solution
from nchlib.transforms.multipliers import Operator

# A linear solve reduces the residual by a factor between these two. More would be wasted, since the
# active set may still change.
MOST_REDUCTION, LEAST_REDUCTION = 0.02, 0.5
STEP_LENGTHS = (1.0, 0.5, 0.25)  # the fractions of Newton's update that are tried
STEADY_ITERATIONS = 10  # of Douglas and Rachford, if none of those lowers the residual
PROGRESS = 0.95  # an update has stalled unless it lowers the best residual so far by this factor


class Iterate(NamedTuple):
    """A value of the unknown v, with all that follows from it."""

    v: Array
    phi: Array
    w: Array
    residual: Array
    size: float  # the root mean square of the residual


@dataclass
class BoundedSystem:
    """The system of one step, `left_side(phi, w) = right_side`, whose left side is linear."""

    geometry: Geometry
    barrier: Barrier
    c: float
    left_side: Callable[[Array, Array], Array]
    right_side: Array
    precondition: Operator
    patience: int  # `solve` gives up once so many updates in a row have stalled
    iterations: int = 0  # the uses of the preconditioner by `solve`

    def solve(self, v: Array, goal: Callable[[Array], float], noise: float, most: int) -> Solution:
        """Improve v, by `most` updates at most, until the residual is within `goal(phi)`.

        Returns phi, and keeps the rest as `solution`. Even a guess that meets the goal is improved
        once, since a predictor would magnify its error, unless the residual is only `noise`.
        """
        best = now = self._at(v)
        stalls = 0
        target = min(goal(now.phi), krylov.LEAST_REDUCTION * now.size)
        for _ in range(most):
            if not max(target, noise) < now.size < math.inf or stalls == self.patience:
                break
            now = self._improved(now, max(target, noise))
            stalls = 0 if now.size < PROGRESS * best.size else stalls + 1
            best = now if now.size < best.size else best
            target = goal(best.phi)
        self.solution = best
        return Solution(best.phi, self.iterations, best.size <= max(target, noise))

    def response(self, defect: Array) -> float:
        """The change in the solution's phi if `defect` is added to the right side, relative to it.

        Both are root mean squares. If the solve for it fails, this is 1.
        """
        if not 0 < (size := self._rms(defect)) < math.inf:
            return 1.0
        free = self.barrier.freedom(self.solution.phi, self.c)
        found = self._solve_linearised(free, defect / size, MOST_REDUCTION)
        return self._rms(free * found.values) if found.converged else 1.0

    def _rms(self, field: Array) -> float:
        return math.sqrt(self.geometry.mean(field * field))

    def _at(self, v: Array) -> Iterate:
        phi, w = self.barrier.split(v, self.c, self.geometry)
        residual = self.right_side - self.left_side(phi, w)
        return Iterate(v, phi, w, residual, self._rms(residual))

    def _solve_linearised(self, free: Array, residual: Array, reduction: float) -> Solution:
        """The change in v that removes this residual, where d phi / dv is `free`."""
        held = (1 - free) / self.c

        def apply(change: Array) -> Array:
            return self.left_side(free * change, held * change)

        return krylov.bicgstab(apply, self.precondition, self.geometry.dot, residual, reduction)

    def _improved(self, now: Iterate, target: float) -> Iterate:
        """The next iterate, by Newton's update if that lowers the residual."""
        reduction = min(max(target / now.size / 2, MOST_REDUCTION), LEAST_REDUCTION)
        free = self.barrier.freedom(now.phi, self.c)
        found = self._solve_linearised(free, now.residual / now.size, reduction)
        self.iterations += found.iterations
        for length in STEP_LENGTHS:
            if (new := self._at(now.v + length * now.size * found.values)).size < now.size:
                return new
        for _ in range(STEADY_ITERATIONS):
            now = self._at(now.v + self.precondition(now.residual) / 2)
        self.iterations += STEADY_ITERATIONS
        return now
