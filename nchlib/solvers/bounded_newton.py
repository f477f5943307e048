"""An implicit step with a potential that confines phi, by Newton's method in v = phi + c w.

With w the slope of the potential's barrier, as `equation/barriers.py` describes it, the step is

    phi + tau G_M (epsilon^2 L phi - concavity phi + w + fixed) - tau D phi = known

D is the derivative of any terms that depend on phi. Both phi and w are pointwise functions of v,
whose slopes lie between 0 and 1, and between 0 and 1/c. So the system is as well conditioned at the
bounds as away from them. For the obstacle, this is the primal-dual active-set method.

BiCGSTAB solves for each update. Its preconditioner is the system with both slopes at half their
largest value, which a transform diagonalises. The preconditioned residual is also the update of the
Douglas-Rachford iteration, which is slow but sure, and takes over where Newton's does not help.
"""

import math
import os
from collections.abc import Callable
from typing import NamedTuple

from nchlib.equation.barriers import ROUNDING, Barrier
from nchlib.geometry.geometry import Geometry
from nchlib.grid import Array
from nchlib.solvers import krylov
from nchlib.transforms.multipliers import Operator

E = lambda k, d: float(os.environ.get(k, d))
LEAST_REDUCTION, MOST_REDUCTION = E("LR", 0.1), E("MR", 0.03)  # of the residual, in one linear solve
STEP_LENGTHS = (1.0, 0.5, 0.25)  # the fractions of Newton's update that are tried
SURE_ITERATIONS = 10  # of Douglas and Rachford, if none of those lowers the residual


class Iterate(NamedTuple):
    """A value of the unknown v, with all that follows from it."""

    v: Array
    phi: Array
    w: Array
    residual: Array
    size: float  # the root mean square of the residual


class BoundedSystem:
    """The system of one step. `left_side(phi, w)` is its part that is linear in phi and w."""

    def __init__(
        self,
        geometry: Geometry,
        barrier: Barrier,
        c: float,
        left_side: Callable[[Array, Array], Array],
        right_side: Array,
        precondition: Operator,
    ) -> None:
        self._geometry, self._barrier, self._c = geometry, barrier, c
        self._left_side, self._right_side, self._precondition = left_side, right_side, precondition
        self.iterations = 0  # the uses of the preconditioner

    def solve(
        self, phi: Array, w: Array, goal: Callable[[Iterate], float], noise: float, most: int
    ) -> tuple[Iterate, bool]:
        """Improve a guess until its residual is within `goal`, and say whether that succeeded."""
        now = self._at(phi + self._c * w)
        aim = LEAST_REDUCTION * now.size
        for _ in range(most):
            target = max(min(aim, goal(now)), noise)
            if not target < now.size < math.inf:
                break
            now = self._improved(now, target)
            aim = math.inf
        return now, now.size <= max(goal(now), noise)

    def response(self, now, defect):
        size = math.sqrt(self._geometry.mean(defect * defect))
        if not size > 0:
            return 1.0
        free = self._barrier.freedom(now.phi, self._c)
        held = (1 - free) / self._c
        found = krylov.bicgstab(
            lambda change: self._left_side(free * change, held * change),
            self._precondition,
            self._geometry.dot,
            defect / size, E("FR", 0.05))
        return math.sqrt(self._geometry.mean((free * found.values) ** 2))

    def _at(self, v: Array) -> Iterate:
        phi, w = self._barrier.split(v, self._c, self._geometry)
        residual = self._right_side - self._left_side(phi, w)
        size = math.sqrt(self._geometry.mean(residual * residual))
        return Iterate(v, phi, w, residual, size)

    def _improved(self, now: Iterate, target: float) -> Iterate:
        """The next iterate, by Newton's update if that lowers the residual."""
        free = self._barrier.freedom(now.phi, self._c)
        held = (1 - free) / self._c
        found = krylov.bicgstab(
            lambda change: self._left_side(free * change, held * change),
            self._precondition,
            self._geometry.dot,
            now.residual / now.size,
            min(max(target / now.size / 2, MOST_REDUCTION), 0.5),
        )
        self.iterations += found.iterations
        if E("V", 0): print("   ", now.size, target, found.iterations, found.converged, self._geometry.mean(free))
        for length in STEP_LENGTHS:
            if (new := self._at(now.v + length * now.size * found.values)).size < now.size:
                return new
        for _ in range(SURE_ITERATIONS):
            now = self._at(now.v + self._precondition(now.residual) / 2)
        self.iterations += SURE_ITERATIONS
        return now
